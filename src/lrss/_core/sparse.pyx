"""A matrix whose rows are mostly zeros, packed as runs of four consecutive columns.

Row i has the runs starts[i] to starts[i + 1]. Run k begins at column places[k], and may end in up
to three zeros past the last column, for which every dense operand has room.
"""

from lrss._core.simd cimport add_to, lane, load, splat, store, total, vec4


cdef inline vec4 combined(const double* rows, Py_ssize_t stride, const double* v) noexcept nogil:
    """The sum of four rows' runs, each times its v."""
    return (load(rows) * v[0] + load(rows + stride) * v[1]) + (
        load(rows + 2 * stride) * v[2] + load(rows + 3 * stride) * v[3])


def pack(const double[:, :] table, int[::1] starts, int[::1] places, double[:, ::1] values):
    """Whether its runs fitted in `places`. The table's rows must be contiguous."""
    cdef Py_ssize_t i, j, k, count = 0, width = table.shape[1], room = places.shape[0]
    cdef const double* row
    with nogil:
        for i in range(table.shape[0]):
            starts[i], row, j = count, &table[i, 0], 0
            while j < width and count < room:
                if j + 4 <= width and total(load(row + j) * load(row + j)) == 0:
                    j += 4
                elif row[j] == 0:
                    j += 1
                else:
                    places[count] = j
                    for k in range(4):
                        values[count, k] = row[j + k] if j + k < width else 0
                    count, j = count + 1, j + 4
        starts[table.shape[0]] = count
    return count < room


cdef class Packed:
    cdef const int[::1] starts, places
    cdef const double[:, ::1] values

    def __init__(self, const int[::1] starts, const int[::1] places, const double[:, ::1] values):
        self.starts, self.places, self.values = starts, places, values

    def multiply(self, const double[:, ::1] x, double[:, ::1] out):
        """out[v] = the matrix times x[v]"""
        cdef Py_ssize_t v, i, k
        cdef vec4 terms
        with nogil:
            for v in range(x.shape[0]):
                for i in range(out.shape[1]):
                    terms = splat(0)
                    for k in range(self.starts[i], self.starts[i + 1]):
                        terms = terms + load(&self.values[k, 0]) * load(&x[v, self.places[k]])
                    out[v, i] = total(terms)

    def transposed(self, const double[:, ::1] y, double[:, ::1] out):
        """out[v] += its transpose times y[v]"""
        cdef Py_ssize_t v, i, k
        with nogil:
            for v in range(y.shape[0]):
                for i in range(y.shape[1]):
                    for k in range(self.starts[i], self.starts[i + 1]):
                        add_to(&out[v, self.places[k]], load(&self.values[k, 0]) * y[v, i])

    def add_squares(self, const double[::1] weights, double[:, ::1] out):
        """out + out' grows by the sum of weight * row' row."""
        cdef Py_ssize_t i, j, k, other, stride = out.shape[1]
        cdef const int* places = &self.places[0]
        cdef const double* values = &self.values[0, 0]
        cdef double* rows
        cdef double* target
        cdef vec4 run, first, second, third, fourth
        with nogil:
            for i in range(weights.shape[0]):
                for k in range(self.starts[i], self.starts[i + 1]):
                    run, rows = load(values + 4 * k) * weights[i], &out[places[k], 0]
                    first, second = splat(lane(run, 0)), splat(lane(run, 1))
                    third, fourth = splat(lane(run, 2)), splat(lane(run, 3))
                    for other in range(self.starts[i], k):
                        run, target = load(values + 4 * other), rows + places[other]
                        add_to(target, run * first)
                        add_to(target + stride, run * second)
                        add_to(target + 2 * stride, run * third)
                        add_to(target + 3 * stride, run * fourth)
                    run = load(values + 4 * k) * (weights[i] / 2)
                    for j in range(4):
                        add_to(rows + j * stride + places[k], run * values[4 * k + j])

    def forms(self, const double[:, ::1] square, double[::1] out):
        """out_i = row V row', for a symmetric V."""
        cdef Py_ssize_t i, k, other, stride = square.shape[1]
        cdef const int* places = &self.places[0]
        cdef const double* values = &self.values[0, 0]
        cdef const double* rows
        cdef const double* own
        cdef vec4 terms
        with nogil:
            for i in range(out.shape[0]):
                terms = splat(0)
                for k in range(self.starts[i], self.starts[i + 1]):
                    rows, own = &square[places[k], 0], values + 4 * k
                    terms = terms + combined(rows + places[k], stride, own) * load(own) * 0.5
                    for other in range(self.starts[i], k):
                        terms = terms + (combined(rows + places[other], stride, own)
                                         * load(values + 4 * other))
                out[i] = 2 * total(terms)

    def fill_products(
        self, const double[::1] weights, const double[:, ::1] square, double[:, ::1] out,
    ):
        """out_i = weight * row V, but only within the row's own runs."""
        cdef Py_ssize_t i, k, other, stride = square.shape[1]
        cdef vec4 terms
        with nogil:
            for i in range(weights.shape[0]):
                for k in range(self.starts[i], self.starts[i + 1]):
                    terms = splat(0)
                    for other in range(self.starts[i], self.starts[i + 1]):
                        terms = terms + combined(&square[self.places[other], self.places[k]],
                                                 stride, &self.values[other, 0])
                    store(&out[i, self.places[k]], terms * weights[i])
