"""The choice of smoothing on a chain.

One sweep gives, for a dozen values of rho = log mu, the least penalized sum of squares Q and
D = -sum log q. Everything else is a derivative: df = p - D', and RSS = -Q (log Q - rho)'.
Both are analytic within pi of the real axis, so a Chebyshev series through 24 points of a
short window gives them, and their derivatives, to rounding.
"""

from libc.math cimport INFINITY, M_PI, cos, exp, fabs, log, pow, round

from lrss._core.chain cimport Links, Sweep, unpack

cdef enum:
    GML, GCV, GIVEN_LAM, GIVEN_DF  # the order of lrss._spline.solve.smoothing.Rule

cdef enum:
    MU, DF, RSS, NOISE, CRITERION  # the estimates, in order

cdef enum:
    LANES = 12  # lambdas in a sweep
    POINTS = 24  # of a window
    FINE = 129  # places in a window at which its series is searched
    LONGEST = 240  # points of a scan, which ends by lam = 1e-120

cdef double STEP = 1.5  # of the scan in rho, and half the width of a window
cdef double LEAST_LEFT = 0.1  # as in spectral.pyx
cdef double NUDGE = 1e-3  # of the central differences that GCV's scan needs

cdef double AT_NODES[POINTS][POINTS]  # [node, degree]: the Chebyshev polynomials
cdef double AT_FINE[FINE][POINTS]

cdef struct Measures:
    double free, rss, left, criterion  # df - p, RSS, n - df

cdef struct Scan:
    int count
    double rho[LONGEST]
    double free[LONGEST]
    double values[LONGEST]


cdef inline void chebyshev(double t, double* out) noexcept nogil:
    cdef int k
    out[0], out[1] = 1, t
    for k in range(2, POINTS):
        out[k] = 2 * t * out[k - 1] - out[k - 2]


cdef void tabulate() noexcept:
    cdef int i, k
    for i in range(POINTS):
        for k in range(POINTS):
            AT_NODES[i][k] = cos(M_PI * k * (i + 0.5) / POINTS)
    for i in range(FINE):
        chebyshev(2.0 * i / (FINE - 1) - 1, AT_FINE[i])


tabulate()


cdef inline double dot(const double* a, const double* b) noexcept nogil:
    cdef int k
    cdef double even = 0, odd = 0
    for k in range(0, POINTS, 2):
        even += a[k] * b[k]
        odd += a[k + 1] * b[k + 1]
    return even + odd


cdef void to_series(const double* values, double base, double* series) noexcept nogil:
    """Of the values at the nodes, less a base that would only cost digits."""
    cdef int i, k
    for k in range(POINTS):
        series[k] = 0
    for i in range(POINTS):
        for k in range(POINTS):
            series[k] += (values[i] - base) * (2.0 / POINTS) * AT_NODES[i][k]
    series[0] /= 2


cdef void differentiate(const double* series, double scale, double* slope) noexcept nogil:
    cdef int k
    slope[POINTS - 1] = 0
    for k in range(POINTS - 2, -1, -1):
        slope[k] = 2 * (k + 1) * scale * series[k + 1] + (slope[k + 2] if k + 2 < POINTS else 0)
    slope[0] /= 2


cdef void call_back(Problem* p, const double* rho, int count, double* a, double* d) noexcept:
    """The function keeps any exception for its caller, and then gives None."""
    function, errors = <object>p.callback
    try:
        found = None if errors else function([rho[i] for i in range(count)])
    except BaseException as error:
        errors.append(error)
        found = None
    p.interrupted = found is None
    for i in range(count):
        a[i], d[i] = (1, 0) if p.interrupted else (found[0][i], found[1][i])


cdef void sweep(Problem* p, const double* rho, int count, double* a, double* d) noexcept nogil:
    """log Q - rho, and D."""
    cdef int i, part
    cdef double lams[POINTS]
    if p.callback != NULL:
        with gil:
            call_back(p, rho, count, a, d)
    else:
        for i in range(count):
            lams[i] = exp(rho[i]) * p.stiffness
        for part in range((count + LANES - 1) // LANES):
            i = part * LANES
            p.sweep(p.links, lams + i, min(LANES, count - i), a + i, d + i, NULL)
        for i in range(count):
            a[i] *= p.unit * p.unit
    for i in range(count):
        a[i], d[i] = log(max(a[i], 1e-300)) - rho[i], d[i] - p.offset


cdef Measures measure(
    const Problem* p, double rho, double a, double d, double a_slope, double d_slope,
) noexcept nogil:
    cdef double squares = exp(a + rho), spare = p.rows - p.links.m
    cdef Measures at
    at.free = min(max(-d_slope, 0.0), min(p.penalized, spare))
    # RSS / Q is a mean of the q, so at most their sum; near interpolation that is the better.
    at.rss = p.residual + squares * min(max(-a_slope, 0.0), min(p.penalized - at.free, 1.0))
    at.left = max(spare - at.free, 1e-100)
    if p.rule == GCV:
        at.criterion = log(at.rss + p.floor) - 2 * log(at.left)
    else:
        at.criterion = log(squares + (p.residual + p.floor)) + d / spare
    return at


cdef inline double stiff(const Problem* p) noexcept nogil:
    """df is within 1e-3 of p above this rho; 25 higher, D has its limit."""
    return log(p.weight) + log(1e4 / pow(50, p.links.m))


cdef void scan(Problem* p, Scan* out) noexcept nogil:
    """First at the limit, and then from `stiff` down to interpolation."""
    cdef double most = min(p.penalized, p.rows - p.links.m), top = stiff(p), first = 0, last = 0
    # Equal cells resolve nothing narrower than themselves.
    cdef double lowest = log(p.weight) + log(
        1e-120 if p.links.rows == NULL else 1e-9 / pow(p.links.cells, 2 * p.links.m))
    cdef double a[2][POINTS]
    cdef double d[2][POINTS]
    cdef double nudged[POINTS]
    cdef double a_slope, d_slope
    cdef int i, k, side, n = 0, batch = LANES if p.callback == NULL else POINTS
    cdef Measures at
    p.offset = 0
    while True:
        for i in range(batch):
            out.rho[n + i] = top + 25 if n + i == 0 else top - STEP * (n + i - 1)
        for side in range(2 if p.rule == GCV else 1):
            for i in range(batch):
                nudged[i] = out.rho[n + i] + (NUDGE * (1 - 2 * side) if p.rule == GCV else 0)
            sweep(p, nudged, batch, a[side], d[side])
        for i in range(batch):
            k = n + i
            if p.rule == GCV:
                a_slope = (a[0][i] - a[1][i]) / (2 * NUDGE)
                d_slope = (d[0][i] - d[1][i]) / (2 * NUDGE)
                a[0][i], d[0][i] = (a[0][i] + a[1][i]) / 2, (d[0][i] + d[1][i]) / 2
            else:  # towards the point before; GML needs a slope only to know where to stop
                a_slope = d_slope = (d[0][i] - last) / (out.rho[k] - out.rho[k - 1]) if k else 0
            first, last = first if k else d[0][i], d[0][i]
            at = measure(p, out.rho[k], a[0][i], d[0][i] - first, a_slope, d_slope)
            out.free[k], out.values[k], out.count = at.free, at.criterion, k + 1
            if k >= 2 and (
                max(at.free, out.free[1]) > most * (1 - 1e-6) or out.rho[k] < lowest
                or k + 1 == LONGEST or p.interrupted
                or ((k + 1) % POINTS == 0 and p.rule <= GCV and most > 100
                    and at.free > 0.9 * most and at.criterion > out.values[k - 1])
            ):
                p.offset = first
                return
        n += batch


cdef double root(const double* series, int start) noexcept nogil:
    """Newton's method for a rising series, kept within a fine step of its start."""
    cdef double slope[POINTS]
    cdef double at[POINTS]
    cdef double width = 2.0 / (FINE - 1), t = start * width - 1, rate
    cdef double lower = max(t - width, -1.0), upper = min(t + width, 1.0)
    cdef int _
    differentiate(series, 1, slope)
    for _ in range(3):
        chebyshev(t, at)
        rate = dot(at, slope)
        if rate > 0:
            t = min(max(t - dot(at, series) / rate, lower), upper)
    return t


cdef void polish(Problem* p, double centre, bint move, double* found) noexcept nogil:
    """The estimates at the best point within a step of the centre, or at the centre."""
    cdef double rho[POINTS]
    cdef double values[3][POINTS]  # a, d, and what is to be least or zero
    cdef double series[3][POINTS]
    cdef double slopes[3][POINTS]
    cdef double t = 0, highest = -INFINITY, least = INFINITY, value
    cdef int i, best = 0
    cdef bint matching = p.rule == GIVEN_DF
    cdef Measures at
    for i in range(POINTS):
        rho[i] = centre + STEP * AT_NODES[i][1]
    sweep(p, rho, POINTS, values[0], values[1])
    for i in range(POINTS):
        highest = max(highest, values[0][i])
    for i in range(POINTS):  # its slope is at least -1, unless Q is all rounding
        values[0][i] = max(values[0][i], highest - 2 * STEP)
    for i in range(2):
        to_series(values[i], values[i][0], series[i])
        differentiate(series[i], 1 / STEP, slopes[i])
    if move:
        for i in range(POINTS):
            at = measure(p, rho[i], values[0][i], values[1][i],
                         dot(AT_NODES[i], slopes[0]), dot(AT_NODES[i], slopes[1]))
            values[2][i] = p.value - p.links.m - at.free if matching else at.criterion
        to_series(values[2], 0 if matching else values[2][0], series[2])
        for i in range(FINE):
            value = dot(AT_FINE[i], series[2])
            value = fabs(value) if matching else value
            if value < least:
                least, best = value, i
        differentiate(series[2], 1, slopes[2])
        t = root(&series[2][0] if matching else &slopes[2][0], best)
    chebyshev(t, rho)
    at = measure(p, centre + STEP * t, values[0][0] + dot(rho, series[0]),
                 values[1][0] + dot(rho, series[1]), dot(rho, slopes[0]), dot(rho, slopes[1]))
    found[MU], found[DF], found[RSS] = exp(centre + STEP * t), p.links.m + at.free, at.rss
    found[NOISE], found[CRITERION] = at.rss / at.left, at.criterion


cdef inline int lowest_of(const double* values, int count) noexcept nogil:
    cdef int k, best = 0
    for k in range(count):
        best = k if values[k] < values[best] else best
    return best


cdef void minimize(Problem* p, Scan* s, double* found) noexcept nogil:
    cdef double spare = p.rows - p.links.m, least, most = -INFINITY, rise
    cdef double other[5]
    cdef const double* values = s.values
    cdef int i, k, best = 0, count = s.count, trusted = 0
    cdef bint dips
    if p.rule == GCV:
        for k in range(count):
            trusted += s.free[k] <= (1 - LEAST_LEFT) * spare
        trusted = max(trusted, 3)
        count = trusted if lowest_of(values, trusted) < trusted - 1 else count
    least = values[lowest_of(values, count)]
    for k in range(count - 1, -1, -1):  # ties go to the smoothest
        most, best = max(most, values[k]), k if values[k] <= least + 1e-12 else best
    if best == 0 or most - least < 1e-7 / spare:
        polish(p, stiff(p) + 9, False, found)
        return
    trusted = 0
    for k in range(1, count):
        dips = k < count - 1 and values[k] < values[k - 1] and values[k] <= values[k + 1]
        rise = max(values[k - 1], values[k + 1]) - values[k] if dips else 0
        if k == best or (dips and values[k] - rise < least - 1e-9):
            polish(p, s.rho[k], k < count - 1, other)
            for i in range(5 if not trusted or other[CRITERION] < found[CRITERION] else 0):
                found[i] = other[i]
            trusted = 1


cdef void at_given(Problem* p, Scan* s, double* found) noexcept nogil:
    cdef double rho[4]
    cdef double a[4]
    cdef double d[4]
    cdef double last[5]
    rho[0] = rho[1] = rho[2] = rho[3] = stiff(p) + 25
    sweep(p, rho, 4, a, d)
    p.offset = d[0]
    polish(p, log(p.weight) + log(p.value), False, found)
    if p.rows - found[DF] < 1e-8 * (p.rows - p.links.m):
        # RSS and n - df are lost in rounding, but by now their ratio is proportional to mu.
        scan(p, s)
        polish(p, s.rho[s.count - 1], False, last)
        found[NOISE] = last[NOISE] * found[MU] / last[MU]


cdef int choose(Problem* p, double* found) noexcept nogil:
    """Fill in the estimates. Returns -1, or the most df - p there is if the rule wants more."""
    cdef Scan s
    cdef double wanted = p.value - p.links.m
    cdef int k = 0
    p.offset, p.interrupted = 0, False
    if p.rule == GIVEN_LAM:
        at_given(p, &s, found)
        return -1
    scan(p, &s)
    if p.rule != GIVEN_DF:
        minimize(p, &s, found)
    elif wanted < s.free[2]:  # up here, df - p falls like 1 / mu
        polish(p, stiff(p), False, found)
        polish(p, stiff(p) + log(max(found[DF] - p.links.m, 1e-12) / max(wanted, 1e-12)),
               wanted > 0, found)
    elif wanted >= s.free[s.count - 1]:
        if wanted > round(s.free[s.count - 1]) or s.free[s.count - 1] < 0.5:
            return <int>round(s.free[s.count - 1])
        polish(p, s.rho[s.count - 1], False, found)
    else:
        while not s.free[k] > wanted and k < s.count - 1:
            k += 1
        polish(p, s.rho[max(k - 1, 0)], True, found)
    return -1


def solve(
    chain, size_t address, callback, double rows, double weight, double floor, int rule,
    double value, double[::1] found,
):
    """`choose`, by the sweep at this address, or by `callback(rho)` if that is not None."""
    cdef Links links = unpack(chain)
    cdef Problem problem = Problem(
        &links, <Sweep>address, NULL, chain.stiffness, chain.unit, chain.residual,
        chain.penalized, rows, weight, floor, rule, value, 0, False)
    cdef int most
    errors = []
    both = (callback, errors)
    if callback is not None:
        problem.callback = <void*>both
    with nogil:
        most = choose(&problem, &found[0])
    if errors:
        raise errors[0]
    return most
