from libc.math cimport sqrt


cdef inline void fold_row(double* factor, double* row, int size, int width) noexcept nogil:
    """Rotate `row` into the trapezoidal `factor` (size x width), leaving row[size:]."""
    cdef int j, k
    cdef double norm, c, s, above
    cdef double* pivot
    for j in range(size):
        if row[j] * row[j] == 0:
            continue
        pivot = factor + j * width
        norm = sqrt(pivot[j] * pivot[j] + row[j] * row[j])
        c = pivot[j] / norm
        s = row[j] / norm
        pivot[j] = norm
        for k in range(j + 1, width):
            above = pivot[k]
            pivot[k] = c * above + s * row[k]
            row[k] = c * row[k] - s * above
