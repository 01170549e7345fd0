from libc.math cimport log

from lrss._core.engine.factor cimport Factor


cdef struct Dispersion:  # as lrss._gam.families.base.Dispersion; a scale of zero is profiled out
    double scale, residual_df, floor, quietest


cdef class Solution:
    cdef readonly object problem
    cdef readonly Factor factor
    cdef readonly double value, log_det, squares, scale, penalty
    cdef readonly bint entangled
    cdef Factor nudged
    cdef object memory
    cdef Dispersion dispersion
    cdef int length, count, joint, band
    cdef bint differentiated
    cdef double deviance
    cdef const int* owners
    cdef const double* counts
    cdef const double* score
    cdef const double* anchor
    cdef const double* pins
    cdef const double* tilt
    cdef double* ridge_
    cdef double* step_
    cdef double* b
    cdef double* pulls_
    cdef double* shares_
    cdef double* rho_
    cdef double* penalties_
    cdef double* dfs_
    cdef double* gradient_
    cdef double* curvatures_
    cdef double* hessian_
    cdef double* secant_
    cdef double* shifts_
    cdef double* information_

    cdef int evaluate(self, Solution near) except -1 nogil
    cdef int differentiate(self) except -1 nogil
    cdef void set_ridge(self) noexcept nogil
    cdef double band_mu(self) noexcept nogil
    cdef int decompose(self) except -1 nogil
    cdef int solve(self, double scale) except -1 nogil
    cdef int find_shifts(self) except -1 nogil
    cdef void find_information(self) noexcept nogil
    cdef int find_own_curvatures(self) except -1 nogil
    cdef object view(self, const double* start, Py_ssize_t count)


cdef inline Dispersion as_dispersion(given):
    return Dispersion(given.scale or 0.0, given.residual_df, given.floor, given.quietest)


cdef inline double scale_of(const Dispersion* d, double squares) noexcept nogil:
    return d.scale if d.scale else max(squares, d.quietest) / d.residual_df


cdef inline double cost(const Dispersion* d, double squares) noexcept nogil:
    """Q's part of V."""
    if d.scale:
        return squares / d.scale
    if squares >= d.quietest:
        return d.residual_df * log(squares)
    return d.residual_df * (log(d.quietest) + squares / d.quietest - 1)
