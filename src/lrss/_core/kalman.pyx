"""Given the other terms, a column is a series: a weight and a mean at each of its values.

The exact cubic spline's criterion V on that series is cheap at any lambda, and with any nugget, for
a nugget only adds to each mean's variance. So one search decides a curve's nugget, its knots and
any rival lambda, before the curve is ever fitted so.
"""

import numpy as np

from libc.math cimport exp, log, sqrt

from lrss._core.engine.reml cimport Dispersion, as_dispersion, cost
from lrss._core.lengths cimport even_step, fill_lengths, spread_evenly
from lrss._core.simd cimport load, splat, store, vlog

cdef enum:
    LANES = 32  # the lambdas that one sweep scores; they are about a factor of three apart
    MOST_NUGGETS = 24  # that are tried

cdef double NUGGET_STEP = 1.5  # in the logarithm of their variance


cdef struct Choice:
    double value, df  # V, and the curve's penalized df
    double mu
    double variance  # of the nugget, over the scale; zero for none


cdef inline double clip(double x, double bound) noexcept nogil:
    return min(max(x, -bound), bound)


cdef inline double vertex(const double* v) noexcept nogil:
    """Where the parabola through three values is least, from the middle one."""
    return clip((v[0] - v[2]) / (2 * max(v[0] - 2 * v[1] + v[2], 1e-12)), 1)


cdef inline double parabola(const double* lanes, double place) noexcept nogil:
    """Interpolates between the lanes, through the nearest three."""
    cdef int k = <int>min(max(place + 0.5, 1), LANES - 2)
    cdef const double* v = lanes + k - 1
    cdef double t = clip(place - k, 1.5)
    return v[1] + t * (v[2] - v[0]) / 2 + t * t * (v[0] - 2 * v[1] + v[2]) / 2


cdef void sweep(
    const double* x, const double* means, const double* weights, int n, const double* inverse_mus,
    double* squares, double* log_det,
) noexcept nogil:
    """Kalman's filter for the cubic spline, whose state is a level and a slope, in every lane.

    The first two points fix the state, as the line is not penalized. The state's covariance is
    [[a, b], [b, c]]. Carrying its determinant d too makes every update a sum of positive terms.
    """
    cdef double[LANES] level, slope, a, b, c, d, product
    cdef double h = x[1] - x[0], v = 1 / weights[1], q, error, precision
    cdef int i, k
    for k in range(LANES):
        level[k], slope[k], squares[k], product[k] = means[1], (means[1] - means[0]) / h, 0, 1
        d[k] = v * (1 / (weights[0] * h * h) + inverse_mus[k] * h / 3)
        a[k], b[k], c[k] = v, v / h, d[k] / v + v / (h * h)
        log_det[k] = log(weights[0] * weights[1] * h * h)
    for i in range(2, n):
        h, v = x[i] - x[i - 1], 1 / weights[i]
        for k in range(LANES):
            q = inverse_mus[k] * h
            d[k] += q * (a[k] + h * (b[k] + h * (c[k] * (1.0 / 3) + q * (1.0 / 12))))
            a[k] += h * (2 * b[k] + h * (c[k] + q * (1.0 / 3)))
            b[k] += h * (c[k] + q * 0.5)
            precision, error = 1 / (a[k] + v), means[i] - level[k] - h * slope[k]
            squares[k] += error * error * precision
            product[k] *= (a[k] + v) * weights[i]
            level[k] = means[i] - v * precision * error
            slope[k] += b[k] * precision * error
            c[k] = (d[k] + (c[k] + q) * v) * precision
            a[k], b[k], d[k] = a[k] * v * precision, b[k] * v * precision, d[k] * v * precision
        for k in range(LANES // 4 if i % 8 == 0 or i == n - 1 else 0):
            store(log_det + 4 * k, load(log_det + 4 * k) + vlog(load(product + 4 * k)))
            store(product + 4 * k, splat(1))


cdef class Series:
    """At sorted values x within [0, 1]: their weights, the present curve, and the mean residuals
    about that. `rest` is the part of Q that no function of the column can change.

    Neighbouring values are pooled in about so many `bins`. What is pooled is their residuals, so
    that the curve's own slope within a bin costs nothing. A series needs four bins.
    """

    cdef const double[::1] residuals
    cdef double[::1] weights  # over their mean, so that nothing overflows
    cdef int[::1] starts  # the first value of each bin, and then the count of values
    cdef double[:, ::1] pooled  # [centre, height of the curve, weight or mean, bin]
    cdef readonly int bins
    cdef double rest, unit
    cdef double roughest, step  # the first lane's log mu, and the step to the next
    cdef double[LANES] values, dfs  # in the last scan
    cdef Dispersion dispersion

    def __init__(
        self, const double[::1] x, weights, const double[::1] curve, const double[::1] residuals,
        double rest, dispersion, int bins,
    ):
        cdef int i, j, count = x.shape[0]
        cdef double[::1] lengths = np.empty(count)
        cdef double total, length = 0
        self.unit, self.residuals, self.rest = weights.sum() / count, residuals, rest
        self.weights, self.dispersion = weights / self.unit, as_dispersion(dispersion)
        self.starts, self.pooled = np.empty(count + 2, np.intc), np.zeros((4, count + 1))
        with nogil:
            fill_lengths(&x[0], &self.weights[0], count - 1, 2, &lengths[0])
            self.bins = spread_evenly(&lengths[0], count - 1, bins, &self.starts[0])
            self.bins -= not lengths[count - 2] > 0  # the last two values are then the same one
            self.starts[self.bins] = count
            for j in range(self.bins):
                total = 0
                for i in range(self.starts[j], self.starts[j + 1]):
                    total += self.weights[i]
                    self.pooled[0, j] += self.weights[i] * x[i]
                    self.pooled[1, j] += self.weights[i] * curve[i]
                self.pooled[0, j] /= total
                self.pooled[1, j] /= total
            # Silverman's kernel gives mu = (length / df)^4 / 64. The lanes run from two df for each
            # bin, which is as good as interpolation, to a quarter of a df in all, which is a line.
            for i in range(count - 1):
                length += lengths[i]
            total = even_step(&lengths[0], count - 1, self.bins - 1.5)
            self.roughest = 4 * log(total / 2) - log(64)
            self.step = (4 * log(4 * length) - log(64) - self.roughest) / (LANES - 1)

    def plain(self):
        """The best choice without a nugget."""
        return self.scan(0)

    cdef Choice scan(self, double variance) noexcept nogil:
        """The best lambda beside a nugget of this variance."""
        cdef int i, j, k, best = 0
        cdef double within = 0, inflation = 0, product = 1, weight, total, ratio, lessened
        cdef double[LANES] inverse_mus, squares, log_det
        for j in range(self.bins):
            weight = total = 0
            for i in range(self.starts[j], self.starts[j + 1]):
                ratio = 1 + variance * self.unit * self.weights[i]
                lessened, product = self.weights[i] / ratio, product * ratio
                weight, total = weight + lessened, total + lessened * self.residuals[i]
                within += lessened * self.residuals[i] * self.residuals[i]
                if product > 1e100:  # one logarithm serves many factors
                    inflation, product = inflation + log(product), 1
            self.pooled[2, j], self.pooled[3, j] = weight, self.pooled[1, j] + total / weight
            within -= total * total / weight
        for k in range(LANES):
            inverse_mus[k] = exp(-self.roughest - self.step * k)
        sweep(&self.pooled[0, 0], &self.pooled[3, 0], &self.pooled[2, 0], self.bins, inverse_mus,
              squares, log_det)
        for k in range(LANES):
            total = self.rest + self.unit * (max(within, 0.0) + squares[k])
            self.values[k] = cost(&self.dispersion, total) + log_det[k] + inflation + log(product)
            # A curve's penalized df is minus the slope of the log determinant in log mu.
            self.dfs[k] = (parabola(log_det, k - 0.5) - parabola(log_det, k + 0.5)) / self.step
            best = k if self.values[k] < self.values[best] else best
        best = min(max(best, 1), LANES - 2)
        cdef double lane = best + vertex(&self.values[best - 1])
        return Choice(parabola(self.values, lane), max(parabola(self.dfs, lane), 0.0),
                      self.unit * exp(self.roughest + self.step * lane), variance)

    def value_at(self, double df):
        """V in the last scan, where the curve has so many df."""
        cdef int k = 1
        while k < LANES - 1 and self.dfs[k] > df:
            k += 1
        cdef double fall = max(self.dfs[k - 1] - self.dfs[k], 1e-300)
        return parabola(self.values, k - min(max((df - self.dfs[k]) / fall, 0.0), 1.0))

    def with_nugget(self, Choice plain, double decisive, double known):
        """The best choice, found by raising the variance until V has decisively risen. It is
        `plain` if no nugget does plainly better. The search starts from a variance too small to
        detect, or else a little below one that is `known`."""
        cdef double[MOST_NUGGETS + 1] values
        cdef double least = 0
        cdef int i, best = 0, last = 0
        with nogil:
            for i in range(self.weights.shape[0]):
                least += self.weights[i] * self.weights[i]
            least, values[0] = 0.5 / sqrt(least) / self.unit, plain.value
            if known * exp(-2 * NUGGET_STEP) > least:
                least = known * exp(-NUGGET_STEP)
                values[0] = self.scan(least).value
            while values[last] < values[best] + decisive and last < MOST_NUGGETS - 1:
                last += 1
                values[last] = self.scan(least * exp(NUGGET_STEP * last)).value
                best = last if values[last] < values[best] else best
            values[last + 1] = values[last]
            if values[best] < plain.value - decisive / 8:
                least *= exp(NUGGET_STEP * (best + vertex(&values[best - 1]) if best else 0))
                for i in range(3):  # V is far from a parabola over so wide a step
                    values[i] = self.scan(least * exp(NUGGET_STEP * (i - 1) / 5)).value
                plain = self.scan(least * exp(NUGGET_STEP * vertex(values) / 5))
        return plain
