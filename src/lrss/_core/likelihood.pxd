# Each family's loss, on four rows at a time. With d the deviance as a function of eta, a loss gives
# d, the score -d' / 2, the curvature d'' / 2, and that curvature's expectation. The codes are those
# of the classes in lrss._gam.families.

from libc.float cimport DBL_MIN
from libc.math cimport INFINITY

from lrss._core.links cimport Chain, Range, chain_of, finite_range
from lrss._core.simd cimport (
    if_less, load_some, log_given, splat, store_some, vabs, vec4, vexp, vlog, vlog1p, vmax, vmin,
    vsqrt,
)


cdef enum:
    GAUSSIAN, BINOMIAL, POISSON, GAMMA, NEGATIVE_BINOMIAL, STUDENT, TWEEDIE, BETA, QUANTILE

cdef struct Loss:
    int code
    double a, b, c  # the family's own numbers
    int link, own_link  # the first is OWN, unless another is stated

cdef struct Terms:
    vec4 deviance, score, curvature, expected

cdef struct Columns:  # the same, for a block of rows
    double* deviance
    double* score
    double* curvature
    double* expected

cdef struct Gammas:
    vec4 log, first, second  # log Gamma, and its derivatives


cdef inline Loss as_loss(given):
    return Loss(given[0], given[1], given[2], given[3], given[4], given[5])


cdef inline vec4 within(vec4 eta, double limit) noexcept nogil:
    """Keeps a NaN."""
    return vmin(splat(limit), vmax(splat(-limit), eta))


cdef inline vec4 log_of(vec4 y) noexcept nogil:
    """Finite at zero, where y log y vanishes."""
    return vlog(vmax(y, splat(DBL_MIN)))


cdef inline vec4 power_of(int code, vec4 eta) noexcept nogil:
    """The exponential that each of the next four losses starts from."""
    if code == BINOMIAL:
        return vexp(-vmin(splat(700), vabs(eta)))
    return vexp(-eta if code == GAMMA else eta)


cdef inline Terms binomial(vec4 y, vec4 w, vec4 eta, vec4 odds, bint mixed) noexcept nogil:
    """By symmetry, so that the smaller probability keeps its digits."""
    cdef vec4 zero = splat(0), size = vabs(eta)
    cdef vec4 rest = 1 / (1 + odds), rare = if_less(zero, eta, 1 - y, y)
    cdef vec4 mean = odds * rest, half = rare * size + vlog1p(odds)
    if mixed:
        half = half + y * log_of(y) + (1 - y) * log_of(1 - y)
    return Terms(2 * w * half, w * if_less(zero, eta, mean - rare, rare - mean), w * mean * rest,
                 w * mean * rest)


cdef inline Terms poisson(vec4 y, vec4 w, vec4 mean) noexcept nogil:
    return Terms(2 * w * (y * log_of(y / mean) - (y - mean)), w * (y - mean), w * mean, w * mean)


cdef inline Terms gamma(vec4 ratio, vec4 w) noexcept nogil:
    """From y over its mean."""
    return Terms(2 * w * (ratio - 1 - log_of(ratio)), w * (ratio - 1), w * ratio, w)


cdef inline Terms negative_binomial(double theta, vec4 y, vec4 w, vec4 mean) noexcept nogil:
    cdef vec4 inverse = 1 / (theta + mean)
    cdef vec4 rest = theta * inverse, ratio = (y + theta) * inverse
    cdef vec4 half = y * log_of(y / mean) - (y + theta) * log_given(ratio, (y - mean) * inverse)
    return Terms(2 * w * half, w * (y - mean) * rest, w * mean * rest * ratio, w * mean * rest)


cdef inline Terms student(double nu, double variance, vec4 y, vec4 w, vec4 eta) noexcept nogil:
    """All is over (nu + 1) / (nu + 3), so that w is expected."""
    cdef vec4 ratio = w * (y - eta) * (y - eta) * (1 / variance)
    cdef vec4 above = w * (nu + 3) / (nu + ratio)  # of a parabola above the deviance
    # The observed curvature falls below zero in the tails, so a share of that bounds the steps.
    cdef vec4 share = vmax((nu - ratio) / (nu + ratio), splat(0.3))
    return Terms(variance * (nu + 3) * vlog1p(ratio * (1 / nu)), above * (y - eta), above * share,
                 w)


cdef inline Terms tweedie(double power, vec4 y, vec4 w, vec4 eta) noexcept nogil:
    cdef double up = 2 - power, down = power - 1
    cdef vec4 high = vexp(up * within(eta, 300)), low = y * vexp(-down * within(eta, 300))
    cdef vec4 own = if_less(splat(0), y, vexp(within(up * log_of(y), 700)), splat(0))
    return Terms(2 * w * ((low - own) * (1 / down) + (high - own) * (1 / up)), w * (low - high),
                 w * (up * high + down * low), w * high)


cdef inline Gammas gammas(vec4 x) noexcept nogil:
    """By seven steps of the recurrence, and Stirling's series from there: good to about 1e-11."""
    cdef vec4 product = splat(1), first = splat(0), second = splat(0), r, s, logged
    cdef int _
    for _ in range(7):
        r = 1 / x
        product, first, second, x = product * x, first - r, second + r * r, x + 1
    r, logged = 1 / x, vlog(x)
    s = r * r
    return Gammas(
        (x - 0.5) * logged - x + 0.9189385332046727 - vlog(product)
        + r * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s / 1188)))),
        first + logged - r / 2
        - s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132)))),
        second + r + s / 2
        + r * s * (1.0 / 6 - s * (1.0 / 30 - s * (1.0 / 42 - s * (1.0 / 30 - s * 5 / 66)))),
    )


cdef inline Terms beta(double precision, double bound, vec4 y, vec4 w, vec4 eta) noexcept nogil:
    """`bound` is a constant that keeps the loss above zero."""
    cdef vec4 odds = vexp(within(eta, 300))
    cdef vec4 rest = 1 / (1 + odds)
    cdef vec4 ones = precision * odds * rest, zeros = precision * rest
    cdef Gammas up = gammas(ones), down = gammas(zeros)
    cdef vec4 of_y = log_of(y), of_rest = vlog1p(-y), slope = ones * rest
    cdef vec4 score = w * slope * (of_y - of_rest - up.first + down.first)
    cdef vec4 expected = w * slope * slope * (up.second + down.second)
    return Terms(2 * w * (up.log + down.log - ones * of_y - zeros * of_rest + bound), score,
                 expected - score * (2 * rest - 1), expected)


cdef inline Terms quantile(const Loss* loss, vec4 y, vec4 w, vec4 eta) noexcept nogil:
    """The pinball loss at the level a, smoothed over a width b, and divided by the density c."""
    cdef vec4 root = vsqrt(w), zero = splat(0)
    cdef vec4 z = (y - eta) * root
    cdef vec4 odds = vexp(-vmin(splat(100), vabs(z) * (1 / loss.b)))
    cdef vec4 rest = 1 / (1 + odds)
    cdef vec4 pinball = z * (loss.a - if_less(z, zero, splat(1), zero))
    # The loss is straight but for a narrow bend, so its own curvature would promise any gain to a
    # column with few rows. Two thirds of the expected curvature, which is 1, stand in for as much
    # of it. A distant row has that of a parabola above the loss, or the fit would only crawl
    # towards it; and that stops falling while H still has digits.
    cdef vec4 least = splat(0.5) / vmin(vmax(vabs(z) * loss.c, splat(0.7)), splat(1e6))
    return Terms(2 * (pinball + loss.b * vlog1p(odds)) * (1 / loss.c),
                 root * (loss.a - if_less(zero, z, odds * rest, rest)) * (1 / loss.c),
                 w * (least + 0.35 * odds * rest * rest / splat(loss.b * loss.c)), w)


cdef inline Terms terms_of(const Loss* loss, vec4 y, vec4 w, vec4 eta, vec4 power) noexcept nogil:
    if loss.code == BINOMIAL:
        return binomial(y, w, eta, power, not loss.a)
    if loss.code == POISSON:
        return poisson(y, w, power)
    if loss.code == GAMMA:
        return gamma(y * power, w)
    if loss.code == NEGATIVE_BINOMIAL:
        return negative_binomial(loss.a, y, w, power)
    if loss.code == STUDENT:
        return student(loss.a, loss.b, y, w, eta)
    if loss.code == TWEEDIE:
        return tweedie(loss.a, y * loss.b, w, eta - loss.c)  # in units of a typical y
    if loss.code == BETA:
        return beta(loss.a, loss.b, y, w, eta)
    if loss.code == QUANTILE:
        return quantile(loss, y, w, eta)
    return Terms(w * (y - eta) * (y - eta), w * (y - eta), w, w)


cdef inline Terms linked(Terms own, Chain chain) noexcept nogil:
    return Terms(if_less(splat(0), chain.margin, own.deviance, splat(INFINITY)),
                 own.score * chain.slope,
                 own.curvature * chain.slope * chain.slope - own.score * chain.bend,
                 own.expected * chain.slope * chain.slope)


cdef inline void evaluate_rows(
    Loss loss, Py_ssize_t n, const double* y, const double* w, const double* eta, double shift,
    Columns out,
) noexcept nogil:
    """At eta + shift. The weights may be NULL, for ones.

    Past the link's finite range the deviance goes on as its tangent, if that rises. If it stayed
    level, no step could gain by bringing a row back.
    """
    cdef Py_ssize_t block, i
    cdef vec4 values, weights = splat(1), power = splat(0), at, inside
    cdef Terms found
    cdef Chain chain
    cdef Range ends = finite_range(loss.link or loss.own_link)
    # Gaussian noise takes the shift from y, which keeps a large mean's digits.
    cdef double of_y = shift if loss.code == GAUSSIAN and not loss.link else 0
    # Two short loops are sooner than one long one, in which each step would wait for the last.
    cdef bint is_staged = BINOMIAL <= loss.code <= NEGATIVE_BINOMIAL and not loss.link
    for block in range((n + 3) // 4 if is_staged else 0):
        i = 4 * block
        at = vmin(splat(ends.upper), vmax(splat(ends.lower), load_some(eta + i, n - i) + shift))
        store_some(out.expected + i, power_of(loss.code, at), n - i)
    for block in range((n + 3) // 4):
        i = 4 * block
        values, at = load_some(y + i, n - i) - of_y, load_some(eta + i, n - i) + (shift - of_y)
        inside = vmin(splat(ends.upper), vmax(splat(ends.lower), at))
        if w != NULL:
            weights = load_some(w + i, n - i)
        if loss.link:
            chain = chain_of(loss.link, loss.own_link, inside)
            power = power_of(loss.code, chain.own)
        elif is_staged:
            power = load_some(out.expected + i, n - i)
        found = terms_of(&loss, values, weights, chain.own if loss.link else inside, power)
        if loss.link:
            found = linked(found, chain)
        if ends.upper < INFINITY:
            found.deviance = found.deviance + vmax(splat(0), 2 * found.score * (inside - at))
        store_some(out.deviance + i, found.deviance, n - i)
        store_some(out.score + i, found.score, n - i)
        store_some(out.curvature + i, found.curvature, n - i)
        store_some(out.expected + i, found.expected, n - i)
