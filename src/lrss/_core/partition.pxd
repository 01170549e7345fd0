# Finding the cell of a point. Mirrors lrss._piecewise.Partition.

from lrss._core.simd cimport (
    load_some, prefetch, splat, store, truncate_to, vec4, vfloor, vmax, vmin,
)


cdef enum:
    BLOCK = 128  # points located at a time; a multiple of 4

cdef struct Cells:
    const double* breaks
    int count
    double origin
    double scale
    bint uniform
    bint periodic


cdef inline Py_ssize_t block_count(Py_ssize_t n) noexcept nogil:
    return (n + BLOCK - 1) // BLOCK


cdef inline Cells unpack(partition):
    cdef const double[::1] breaks = partition[0]
    return Cells(&breaks[0], <int>breaks.shape[0] - 1,
                 partition[1], partition[2], partition[3], partition[4])


cdef inline void locate(
    const Cells* cells, const double* x, int n, int* cell, double* t,
) noexcept nogil:
    """Each point's nearest cell, and its coordinate there: 0 at the left end, 1 at the right.

    `cell` and `t` hold BLOCK entries. NaN goes to cell 0, with t = NaN.
    """
    cdef int i, half, span = cells.count
    cdef double origin = cells.origin, scale = cells.scale, count = cells.count
    cdef bint uniform = cells.uniform, periodic = cells.periodic
    cdef const double* breaks = cells.breaks
    cdef vec4 u
    for i in range(0, n, 4):
        prefetch(x + i, 2 * BLOCK)
        u = (load_some(x + i, n - i) - origin) * scale
        if periodic:
            u = u - vfloor(u)
        if uniform:
            u = u * count
            u = u - truncate_to(cell + i, vmin(vmax(u, splat(0)), splat(count - 1)))
        store(t + i, u)
    if uniform:
        return
    # Bisect for all the points in step, so that their cache misses overlap.
    for i in range(n):
        cell[i] = 0
    while span > 1:
        half = span >> 1
        for i in range(n):
            cell[i] += half * (breaks[cell[i] + half] <= t[i])
        span -= half
    for i in range(n):
        t[i] = (t[i] - breaks[cell[i]]) / (breaks[cell[i] + 1] - breaks[cell[i]])
