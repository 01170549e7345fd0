"""Polynomials on the cells of a rectangle: the rows' moments in them, and their values."""

from lrss._core.partition cimport BLOCK, Cells, block_count, locate, unpack
from lrss._core.simd cimport add_to, make4, vec4

cdef enum:
    SIZE = 72  # of a cell's moments

WIDTH = SIZE


cdef inline void locate_column(
    const Cells* cells, const double* x, int n, int* cell, double* t,
) noexcept nogil:
    """For one column of rows that have two."""
    cdef double column[BLOCK]
    cdef int i
    for i in range(n):
        column[i] = x[2 * i]
    locate(cells, column, n, cell, t)


def accumulate(
    across, along, const double[:, ::1] x, const double[::1] y, const double[::1] w, double shift,
    double[:, :, ::1] sums,
):
    """Add the rows to their cells' moments, in coordinates s and t that run from -1 to 1.

    They are w s^i t^j at [8 i + j] for i, j < 7; w y s^i t^j at [56 + 4 i + j] for i, j < 4;
    and w y^2 at [7], with y less the shift.
    """
    cdef Cells first = unpack(across), second = unpack(along)
    cdef int a[BLOCK]
    cdef int b[BLOCK]
    cdef double ss[BLOCK]
    cdef double ts[BLOCK]
    cdef int i, k, size
    cdef bint weighted = w is not None
    cdef Py_ssize_t block, start
    cdef double s, t, t2, value, weight
    cdef double* cell
    cdef vec4 low, high
    with nogil:
        for block in range(block_count(x.shape[0])):
            start = block * BLOCK
            size = min(BLOCK, x.shape[0] - start)
            locate_column(&first, &x[start, 0], size, a, ss)
            locate_column(&second, &x[start, 1], size, b, ts)
            for i in range(size):
                cell = &sums[a[i], b[i], 0]
                s, t, value = 2 * ss[i] - 1, 2 * ts[i] - 1, y[start + i] - shift
                weight, t2 = w[start + i] if weighted else 1, t * t
                low = make4(1, t, t2, t2 * t) * weight
                high = low * make4(t2 * t2, t2 * t2, t2 * t2, 0)
                cell[7] += weight * value * value
                for k in range(7):
                    add_to(cell + 8 * k, low)
                    add_to(cell + 8 * k + 4, high)
                    if k < 4:
                        add_to(cell + 56 + 4 * k, low * value)
                    low, high = low * s, high * s


def evaluate(
    across, along, const double[:, :, :, ::1] coefficients, const double[:, ::1] x, double[::1] out,
):
    """coefficients[1 + cell, 1 + cell, i, j] multiplies s^i t^j, for s and t from 0 to 1.

    The first and last of each axis serve beyond its ends, in the end cell's coordinate.
    """
    cdef Cells first = unpack(across), second = unpack(along)
    cdef int a[BLOCK]
    cdef int b[BLOCK]
    cdef double ss[BLOCK]
    cdef double ts[BLOCK]
    cdef int i, j, k, size, terms = coefficients.shape[2]
    cdef Py_ssize_t block, start
    cdef double s, t, row, total
    cdef const double* local
    with nogil:
        for block in range(block_count(x.shape[0])):
            start = block * BLOCK
            size = min(BLOCK, x.shape[0] - start)
            locate_column(&first, &x[start, 0], size, a, ss)
            locate_column(&second, &x[start, 1], size, b, ts)
            for i in range(size):
                s, t, total = ss[i], ts[i], 0
                local = &coefficients[a[i] + 1 + (s > 1) - (s < 0), b[i] + 1 + (t > 1) - (t < 0),
                                      0, 0]
                for j in range(terms - 1, -1, -1):
                    row = 0
                    for k in range(terms - 1, -1, -1):
                        row = row * t + local[j * terms + k]
                    total = total * s + row
                out[start + i] = total
