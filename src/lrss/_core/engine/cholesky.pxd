cdef int invert_root(double* matrix, int n, object run) except -1 nogil
cdef int fill_inverse(
    const double* inverse_root, int n, double* inverse, object run,
) except -1 nogil
