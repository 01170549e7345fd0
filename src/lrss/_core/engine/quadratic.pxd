from lrss._core.engine.basis cimport ChangeOfBasis
from lrss._core.engine.lambdas cimport Lambdas
from lrss._core.engine.reml cimport Dispersion
from lrss._core.engine.rows cimport Rows
from lrss._core.losses cimport TOTALS, Given, Wanted


cdef class Quadratic:
    cdef object held, run
    cdef Rows rows
    cdef ChangeOfBasis change
    cdef Lambdas lambdas
    cdef int n, size, width, count
    cdef const int[::1] owners
    cdef Given given
    cdef Wanted wanted
    cdef double totals[<int>TOTALS]
    # The pass, in the local columns and in the active ones.
    cdef double[::1] table, vectors, beta, leverages, kept
    cdef double[::1] gram, score, anchor, gradient, shape_scores
    cdef double[::1] fixed_ridge, lower, upper
    # The solution, as `reml.Solution` names its parts.
    cdef double[::1] root, covariance, ridge, step, b, shrinkage, rho, dfs
    cdef double value, squares, penalty, scale

    cdef int add_up(self, bint levered, bint keeps) except -1 nogil
    cdef int solve(self, const double* rho, Dispersion dispersion, double precision) except -1 nogil
    cdef int evaluate(self, Dispersion dispersion) except -1 nogil
    cdef void times_inverse(self, const double* x, double* out) noexcept nogil
    cdef double reach(self, const double* step) noexcept nogil
