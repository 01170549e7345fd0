"""The one rule by which every lambda moves: to the minimum of its own profile of V.

A coefficient with the information d and the score s is s / (d + mu), and has d / (d + mu) of a df.
Taking a block's coefficients as independent gives V at any other mu of that block. The slope is
exact at the present mu, so the fixed point is REML's, and elsewhere it is near enough to allow long
steps. Neither V nor its Hessian is needed.
"""

import numpy as np
from scipy.linalg.lapack import dsyevd

from libc.math cimport INFINITY, exp, fabs, log, sqrt

from lrss._core.engine.reml cimport as_dispersion, cost, scale_of

cdef double VANISHED = 1e-7  # df, at which a block's lambda stops rising
# df, below which other terms span a block. V is then flat, and any variance would inflate theirs.
cdef double SPANNED = 1e-10
cdef double FEW_DF = 0.01  # below which a lambda hardly bears on the fit, so it needs no damping
cdef double KEPT = 0.8  # of many df: a step stops below this share, as it drops what it cannot see
cdef double TRUSTED = 0.1  # of Q: a change that a step may count on in the scale
# Standard errors that a relative change in df counts as, for it moves the errors.
cdef double OF_DF = 2.0
cdef double BOLDEST = 3  # times its own step, that a lambda which crawls may be sent
cdef double CRAWL = 1.5  # in rho: a longer step is no crawl
cdef double RECOVERY = 1.3  # of the damping, in one step. It is slower than its fall, by a half.
cdef double REACH = 16  # of a step in rho, at first
cdef double REGAINED = 1.15  # of the reach, in one step: too little to keep up a swing
cdef double LONGEST = 4  # of a band's step in rho, over which its slope says anything
cdef double SCAN = 0.75  # in rho, between the points at which other minima are sought

cdef enum:
    MOST_SCANNED = 2048  # coefficients. A block with more has one minimum.
    MOST_TURNED = 64  # coefficients, up to which their eigenvectors cost less than a factor

cdef struct Point:  # on its profile
    double penalty, df  # V's slope is the first, over the scale, less the second


cdef Point point_at(const Block* block, double step) noexcept nogil:
    cdef double mu = block.mu * exp(step), df = 0, squares = 0, shifts = 0, rise = 0, inverse, b
    cdef Py_ssize_t k
    for k in range(block.size):
        inverse = 1 / (block.information[k] + mu)
        df += block.information[k] * inverse
        inverse *= block.information[k] + block.mu
        b = block.coefficients[k] * inverse
        squares, rise = squares + b * b, rise + b * block.coefficients[k]
        shifts += b * inverse * block.shifts[k]
    rise = block.squares + min(max((mu - block.mu) * rise, -TRUSTED * block.squares),
                               TRUSTED * block.squares)
    return Point(block.target or mu * (squares / scale_of(&block.dispersion, rise) - shifts), df)


cdef inline double roughness(Point at) noexcept nogil:
    """Positive while V falls as mu rises, and some df is left. It is nearly linear in rho."""
    if max(at.df, at.penalty) < SPANNED:
        return 1
    return log(max(at.df, 1e-300) / max(at.penalty, VANISHED))


cdef double step_to_minimum(
    const Block* block, Point here, double lowest, double highest,
) noexcept nogil:
    """Walks downhill in rho until the slope turns, and then solves within the last stride."""
    cdef double near = 0, far = 0, middle, found, before = roughness(here), after = before
    cdef double end = highest if before > 0 else lowest, sign = 1 if before > 0 else -1
    cdef int _
    cdef Point there = here
    while after * sign > 0:
        if far * sign >= end * sign or there.df < KEPT * here.df - 3:
            return far
        near, before = far, after
        far = sign * min(fabs(far) + min(max(fabs(far) / 2, 0.5), 1.5), end * sign)
        there = point_at(block, far)
        after = roughness(there)
    for _ in range(2 if after else 0):  # by false position
        middle = near + (far - near) * before / (before - after)
        found = roughness(point_at(block, middle))
        if found * sign > 0:
            near, before = middle, found
        else:
            far, after = middle, found
    return near + (far - near) * before / (before - after) if before else near


cdef double squared_move(const Block* block, double step, double scale) noexcept nogil:
    """Of the fit and of its errors, in variances. A coefficient and its df change by one ratio."""
    cdef double mu = block.mu * exp(step), squares = 0, df = 1, gained = 0, d, change
    cdef Py_ssize_t k
    for k in range(block.size):
        d = block.information[k]
        change = (block.mu - mu) / (d + mu)
        squares += change * change * d * block.coefficients[k] ** 2
        df, gained = df + d / (d + block.mu), gained + change * d / (d + block.mu)
    return squares / scale / df + min(OF_DF * fabs(gained) / df, 0.7) ** 2


cdef double rise_at(const Block* block, double step) noexcept nogil:
    """In V."""
    cdef double mu = block.mu * exp(step), rise = 0, log_det = 0, product = 1, ratio
    cdef Py_ssize_t k
    for k in range(block.size):
        ratio = (block.information[k] + block.mu) / (block.information[k] + mu)
        rise += block.coefficients[k] ** 2 * ratio
        log_det += (block.mu - mu) * block.coefficients[k] * block.shifts[k] * ratio
        product *= ratio * mu / block.mu
        if not 1e-100 < product < 1e100:  # one logarithm serves many factors
            log_det, product = log_det - log(product), 1
    rise = max(block.squares + (mu - block.mu) * rise, 1e-6 * block.squares)
    return (cost(&block.dispersion, rise) - cost(&block.dispersion, block.squares) + log_det
            - log(product))


cdef class Lambdas:
    """`rho` holds their logarithms for the next solution.

    The blocks all move at once, so two that compete for the same signal would swing, and two that
    make up for each other would crawl. The ratio of a lambda's last two steps shows which, and so
    by how much to scale the next.
    """

    def __init__(self, rho):
        self.rho, self.history = rho, np.zeros((4, len(rho) + 1))
        self.restart()

    def forget(self):
        """The next step is not compared with the last."""
        self.restart()

    cdef void restart(self) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.history.shape[1]):
            self.history[0, j], self.history[1, j], self.history[3, j] = 0, 1, REACH

    cdef int read(self, at, dispersion) except -1:
        """At k times the scale, a profile is that of the coefficients over the root of k."""
        problem = at.problem
        cdef const int[::1] owners = problem.columns.owners
        cdef const double[::1] information = at.factor.information, b = at.coefficients
        cdef const double[::1] shifts = None, inflations = problem.inflations
        cdef double root = 1
        cdef Py_ssize_t i, filled = 0, count = len(at.rho)
        if problem.log_det_gradient is not None:
            shifts = at.factor.solve(problem.log_det_gradient)
        self.logs, (self.lower, self.upper, self.targets) = at.rho, problem.bounds
        self.packed, self.starts = np.zeros((3, b.shape[0])), np.zeros(count + 1, np.intp)
        for i in range(b.shape[0]):
            if owners[i] < count:
                root = 1 if inflations is None else sqrt(inflations[owners[i]])
                self.packed[0, filled], self.packed[1, filled] = information[i], b[i] / root
                self.packed[2, filled] = 0 if shifts is None else shifts[i] * root
                self.starts[owners[i] + 1] = filled = filled + 1
        self.shared.squares, self.shared.dispersion = at.squares, as_dispersion(dispersion)
        return 0

    cdef int uncouple(self, at, Py_ssize_t j) except -1:
        """Turns a block's dense coefficients to the eigenvectors of their covariance. They are then
        truly independent, so its profile is exact. That matters beside terms that overlap it."""
        places = at.problem.gram.coupling.positions[at.problem.columns.owners == j]
        own = ((places >= 0) & (places < at.factor.size)).nonzero()[0]
        if not 1 < len(own) <= MOST_TURNED:
            return 0
        packed, mu, places = np.asarray(self.packed), exp(self.logs[j]), places[own]
        variances, vectors, failed = dsyevd(at.factor.covariance[places[:, None], places])
        if not failed and variances[0] > 0:
            own += self.starts[j]
            packed[0, own] = np.maximum(1 / variances - mu, 1e-15 / variances)
            packed[1:, own] = packed[1:, own] @ vectors
        return 0

    cdef Block block(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t first = self.starts[j]
        return Block(&self.packed[0, first], &self.packed[1, first], &self.packed[2, first],
                     self.starts[j + 1] - first, exp(self.logs[j]), self.shared.squares,
                     self.targets[j], self.shared.dispersion)

    def propose(self, at, dispersion, double scale):
        """From a solution, and the family's latest dispersion. Gives the longest move that this
        makes in any block's fit, in standard errors at this scale."""
        cdef double[::1] rho = (proposed := at.rho.copy())
        cdef Py_ssize_t count = rho.shape[0] - (at.band >= 0)
        cdef double longest
        self.read(at, dispersion)
        self.rho = proposed
        with nogil:
            longest = self.move(&rho[0] if count else NULL, count, scale)
        if at.band >= 0 and self.lower[count] < self.upper[count]:
            longest = max(longest, self.propose_for_band(at, count, rho, scale))
        return sqrt(longest)

    cdef double move(self, double* rho, Py_ssize_t count, double scale) noexcept nogil:
        """The first lambdas, in a copy of their logarithms. Gives the longest move, squared."""
        cdef Py_ssize_t j
        cdef double step, flat, longest = 0
        cdef Block block
        cdef Point here
        self.gain = 0
        for j in range(count):
            if self.lower[j] == self.upper[j]:
                continue
            block = self.block(j)
            here = point_at(&block, 0)
            step = step_to_minimum(&block, here, self.lower[j] - rho[j], self.upper[j] - rho[j])
            flat = max(min(log(here.df / FEW_DF), 0.0), min(step, 0.0))
            step = flat + self.damped(j, step - flat)
            step = min(max(step, self.lower[j] - rho[j]), self.upper[j] - rho[j])
            rho[j] += step
            self.gain += max(-rise_at(&block, step), 0.0) if block.size < MOST_SCANNED else (
                fabs((here.penalty - here.df) * step) / 2)
            longest = max(longest, squared_move(&block, step, scale))
        return longest

    cdef double damped(self, Py_ssize_t j, double step) noexcept nogil:
        cdef double ratio = step / self.history[0, j] if self.history[0, j] else 0
        cdef double last = self.history[1, j], secant = last / (1 - min(max(ratio, -1.0), 0.5))
        cdef double most = BOLDEST if 0.2 < ratio < 1.2 and fabs(step) < CRAWL else 1
        cdef double longer = max(fabs(step), fabs(self.history[0, j]))
        cdef bint is_steady = min(ratio, self.history[2, j]) > 0.2
        self.history[0, j], self.history[2, j] = step, ratio
        self.history[1, j] = min(secant, most, most if last >= 1 or is_steady else RECOVERY * last)
        # A lambda with two minima can leap to and fro at any damping, so its reach shrinks too.
        # It comes back while the lambda keeps to one direction.
        if longer > self.history[3, j] / 8 and ratio < 0:
            self.history[3, j] *= 0.6
        elif is_steady and fabs(step) > self.history[3, j]:
            self.history[3, j] = min(REGAINED * self.history[3, j], REACH)
        return min(max(self.history[1, j] * step, -self.history[3, j]), self.history[3, j])

    cdef double propose_for_band(self, at, Py_ssize_t j, double[::1] rho, double scale) except -1:
        """Its coefficients are far from independent. So this is Newton's step for log(penalty /
        df), in which the df go like mu^(-1/2), and one solve shows how the penalty moves."""
        shrinkage = at.shrinkage * (at.problem.columns.owners == j)
        cdef double own = scale_of(&self.shared.dispersion, at.squares)
        if at.problem.inflations is not None:
            own *= at.problem.inflations[j]
        cdef double penalty = max(at.penalties[j], 1e-300), df = max(at.dfs[j], 1e-300)
        cdef double shift = shrinkage @ at.factor.solve(shrinkage)
        cdef double slope = 1.5 - 2 * shift / penalty
        if not self.shared.dispersion.scale:
            slope -= penalty / at.squares
        cdef double step = log(df * own / penalty) / max(slope, 0.1)
        step = self.damped(j, min(max(step, -LONGEST), LONGEST))
        step = min(max(step, self.lower[j] - rho[j]), self.upper[j] - rho[j])
        rho[j] += step
        self.gain += fabs((penalty / own - df) * step) / 2
        return step * step * shift / scale / (df + 1) + (OF_DF * step / 2) ** 2

    def rivals(self, at, dispersion, double nearest):
        """[rho or the rise in V, lambda]: the best of each profile's other minima, if it has
        any. Only those that rise by less than `nearest` matter."""
        cdef double[:, ::1] out = (found := np.full((2, len(at.rho)), INFINITY))
        cdef Py_ssize_t j, count = out.shape[1] - (at.band >= 0)
        self.read(at, dispersion)
        for j in range(count):
            if self.lower[j] < self.upper[j] and not self.targets[j]:
                self.seek_rival(j, &out[0, j], &out[1, j])
            if out[1, j] < nearest:  # the exact profile costs more, and may refute it
                self.uncouple(at, j)
                self.seek_rival(j, &out[0, j], &out[1, j])
        return found

    cdef void seek_rival(self, Py_ssize_t j, double* rho, double* rise) noexcept nogil:
        cdef Block block = self.block(j)
        cdef double value, df = point_at(&block, 0).df, step = self.upper[j] - self.logs[j]
        cdef double before = rise_at(&block, step), earlier = INFINITY
        rho[0] = rise[0] = INFINITY
        step -= 10  # beyond that the block has vanished, and V is flat
        while step > self.lower[j] - self.logs[j] + 10 and block.size <= MOST_SCANNED:
            value = rise_at(&block, step - SCAN)
            if earlier >= before < min(value, rise[0]) and (
                    fabs(point_at(&block, step).df - df) > 0.1 + df / 4):
                rho[0], rise[0] = self.logs[j] + step, before
            earlier, before, step = before, value, step - SCAN
