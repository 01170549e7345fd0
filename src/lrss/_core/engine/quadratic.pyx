"""A pass and the step after it, on a design with no groups, in memory that responses reuse."""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from lrss._core.engine.blas cimport address
from lrss._core.engine.newton cimport Box, descend
from lrss._core.engine.reml cimport Dispersion, Solution
from lrss._core.engine.rows cimport Matrix, Rows, Target
from lrss._core.losses cimport DEVIANCE, TOTALS


cdef class Quadratic:
    """It writes into the arrays of `problem`, a lrss._gam.solve.problem.Problem. The solution is
    the first of `pair`."""

    def __init__(self, Rows rows, int n, problem, w, offset):
        cdef const int[::1] owners = problem.owners
        self.rows, self.n, self.change, self.owners = rows, n, problem.columns.whole, &owners[0]
        self.size, self.width, self.count = self.change.size, self.change.width, len(problem.lower)
        lengths = self.size, self.width**2, 4 * self.width, self.width, n, 5 * n, self.count + 1
        own, solutions = [np.zeros(each) for each in lengths], [Solution(problem) for _ in "ab"]
        self.held = own, solutions, w, offset
        self.pair[0], self.pair[1] = <void*>solutions[0], <void*>solutions[1]
        self.given.w, self.given.offset = address(w), address(offset)
        self.gram, self.score = writable(problem.gram.top.reshape(-1)), writable(problem.score)
        self.anchor, self.pins = writable(problem.anchor), writable(problem.ridge)
        self.lower, self.upper = writable(problem.lower), writable(problem.upper)
        self.tilt, self.pull = writable(problem.tilt), writable(own[0])
        self.table = writable(own[1])
        self.vectors, self.beta = writable(own[2]), writable(own[3])
        self.leverages, self.kept, self.step = writable(own[4]), writable(own[5]), writable(own[6])

    cdef int add_up(self, bint tilted, bint keeps) except -1 nogil:
        """At the anchor. If it is `tilted`, the leverages are those of the solution."""
        cdef Py_ssize_t i, j, size = self.size, width = self.width
        self.given.leverages = self.leverages if tilted else NULL
        if tilted:
            self.change.square_to_local((<Solution>self.pair[0]).factor.covariance_, self.table)
            memset(self.leverages, 0, 8 * <size_t>self.n)
            self.rows.add_forms(Matrix(self.table, NULL, NULL), self.leverages)
        memset(self.table, 0, 8 * width * width)
        memset(self.vectors, 0, 32 * width)
        memset(self.totals, 0, 8 * <int>TOTALS)
        memset(self.beta, 0, 8 * width)
        self.change.add_local(self.anchor, 1, self.beta)
        cdef Target out
        out.gram, out.kept = Matrix(self.table, NULL, NULL), self.kept if keeps else NULL
        out.vectors, out.length, out.ones, out.totals = self.vectors, width, False, &self.totals[0]
        self.rows.add_up(&self.wanted, self.given, self.beta, NULL, out)
        self.change.square_to_active(self.table, self.gram)
        for i in range(size):
            for j in range(i + 1):
                self.gram[i * size + j] += self.gram[j * size + i]
                self.gram[j * size + i] = self.gram[i * size + j]
        self.change.to_active(self.vectors, 1, self.score)
        self.change.to_active(self.vectors + width, 1, self.tilt)
        self.change.to_active(self.vectors + 2 * width, 1, self.pull)
        return 0

    cdef int solve(
        self, const double* rho, Dispersion dispersion, double precision,
    ) except -1 nogil:
        """At rho or, with a precision, at the minimum downhill. False if H is singular."""
        cdef int j
        for j in range(2):
            (<Solution>self.pair[j]).deviance = self.totals[<int>DEVIANCE]
            (<Solution>self.pair[j]).dispersion = dispersion
        for j in range(self.count):
            (<Solution>self.pair[0]).rho_[j] = min(max(rho[j], self.lower[j]), self.upper[j])
        (<Solution>self.pair[0]).evaluate(<Solution>self.pair[0])
        if not (<Solution>self.pair[0]).value < INFINITY:
            return False
        if precision:
            descend(self.pair, Box(self.lower, self.upper), precision, self.step)
        return True

    cdef double reach(self, const double* step) noexcept nogil:
        """The largest change in a local coefficient, which bounds that in a term's function."""
        cdef int i
        cdef double largest = 0
        memset(self.beta, 0, 8 * self.width)
        self.change.add_local(step, 1, self.beta)
        for i in range(self.width):
            largest = max(largest, fabs(self.beta[i]))
        return largest


cdef double* writable(array):
    return <double*>address(array)
