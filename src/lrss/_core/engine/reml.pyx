"""The best coefficients at given lambdas, and REML's criterion V there.

Lambda j has the weight mu_j = exp(rho_j) and a penalty S_j of rank K_j. That is a ridge on its own
coefficients, but for one that may be a band. With H = X'WX + sum_j mu_j S_j, and Q the least
penalized deviance,

    V = residual_df log Q  (or Q / scale, if that is known)  +  log|H|  -  sum_j K_j rho_j,
    dV / drho_j = mu_j b'S_j b / scale  -  df_j,       df_j = K_j - mu_j tr(S_j H^-1).
"""

import numpy as np

from libc.math cimport INFINITY, exp

from lrss._core.engine.blas cimport dot
from lrss._core.engine.factor cimport Factor

cdef enum:
    MOST_GRADIENTS = 100  # steps in one solve. The next solve goes on from where it stops.

cdef double NUDGE = 1e-3  # in rho, of the difference that gives a band's df


cdef class Solution:
    """Of a problem (lrss._gam.solve.problem) at rho[lambda]. If H is singular, V is infinite.

    Where the factor is not exact, the coefficients are found to within the squared `error`, in the
    metric of H over the scale. If only V's rise over a `base` matters, the error may grow in
    proportion to that, from a rise of two. The search goes on from any `near` solution of the same
    sums.
    """

    cdef readonly object problem, rho
    cdef readonly Factor factor
    cdef readonly object ridge, coefficients, step  # for each coefficient
    cdef readonly object shrinkage  # the penalty's matrix times the coefficients
    cdef readonly object penalties  # for each lambda
    cdef readonly double value, log_det, squares, penalty, scale
    cdef readonly int band  # the index of its lambda, or -1
    cdef Factor nudged  # at a slightly higher mu of the band
    cdef object iterate, product  # the last step of the conjugate gradients, and X'WX times it
    cdef object found_dfs
    cdef Dispersion dispersion

    def __init__(self, problem, rho, Solution near=None, double error=0, double base=INFINITY):
        cdef const int[::1] owners = problem.columns.owners
        cdef double[::1] mus = np.zeros(len(rho) + 1), ridge, penalties
        cdef const double[::1] logs = rho, shrinkage, b
        cdef Py_ssize_t i
        self.problem, self.rho, self.value = problem, rho, INFINITY
        self.factor, self.dispersion = problem.gram.factor(), as_dispersion(problem.dispersion)
        self.band = -1 if self.factor.band is None else len(rho) - 1
        for i in range(logs.shape[0] - (self.band >= 0)):
            mus[i] = exp(logs[i])
        ridge = self.ridge = problem.ridge.copy()
        for i in range(ridge.shape[0]):
            ridge[i] += mus[owners[i]]
        cdef double mu = 0 if self.band < 0 else exp(logs[self.band])
        if not self.factorize(mu):
            return
        self.log_det = self.factor.log_det - inner(problem.columns.counts, rho)
        self.solve(mu, near, error, base)
        b = self.coefficients = problem.anchor + self.step
        shrinkage = self.shrinkage = self.factor.penalty_times(mu, self.coefficients)
        penalties = self.penalties = np.zeros(len(rho) + 1)
        for i in range(b.shape[0]):
            penalties[owners[i]] += shrinkage[i] * b[i]
        self.penalties = self.penalties[: len(rho)]
        self.penalty = max(inner(self.shrinkage, self.coefficients), 0)
        # Near interpolation the terms of Q cancel, but the penalty is still part of it.
        self.squares = max(self.squares, 0.0 if self.dispersion.scale else self.penalty)
        self.squares += self.dispersion.floor
        self.scale = scale_of(&self.dispersion, self.squares)
        self.value = cost(&self.dispersion, self.squares) + self.log_det

    cdef bint factorize(self, double mu) except -1:
        """A band's df needs a second factor, with the same jitter."""
        if self.band < 0:
            return self.factor.factorize(self.ridge, 0)
        self.nudged, sound = self.problem.gram.factor(), [False, False]
        factors, ridge = (self.factor, self.nudged), self.ridge
        while True:
            self.factor.band.jitter = self.nudged.band.jitter = max(
                self.factor.band.jitter, self.nudged.band.jitter)
            self.factor.run(Both(factors, ridge, mu, sound), 2)
            if self.factor.band.jitter == self.nudged.band.jitter:
                return all(sound)

    cdef int solve(self, double mu, Solution near, double error, double base) except -1:
        """For the step from the anchor, by conjugate gradients that the factor preconditions."""
        problem, factor = self.problem, self.factor
        shrinkage = factor.penalty_times(mu, problem.anchor)
        right = problem.score - shrinkage
        cdef double start = problem.deviance + inner(shrinkage, problem.anchor), length, before
        cdef double squares, slack
        cdef bint iterates = not factor.exact and problem.times is not None
        step = product = np.zeros(factor.length)
        residual = right
        if iterates and near is not None and near.problem.score is problem.score:
            step, product = near.iterate, near.product
            residual = right - product - factor.penalty_times(mu, step)
        direction = solved = factor.solve(residual)
        cdef double left = inner(residual, solved)  # about how much further Q can fall
        for _ in range(MOST_GRADIENTS):
            self.squares = start - inner(right, step) - inner(residual, step) - left
            squares = max(self.squares, 1e-14 * start) + self.dispersion.floor
            slack = max((cost(&self.dispersion, squares) + self.log_det - base) / 2, 1.0)
            if not iterates or not left > error * slack * scale_of(&self.dispersion, squares):
                break
            weighed = problem.times(direction)
            whole = weighed + factor.penalty_times(mu, direction)
            length = left / max(inner(direction, whole), 1e-300)
            step, product = step + length * direction, product + length * weighed
            residual = residual - length * whole
            solved = factor.solve(residual)
            before, left = left, inner(residual, solved)
            direction = solved + left / before * direction
        # A last step by the factor alone makes heavily shrunk coefficients right to many digits.
        self.iterate, self.product, self.step = step, product, step + solved
        return 0

    @property
    def dfs(self):
        """For each lambda."""
        if self.found_dfs is not None:
            return self.found_dfs
        cdef const int[::1] owners = self.problem.columns.owners
        cdef const double[::1] information = self.factor.information, ridge = self.ridge
        cdef double[::1] dfs = (found := np.zeros(len(self.rho) + 1))
        cdef Py_ssize_t i
        for i in range(owners.shape[0]):
            dfs[owners[i]] += information[i] / (information[i] + ridge[i] + 1e-300)
        if self.band >= 0:  # its df goes like mu^(-1/2), which corrects the one-sided difference
            slope = (self.nudged.log_det - self.factor.log_det) / NUDGE
            dfs[self.band] = max(
                (1 + NUDGE / 4) * (self.problem.columns.counts[self.band] - slope), 0)
        self.found_dfs = found[: len(self.rho)]
        return self.found_dfs

    @property
    def gain(self):
        """The squared step from the anchor, in the metric of X'WX."""
        return abs(inner(self.step, self.problem.score) - inner(self.step, self.shrinkage))

    def settle(self):
        """Writes its problem about its own coefficients, where the gradient is zero. Nearby
        solutions then need no rows: the factor serves, with the sums if groups are kept apart."""
        self.problem = self.problem._replace(
            anchor=self.coefficients, score=self.shrinkage, log_det_gradient=None,
            times=self.problem.gram.times if len(self.factor.parts) > 1 else None,
            deviance=self.squares - self.dispersion.floor - self.penalty)
        self.step, self.iterate, self.product = np.zeros(len(self.step)), None, None
        return self

    def inflate(self, inflations):
        """Its lambdas are to be judged at these factors on the scale."""
        self.problem = self.problem._replace(inflations=inflations)

    @property
    def is_scale_held(self):
        return self.squares < self.dispersion.least_q


cdef class Both:
    """Factorizes at a band's mu, or at the nudged one. Two threads may each do one."""

    cdef object factors, ridge, sound
    cdef double mu

    def __init__(self, factors, ridge, double mu, sound):
        self.factors, self.ridge, self.mu, self.sound = factors, ridge, mu, sound

    def __call__(self, int k):
        self.sound[k] = self.factors[k].factorize(self.ridge, self.mu * exp(k * NUDGE))


cdef inline double inner(const double[::1] a, const double[::1] b) noexcept:
    return dot(&a[0], &b[0], a.shape[0]) if a.shape[0] else 0
