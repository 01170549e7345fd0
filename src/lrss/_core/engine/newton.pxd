cdef struct Box:
    const double* lower
    const double* upper


cdef int descend(void** pair, Box box, double precision, double* step) except -1 nogil
