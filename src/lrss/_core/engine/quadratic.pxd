from lrss._core.engine.basis cimport ChangeOfBasis
from lrss._core.engine.reml cimport Dispersion
from lrss._core.engine.rows cimport Rows
from lrss._core.losses cimport TOTALS, Given, Wanted


cdef class Quadratic:
    cdef object held
    cdef Rows rows
    cdef ChangeOfBasis change
    cdef void* pair[2]
    cdef int n, size, width, count
    cdef const int* owners
    cdef Given given
    cdef Wanted wanted
    cdef double totals[<int>TOTALS]
    cdef double* gram
    cdef double* score
    cdef double* anchor
    cdef double* pins
    cdef double* tilt
    cdef double* pull
    cdef double* table
    cdef double* vectors
    cdef double* beta
    cdef double* leverages
    cdef double* kept
    cdef double* lower
    cdef double* upper
    cdef double* step

    cdef int add_up(self, bint tilted, bint keeps) except -1 nogil
    cdef int solve(self, const double* rho, Dispersion dispersion, double precision) except -1 nogil
    cdef double reach(self, const double* step) noexcept nogil
