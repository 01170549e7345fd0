from lrss._core.chain cimport Links, Sweep


cdef struct Problem:  # mostly as in lrss._chain.Chain, and the survey of its rows
    const Links* links
    Sweep sweep
    void* callback  # a Python function that sweeps in its place, or NULL
    double stiffness, unit, residual, penalized, rows, weight, floor
    int rule
    double value
    double offset  # the limit of D at large lambda
    bint interrupted


cdef int choose(Problem* problem, double* found) noexcept nogil
