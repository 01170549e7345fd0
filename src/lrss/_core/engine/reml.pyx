"""REML's criterion V, and its derivatives in rho, the logarithms of the penalties' weights mu.

With H = X'WX + sum_j mu_j S_j, Q the least penalized deviance, and K_j the rank of S_j,

    V = residual_df log Q  (or Q / scale, if that is known)  +  log|H|  -  sum_j K_j rho_j,
    dV / drho_j = mu_j b'S_j b / scale  -  df_j,       df_j = K_j - mu_j tr(S_j H^-1).

Every S_j is a ridge on some columns, but for one that may be a band. docs/architecture.md derives
the Hessian.
"""

import numpy as np

from libc.math cimport INFINITY, exp, expm1, log, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from lrss._core.engine.blas cimport address, dot, scratch
from lrss._core.engine.factor cimport Factor
from lrss._core.engine.shares cimport in_threads

cdef double SOLVED = 1e-4  # in V: the error that an iterative solve may leave
cdef double NUDGE = 1e-3  # in rho, of the difference that gives a band's df
cdef double FEW_DF = 0.1  # below which a term is leaving, and its step is Newton's own
cdef double WIDEST = 5  # the logarithm of a ratio, beyond which a step is the longest anyway


cdef class Solution:
    """A problem (lrss._gam.solve.problem) at one rho. If H is singular there, V is infinite."""

    def __init__(self, problem):
        cdef const int[::1] owners = problem.owners
        self.problem, self.owners, self.length = problem, &owners[0], owners.shape[0]
        self.factor = problem.gram.factor(problem.exact)
        self.count, self.joint, self.band = len(problem.counts), problem.joint, -1
        if self.factor.own is not None and self.factor.own.penalty != NULL:
            self.band = self.owners[self.factor.places[0]]
            self.nudged = problem.gram.factor(problem.exact)
        self.counts, self.pins = address(problem.counts), address(problem.ridge)
        self.score, self.anchor = address(problem.score), address(problem.anchor)
        self.tilt, self.deviance = address(problem.tilt), problem.deviance
        self.dispersion, self.value = as_dispersion(problem.dispersion), INFINITY
        cdef Py_ssize_t n = self.length, count = self.count + 1, square = self.joint**2
        self.memory = np.zeros(5 * n + 5 * count + 4 * square)
        self.ridge_ = <double*>address(self.memory)
        self.step_, self.b = self.ridge_ + n, self.ridge_ + 2 * n
        self.pulls_, self.shares_ = self.ridge_ + 3 * n, self.ridge_ + 4 * n
        self.rho_ = self.ridge_ + 5 * n
        self.penalties_, self.dfs_ = self.rho_ + count, self.rho_ + 2 * count
        self.gradient_, self.curvatures_ = self.rho_ + 3 * count, self.rho_ + 4 * count
        self.hessian_ = self.rho_ + 5 * count
        self.secant_, self.shifts_ = self.hessian_ + square, self.hessian_ + 2 * square
        self.information_ = self.hessian_ + 3 * square

    def at(self, const double[::1] rho, Solution near):
        """Itself, evaluated. `near` may be None, or a start for an iterative solve."""
        memcpy(self.rho_, address(rho), 8 * self.count)
        with nogil:
            self.evaluate(near)
        return self

    # ---- V

    cdef int evaluate(self, Solution near) except -1 nogil:
        cdef Py_ssize_t i
        cdef double scale = scale_of(&self.dispersion, self.deviance + self.dispersion.floor)
        self.value, self.differentiated, self.entangled = INFINITY, False, False
        self.set_ridge()
        if not self.decompose():
            return 0
        memset(self.step_, 0, 8 * self.length)
        if near is not None and near.length == self.length:
            scale = near.scale
            for i in range(self.length):
                self.step_[i] = near.b[i] - self.anchor[i]
        self.entangled = not self.solve(scale)
        if not (self.factor.exact or self.entangled) and self.scale < scale / 10:
            self.entangled = not self.solve(max(self.scale, 1e-10 * scale))
        if self.entangled:
            return 0
        self.log_det = self.factor.log_det - dot(self.counts, self.rho_, self.count)
        if self.tilt != NULL:
            self.log_det += dot(self.tilt, self.step_, self.length)
        self.value = cost(&self.dispersion, self.squares) + self.log_det
        return 0

    cdef void set_ridge(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef int owner = -1
        cdef double mu = 0
        for i in range(self.length):
            if self.owners[i] != owner:
                owner = self.owners[i]
                mu = 0 if owner == self.count or owner == self.band else exp(self.rho_[owner])
            self.ridge_[i] = mu + self.pins[i]

    cdef double band_mu(self) noexcept nogil:
        return 0 if self.band < 0 else exp(self.rho_[self.band])

    cdef int decompose(self) except -1 nogil:
        """A band's df needs a second factor, at a slightly higher mu and with the same jitter."""
        if self.band < 0:
            return self.factor.decompose(self.ridge_, 0)
        cdef int rung = 0
        while True:
            self.factor.own.rung = self.nudged.own.rung = rung
            in_threads(self.factor.run, decompose_one, <void*>self, 2, self.factor.own.depth**2.0)
            if self.factor.own.rung == self.nudged.own.rung:
                return self.factor.log_det + self.nudged.log_det < INFINITY
            rung = max(self.factor.own.rung, self.nudged.own.rung)

    cdef int solve(self, double scale) except -1 nogil:
        """For the coefficients, and Q. False if the groups are too entangled for this factor."""
        cdef Py_ssize_t i, n = self.length
        cdef double* right = scratch(2 * n, True)
        cdef double* residual = right + n
        self.factor.add_penalty(self.band_mu(), self.anchor, right)
        for i in range(n):
            right[i] = self.score[i] - self.ridge_[i] * self.anchor[i] - right[i]
        cdef bint found = self.factor.refine(
            self.ridge_, right, SOLVED * scale, self.step_, residual)
        for i in range(n):
            self.b[i] = self.anchor[i] + self.step_[i]
            self.pulls_[i] = self.ridge_[i] * self.b[i]
        self.factor.add_penalty(self.band_mu(), self.b, self.pulls_)
        memset(self.penalties_, 0, 8 * (self.count + 1))
        for i in range(n):
            self.penalties_[self.owners[i]] += self.pulls_[i] * self.b[i]
        self.penalty = max(dot(self.pulls_, self.b, n), 0)
        # Q = deviance - 2 score'step + |step|^2 + b'Mb, and X'WX step = score - Mb - residual.
        self.squares = (self.deviance - dot(self.score, self.step_, n)
                        + dot(self.anchor, self.pulls_, n) - dot(residual, self.step_, n))
        # Near interpolation those terms cancel, but the penalty is still part of Q.
        self.squares = max(self.squares, 0.0 if self.dispersion.scale else self.penalty)
        self.squares += self.dispersion.floor
        self.scale = scale_of(&self.dispersion, self.squares)
        free(right)
        return found

    # ---- Its derivatives

    cdef int differentiate(self) except -1 nogil:
        if self.differentiated or not self.value < INFINITY:
            return 0
        cdef Py_ssize_t i, j, joint = self.joint
        cdef double of_penalty, of_df
        self.factor.invert()
        memset(self.dfs_, 0, 8 * (self.count + 1))
        memset(self.curvatures_, 0, 8 * (self.count + 1))
        for i in range(self.length):
            self.shares_[i] = 1 - self.ridge_[i] * self.factor.variances_[i]
            self.dfs_[self.owners[i]] += self.shares_[i]
            self.curvatures_[self.owners[i]] += self.shares_[i] ** 2
        if self.band >= 0:  # its df goes like mu^(-1/2), which corrects the one-sided difference
            self.dfs_[self.band] = (1 + NUDGE / 4) * (
                self.counts[self.band] - (self.nudged.log_det - self.factor.log_det) / NUDGE)
        for j in range(self.count):
            self.dfs_[j] = max(self.dfs_[j], 0)
            self.gradient_[j] = self.penalties_[j] / self.scale - self.dfs_[j]
        self.find_shifts()
        self.find_information()
        self.find_own_curvatures()
        # The gradient is the difference of two positive parts, each with its own derivative.
        cdef double* up = scratch(2 * joint, False)
        cdef double* down = up + joint
        for j in range(joint):
            towards_mean(self.penalties_[j] / self.scale, self.dfs_[j], up + j, down + j)
        for i in range(joint):
            for j in range(joint):
                of_penalty = -2 * self.shifts_[i * joint + j]
                of_df = self.information_[i * joint + j]
                if i == j:
                    of_penalty += self.penalties_[j] / self.scale
                    of_df -= self.dfs_[j]
                if not self.dispersion.scale and self.squares >= self.dispersion.quietest:
                    of_penalty -= (self.penalties_[i] / self.scale * self.penalties_[j]
                                   / self.scale / self.dispersion.residual_df)
                self.hessian_[i * joint + j] = of_penalty - of_df
                self.secant_[i * joint + j] = of_penalty * up[i] * up[j] - of_df * down[i] * down[j]
            self.curvatures_[i] = self.hessian_[i * (joint + 1)]
        free(up)
        self.differentiated = True
        return 0

    cdef int find_shifts(self) except -1 nogil:
        """shifts[i, j] = b'M_i H^-1 M_j b / scale. The same solve gives the tilt's gradient."""
        cdef Py_ssize_t i, j, owner, n = self.length, joint = self.joint
        cdef int k = joint + (self.tilt != NULL)
        cdef double* forces = scratch(2 * n * k, True)
        cdef double* moves = forces + n * k
        for i in range(n):
            if self.owners[i] < joint:
                forces[i * k + self.owners[i]] = self.pulls_[i]
            if self.tilt != NULL:
                forces[i * k + joint] = self.tilt[i]
        if k:
            self.factor.add_solved(1, forces, k, moves)
        memset(self.shifts_, 0, 8 * joint * joint)
        for i in range(n):
            owner = self.owners[i]
            for j in range(joint if owner < joint else 0):
                self.shifts_[owner * joint + j] += self.pulls_[i] * moves[i * k + j] / self.scale
            if self.tilt != NULL:
                self.gradient_[owner] -= self.pulls_[i] * moves[i * k + joint]
        free(forces)
        return 0

    cdef void find_information(self) noexcept nogil:
        """The expected information: the squares of I - M H^-1, summed in each pair's block.

        Where eliminated levels hide those entries, the average information stands in for it; on
        the diagonal, the squared shares do, which `curvatures_` holds for now.
        """
        cdef Py_ssize_t i, j, stop, owner, joint = self.joint, size = self.factor.size
        cdef Py_ssize_t known = self.owners[size - 1] + 1 if self.owners[size - 1] < joint else 0
        cdef const double* row
        for i in range(joint):
            for j in range(joint):
                self.information_[i * joint + j] = (
                    0 if i < known and j < known else -self.shifts_[i * joint + j])
            if i == self.band:
                self.information_[i * (joint + 1)] += self.penalties_[i] / self.scale
            else:
                self.information_[i * (joint + 1)] = self.curvatures_[i]
        for i in range(size):
            owner, row, j = self.owners[i], self.factor.covariance_ + i * size, 0
            while owner < known and j < i:
                stop = j + 1
                while stop < i and self.owners[stop] == self.owners[j]:
                    stop += 1
                if self.owners[j] < known:
                    add_both(self.information_, joint, owner, self.owners[j],
                             dot(row + j, row + j, stop - j) * self.ridge_[i] * self.ridge_[j])
                j = stop

    cdef int find_own_curvatures(self) except -1 nogil:
        """For the lambdas of single levels, each as if its level were alone."""
        if self.joint == self.count:
            return 0
        cdef Py_ssize_t i, j, height = self.factor.own.count * self.factor.own.depth
        cdef double* white = scratch(height, False)
        cdef const int* places = self.factor.places
        for j in range(self.joint, self.count):
            self.curvatures_[j] = (
                self.penalties_[j] / self.scale + self.dfs_[j] - self.curvatures_[j])
        for i in range(height):
            white[i] = self.pulls_[places[i]] * (self.owners[places[i]] >= self.joint)
        self.factor.own.whiten(white, 1, 0, self.factor.own.count)
        self.factor.own.colour(white, 1, 0, self.factor.own.count)
        for i in range(height):
            if self.owners[places[i]] >= self.joint:
                self.curvatures_[self.owners[places[i]]] -= (
                    2 * white[i] * self.pulls_[places[i]] / self.scale)
        free(white)
        return 0

    # ---- For Python

    cdef object view(self, const double* start, Py_ssize_t count):
        if start >= self.dfs_ or start == self.shares_:
            with nogil:
                self.differentiate()
        return self.memory[start - self.ridge_ : start - self.ridge_ + count]

    @property
    def rho(self):
        return self.view(self.rho_, self.count)

    @property
    def ridge(self):
        return self.view(self.ridge_, self.length)

    @property
    def step(self):
        return self.view(self.step_, self.length)

    @property
    def coefficients(self):
        return self.view(self.b, self.length)

    @property
    def pulls(self):
        return self.view(self.pulls_, self.length)

    @property
    def shares(self):
        return self.view(self.shares_, self.length)

    @property
    def penalties(self):
        return self.view(self.penalties_, self.count)

    @property
    def dfs(self):
        return self.view(self.dfs_, self.count)

    @property
    def gradient(self):
        return self.view(self.gradient_, self.count)

    @property
    def curvatures(self):
        return self.view(self.curvatures_, self.count)

    @property
    def hessian(self):
        return self.view(self.hessian_, self.joint**2).reshape(self.joint, self.joint)

    @property
    def shifts(self):
        return self.view(self.shifts_, self.joint**2).reshape(self.joint, self.joint)

    @property
    def information(self):
        return self.view(self.information_, self.joint**2).reshape(self.joint, self.joint)

    @property
    def is_too_quiet(self):
        return self.squares < self.dispersion.quietest


cdef int decompose_one(void* context, int part, int parts) except -1 nogil:
    cdef void* factor = <void*>(<Solution>context).factor
    if part:
        factor = <void*>(<Solution>context).nudged
    cdef double mu = (<Solution>context).band_mu() * exp(part * NUDGE)
    if not (<Factor>factor).decompose((<Solution>context).ridge_, mu):
        (<Factor>factor).log_det = INFINITY
    return 0


cdef inline void add_both(double* square, int n, int i, int j, double value) noexcept nogil:
    square[i * n + j] += value
    square[j * n + i] += value


cdef void towards_mean(double one, double other, double* up, double* down) noexcept nogil:
    """The root of their logarithmic mean over each. That mean times log(one / other) is their
    difference, so with these a step solves for the logarithm, which is nearly linear in rho."""
    cdef double logged = min(max(log((max(one, 0) + FEW_DF) / (other + FEW_DF)), -WIDEST), WIDEST)
    cdef double ratio = expm1(logged) / logged if logged else 1
    up[0], down[0] = sqrt(ratio / exp(logged)), sqrt(ratio)
