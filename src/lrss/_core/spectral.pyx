"""The penalized solve on a triangular factor, and the choice of its smoothing.

With s_k the singular values of the factor's Z block, z_k the rotated response and
q_k = mu / (s_k^2 + mu), every criterion and its derivatives in rho = log mu cost O(K).
"""

import numpy as np

from libc.math cimport ceil, exp, fabs, log, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dgemm, dtrsm
from scipy.linalg.cython_lapack cimport dbdsqr, dgebrd, dormbr

cdef enum:
    GML, GCV, GIVEN_MU, GIVEN_DF  # the order of lrss._spline.solve.smoothing.Rule

cdef enum:
    GRID = 256  # room for the scan, whose range is at most 2 (MARGIN + 30)
    BLOCKED = 8  # curves, from which blocks of reflections repay forming them
    MARGIN = 16  # how far rho goes beyond the spectrum; q is within 1e-7 of 0 or 1 there

# Near interpolation GCV rests on the few closest pairs of points, and dips there by chance. With
# less than this share of n - p left as n - df, it is followed only if it was already at its least.
cdef double LEAST_LEFT = 0.1

cdef struct Problem:
    int size  # singular values above rounding
    const double* s2
    const double* z2
    double r0  # the residual that no mu can reduce
    double spare  # n - p
    bint gcv

cdef struct Point:
    double rss, penalized, free, left  # free = df - p and left = n - df
    double slope, curvature  # of the log criterion
    double free_slope


cdef Point examine(const Problem* p, double rho) noexcept nogil:
    cdef int k
    cdef double mu = exp(rho), q, g, a, bend
    cdef double first = 0, second = 0, d1 = 0, d2 = 0
    cdef Point at = Point(p.r0, p.r0, 0, p.spare - p.size, 0, 0, 0)
    for k in range(p.size):
        a = 1 / (p.s2[k] + mu)
        q = mu * a
        g = p.s2[k] * a  # 1 - q, and dq / drho = q g
        a = p.z2[k] * q
        at.penalized += a
        at.rss += a * q
        at.free += g
        at.left += q
        d1 += q * g
        if p.gcv:
            d2 += q * g * (g - q)
            first += 2 * a * q * g
            second += 2 * a * q * g * (2 * g - q)
        else:
            first += a * g
            second += a * g * (g - q)
    at.free_slope = -d1
    if p.gcv:  # log rss - 2 log(n - df)
        a = first / at.rss
        bend = d1 / at.left
        at.slope = a - 2 * bend
        at.curvature = second / at.rss - a * a - 2 * d2 / at.left + 2 * bend * bend
    else:  # log penalized - sum log q / (n - p)
        a = first / at.penalized
        at.slope = a - at.free / p.spare
        at.curvature = second / at.penalized - a * a + d1 / p.spare
    return at


cdef double complexity(const Problem* p, double mu) noexcept nogil:
    """The factor that turns the (penalized) sum of squares into the criterion."""
    cdef int k
    cdef double total = 0, running = 1
    if p.gcv:
        total = p.spare - p.size
        for k in range(p.size):
            total += mu / (p.s2[k] + mu)
        return 1 / (total * total)
    mu = 1 / mu
    for k in range(p.size):
        running *= 1 + p.s2[k] * mu
        if running > 1e100:
            total += log(running)
            running = 1
    return exp((total + log(running)) / p.spare)


cdef double criterion(const Problem* p, double rho) noexcept nogil:
    cdef Point at = examine(p, rho)
    return (at.rss if p.gcv else at.penalized) * complexity(p, exp(rho))


cdef double newton(
    const Problem* p, double rho, double lower, double upper, double free,
) noexcept nogil:
    """The criterion's minimum in [lower, upper] or, if free >= 0, where df - p equals it."""
    cdef Point at
    cdef double value, slope, step
    cdef int _
    for _ in range(100):
        at = examine(p, rho)
        value = at.slope if free < 0 else free - at.free
        slope = at.curvature if free < 0 else -at.free_slope
        if value > 0:
            upper = rho
        else:
            lower = rho
        step = -value / slope
        if slope > 0 and lower <= rho + step <= upper:
            if fabs(step) < 1e-6:  # convergence is quadratic: this step is the last
                return rho + step
        else:
            step = 0.5 * (lower + upper) - rho
            if upper - lower < 1e-12:
                break
        rho += step
    return rho


cdef double global_minimum(
    const Problem* p, double top, int count, const double* table, const double* factors,
) noexcept nogil:
    """Scan rho = top, top - 1, ...; polish each dip that could win. Ties go to the smoothest."""
    cdef double values[GRID]
    cdef int g, k, best = 0
    cdef double rise, rho, value, chosen, least
    for g in range(count):
        values[g] = p.r0
    for k in range(p.size):
        for g in range(count):
            values[g] += p.z2[k] * table[k * count + g]
    for g in range(count):
        values[g] *= factors[g]
    if p.gcv:
        for g in range(count):
            if factors[g] * (LEAST_LEFT * p.spare) ** 2 > 1:
                count = g if best < g - 1 else count
                break
            if values[g] < values[best]:
                best = g
        best = 0
    for g in range(count):
        if values[g] < values[best] * (1 - 1e-12):
            best = g
    chosen = top - best
    least = values[best]
    for g in range(1, count - 1):
        if values[g] > values[g - 1] or values[g] > values[g + 1]:
            continue
        rise = max(values[g - 1], values[g + 1]) - values[g]
        if values[g] - rise > least or rise < 1e-12 * least:
            continue
        rho = newton(p, top - g, top - g - 1, top - g + 1, -1)
        value = criterion(p, rho)
        if value < least or (g == best and value < least * (1 + 1e-12)):
            chosen = rho
            least = value
    return chosen


cdef int tabulate(
    const Problem* p, double top, double bottom, double* table, double* factors,
) noexcept nogil:
    """The part of the scan that all curves share. Returns its length."""
    cdef int g, k, count = min(GRID, <int>ceil(top - bottom) + 1)
    cdef double mu[GRID]
    cdef double q
    for g in range(count):
        mu[g] = exp(top - g)
        factors[g] = complexity(p, mu[g])
    for k in range(p.size):
        for g in range(count):
            q = mu[g] / (p.s2[k] + mu[g])
            table[k * count + g] = q * q if p.gcv else q
    return count


cdef void damped_bidiagonal_solve(
    int size, const double* diagonal, const double* upper, double mu, double* b, double* work,
) noexcept nogil:
    """b <- argmin |B x - b|^2 + mu |x|^2, by Elden's two rotations a column."""
    cdef int k
    cdef double damping = mu, tail = 0  # the damping row: its squared pivot, and pivot * rhs
    cdef double inverse, spill
    for k in range(size):
        inverse = 1 / (diagonal[k] * diagonal[k] + damping)
        spill = (damping * b[k] - diagonal[k] * tail) * inverse
        b[k] = (diagonal[k] * b[k] + tail) * inverse
        if k + 1 < size:
            work[k] = diagonal[k] * upper[k] * inverse
            tail = upper[k] * spill
            damping = mu + upper[k] * upper[k] * damping * inverse
    for k in range(size - 2, -1, -1):
        b[k] -= work[k] * b[k + 1]


cdef class Spectrum:
    """A factor's Z block as Q B P' with B bidiagonal, and B's singular values.

    No singular vectors are formed, which makes this several times cheaper than an SVD.
    """

    cdef const double[:, ::1] factor
    cdef const double[:, ::1] rotated
    cdef double[::1] memory
    cdef double *block
    cdef double *diagonal
    cdef double *upper
    cdef double *tau_q
    cdef double *tau_p
    cdef double *s2
    cdef double *z2
    cdef double *reduced  # Q'y, one curve after another
    cdef double *z
    cdef double *table
    cdef double *work
    cdef int p, size, curves, room
    cdef int turning  # the room offered to dormbr; too little makes it go a reflection at a time
    cdef bint dense
    cdef readonly int supported
    """How many penalized directions the data determine."""

    def __init__(
        self, const double[:, ::1] factor, const double[:, ::1] rotated, int p, bint dense,
        double noise,
    ):
        """`dense` is false when the Z block is already diagonal and descending.

        Singular values below `noise`, or below the factor's own rounding, count as zero.
        """
        cdef Py_ssize_t size = factor.shape[0] - p, curves = rotated.shape[1]
        cdef int info
        self.factor, self.rotated = factor, rotated
        self.p, self.size, self.curves, self.dense = p, size, curves, dense
        self.room = max(64 * (size + 66), 32 * curves + 4160, size * size if curves > size else 0)
        self.turning = curves if curves < BLOCKED else self.room
        self.memory = np.empty(size * (dense * size + 6 + 2 * curves + GRID) + self.room)
        self.block = &self.memory[0]
        self.diagonal = self.block + dense * size * size
        self.upper = self.diagonal + size
        self.tau_q = self.upper + size
        self.tau_p = self.tau_q + size
        self.s2 = self.tau_p + size
        self.z2 = self.s2 + size
        self.reduced = self.z2 + size
        self.z = self.reduced + size * curves
        self.table = self.z + size * curves
        self.work = self.table + size * GRID
        with nogil:
            info = self.decompose(noise)
        if info:
            raise np.linalg.LinAlgError("The singular values did not converge; change rank.")

    cdef int decompose(self, double noise) noexcept nogil:
        cdef int i, j, info = 0, none = 0, one = 1
        cdef int p = self.p, size = self.size, curves = self.curves
        cdef double norm = 0, unit = 1, zero = 0
        cdef double* target = self.z
        cdef int width = curves
        for i in range(size):
            self.diagonal[i] = self.factor[p + i, p + i]
            self.upper[i] = 0
            for j in range(curves):
                self.reduced[<Py_ssize_t>j * size + i] = self.rotated[p + i, j]
        if self.dense:
            for i in range(p + size):
                for j in range(size):
                    norm += self.factor[i, p + j] * self.factor[i, p + j]
                    if i >= p:
                        self.block[j * size + i - p] = self.factor[i, p + j]
            dgebrd(&size, &size, self.block, &size, self.diagonal, self.upper,
                   self.tau_q, self.tau_p, self.work, &self.room, &info)
            dormbr("Q", "L", "T", &size, &curves, &size, self.block, &size, self.tau_q,
                   self.reduced, &size, self.work, &self.turning, &info)
        memcpy(self.s2, self.diagonal, size * sizeof(double))
        memcpy(self.z2, self.upper, size * sizeof(double))
        memcpy(self.z, self.reduced, sizeof(double) * size * curves)
        if self.dense:
            if curves > size:  # rotate the identity, and multiply once
                target, width = self.work, size
                memset(target, 0, sizeof(double) * size * size)
                for i in range(size):
                    target[i * size + i] = 1
            dbdsqr("U", &size, &none, &none, &width, self.s2, self.z2, NULL, &one, NULL, &one,
                   target, &size, self.table, &info)
            if curves > size:
                dgemm("N", "N", &size, &curves, &size, &unit, target, &size,
                      self.reduced, &size, &zero, self.z, &size)
        self.supported = 0
        for i in range(size):
            self.supported += self.s2[i] > max(noise, 1e-13 * sqrt(norm))
            self.s2[i] *= self.s2[i]
        return info

    def solve(
        self, const double[::1] rss, const double[::1] floor, double n, int rule, double value,
        double[:, ::1] coefficients, double[:, ::1] results,
    ):
        """Fill each curve's coefficients (a row), and `results`: mu, df, rss, sigma^2, criterion.

        `floor` is the sum of squares of y's rounding, below which no criterion may look.
        """
        cdef Problem problem = Problem(
            min(self.supported, <Py_ssize_t>n - self.p), self.s2, self.z2, 0, n - self.p,
            rule == GCV)
        cdef double factors[GRID]
        cdef double top = log(self.s2[0]) + MARGIN
        cdef double bottom = log(self.s2[problem.size - 1]) - MARGIN
        cdef double rho = 0, tail
        cdef int k, count = 0
        cdef Py_ssize_t curve
        cdef double* z
        cdef Point at
        with nogil:
            if rule == GML or rule == GCV:
                count = tabulate(&problem, top, bottom, self.table, factors)
            for curve in range(self.curves):
                z = self.z + curve * self.size
                tail = max(rss[curve], 0)
                for k in range(self.size):
                    self.z2[k] = z[k] * z[k]
                    if k >= problem.size:
                        tail += self.z2[k]
                if problem.size == problem.spare:
                    tail = 0
                problem.r0 = tail + floor[curve]
                if rule == GIVEN_MU:
                    rho = log(value)
                    if problem.size < self.size:  # keep the rounding noise in B damped
                        rho = max(rho, bottom)
                elif rule == GIVEN_DF:
                    rho = newton(&problem, 0.5 * (top + bottom), bottom, top, value - self.p)
                else:
                    rho = global_minimum(&problem, top, count, self.table, factors)
                results[4, curve] = log(criterion(&problem, rho))
                problem.r0 = tail
                at = examine(&problem, rho)
                results[0, curve] = exp(rho)
                results[1, curve] = self.p + at.free
                results[2, curve] = at.rss
                results[3, curve] = at.rss / at.left
                z = &coefficients[curve, self.p]
                memcpy(z, self.reduced + curve * self.size, self.size * sizeof(double))
                damped_bidiagonal_solve(self.size, self.diagonal, self.upper, exp(rho), z,
                                        self.work)
            self.back_substitute(coefficients)

    cdef void back_substitute(self, double[:, ::1] coefficients) noexcept nogil:
        """b = P x, then d from R_TT d = Q_T'y - R_TZ b."""
        cdef int i, j, info, p = self.p, size = self.size, curves = self.curves, total = p + size
        cdef double one = 1, minus = -1
        if self.dense:
            dormbr("P", "L", "N", &size, &curves, &size, self.block, &size, self.tau_p,
                   &coefficients[0, p], &total, self.work, &self.turning, &info)
        if p == 0:
            return
        for j in range(curves):
            for i in range(p):
                coefficients[j, i] = self.rotated[i, j]
        dgemm("T", "N", &p, &curves, &size, &minus, <double*>&self.factor[0, p], &total,
              &coefficients[0, p], &total, &one, &coefficients[0, 0], &total)
        dtrsm("L", "L", "T", "N", &p, &curves, &one, <double*>&self.factor[0, 0], &total,
              &coefficients[0, 0], &total)
