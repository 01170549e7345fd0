from lrss._core.engine.own cimport Own


cdef class Factor:
    cdef readonly int size, length
    cdef readonly double log_det
    cdef readonly bint exact
    cdef readonly list parts
    cdef readonly object dense, ridge
    cdef readonly Own band
    cdef double work  # multiplications in the eliminations, if there are several
    cdef object run, weights, light, pivots, found, inverse

    cpdef bint factorize(self, ridge, double mu) except -1
    cpdef object solve(self, right)
    cpdef object penalty_times(self, double mu, x)
