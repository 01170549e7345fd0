"""The cross table X of a group's columns with the dense ones. `_core.sparse` has a sparse one."""

from libc.stdlib cimport free
from libc.string cimport memcpy

from lrss._core.engine.blas cimport add_squares, address, dot, gemm, scratch, times_flipped_lower
from lrss._core.engine.own cimport Own
from lrss._core.engine.shares cimport parts_for, in_threads

cdef enum:
    CHUNK = 65536  # entries in hand at a time, which stay in the cache

cdef struct Sweep:
    void* cross
    void* own
    const double* inverse_root  # NULL to add up squares
    double* out


cdef class Cross:
    """From table[height, width], with the rows of a level together."""

    def __init__(self, table):
        self.table, self.entries = table, address(table.reshape(-1))
        self.height, self.width = table.shape

    def rows(self, which):
        """Some of its rows, dense."""
        return self.table[which]

    cdef int add_times(self, double share, const double* x, int k, double* y) except -1 nogil:
        gemm(False, False, self.height, k, self.width, share, self.entries, self.width, x, k, 1, y,
             k)
        return 0

    cdef int add_transposed(self, double share, const double* y, int k, double* x) except -1 nogil:
        gemm(True, False, self.width, k, self.height, share, self.entries, self.width, y, k, 1, x,
             k)
        return 0

    cdef int subtract_explained(self, Own own, double* schur, object run) except -1 nogil:
        """The lower triangle of schur -= X' D^-1 X."""
        cdef Py_ssize_t i, part, size = <Py_ssize_t>self.width * self.width
        cdef double work = 0.5 * size * self.height
        cdef int parts = min(parts_for(work), own.count)
        cdef Sweep sweep = Sweep(<void*>self, <void*>own, NULL, scratch(parts * size, True))
        try:
            in_threads(run, over_levels, &sweep, parts, work)
            for part in range(parts):
                for i in range(size):
                    schur[i] -= sweep.out[part * size + i]
        finally:
            free(sweep.out)
        return 0

    cdef int add_variances(
        self, Own own, const double* inverse_root, const double* covariance, double* out,
        object run,
    ) except -1 nogil:
        """out += the diagonal of D^-1 X V X' D^-1, where V = inverse_root' inverse_root."""
        cdef double work = 0.5 * self.height * self.width * self.width
        cdef Sweep sweep = Sweep(<void*>self, <void*>own, inverse_root, out)
        return in_threads(run, over_levels, &sweep, min(parts_for(work), own.count), work)


cdef int over_levels(void* context, int part, int parts) except -1 nogil:
    cdef Sweep* sweep = <Sweep*>context
    cdef Py_ssize_t i, rows, width = (<Cross>sweep.cross).width
    cdef Py_ssize_t levels = (<Own>sweep.own).count, depth = (<Own>sweep.own).depth
    cdef Py_ssize_t first = part * levels // parts, stop = (part + 1) * levels // parts
    cdef Py_ssize_t count, step = min(max(CHUNK // width, 256) // depth + 1, levels)
    cdef double* white = scratch(step * depth * width, False)
    while first < stop:
        count = min(step, stop - first)
        rows = count * depth
        memcpy(white, (<Cross>sweep.cross).entries + first * depth * width, 8 * rows * width)
        (<Own>sweep.own).whiten(white, width, first, count)
        if sweep.inverse_root == NULL:
            add_squares(rows, width, 1, white, sweep.out + part * width * width)
        else:
            (<Own>sweep.own).colour(white, width, first, count)
            times_flipped_lower(rows, width, sweep.inverse_root, white)
            for i in range(rows):
                sweep.out[first * depth + i] += dot(white + i * width, white + i * width, width)
        first += count
    free(white)
    return 0
