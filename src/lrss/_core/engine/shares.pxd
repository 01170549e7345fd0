ctypedef int (*Task)(void* context, int part, int parts) except -1 nogil

cdef int parts_for(double work) noexcept nogil
cdef int in_threads(object run, Task task, void* context, int parts, double work) except -1 nogil
