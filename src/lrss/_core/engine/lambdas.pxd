from lrss._core.engine.reml cimport Dispersion


cdef struct Block:  # the coefficients of one lambda
    const double* information
    const double* coefficients
    const double* shifts  # H^-1 times the gradient of log|H|, which moves with the weights
    Py_ssize_t size
    double mu, squares, target  # the last is a stated df, or zero
    Dispersion dispersion


cdef class Lambdas:
    cdef public object rho
    cdef readonly double gain  # in V, that the last proposal promised
    cdef double[:, ::1] history  # [(last step, damping, last ratio, reach), lambda]
    cdef double[:, ::1] packed  # [(information, coefficient, shift), penalized coefficient]
    cdef Py_ssize_t[::1] starts  # of each block in that
    cdef Block shared
    cdef const double[::1] logs, lower, upper, targets

    cdef void restart(self) noexcept nogil
    cdef int read(self, at, dispersion) except -1
    cdef int uncouple(self, at, Py_ssize_t j) except -1
    cdef void seek_rival(self, Py_ssize_t j, double* rho, double* rise) noexcept nogil
    cdef Block block(self, Py_ssize_t j) noexcept nogil
    cdef double move(self, double* rho, Py_ssize_t count, double scale) noexcept nogil
    cdef double damped(self, Py_ssize_t j, double step) noexcept nogil
    cdef double propose_for_band(self, at, Py_ssize_t j, double[::1] rho, double scale) except -1
