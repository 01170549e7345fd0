"""A pass and the step after it, on a design with no groups, in memory that responses reuse."""

import numpy as np

from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memcpy, memset

from lrss._core.engine.blas cimport address, dot, times_lower
from lrss._core.engine.cholesky cimport fill_inverse, invert_root
from lrss._core.engine.own cimport survives
from lrss._core.engine.reml cimport Dispersion, cost, scale_of
from lrss._core.engine.rows cimport Matrix, Rows, Target
from lrss._core.losses cimport DEVIANCE, TOTALS

cdef enum:
    MOST_STEPS = 40  # of the lambdas, in one solve


cdef class Quadratic:
    """For the `columns` of a lrss._gam.model.mixed.Truncation. `run` calls a task on its parts."""

    def __init__(self, Rows rows, int n, columns, w, offset, run):
        self.rows, self.n, self.change, self.owners = rows, n, columns.whole, columns.owners
        self.size, self.width, self.count = self.change.size, self.change.width, columns.lambdas
        self.held, self.run = (w, offset), run
        self.given.w, self.given.offset = address(w), address(offset)
        self.table, self.vectors = np.zeros(self.width**2), np.zeros(4 * self.width)
        self.beta, self.leverages, self.kept = np.zeros(self.width), np.zeros(n), np.zeros(5 * n)
        self.gram, self.root, self.covariance = np.zeros((3, self.size**2))
        self.score, self.anchor, self.gradient, self.shape_scores = np.zeros((4, self.size))
        self.fixed_ridge, self.ridge, self.step, self.b, self.shrinkage = np.zeros((5, self.size))
        self.lower, self.upper, self.rho, self.dfs, targets = np.zeros((5, self.count + 1))
        self.lambdas = Lambdas(targets)
        self.lambdas.logs, self.lambdas.targets = self.rho, targets
        self.lambdas.lower, self.lambdas.upper = self.lower, self.upper
        self.lambdas.packed = np.zeros((3, self.size))
        self.lambdas.starts = np.array([s.start for s in columns.spans] + [self.size], np.intp)

    cdef int add_up(self, bint levered, bint keeps) except -1 nogil:
        """At the anchor. If it is `levered`, it takes the gradient of log|H| from the solution."""
        cdef Py_ssize_t i, j, size = self.size, width = self.width
        cdef Matrix table = Matrix(&self.table[0], NULL)
        self.given.leverages = &self.leverages[0] if levered else NULL
        if levered:
            fill_inverse(&self.root[0], size, &self.covariance[0], self.run)
            self.change.square_to_local(&self.covariance[0], table.table)
            memset(&self.leverages[0], 0, 8 * <size_t>self.n)
            self.rows.add_forms(table, &self.leverages[0])
        memset(table.table, 0, 8 * width * width)
        memset(&self.vectors[0], 0, 32 * width)
        memset(self.totals, 0, 8 * <int>TOTALS)
        memset(&self.beta[0], 0, 8 * width)
        self.change.add_local(&self.anchor[0], 1, &self.beta[0])
        cdef Target out = Target(table, &self.vectors[0], width, False, &self.totals[0], NULL)
        if keeps:
            out.kept = &self.kept[0]
        self.rows.add_up(&self.wanted, self.given, &self.beta[0], NULL, out)
        self.change.square_to_active(table.table, &self.gram[0])
        for i in range(size):
            for j in range(i + 1):
                self.gram[i * size + j] += self.gram[j * size + i]
                self.gram[j * size + i] = self.gram[i * size + j]
        self.change.to_active(&self.vectors[0], 1, &self.score[0])
        self.change.to_active(&self.vectors[width], 1, &self.gradient[0])
        self.change.to_active(&self.vectors[2 * width], 1, &self.shape_scores[0])
        return 0

    cdef int solve(
        self, const double* rho, Dispersion dispersion, double precision,
    ) except -1 nogil:
        """At rho or, with a precision in V, at the minimum downhill. False if H is singular."""
        cdef int j
        for j in range(self.count):
            self.rho[j] = min(max(rho[j], self.lower[j]), self.upper[j])
        self.lambdas.restart()
        for j in range(MOST_STEPS):
            if not self.evaluate(dispersion):
                return False
            if not precision or j == MOST_STEPS - 1:
                break
            memcpy(&self.covariance[0], &self.rho[0], 8 * self.count)  # as spare room
            self.lambdas.move(&self.covariance[0], self.count, self.scale)
            if self.lambdas.gain < precision:
                break
            memcpy(&self.rho[0], &self.covariance[0], 8 * self.count)
        return True

    cdef int evaluate(self, Dispersion dispersion) except -1 nogil:
        """The solution at `rho`, and what `lambdas` reads of it. V counts the change in log|H| that
        the step makes through the weights."""
        cdef Py_ssize_t i, j, p = self.size
        cdef double* information = &self.lambdas.packed[0, 0]
        cdef double log_det = 0
        self.value, self.squares, self.penalty = INFINITY, self.totals[<int>DEVIANCE], 0
        memcpy(&self.root[0], &self.gram[0], 8 * p * p)
        memset(information, 0, 8 * p)
        memset(&self.dfs[0], 0, 8 * (self.count + 1))
        for i in range(p):
            j, self.ridge[i] = self.owners[i], self.fixed_ridge[i]
            if j < self.count:
                self.ridge[i], log_det = self.ridge[i] + exp(self.rho[j]), log_det - self.rho[j]
            self.root[i * (p + 1)] += self.ridge[i]
            self.shrinkage[i] = self.score[i] - self.ridge[i] * self.anchor[i]
            self.squares += self.ridge[i] * self.anchor[i] ** 2
        if not invert_root(&self.root[0], p, self.run):
            return False
        self.times_inverse(&self.shrinkage[0], &self.step[0])
        self.times_inverse(&self.gradient[0], &self.lambdas.packed[2, 0])
        self.squares -= dot(&self.shrinkage[0], &self.step[0], p)
        for i in range(p):
            if not survives(self.root[i * (p + 1)] ** -2, self.gram[i * (p + 1)] + self.ridge[i]):
                return False
            log_det -= 2 * log(self.root[i * (p + 1)])
            for j in range(i + 1):  # the variances, for now
                information[j] += self.root[i * p + j] ** 2
        for i in range(p):
            self.b[i] = self.lambdas.packed[1, i] = self.anchor[i] + self.step[i]
            self.shrinkage[i] = self.ridge[i] * self.b[i]
            self.penalty += self.shrinkage[i] * self.b[i]
            information[i] = max(1 / information[i] - self.ridge[i], 1e-15 / information[i])
            self.dfs[self.owners[i]] += information[i] / (information[i] + self.ridge[i])
        self.squares = max(self.squares, 0.0 if dispersion.scale else self.penalty)
        self.squares += dispersion.floor
        self.scale = scale_of(&dispersion, self.squares)
        self.lambdas.shared.squares, self.lambdas.shared.dispersion = self.squares, dispersion
        log_det += dot(&self.gradient[0], &self.step[0], p)
        self.value = cost(&dispersion, self.squares) + log_det
        return self.value < INFINITY

    cdef void times_inverse(self, const double* x, double* out) noexcept nogil:
        """out = H^-1 x"""
        memcpy(out, x, 8 * self.size)
        times_lower(False, self.size, 1, &self.root[0], out)
        times_lower(True, self.size, 1, &self.root[0], out)

    cdef double reach(self, const double* step) noexcept nogil:
        """The largest change in a local coefficient, which bounds that in a term's function. It is
        in the link's units."""
        cdef int i
        cdef double largest = 0
        memset(&self.beta[0], 0, 8 * self.width)
        self.change.add_local(step, 1, &self.beta[0])
        for i in range(self.width):
            largest = max(largest, fabs(self.beta[i]))
        return largest / self.wanted.unit
