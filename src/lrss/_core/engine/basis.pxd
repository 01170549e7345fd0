cdef struct Part:
    int row, rows  # its local columns, of one copy
    int start, rank  # its active ones
    int copies
    const double* matrix  # [rows, rank]; NULL for the identity
    int stride
    Py_ssize_t step  # from one copy's matrix to the next


cdef class ChangeOfBasis:
    cdef readonly int width, size
    cdef readonly double work
    cdef object arrays, memory
    cdef Part* parts
    cdef int count

    cdef void to_active(self, const double* local, int k, double* active) noexcept nogil
    cdef void add_local(self, const double* active, int k, double* local) noexcept nogil
    cdef void rows_to_active(
        self, const double* local, int stride, int k, double* active) noexcept nogil
    cdef void add_local_rows(
        self, const double* active, int k, double* local, int stride) noexcept nogil
    cdef int square_to_active(self, const double* local, double* active) except -1 nogil
    cdef int square_to_local(self, const double* active, double* local) except -1 nogil
