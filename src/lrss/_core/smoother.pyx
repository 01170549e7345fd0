"""The backward half of the banded solve: the posterior of each cell, given the next.

A cell's polynomial and its left state are linear in its right state and in 2m - d independent
standard normals. The mean, the variances and the draws all follow from that one step.
"""

from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from lrss._core.chain cimport Links, precision, unpack
from lrss._core.givens cimport fold_row

cdef enum:
    MOST = 8  # 2m at order 4

cdef struct Small:  # a least-squares problem as rows sqrt(D) (U v - z); column `size` of U is z
    int size
    double D[MOST]
    double U[MOST][MOST + 1]


cdef inline void add_row(Small* system, double weight, double* row) noexcept nogil:
    cdef int j, k
    cdef double total, c, s, entry
    for j in range(system.size):
        total = system.D[j] + weight * row[j] * row[j]
        s = 1 / total
        c = system.D[j] * s
        s *= weight * row[j]
        system.D[j] = total
        weight *= c
        for k in range(j + 1, system.size + 1):
            entry = row[k]
            row[k] = entry - row[j] * system.U[j][k]
            system.U[j][k] = c * system.U[j][k] + s * entry


cdef inline void draw(const Small* system, const double* noise, double* out) noexcept nogil:
    """The solution, perturbed by `noise` (or NULL) standard deviations in each row."""
    cdef int j, k
    for j in range(system.size - 1, -1, -1):
        out[j] = system.U[j][system.size]
        if noise != NULL:
            out[j] += noise[j] / sqrt(system.D[j])
        for k in range(j + 1, system.size):
            out[j] -= system.U[j][k] * out[k]


cdef inline void recall(const double* record, int d, double data, Small* system) noexcept nogil:
    cdef int j, k
    system.size = d
    for j in range(d):
        system.D[j] = record[0]
        system.U[j][j] = 1
        for k in range(j + 1, d + 1):
            system.U[j][k] = record[k - j]
        system.U[j][d] *= data
        record += d + 1 - j


cdef inline void step(
    const Links* links, int m, int d, const double* record, const double* unshape,
    Py_ssize_t cell, double lam, double data, const double* noise, double* state, double* piece,
) noexcept nogil:
    """Replace a cell's right state by its left one, and write its polynomial to `piece`.

    `data` is 1 for the posterior itself, and 0 for its linear part alone.
    """
    cdef int i, j, k, own = 2 * m - d
    cdef double h = 1 if links.widths == NULL else links.widths[cell], stiffness = 0
    cdef double powers[MOST]
    cdef double row[MOST + 1]
    cdef double values[MOST]
    cdef double left[MOST]
    cdef const double* source
    cdef Small known, system
    recall(record, d, data, &known)
    for i in range(d - 1):
        for k in range(d - 2, i - 1, -1):
            state[k] -= h * state[k + 1]
    powers[d - 1] = h  # powers[k] = h^(m - k)
    for k in range(d - 2, -1, -1):
        powers[k] = powers[k + 1] * h

    system.size = own
    for i in range(own):
        system.D[i] = precision(m, own, i, h)
        for k in range(own + 1):
            system.U[i][k] = 0
    for j in range(d):
        row[own] = known.U[j][d]
        for i in range(own):
            row[i] = 0
        for k in range(j, d):
            row[own] -= known.U[j][k] * state[k]
            for i in range(own):
                row[i] += known.U[j][k] * links.shapes[2 * m * i + k] * powers[k]
        stiffness += known.D[j] * row[0] * row[0]
        add_row(&system, known.D[j], row)
    if links.rows != NULL:
        for j in range(3 * m - 1):
            source = (links.rows + (cell * 2 * m + j) * (2 * m + 1) if j < 2 * m
                      else links.penalty + (j - 2 * m) * (2 * m + 1))
            row[0] = source[0]
            row[1] = data * source[2 * m]
            for k in range(d):
                row[1] -= source[1 + k] * state[k]
            add_row(&system, 1 / lam if j < 2 * m else 1, row)

    if links.rows == NULL and stiffness > 1e6 * h:
        # Across a wide gap the right state's expansion is huge, and would cancel against the
        # cell's own terms. Solve for the left state itself, and the own terms from that.
        for i in range(m):
            row[m] = 0
            for k in range(m):
                row[k] = unshape[i * m + k] / powers[k]
                row[m] += row[k] * state[k]
            add_row(&known, precision(m, own, i, h), row)
        draw(&known, noise, left)
        for i in range(m):
            values[i] = 0
            for k in range(m):
                values[i] += unshape[i * m + k] / powers[k] * (left[k] - state[k])
        for k in range(m):
            state[k] = left[k]
    else:
        draw(&system, noise, values)
        for k in range(d):
            for i in range(own):
                state[k] += links.shapes[2 * m * i + k] * powers[k] * values[i]
    stiffness = 1
    for k in range(d):
        piece[k] = state[k] * stiffness
        stiffness *= h
    for k in range(d, 2 * m):
        piece[k] = 0
        for i in range(own):
            piece[k] += links.shapes[2 * m * i + k] * powers[0] * values[i]


cdef void walk_mean(
    const Links* links, const double* records, const double* unshape, double lam, double* pieces,
    double* ends,
) noexcept nogil:
    cdef Small last
    cdef Py_ssize_t cell, record = links.d * (links.d + 3) // 2
    recall(records + links.cells * record, links.d, 1, &last)
    draw(&last, NULL, ends + links.d)
    memcpy(ends, ends + links.d, links.d * sizeof(double))
    for cell in range(links.cells - 1, -1, -1):
        if links.d == 2:  # the exact cubic, unrolled
            step(links, 2, 2, records + cell * 5, unshape, cell, lam, 1, NULL, ends,
                 pieces + cell * 4)
        else:
            step(links, links.m, links.d, records + cell * record, unshape, cell, lam, 1, NULL,
                 ends, pieces + cell * 2 * links.m)


cdef void walk_roots(
    const Links* links, const double* records, const double* unshape, double lam, double* roots,
    double* carries, double* last_root,
) noexcept nogil:
    """As `whiten`; `carries` may be NULL."""
    cdef int i, j, k, d = links.d, size = 2 * links.m, width = d if carries == NULL else d + size
    cdef Small last
    cdef double root[MOST][MOST]  # row j: the state's response to the j-th normal
    cdef double factor[2 * MOST * MOST]
    cdef double row[2 * MOST]
    cdef double noise[2 * MOST]
    cdef double piece[MOST]
    cdef const double* own
    cdef Py_ssize_t cell
    cdef Py_ssize_t record = d * (d + 3) // 2
    memset(noise, 0, sizeof(noise))
    noise[MOST] = 1  # noise + MOST - j is the j-th unit vector
    recall(records + links.cells * record, d, 0, &last)
    for j in range(d):
        draw(&last, noise + MOST - j, root[j])
        for k in range(d):
            last_root[k * d + j] = root[j][k]
    for cell in range(links.cells - 1, -1, -1):
        memset(factor, 0, d * width * sizeof(double))
        for j in range(size):
            memset(row, 0, sizeof(row))
            if j < d:
                memcpy(row, root[j], d * sizeof(double))
            own = NULL if j < d else noise + MOST - (j - d)
            if d == 2:  # unrolled, as in `walk_mean`
                step(links, 2, 2, records + cell * 5, unshape, cell, lam, 0, own, row, piece)
            else:
                step(links, links.m, d, records + cell * record, unshape, cell, lam, 0, own, row,
                     piece)
            for k in range(size):
                roots[(cell * size + k) * size + j] = piece[k]
            row[d + j] = 1  # QR of [responses | I] also yields the rotation itself
            fold_row(factor, row, d, width)
        for i in range(d):
            memcpy(root[i], factor + i * width, d * sizeof(double))
            if carries != NULL:
                memcpy(carries + (cell * d + i) * size, factor + i * width + d,
                       size * sizeof(double))


def mean(
    chain, const double[:, ::1] records, const double[:, ::1] unshape, double lam,
    double[:, ::1] pieces, double[:, ::1] ends,
):
    """The fitted polynomial of each cell, and the states at the two ends of the chain."""
    cdef Links links = unpack(chain)
    with nogil:
        walk_mean(&links, &records[0, 0], &unshape[0, 0], lam, &pieces[0, 0], &ends[0, 0])


def whiten(
    chain, const double[:, ::1] records, const double[:, ::1] unshape, double lam,
    double[:, :, ::1] roots, double[:, :, ::1] carries, double[:, ::1] last_root,
):
    """The posterior as a chain of standard normals, at unit sigma^2 / mu.

    Cell c has 2m of them, v_c: the first d whiten its right state and the rest are its own.
    Its polynomial is roots[c] v_c, and the first d of v_(c-1) are carries[c] v_c.
    `last_root` maps the last cell's first d to the state at the right end.
    """
    cdef Links links = unpack(chain)
    with nogil:
        walk_roots(&links, &records[0, 0], &unshape[0, 0], lam, &roots[0, 0, 0],
                   &carries[0, 0, 0], &last_root[0, 0])


def variances(
    const double[:, :, ::1] carries, const Py_ssize_t[::1] owner, const Py_ssize_t[::1] cell,
    const double[:, ::1] loadings, const double[::1] steps, const double[:, ::1] whole,
    double[::1] out,
):
    """Add to out[o] the variance of the sum of loadings[i] . v_cell[i] over owner[i] = o.

    The entries are sorted by owner, and then by cell. The cells that have no entry add their
    `whole` loadings, times the sum of the owner's `steps` so far.
    """
    cdef int j, k, d = carries.shape[1], size = carries.shape[2]
    cdef Py_ssize_t i = 0, c, who, n = owner.shape[0]
    cdef double total[MOST]
    cdef double shared[MOST]
    cdef double weight, variance
    with nogil:
        while i < n:
            who = owner[i]
            c = cell[i]
            weight = variance = 0
            memset(total, 0, sizeof(total))
            while True:
                for k in range(size if weight != 0 and cell[i] != c else 0):
                    total[k] += weight * whole[c, k]
                while i < n and owner[i] == who and cell[i] == c:
                    for k in range(size):
                        total[k] += loadings[i, k]
                    weight += steps[i]
                    i += 1
                for k in range(d, size):
                    variance += total[k] * total[k]
                if i == n or owner[i] != who:
                    break
                c += 1
                memcpy(shared, total, sizeof(total))
                for k in range(size):
                    total[k] = 0
                    for j in range(d):
                        total[k] += shared[j] * carries[c, j, k]
            for k in range(d):
                variance += total[k] * total[k]
            out[who] += variance
