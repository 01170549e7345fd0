from lrss._core.chain cimport Links


cdef void walk_mean(
    const Links* links, const double* records, const double* unshape, double lam, double* pieces,
    double* ends,
) noexcept nogil

cdef void walk_roots(
    const Links* links, const double* records, const double* unshape, double lam, double* roots,
    double* carries, double* last_root,
) noexcept nogil
