from lrss._core.engine.cross cimport Cross
from lrss._core.engine.own cimport Own


cdef class Factor:
    cdef readonly int size, length
    cdef readonly double log_det
    cdef readonly bint exact
    cdef object run, arrays
    cdef bint inverted
    cdef const double* dense
    cdef double* covariance_
    cdef double* variances_
    cdef readonly Own own
    cdef const int* places

    cdef int decompose(self, const double* ridge, double mu) except -1 nogil
    cdef int add_solved(self, double share, const double* right, int k, double* out) except -1 nogil
    cdef int refine(
        self, const double* ridge, const double* right, double error, double* x,
        double* residual) except -1 nogil
    cdef int invert(self) except -1 nogil
    cdef int add_penalty(self, double mu, const double* x, double* out) except -1 nogil
