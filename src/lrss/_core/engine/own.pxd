cdef class Own:
    cdef readonly int count, depth
    cdef readonly double log_det
    cdef readonly object root, data
    cdef const double* entries
    cdef double* factor
    cdef const double* penalty
    cdef int jitter

    cdef bint decompose(self, const double* ridge, double mu) noexcept nogil
    cdef void whiten(self, double* x, int k, int first, int count) noexcept nogil
    cdef void colour(self, double* x, int k, int first, int count) noexcept nogil
    cdef void inverse_diagonal(self, double* out) noexcept nogil
    cdef void add_penalty(self, double mu, const double* x, double* out) noexcept nogil


cdef inline bint survives(double pivot, double diagonal) noexcept nogil:
    """A squared pivot below this share of its diagonal entry is only rounding."""
    return pivot > 1e-13 * diagonal
