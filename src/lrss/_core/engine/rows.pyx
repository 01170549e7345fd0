"""What the engine asks of a design's rows. `Runs` answers, in the build that suits the machine."""

from lrss._core.losses cimport Given, Wanted


cdef class Rows:
    cdef int add_up(
        self, const Wanted* wanted, Given rows, const double* beta, const double* variances,
        Target out,
    ) except -1 nogil:
        """As `Runs.accumulate`."""
        return 0

    cdef void add_forms(self, Matrix covariance, double* out) noexcept nogil:
        """out_i += B_i V B_i'"""
