"""Evaluation of piecewise polynomials, whose coefficients are those of 1, t, t^2, ... in a cell."""

from libc.math cimport fabs, isinf

from lrss._core.partition cimport BLOCK, Cells, block_count, locate, unpack


cdef inline double horner(const double* coefficients, int terms, double t) noexcept nogil:
    cdef int j
    cdef double value = coefficients[terms - 1] if terms > 1 else coefficients[0] + 0 * t
    for j in range(terms - 2, -1, -1):
        value = value * t + coefficients[j]
    return value


cdef inline void horner_block(
    const double* coefficients, int terms, const int* cell, const double* t, int n, double offset,
    double* out,
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = horner(coefficients + <Py_ssize_t>cell[i] * terms, terms, t[i]) + offset


cdef bint evaluate_block(
    const Cells* cells, const double* coefficients, int terms, const double* ends, int end_terms,
    const double* x, int n, double offset, double* out,
) noexcept nogil:
    cdef int cell[BLOCK]
    cdef double t[BLOCK]
    cdef int i
    cdef long long rare = 0
    cdef double u, lower = cells.breaks[0], upper = cells.breaks[cells.count]
    locate(cells, x, n, cell, t)
    if terms == 5:  # the cubic's two cases, unrolled
        horner_block(coefficients, 5, cell, t, n, offset, out)
    elif terms == 4:
        horner_block(coefficients, 4, cell, t, n, offset, out)
    else:
        horner_block(coefficients, terms, cell, t, n, offset, out)
    for i in range(n):
        rare |= not fabs(t[i] - 0.5) < 0.5
    for i in range(n if rare else 0):
        if isinf(x[i]):
            return False
        if cells.periodic:
            continue
        u = (x[i] - cells.origin) * cells.scale
        if u < lower:
            out[i] = horner(ends, end_terms, u - lower) + offset if end_terms else 0
        elif u > upper or (u == upper and end_terms):
            out[i] = horner(ends + end_terms, end_terms, u - upper) + offset if end_terms else 0
    return True


def evaluate(
    partition, const double[:, ::1] coefficients, const double[:, ::1] ends,
    const double[::1] x, double offset, double[::1] out,
):
    """One curve at x, plus `offset`; False if an x is infinite.

    Beyond each end it is the polynomial `ends` in the distance from that end.
    """
    cdef Cells cells = unpack(partition)
    cdef int end_terms = ends.shape[1]
    cdef const double* outer = &ends[0, 0] if end_terms else NULL
    cdef Py_ssize_t block, start
    cdef bint finite = True
    with nogil:
        for block in range(block_count(x.shape[0])):
            start = block * BLOCK
            finite &= evaluate_block(
                &cells, &coefficients[0, 0], coefficients.shape[1], outer, end_terms,
                &x[start], min(BLOCK, x.shape[0] - start), offset, &out[start])
    return finite


def evaluate_one(
    partition, const double[:, ::1] coefficients, const double[:, ::1] ends, double x,
    double offset,
):
    """`evaluate` at one point, without arrays for it; None if it is infinite."""
    cdef Cells cells = unpack(partition)
    cdef double value
    cdef bint finite = evaluate_block(
        &cells, &coefficients[0, 0], coefficients.shape[1],
        &ends[0, 0] if ends.shape[1] else NULL, ends.shape[1], &x, 1, offset, &value)
    return value if finite else None


def evaluate_columns(
    partition, const double[:, :, ::1] coefficients, const double[::1] x, double[:, ::1] out,
    bint squared_norm=False,
):
    """Many curves (the last axis) at x inside the partition, or the sum of their squares."""
    cdef Cells cells = unpack(partition)
    cdef int cell[BLOCK]
    cdef double t[BLOCK]
    cdef int i, j, size, top = coefficients.shape[1] - 1
    cdef Py_ssize_t block, start, k, columns = coefficients.shape[2]
    cdef double value, total, point
    cdef const double* local
    cdef double* row
    with nogil:
        for block in range(block_count(x.shape[0])):
            start = block * BLOCK
            size = min(BLOCK, x.shape[0] - start)
            locate(&cells, &x[start], size, cell, t)
            for i in range(size):
                local = &coefficients[cell[i], 0, 0]
                row = &out[start + i, 0]
                point = t[i]
                if squared_norm:
                    total = 0 * point
                    for k in range(columns):
                        value = local[top * columns + k]
                        for j in range(top - 1, -1, -1):
                            value = value * point + local[j * columns + k]
                        total += value * value
                    row[0] = total
                    continue
                for k in range(columns):
                    row[k] = local[top * columns + k] + 0 * point
                for j in range(top - 1, -1, -1):
                    for k in range(columns):
                        row[k] = row[k] * point + local[j * columns + k]
