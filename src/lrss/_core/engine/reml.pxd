from libc.math cimport log


cdef struct Dispersion:  # as lrss._gam.families.base.Dispersion; a scale of zero is profiled out
    double scale, residual_df, floor, least_q


cdef inline Dispersion as_dispersion(given):
    return Dispersion(given.scale or 0.0, given.residual_df, given.floor, given.least_q)


cdef inline double scale_of(const Dispersion* d, double squares) noexcept nogil:
    return d.scale if d.scale else max(squares, d.least_q) / d.residual_df


cdef inline double cost(const Dispersion* d, double squares) noexcept nogil:
    """Q's part of V."""
    if d.scale:
        return squares / d.scale
    if squares >= d.least_q:
        return d.residual_df * log(squares)
    return d.residual_df * (log(d.least_q) + squares / d.least_q - 1)
