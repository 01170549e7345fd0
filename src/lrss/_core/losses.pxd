# What a pass makes of a block of rows, given their linear predictor: each row's part in the sums
# over B, and the totals that need no B.

from libc.math cimport fabs

from lrss._core.likelihood cimport NEGATIVE_BINOMIAL, Columns, Loss, as_loss, evaluate_rows
from lrss._core.simd cimport load, load_some, log_given, splat, store, total, vec4, vexp, vmax, vmin


cdef enum:
    HEIGHT = 2048  # rows in a block

cdef enum:  # as lrss._gam.families.base.Totals
    DEVIANCE, PEARSON, DAMPED_SQUARES, DAMPED_ROWS, DAMPED_TWICE
    SHAPE_SLOPE, SHAPE_BEND, LEVERED, LEVERED_SLOPE, NULL_DEVIANCE, NULL_SCORE, NULL_CURVATURE
    EARLIER_DEVIANCE, EXTENSION, TOTALS

cdef struct Wanted:  # as lrss._gam.solve.passes.Pass
    Loss loss
    bint expected, cautious, spread, shape, null, compares
    double even, uneven  # the variance of a squared residual is even + uneven / curvature
    Loss down, up, earlier  # at a lower shape and a higher one; and that of the pass before
    double nudge, unit  # of the shape; and of eta
    double reach  # the furthest that a cautious pass lets one row pull its eta
    double widest  # the leverage beyond which it fades

cdef struct Given:
    int n
    const double* y
    const double* w
    const double* offset
    const double* leverages
    const double* start  # the linear predictor to expand the loss about, if it is not the fit
    double shift

cdef struct Work:
    double eta[HEIGHT]
    double weights[HEIGHT]  # of the Gram matrix
    double scores[HEIGHT]
    double slopes[HEIGHT]  # of log|H| in each row's eta
    double leverages[HEIGHT]
    double shape_scores[HEIGHT]  # the scores' derivatives in the family's shape
    double here[2 * HEIGHT]
    double other[4 * HEIGHT]


cdef inline Wanted as_wanted(given):
    cdef Wanted made
    made.loss, made.expected, made.null = as_loss(given.loss), given.expected, given.null
    made.cautious, made.unit, made.widest = given.cautious, given.unit, given.widest
    made.reach = given.reach
    made.spread, made.shape = given.spread is not None, given.shape is not None
    made.compares = given.earlier not in (None, given.loss)
    if made.compares:
        made.earlier = as_loss(given.earlier)
    if made.spread:
        made.even, made.uneven = given.spread
    if made.shape:
        down, up, made.nudge = given.shape
        made.down, made.up = as_loss(down), as_loss(up)
    return made


cdef inline double sum_of(const double* values, int n) noexcept nogil:
    cdef int i
    cdef vec4 sums = splat(0)
    cdef double rest = 0
    for i in range(0, n - 3, 4):
        sums = sums + load(values + i)
    for i in range(n - n % 4, n):
        rest += values[i]
    return total(sums) + rest


cdef inline void weigh(const Wanted* wanted, Given rows, Work* work, double* totals) noexcept nogil:
    """From work.eta, which lacks the shift."""
    cdef Columns here = Columns(
        &work.here[0], &work.scores[0], &work.weights[0], &work.here[HEIGHT])
    cdef Columns other = Columns(
        &work.other[0], &work.other[HEIGHT], &work.other[2 * HEIGHT], &work.other[3 * HEIGHT])
    cdef int i, n = rows.n
    cdef double deviance, away, nudge = 1e-6 * wanted.unit, extension = 0
    cdef bint is_counted = wanted.loss.code == NEGATIVE_BINOMIAL and not wanted.loss.link
    for i in range(0 if rows.start == NULL else n):
        work.eta[i], work.shape_scores[i] = rows.start[i] - rows.shift, work.eta[i]
    if wanted.expected:
        here.curvature, here.expected = here.expected, here.curvature
    evaluate_rows(wanted.loss, n, rows.y, rows.w, work.eta, rows.shift, here)
    deviance = sum_of(here.deviance, n)
    totals[<int>DEVIANCE] += deviance
    if wanted.compares:
        evaluate_rows(wanted.earlier, n, rows.y, rows.w, work.eta, rows.shift, other)
        deviance = sum_of(other.deviance, n)
    totals[<int>EARLIER_DEVIANCE] += deviance
    if wanted.spread:
        add_spread(wanted, n, here, totals)
    if is_counted and (wanted.shape or rows.leverages != NULL):
        add_theta(wanted, rows, work, here, totals)
    if rows.leverages != NULL and not is_counted:
        # The gradient of log|H| is sum_i leverage_i d(curvature_i).
        evaluate_rows(wanted.loss, n, rows.y, rows.w, work.eta, rows.shift + nudge, other)
        for i in range(n):
            work.slopes[i] = (faded(rows.leverages[i], wanted.widest)
                              * (other.curvature[i] - here.curvature[i]) / nudge)
    if wanted.shape and not is_counted:
        for i in range(n):
            work.shape_scores[i] = 0
        add_shape(wanted.down, -1, wanted.nudge, rows, work, here, other, totals)
        add_shape(wanted.up, 1, wanted.nudge, rows, work, here, other, totals)
    for i in range(n if wanted.cautious else 0):
        here.curvature[i] = max(here.curvature[i], here.expected[i],
                                fabs(here.score[i]) / wanted.reach)
    for i in range(0 if rows.start == NULL else n):  # the quadratic is followed to the fit
        away = work.eta[i] - work.shape_scores[i]
        extension += away * (2 * work.scores[i] + work.weights[i] * away)
        work.scores[i] += work.weights[i] * away
    totals[<int>EXTENSION] += extension
    if wanted.null:
        for i in range(n):
            work.leverages[i] = 0 if rows.offset == NULL else rows.offset[i]
        evaluate_rows(wanted.loss, n, rows.y, rows.w, work.leverages, rows.shift, other)
        totals[<int>NULL_DEVIANCE] += sum_of(other.deviance, n)
        totals[<int>NULL_SCORE] += sum_of(other.score, n)
        totals[<int>NULL_CURVATURE] += sum_of(other.curvature, n)


cdef inline double faded(double leverage, double widest) noexcept nogil:
    return min(leverage, widest**2 / max(leverage, 1e-100))


cdef inline void add_spread(
    const Wanted* wanted, int n, Columns rows, double* totals,
) noexcept nogil:
    """Pearson's statistic; and the same with each row weighted by its square's precision."""
    cdef int i
    cdef vec4 square, information, share, twice = splat(0)
    cdef vec4 pearson = splat(0), damped = splat(0), counted = splat(0)
    for i in range(n, (n + 3) // 4 * 4):
        rows.score[i] = rows.expected[i] = 0
    for i in range(0, n, 4):
        square, information = load(rows.score + i) * load(rows.score + i), load(rows.expected + i)
        share = 1 / vmax(wanted.even * information + wanted.uneven, splat(1e-300))
        pearson = pearson + square / vmax(information, splat(1e-300))
        damped, counted = damped + square * share, counted + information * share
        twice = twice + (information * share) * (information * share)
    totals[<int>PEARSON] += total(pearson)
    totals[<int>DAMPED_SQUARES] += total(damped)
    totals[<int>DAMPED_ROWS] += total(counted)
    totals[<int>DAMPED_TWICE] += total(twice)


cdef inline void add_shape(
    Loss moved, int side, double nudge, Given rows, Work* work, Columns here,
    Columns other, double* totals,
) noexcept nogil:
    """One side of the central differences in a family's shape."""
    cdef int i
    cdef double slope = side / (2 * nudge)
    evaluate_rows(moved, rows.n, rows.y, rows.w, work.eta, rows.shift, other)
    for i in range(rows.n):
        other.deviance[i] = other.deviance[i] - here.deviance[i]
        work.shape_scores[i] += slope * other.score[i]
    cdef double rise = sum_of(other.deviance, rows.n)
    totals[<int>SHAPE_SLOPE] += slope * rise
    totals[<int>SHAPE_BEND] += rise / (nudge * nudge)
    for i in range(0 if rows.leverages == NULL else rows.n):
        other.curvature[i] *= rows.leverages[i]
    cdef double levered = sum_of(other.curvature, rows.n)
    totals[<int>LEVERED] += levered / 2
    totals[<int>LEVERED_SLOPE] += slope * levered


cdef inline void add_theta(
    const Wanted* wanted, Given rows, Work* work, Columns here, double* totals,
) noexcept nogil:
    """The negative binomial's derivatives in eta and log theta, at a fifth of differences' cost.

    With r = (y + theta) / (mean + theta), the deviance has the slope -2 theta (log r + 1 - r) in
    log theta, and its own slope adds -2 theta^2 (1 - r)^2 / (y + theta) to that.
    """
    cdef int i, n = rows.n
    cdef double theta = wanted.loss.a
    cdef double* means = &work.other[0]
    cdef double* levered = means  # once those have served
    cdef double* slopes = &work.other[HEIGHT]
    cdef double* bends = &work.other[2 * HEIGHT]
    cdef double* rises = &work.other[3 * HEIGHT]  # of the curvature's logarithm, in log theta
    cdef vec4 y, mean, inverse, excess, share, slope, weights = splat(1)
    for i in range(0, n, 4):
        mean = load_some(work.eta + i, n - i) + rows.shift
        store(means + i, vexp(vmin(splat(300), vmax(splat(-300), mean))))
    for i in range(0, n if wanted.shape else 0, 4):
        y, mean = load_some(rows.y + i, n - i), load(means + i)
        weights = weights if rows.w == NULL else load_some(rows.w + i, n - i)
        inverse, share = 1 / (theta + mean), splat(theta) / (y + theta)
        excess = (y - mean) * inverse
        slope = 2 * theta * weights * (excess - log_given((y + theta) * inverse, excess))
        store(slopes + i, slope)
        store(bends + i, slope - 2 * theta * weights * share * excess * excess)
        store(rises + i, share + (mean - theta) * inverse)
        store(work.shape_scores + i, load_some(here.score + i, n - i) * mean * inverse)
    for i in range(0 if rows.leverages == NULL else n):
        work.slopes[i] = (faded(rows.leverages[i], wanted.widest) * here.curvature[i]
                          * (theta - means[i]) / (theta + means[i]))
    if not wanted.shape:
        return
    for i in range(n):
        levered[i] = here.curvature[i] * (1 if rows.leverages == NULL else rows.leverages[i])
        rises[i] *= levered[i]
    totals[<int>SHAPE_SLOPE] += sum_of(slopes, n)
    totals[<int>SHAPE_BEND] += sum_of(bends, n)
    totals[<int>LEVERED] += sum_of(levered, n)
    totals[<int>LEVERED_SLOPE] += sum_of(rises, n)
