from lrss._core.engine.own cimport Own


cdef class Cross:
    cdef readonly int height, width
    cdef readonly object table
    cdef bint needs_covariance, is_pooled
    cdef const double* entries

    cdef int add_times(self, double share, const double* x, int k, double* y) except -1 nogil
    cdef int add_transposed(self, double share, const double* y, int k, double* x) except -1 nogil
    cdef int subtract_explained(self, Own own, double* schur, object run) except -1 nogil
    cdef int add_variances(
        self, Own own, const double* inverse_root, const double* covariance, double* out,
        object run) except -1 nogil
