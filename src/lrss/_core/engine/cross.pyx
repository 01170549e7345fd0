"""The cross table X of a group's columns with the dense ones. `_core.sparse` has a sparse one."""

import numpy as np

from libc.math cimport sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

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


cdef class PooledCross(Cross):
    """For levels of one column each, of which some share a row of the table `pooled`.

    Level l's row is taken to be shares[l] times row pools[l], for its share of that pool's weight.
    A level that is heavily shrunk bears on the dense columns only together with its neighbours, so
    little is lost, and the Schur complement stays positive definite.
    """

    cdef Cross pooled
    cdef Own together  # for each pool, the sum of its levels' squared shares over their pivots
    cdef const int[::1] pools
    cdef const double[::1] shares

    def __init__(self, Cross pooled, pools, shares):
        self.pooled, self.pools, self.shares = pooled, pools, shares
        self.height, self.width, self.is_pooled = len(pools), pooled.width, True
        self.together = Own(np.empty((pooled.height, 1, 1)))
        self.needs_covariance = pooled.needs_covariance

    def rows(self, which):
        pools, shares = np.asarray(self.pools)[which], np.asarray(self.shares)[which]
        return self.pooled.rows(pools) * shares[:, None]

    cdef int add_times(self, double share, const double* x, int k, double* y) except -1 nogil:
        cdef double* own = scratch(<Py_ssize_t>self.pooled.height * k, True)
        cdef Py_ssize_t i, j
        self.pooled.add_times(share, x, k, own)
        for i in range(self.height):
            for j in range(k):
                y[i * k + j] += self.shares[i] * own[self.pools[i] * k + j]
        free(own)
        return 0

    cdef int add_transposed(self, double share, const double* y, int k, double* x) except -1 nogil:
        cdef double* own = scratch(<Py_ssize_t>self.pooled.height * k, True)
        cdef Py_ssize_t i, j
        for i in range(self.height):
            for j in range(k):
                own[self.pools[i] * k + j] += self.shares[i] * y[i * k + j]
        self.pooled.add_transposed(share, own, k, x)
        free(own)
        return 0

    cdef int subtract_explained(self, Own own, double* schur, object run) except -1 nogil:
        cdef Py_ssize_t i
        cdef double* roots = self.together.factor
        memset(roots, 0, 8 * self.pooled.height)
        for i in range(self.height):
            roots[self.pools[i]] += (self.shares[i] * own.factor[i]) ** 2
        for i in range(self.pooled.height):
            roots[i] = sqrt(roots[i])
        return self.pooled.subtract_explained(self.together, schur, run)

    cdef int add_variances(
        self, Own own, const double* inverse_root, const double* covariance, double* out,
        object run,
    ) except -1 nogil:
        cdef double* found = scratch(self.pooled.height, True)
        cdef Py_ssize_t i
        try:
            self.pooled.add_variances(self.together, inverse_root, covariance, found, run)
            for i in range(self.height):
                if self.shares[i]:
                    out[i] += found[self.pools[i]] * self.shares[i] ** 2 * (
                        own.factor[i] / self.together.factor[self.pools[i]]) ** 4
        finally:
            free(found)
        return 0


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
