cdef struct Shown:  # as lrss._gam.families.scores.Shown
    double squares, residual_df, steady, error


cdef Shown shown_by(const double* totals, double rows, double df, double share) noexcept nogil
cpdef bint denies(double steady, double error, double residual_df, double scale) noexcept nogil
