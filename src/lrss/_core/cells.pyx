"""The reduction of rows to one small triangular factor for each cell.

For order m, a cell's factor is that of the weighted rows (1, t, ..., t^2m | y), t in [0, 1]:
an array of 2m + 1 rows and 2m + 2 columns. What y has beyond these columns is the cell's `rss`.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from lrss._core.givens cimport fold_row
from lrss._core.partition cimport BLOCK, Cells, block_count, locate, unpack
from lrss._core.simd cimport (
    Order, Order1, Order2, Order3, Order4, add_to, blend, load, load_some, prefetch, splat, store,
    vec4,
)

cdef enum:
    MOST = 10  # columns of a factor, at order 4


cpdef inline int sums_width(int m) noexcept nogil:
    """The length of a cell's running sums.

    With s = 2t - 1, they are w s^j for j < 4m; w y s^j for j < 2m, padded to a multiple of
    four; and last (w s^4m, w y s^2m, w y^2, 1).
    """
    return 4 * (m + (m + 1) // 2 + 1)


cdef struct Prepared:  # a block of rows, with what is cheaper to compute four rows at a time
    int cell[BLOCK]
    double s[BLOCK]
    double s2[BLOCK]
    double s4[BLOCK]
    double y[BLOCK]


cdef inline void add_terms(
    Order* tag, const Prepared* rows, const double* w, int i, double* sums,
) noexcept nogil:
    """Add the i-th row to one cell's sums. Blends build the vectors: shuffles cost more."""
    cdef int j, m = sizeof(tag[0]), half = (m + 1) // 2
    cdef vec4 one = splat(1)
    cdef vec4 y = splat(rows.y[i])
    cdef vec4 s2 = splat(rows.s2[i])
    cdef vec4 s4 = splat(rows.s4[i])
    cdef vec4 top = s2 if m == 1 else s4 if m == 2 else s4 * (s2 if m == 3 else s4)
    cdef vec4 powers = blend(one, splat(rows.s[i]), 0b1010) * blend(one, s2, 0b1100)
    cdef vec4 left = blend(blend(top, y, 0b0100), one, 0b1000)
    cdef vec4 right = blend(left, y, 0b0010)
    if w != NULL:
        powers = powers * w[i]
        left = left * blend(splat(w[i]), one, 0b1000)
    for j in range(m):
        add_to(sums + 4 * j, powers)
        if j < half:
            add_to(sums + 4 * (m + j), powers * y)
        powers = powers * s4
    add_to(sums + 4 * (m + half), left * right)


cdef inline void add_block(
    Order* tag, const Prepared* rows, const double* w, int size, double* sums,
) noexcept nogil:
    cdef int i, j, width = sums_width(sizeof(tag[0])), cell = rows.cell[0]
    cdef bint together = cell == rows.cell[size - 1]
    cdef double total[28]
    for i in range(size if together else 0):
        together &= rows.cell[i] == cell
    if not together:
        for i in range(size):
            add_terms(tag, rows, w, i, sums + rows.cell[i] * width)
        return
    # Sorted x: add in registers, or each row would wait for the store before it.
    for j in range(0, width, 4):
        store(total + j, splat(0))
    for i in range(size):
        add_terms(tag, rows, w, i, total)
    for j in range(0, width, 4):
        add_to(sums + cell * width + j, load(total + j))


cdef void add_rows(
    Order* tag, const Cells* cells, const double* x, const double* y, const double* w,
    Py_ssize_t n, double shift, double* sums,
) noexcept nogil:
    cdef Prepared rows
    cdef int i, size
    cdef Py_ssize_t block, start
    cdef vec4 s
    for block in range(block_count(n)):
        start = block * BLOCK
        size = min(BLOCK, n - start)
        locate(cells, x + start, size, rows.cell, rows.s)
        for i in range(0, size, 4):
            prefetch(y + start + i, 2 * BLOCK)
            s = load_some(rows.s + i, size - i) * 2.0 - 1.0
            store(rows.s + i, s)
            store(rows.s2 + i, s * s)
            store(rows.s4 + i, (s * s) * (s * s))
            store(rows.y + i, load_some(y + start + i, size - i) - shift)
        if w == NULL:
            add_block(tag, &rows, NULL, size, sums)
        else:
            add_block(tag, &rows, w + start, size, sums)


def accumulate(
    partition, int order, const double[::1] x, const double[::1] y, const double[::1] w,
    double shift, double[:, ::1] sums,
):
    """Add the rows, with y - shift for y, to their cells' running sums."""
    cdef Cells cells = unpack(partition)
    cdef Py_ssize_t n = x.shape[0]
    if n == 0:
        return
    cdef const double* weights = NULL
    if w is not None:
        weights = &w[0]
    with nogil:
        if order == 1:
            add_rows(<Order1*>NULL, &cells, &x[0], &y[0], weights, n, shift, &sums[0, 0])
        elif order == 2:
            add_rows(<Order2*>NULL, &cells, &x[0], &y[0], weights, n, shift, &sums[0, 0])
        elif order == 3:
            add_rows(<Order3*>NULL, &cells, &x[0], &y[0], weights, n, shift, &sums[0, 0])
        else:
            add_rows(<Order4*>NULL, &cells, &x[0], &y[0], weights, n, shift, &sums[0, 0])


cdef bint cholesky(const double* sums, int m, double* factor, double* rss) noexcept nogil:
    """Factor one cell's sums in powers of s. False if a pivot has lost too many digits."""
    cdef int i, j, k, size = 2 * m + 1, width = size + 1
    cdef const double* ends = sums + sums_width(m) - 4
    cdef double value, inverse = 0
    rss[0] = ends[2]
    for i in range(size):
        for j in range(i, width):
            if j < size:
                value = sums[i + j] if i + j < 4 * m else ends[0]
            else:
                value = sums[4 * m + i] if i < 2 * m else ends[1]
            for k in range(i):
                value -= factor[k * width + i] * factor[k * width + j]
            if j == i:
                if not value > 1e-6 * sums[0]:
                    return False
                inverse = 1 / sqrt(value)
            factor[i * width + j] = value * inverse
        rss[0] -= factor[i * width + size] * factor[i * width + size]
    return True


def factor_sums(
    const double[:, ::1] sums, double[:, :, ::1] factors, double[::1] rss, double[::1] counts,
    unsigned char[::1] unsound,
):
    """Fill the zeroed outputs from the sums. Returns the number of unsound cells.

    A cell is unsound, and left empty, where normal equations would lose digits: its x are too
    few or too close, or y is nearly free of noise. `fold_rows` must redo those.
    """
    cdef int size = factors.shape[1], m = size // 2, last = sums.shape[1] - 1, i, j, k
    cdef Py_ssize_t c, bad = 0
    cdef double squares = 0, left = 0
    cdef double* row
    with nogil:
        for c in range(sums.shape[0]):
            if sums[c, last] == 0:
                continue
            if not cholesky(&sums[c, 0], m, &factors[c, 0, 0], &rss[c]):
                unsound[c] = True
                continue
            squares += sums[c, last - 1]
            left += rss[c]
            # Column j becomes that of t^j = ((1 + s) / 2)^j, by repeated averaging.
            for i in range(size):
                row = &factors[c, i, 0]
                for j in range(1, size):
                    for k in range(size - 1, j - 1, -1):
                        row[k] = 0.5 * (row[k] + row[k - 1])
        for c in range(sums.shape[0]):
            if sums[c, last] > 0 and (unsound[c] or left < 1e-6 * squares):
                unsound[c] = True
                bad += 1
                rss[c] = 0
                memset(&factors[c, 0, 0], 0, size * (size + 1) * sizeof(double))
            else:
                counts[c] = sums[c, last]
    return bad


def select(partition, const double[::1] x, const unsigned char[::1] wanted, Py_ssize_t[::1] out):
    """Write the positions of the points in wanted cells to `out`; returns their count."""
    cdef Cells cells = unpack(partition)
    cdef int cell[BLOCK]
    cdef double t[BLOCK]
    cdef int i, size
    cdef Py_ssize_t block, start, count = 0
    with nogil:
        for block in range(block_count(x.shape[0])):
            start = block * BLOCK
            size = min(BLOCK, x.shape[0] - start)
            locate(&cells, &x[start], size, cell, t)
            for i in range(size):
                out[count] = start + i
                count += wanted[cell[i]]
    return count


def fold_rows(
    partition, const double[::1] x, const double[::1] y, const double[::1] w, double shift,
    double[:, :, ::1] factors, double[::1] rss, double[::1] counts,
):
    """Rotate the rows into their cells' factors: slower than the sums, and always stable."""
    cdef Cells cells = unpack(partition)
    cdef int cell[BLOCK]
    cdef double t[BLOCK]
    cdef double row[MOST]
    cdef int i, j, length, size = factors.shape[1]
    cdef bint weighted = w is not None
    cdef Py_ssize_t block, start
    with nogil:
        for block in range(block_count(x.shape[0])):
            start = block * BLOCK
            length = min(BLOCK, x.shape[0] - start)
            locate(&cells, &x[start], length, cell, t)
            for i in range(length):
                row[0] = sqrt(w[start + i]) if weighted else 1
                for j in range(1, size):
                    row[j] = row[j - 1] * t[i]
                row[size] = row[0] * (y[start + i] - shift)
                fold_row(&factors[cell[i], 0, 0], row, size, size + 1)
                rss[cell[i]] += row[size] * row[size]
                counts[cell[i]] += 1


def fold_factors(const double[:, :, ::1] others, double[:, :, ::1] factors, double[::1] rss):
    """Merge `others` into `factors`, cell by cell."""
    cdef double row[MOST]
    cdef int i, j, size = factors.shape[1]
    cdef Py_ssize_t c
    with nogil:
        for c in range(factors.shape[0]):
            for i in range(size):
                for j in range(size + 1):
                    row[j] = others[c, i, j]
                fold_row(&factors[c, 0, 0], row, size, size + 1)
                rss[c] += row[size] * row[size]


def stack(
    const double[:, :, ::1] factors, const double[:, :, ::1] coefficients,
    double[:, ::1] design, double[:, ::1] response,
):
    """Rows equivalent to the cells' data, for a basis with these local coefficients.

    Returns how many were written: a thin cell has fewer rows than its factor.
    """
    cdef int i, j, k, size = factors.shape[1], columns = design.shape[1]
    cdef Py_ssize_t c, count = 0
    cdef vec4 total
    with nogil:
        for c in range(factors.shape[0]):
            for i in range(size):
                if factors[c, i, i] == 0:
                    continue
                for k in range(0, columns - 3, 4):
                    total = splat(0)
                    for j in range(i, size):
                        total = total + factors[c, i, j] * load(&coefficients[c, j, k])
                    store(&design[count, k], total)
                for k in range(columns & ~3, columns):
                    design[count, k] = 0
                    for j in range(i, size):
                        design[count, k] += factors[c, i, j] * coefficients[c, j, k]
                response[count, 0] = factors[c, i, size]
                count += 1
    return count
