from lrss._core.losses cimport Given, Wanted


cdef struct Matrix:  # as lrss._gam.model.design.Matrix; a table that is NULL is passed over
    double* table
    double* own

cdef struct Target:  # what a pass adds to
    Matrix gram
    double* vectors  # [4, length]: as in `Runs.accumulate`
    Py_ssize_t length
    bint ones
    double* totals
    double* kept  # [5, row], or NULL: each row's score, slope, shape score, weight and eta


cdef class Rows:
    cdef int add_up(
        self, const Wanted* wanted, Given rows, const double* beta, const double* variances,
        Target out) except -1 nogil
    cdef void add_forms(self, Matrix covariance, double* out) noexcept nogil
