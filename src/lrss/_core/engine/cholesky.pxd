cdef int factorize(double* matrix, int n, object run) except -1 nogil
cdef int fill_inverse(
    const double* lower, int n, double* inverse_root, double* inverse, object run) except -1 nogil
