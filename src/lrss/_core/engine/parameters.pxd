# A family's own parameters, for one of many responses. lrss._gam.families has the same rules for a
# single fit, and explains them.

from libc.math cimport exp, fabs, log, log1p, sqrt

from lrss._core.engine.reml cimport Dispersion
from lrss._core.engine.scale cimport Shown, denies, shown_by
from lrss._core.likelihood cimport BINOMIAL, GAMMA, GAUSSIAN, NEGATIVE_BINOMIAL, POISSON, gammas
from lrss._core.losses cimport DEVIANCE, Wanted
from lrss._core.simd cimport lane, splat


cdef enum:
    SMALL = 1024  # whole counts below this are tallied
    WIDEST = 9  # as in lrss._gam.solve.fit

cdef struct Family:
    int code
    bint quasi, weighted
    double stated  # the scale, or zero
    double rows, weight, null_size
    # Of the response:
    bint may_disperse
    double theta, last_step, current, shown, excess, residual_df
    int changes, distinct
    double* values  # y's distinct values, and then the weight at each
    double* totals


cdef inline void tally(Family* family, const double* y, const double* w, int n) noexcept nogil:
    """Of counts. Others than small whole ones are listed one by one."""
    cdef double sums[SMALL]
    cdef int i, count = 0
    for i in range(SMALL):
        sums[i] = 0
    for i in range(n):
        if y[i] < SMALL and y[i] == <int>y[i]:
            sums[<int>y[i]] += 1 if w == NULL else w[i]
        else:
            family.values[count], family.totals[count] = y[i], 1 if w == NULL else w[i]
            count += 1
    for i in range(SMALL):
        if sums[i]:
            family.values[count], family.totals[count] = i, sums[i]
            count += 1
    family.distinct = count


cdef extern from "math.h" nogil:
    """
    #ifdef _WIN32
    #define log_gamma lgamma
    #else
    /* lgamma writes a global sign, over which threads would contend. */
    extern double lgamma_r(double, int *);
    static inline double log_gamma(double x) { int sign; return lgamma_r(x, &sign); }
    #endif
    """
    double log_gamma(double x)


cdef inline double of_counts(const Family* family, double theta) noexcept nogil:
    """-2 log likelihood where each mean is its y. A theta of zero stands for Poisson counts."""
    cdef double y, own, total = 0, base = log_gamma(theta) if theta else 0
    cdef int i
    for i in range(family.distinct):
        y = family.values[i]
        if y == 0:
            continue
        own = y * log(y) - log_gamma(y + 1)
        if theta == 0 or theta > 1e5 * (1 + y):  # where the gammas would cancel
            own -= y + (y / (2 * theta) if theta else 0)
        else:
            own += log_gamma(y + theta) - base - y * log(y + theta) - theta * log1p(y / theta)
        total += family.totals[i] * own
    return -2 * total


cdef inline double normalizer(
    const Family* family, const double* y, const double* w, int n,
) noexcept nogil:
    """-2 log likelihood, less the deviance over the scale."""
    cdef double weight, shape, own = 0, last = 0, total = 0
    cdef int i
    if family.code == POISSON or family.code == NEGATIVE_BINOMIAL:
        return of_counts(family, family.theta * (family.code != POISSON))
    for i in range(n):
        weight = 1 if w == NULL else w[i]
        if family.code == BINOMIAL and 0 < y[i] < 1:
            total -= 2 * (log_gamma(weight + 1) - log_gamma(weight * y[i] + 1)
                          - log_gamma(weight * (1 - y[i]) + 1)
                          + weight * (y[i] * log(y[i]) + (1 - y[i]) * log1p(-y[i])))
        elif family.code == GAUSSIAN and w != NULL:  # the part that no scale changes
            total -= log(weight)
        elif family.code == GAMMA:
            if weight != last:
                shape, last = weight / family.current, weight
                own = shape * log(shape) - shape - log_gamma(shape)
            total += 2 * (log(y[i]) - own)
    return total


cdef inline void ask(const Family* family, Wanted* wanted, double nudge) noexcept nogil:
    """For a pass at its parameters. With a nudge, that takes differences in theta."""
    wanted.widest = WIDEST * wanted.unit**2 / (family.shown or family.current)
    wanted.loss.a = not family.may_disperse if family.code == BINOMIAL else family.theta
    wanted.spread = family.may_disperse and not family.stated and family.code != GAUSSIAN
    wanted.even, wanted.uneven = 2, family.current if family.quasi else 1
    if family.code == GAMMA:
        wanted.even, wanted.uneven = 0.5, 6 * family.current
    elif family.code == NEGATIVE_BINOMIAL:
        wanted.even, wanted.uneven = 2 + 5 / family.theta, not family.weighted
    wanted.shape, wanted.nudge = family.code == NEGATIVE_BINOMIAL and nudge > 0, nudge
    wanted.down = wanted.up = wanted.loss
    wanted.down.a, wanted.up.a = family.theta * exp(-nudge), family.theta * exp(nudge)


cdef inline Dispersion dispersion_of(const Family* family) noexcept nogil:
    cdef double residual_df = family.rows - family.null_size
    if family.shown:
        return Dispersion(0, residual_df / family.excess, 1e-300, 0)
    if family.stated or (family.code != GAUSSIAN and family.code != GAMMA):
        return Dispersion(family.stated or 1, residual_df, 1e-300, 0)
    return Dispersion(0, family.residual_df or residual_df, 1e-300, 0)


cdef inline double step_theta(
    Family* family, double slope, double bend, double nudge,
) noexcept nogil:
    """From the derivatives of the rest of V in log theta. Gives about how far that moves a fit."""
    cdef double theta = family.theta, here = of_counts(family, theta)
    cdef double below = of_counts(family, theta * exp(-nudge))
    cdef double above = of_counts(family, theta * exp(nudge))
    slope += (above - below) / (2 * nudge)
    bend = max(fabs(bend + (above - 2 * here + below) / nudge**2), fabs(slope) / 1.5 + 1e-12)
    cdef double step = -slope / bend
    cdef bint levels = fabs(step - 1) < 0.15 and fabs(family.last_step - 1) < 0.15
    family.theta = min(max(theta * exp(step * (4 if levels else 1)), 1e-4), 1e8)
    family.last_step = step
    return 0 if family.theta == theta else fabs(slope) / sqrt(2 * bend) / 4


cdef inline double rescale(
    Family* family, const double* totals, double df, double squares, double penalty,
) noexcept nogil:
    """The scale by the likelihood, and by the scores. Gives about how far that moves a fit."""
    cdef double shape, rows, implied = 1, before = dispersion_of(family).residual_df
    cdef int _
    if family.stated or family.code == GAUSSIAN or not family.may_disperse:
        return 0
    for _ in range(8 if family.code == GAMMA else 0):
        shape = min(family.weight / family.rows / family.current, 1e6)
        rows = family.rows * 2 * shape * (log(shape) - lane(gammas(splat(shape)).first, 0))
        family.residual_df = max(rows - family.null_size, 1e-3)
        implied = family.current = squares / family.residual_df
    cdef double fall = min(max((squares - penalty) / max(totals[<int>DEVIANCE], 1e-300), 0.1), 10.0)
    cdef bint counted = family.code == NEGATIVE_BINOMIAL
    cdef Shown shown = shown_by(
        totals, family.rows, df, fall * (family.rows / family.weight if counted else 1))
    cdef double scale = shown.squares / shown.residual_df, last = family.shown
    cdef bint taken = denies(shown.steady, shown.error, shown.residual_df, implied)
    taken = family.quasi or family.changes >= 3 or taken
    taken = taken and not (counted and family.theta < 1 and scale < 1)
    family.shown, family.excess = scale * taken, 1
    if taken:
        family.excess = (shown.squares + penalty) / (fall * totals[<int>DEVIANCE] + penalty)
    if family.code == POISSON or family.code == BINOMIAL:
        family.current = family.shown or 1
    if taken != (last > 0):
        family.changes += 1
        return 5 * fabs(log((last or scale) / implied))
    return (5 if taken else 1) * fabs(log(dispersion_of(family).residual_df / before))
