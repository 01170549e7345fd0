# Each family's loss on one row. A loss returns the deviance d, and sets the score -d' / 2 and the
# curvature d'' / 2, both in eta. The codes are those of the classes in lrss._gam.families.

from libc.float cimport DBL_MIN
from libc.math cimport exp, fabs, log, log1p, sqrt


cdef enum:
    GAUSSIAN, BINOMIAL, POISSON, GAMMA, NEGATIVE_BINOMIAL, STUDENT, TWEEDIE, BETA, QUANTILE

cdef struct Family:
    int code
    bint expected  # the curvature's expectation, in place of the observed one
    double a, b, c  # the family's own numbers

cdef struct Slope:
    double curvature, score

cdef struct Gammas:
    double log, first, second  # log Gamma, and its derivatives


cdef inline double bounded(double eta) noexcept nogil:
    """So that squares of exp(eta) stay finite."""
    return min(max(eta, -300.0), 300.0)


cdef inline double times_log_ratio(double y, double mean) noexcept nogil:
    """y log(y / mean), which tends to zero with y, though the ratio may underflow first."""
    return y * log(max(y / mean, DBL_MIN)) if y > 0 else 0


cdef inline double binomial(double y, double w, double eta, Slope* out) noexcept nogil:
    if eta > 0:  # by symmetry, so that the smaller probability keeps its digits
        y = 1 - y
    cdef double odds = exp(-fabs(eta))
    cdef double rest = 1 / (1 + odds)
    cdef double mean = odds * rest
    cdef double half = y * fabs(eta) + (log(1 + odds) if odds > 1e-5 else odds - 0.5 * odds * odds)
    out[0] = Slope(w * mean * rest, w * (mean - y if eta > 0 else y - mean))
    if y * (1 - y) > 0:
        half += y * log(y) + (1 - y) * log1p(-y)
    return 2 * w * half


cdef inline double poisson(double y, double w, double eta, Slope* out) noexcept nogil:
    cdef double mean = exp(bounded(eta))
    out[0] = Slope(w * mean, w * (y - mean))
    return 2 * w * (times_log_ratio(y, mean) - (y - mean))


cdef inline double gamma(
    const Family* family, double y, double w, double eta, Slope* out,
) noexcept nogil:
    cdef double ratio = y * exp(-bounded(eta))
    out[0] = Slope(w if family.expected else w * ratio, w * (ratio - 1))
    return 2 * w * (ratio - 1 - (log(ratio) if ratio > DBL_MIN else log(y) - bounded(eta)))


cdef inline double negative_binomial(
    const Family* family, double y, double w, double eta, Slope* out,
) noexcept nogil:
    """a is theta."""
    cdef double theta = family.a, mean = exp(bounded(eta))
    cdef double inverse = 1 / (theta + mean)
    cdef double rest = theta * inverse, change = (y - mean) * inverse, ratio = (y + theta) * inverse
    out[0] = Slope(w * mean * rest * (1 if family.expected else ratio), w * (y - mean) * rest)
    change = log1p(change) if fabs(change) < 0.01 else log(ratio)
    return 2 * w * (times_log_ratio(y, mean) - (y + theta) * change)


cdef inline double student(
    const Family* family, double y, double w, double eta, Slope* out,
) noexcept nogil:
    """a is nu, and b sigma^2. All is over (nu + 1) / (nu + 3), so that w is expected."""
    cdef double ratio = w * (y - eta) * (y - eta) / family.b
    cdef double above = w * (family.a + 3) / (family.a + ratio)  # of a parabola above the deviance
    # The observed curvature falls below zero in the tails, so a share of that bounds the steps.
    cdef double share = max((family.a - ratio) / (family.a + ratio), 0.3)
    out[0] = Slope(w if family.expected else above * share, above * (y - eta))
    return family.b * (family.a + 3) * log1p(ratio / family.a)


cdef inline double tweedie(
    const Family* family, double y, double w, double eta, Slope* out,
) noexcept nogil:
    """a is the power p."""
    cdef double up = 2 - family.a, down = family.a - 1
    cdef double high = exp(up * bounded(eta)), low = 0, own = 0
    if y > 0:
        low, own = y * exp(-down * bounded(eta)), exp(up * log(y))
    out[0] = Slope(w * (high if family.expected else up * high + down * low), w * (low - high))
    return 2 * w * ((low - own) / down + (high - own) / up)


cdef inline Gammas gammas(double x) noexcept nogil:
    """By the recurrence up to 7, and Stirling's series from there: good to about 1e-11."""
    cdef double product = 1, first = 0, second = 0, r, s, logged
    while x < 7:
        r = 1 / x
        product, first, second, x = product * x, first - r, second + r * r, x + 1
    r, logged = 1 / x, log(x)
    s = r * r
    return Gammas(
        (x - 0.5) * logged - x + 0.9189385332046727 - (log(product) if first else 0)
        + r * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s / 1188)))),
        first + logged - r / 2
        - s * (1.0 / 12 - s * (1.0 / 120 - s * (1.0 / 252 - s * (1.0 / 240 - s / 132)))),
        second + r + s / 2
        + r * s * (1.0 / 6 - s * (1.0 / 30 - s * (1.0 / 42 - s * (1.0 / 30 - s * 5 / 66)))),
    )


cdef inline double beta(
    const Family* family, double y, double w, double eta, Slope* out,
) noexcept nogil:
    """a is the precision, and b a constant that keeps the loss above zero."""
    cdef double odds = exp(min(max(eta, -40.0), 40.0))
    cdef double rest = 1 / (1 + odds)
    cdef double ones = family.a * odds * rest, zeros = family.a * rest
    cdef Gammas up = gammas(ones), down = gammas(zeros)
    cdef double of_y = log(y), of_rest = log(1 - y), slope = ones * rest
    cdef double score = w * slope * (of_y - of_rest - up.first + down.first)
    cdef double curvature = w * slope * slope * (up.second + down.second)
    out[0] = Slope(curvature if family.expected else curvature - score * (2 * rest - 1), score)
    return 2 * w * (up.log + down.log - ones * of_y - zeros * of_rest + family.b)


cdef inline double quantile(
    const Family* family, double y, double w, double eta, Slope* out,
) noexcept nogil:
    """The pinball loss at the level a, smoothed over a width b, and divided by the density c."""
    cdef double root = sqrt(w)
    cdef double z = (y - eta) * root
    cdef double odds = exp(-min(fabs(z) / family.b, 100.0))
    cdef double rest = 1 / (1 + odds)
    # Far from zero the loss is straight, so a share of the expected curvature bounds the steps.
    cdef double bend = 0.2 + 0.9 * odds * rest * rest / (family.b * family.c)
    out[0] = Slope(w if family.expected else w * bend,
                   root * (family.a - (odds * rest if z > 0 else rest)) / family.c)
    return 2 * (z * (family.a - (z < 0)) + family.b * log(1 + odds)) / family.c


cdef inline double working(
    const Family* family, double y, double w, double eta, double* curvature, double* score,
) noexcept nogil:
    cdef Slope out
    cdef double deviance
    if family.code == BINOMIAL:
        deviance = binomial(y, w, eta, &out)
    elif family.code == POISSON:
        deviance = poisson(y, w, eta, &out)
    elif family.code == GAMMA:
        deviance = gamma(family, y, w, eta, &out)
    elif family.code == NEGATIVE_BINOMIAL:
        deviance = negative_binomial(family, y, w, eta, &out)
    elif family.code == STUDENT:
        deviance = student(family, y, w, eta, &out)
    elif family.code == TWEEDIE:
        deviance = tweedie(family, y, w, eta, &out)
    elif family.code == BETA:
        deviance = beta(family, y, w, eta, &out)
    elif family.code == QUANTILE:
        deviance = quantile(family, y, w, eta, &out)
    else:
        out = Slope(w, w * (y - eta))
        deviance = out.score * (y - eta)
    curvature[0], score[0] = out.curvature, out.score
    return deviance
