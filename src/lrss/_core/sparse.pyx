"""A cross table whose rows are mostly zeros, as those of a nugget's levels are.

It stays in the local columns, where a row is a few runs of four. Only sums over all its rows are
changed to the active columns. Row i has the runs starts[i] to starts[i + 1]. Run k begins at
column places[k], and may end in zeros past the last column, for which every operand has room.
"""

import numpy as np

from libc.stdlib cimport free

from lrss._core.engine.basis cimport ChangeOfBasis
from lrss._core.engine.blas cimport address, scratch
from lrss._core.engine.cross cimport Cross
from lrss._core.engine.own cimport Own
from lrss._core.engine.shares cimport parts_for, in_threads
from lrss._core.simd cimport add_to, as_bits, bits_lane, lane, load, splat, total, vec4

cdef enum:
    A_PAIR = 120  # dense multiplications that take as long as the product of two runs

PAIR_COST = A_PAIR

cdef struct Rows:
    const int* starts
    const int* places
    const double* values
    Py_ssize_t count, width

cdef struct Sweep:
    Rows rows
    const double* roots  # of each row's weight
    const double* square  # NULL to add up squares
    double* out


cdef inline vec4 combined(const double* rows, Py_ssize_t stride, const double* v) noexcept nogil:
    """The sum of four rows' runs, each times its v."""
    return (load(rows) * v[0] + load(rows + stride) * v[1]) + (
        load(rows + 2 * stride) * v[2] + load(rows + 3 * stride) * v[3])


cdef inline bint are_zeros(const double* eight) noexcept nogil:
    cdef int j
    cdef unsigned long long bits = 0
    for j in range(4):
        bits |= bits_lane(as_bits(load(eight)) | as_bits(load(eight + 4)), j)
    return not bits


cdef inline Py_ssize_t pack_row(
    const double* row, Py_ssize_t width, int* places, double* values, Py_ssize_t count,
    Py_ssize_t room,
) noexcept nogil:
    cdef Py_ssize_t k, j = 0
    while j < width and count < room:
        if j + 8 <= width and are_zeros(row + j):
            j += 8
        elif row[j] == 0:
            j += 1
        else:
            places[count] = j
            for k in range(4):
                values[4 * count + k] = row[j + k] if j + k < width else 0
            count, j = count + 1, j + 4
    return count


def pack(const double[:, :] table, int[::1] starts, int[::1] places, double[:, ::1] values):
    """For a table with contiguous rows. Returns whether its runs had room."""
    cdef Py_ssize_t i, count = 0, room = places.shape[0]
    with nogil:
        for i in range(table.shape[0]):
            starts[i] = count
            count = pack_row(&table[i, 0], table.shape[1], &places[0], &values[0, 0], count, room)
        starts[table.shape[0]] = count
    return count < room


cdef class SparseCross(Cross):
    """From what `pack` filled, and the change of basis. Each level has one row."""

    cdef Rows packed
    cdef readonly ChangeOfBasis basis
    cdef double work

    def __init__(self, arrays, ChangeOfBasis basis):
        cdef const int[::1] starts = arrays[0], places = arrays[1]
        self.table, self.basis, self.needs_covariance = arrays, basis, True
        self.height, self.width = starts.shape[0] - 1, basis.size
        self.packed = Rows(
            &starts[0], &places[0], address(arrays[2].reshape(-1)), self.height, basis.width)
        self.work = A_PAIR * (<double>starts[self.height]) ** 2 / self.height / 2

    def rows(self, which):
        cdef const int[::1] chosen = np.arange(self.height, dtype=np.intc)[which].copy()
        cdef double[:, ::1] out = np.empty((chosen.shape[0], self.width))
        cdef Py_ssize_t i, k, first, count, part, step = 256
        cdef double* local
        with nogil:
            for part in range((chosen.shape[0] + step - 1) // step):
                first, count = part * step, min(step, chosen.shape[0] - part * step)
                local = scratch(count * self.packed.width, True)
                for i in range(count):
                    for k in range(self.packed.starts[chosen[first + i]],
                                   self.packed.starts[chosen[first + i] + 1]):
                        add_to(local + i * self.packed.width + self.packed.places[k],
                               load(self.packed.values + 4 * k))
                self.basis.rows_to_active(local, self.packed.width, count, &out[first, 0])
                free(local)
        return np.asarray(out)

    cdef int add_times(self, double share, const double* x, int k, double* y) except -1 nogil:
        cdef Py_ssize_t i, v, run
        cdef Rows rows = self.packed
        cdef double* local = scratch((rows.width + self.width) * k, True)
        cdef double* active = local + rows.width * k
        cdef vec4 terms
        for i in range(self.width):
            for v in range(k):
                active[v * self.width + i] = x[i * k + v]
        self.basis.add_local_rows(active, k, local, rows.width)
        for i in range(rows.count):
            for v in range(k):
                terms = splat(0)
                for run in range(rows.starts[i], rows.starts[i + 1]):
                    terms = terms + (load(rows.values + 4 * run)
                                     * load(local + v * rows.width + rows.places[run]))
                y[i * k + v] += share * total(terms)
        free(local)
        return 0

    cdef int add_transposed(self, double share, const double* y, int k, double* x) except -1 nogil:
        cdef Py_ssize_t i, v, run
        cdef Rows rows = self.packed
        cdef double* local = scratch((rows.width + self.width) * k, True)
        cdef double* active = local + rows.width * k
        for i in range(rows.count):
            for v in range(k):
                for run in range(rows.starts[i], rows.starts[i + 1] if y[i * k + v] else 0):
                    add_to(local + v * rows.width + rows.places[run],
                           load(rows.values + 4 * run) * y[i * k + v])
        self.basis.rows_to_active(local, rows.width, k, active)
        for i in range(self.width):
            for v in range(k):
                x[i * k + v] += share * active[v * self.width + i]
        free(local)
        return 0

    cdef int subtract_explained(self, Own own, double* schur, object run) except -1 nogil:
        cdef Py_ssize_t i, j, n = self.width, size = self.packed.width**2
        cdef int parts = min(parts_for(self.work), 2)
        cdef Sweep sweep = Sweep(self.packed, own.factor, NULL, scratch(parts * size + n * n, True))
        cdef double* half = sweep.out + parts * size
        try:
            in_threads(run, over_rows, &sweep, parts, self.work)
            for i in range(size if parts > 1 else 0):
                sweep.out[i] += sweep.out[size + i]
            self.basis.square_to_active(sweep.out, half)
            for i in range(n):
                for j in range(i + 1):
                    schur[i * n + j] -= half[i * n + j] + half[j * n + i]
        finally:
            free(sweep.out)
        return 0

    cdef int add_variances(
        self, Own own, const double* inverse_root, const double* covariance, double* out,
        object run,
    ) except -1 nogil:
        cdef double* local = scratch(self.packed.width**2, False)
        cdef Sweep sweep = Sweep(self.packed, own.factor, local, out)
        try:
            self.basis.square_to_local(covariance, local)
            in_threads(run, over_rows, &sweep, parts_for(self.work), self.work)
        finally:
            free(local)
        return 0


cdef int over_rows(void* context, int part, int parts) except -1 nogil:
    cdef Sweep* sweep = <Sweep*>context
    cdef Py_ssize_t i, count = sweep.rows.count
    cdef double weight
    for i in range(part * count // parts, (part + 1) * count // parts):
        weight = sweep.roots[i] ** 2
        if sweep.square == NULL:
            add_half_square(&sweep.rows, i, weight, sweep.out + part * sweep.rows.width**2)
        else:
            sweep.out[i] += weight * weight * max(form(&sweep.rows, i, sweep.square), 0.0)
    return 0


cdef inline void add_half_square(
    const Rows* rows, Py_ssize_t i, double weight, double* out,
) noexcept nogil:
    """out + out' grows by weight row' row."""
    cdef Py_ssize_t j, k, other, stride = rows.width, first_run = rows.starts[i]
    cdef const int* places = rows.places
    cdef const double* values = rows.values
    cdef double* own
    cdef double* target
    cdef vec4 run, first, second, third, fourth
    for k in range(first_run, rows.starts[i + 1]):
        run, own = load(values + 4 * k) * weight, out + places[k] * stride
        first, second = splat(lane(run, 0)), splat(lane(run, 1))
        third, fourth = splat(lane(run, 2)), splat(lane(run, 3))
        for other in range(first_run, k):
            run, target = load(values + 4 * other), own + places[other]
            add_to(target, run * first)
            add_to(target + stride, run * second)
            add_to(target + 2 * stride, run * third)
            add_to(target + 3 * stride, run * fourth)
        run = load(values + 4 * k) * (weight / 2)
        for j in range(4):
            add_to(own + j * stride + places[k], run * values[4 * k + j])


cdef inline double form(const Rows* rows, Py_ssize_t i, const double* square) noexcept nogil:
    """row V row', for a symmetric V."""
    cdef Py_ssize_t k, other, stride = rows.width
    cdef const double* own
    cdef const double* run
    cdef vec4 terms = splat(0)
    for k in range(rows.starts[i], rows.starts[i + 1]):
        own, run = square + rows.places[k] * stride, rows.values + 4 * k
        terms = terms + combined(own + rows.places[k], stride, run) * load(run) * 0.5
        for other in range(rows.starts[i], k):
            terms = terms + (combined(own + rows.places[other], stride, run)
                             * load(rows.values + 4 * other))
    return 2 * total(terms)
