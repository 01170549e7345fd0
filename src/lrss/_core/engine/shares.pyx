"""Long loops, shared among the caller's threads.

`run(call, parts)` is Python's, and must call call(0) to call(parts - 1) before it returns. The
parts depend on the sizes alone, so the bits do not depend on the threads. Going through Python
also lets Ctrl-C stop the work between two parts.
"""

cdef double WORTH_A_THREAD = 2.0 ** 23  # multiplications: about half a millisecond


cdef class Job:
    cdef Task task
    cdef void* context
    cdef int parts

    def __call__(self, int part):
        with nogil:
            self.task(self.context, part, self.parts)


cdef int parts_for(double work) noexcept nogil:
    """For a loop in which each part needs a total of its own."""
    return 4 if work > 64 * WORTH_A_THREAD else 2 if work > WORTH_A_THREAD else 1


cdef int in_threads(object run, Task task, void* context, int parts, double work) except -1 nogil:
    """`work` is the multiplications in all the parts."""
    cdef int part
    if work > WORTH_A_THREAD:
        with gil:
            hand_over(run, task, context, parts)
    else:
        for part in range(parts):
            task(context, part, parts)
    return 0


cdef hand_over(run, Task task, void* context, int parts):
    cdef Job job = Job()
    job.task, job.context, job.parts = task, context, parts
    run(job, parts)
