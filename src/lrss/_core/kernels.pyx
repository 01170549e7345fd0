"""Matrices of the built-in kernels: out[i, j] = R(x_i, z_j), vectorized along j."""

from libc.math cimport M_LN2, M_PI, M_SQRT2, sqrt
from libc.stdint cimport uint64_t

from lrss._core.simd cimport (
    as_bits, as_vec, bits_lane, exponent, load, load_some, make4, mantissa, splat, store,
    store_some, transpose, truncate_to, vec4, vmax, vmin, vsqrt,
)


def profile(
    const double[:, ::1] table, bint odd, const double[::1] x, const double[::1] z,
    double[:, ::1] out,
):
    """phi(|x - z|), times the sign of x - z if `odd`.

    `table` holds phi on equal cells of [0, 1], in powers of the coordinate within a cell.
    A Bernoulli polynomial is a table of one cell.
    """
    cdef Py_ssize_t i, j, count = z.shape[0]
    cdef int k, top = table.shape[1] - 1
    cdef int cell[4]
    cdef double cells = table.shape[0]
    cdef uint64_t sign_bit = <uint64_t>1 << 63, flip = sign_bit if odd else 0
    cdef vec4 difference, t, value
    with nogil:
        for i in range(x.shape[0]):
            for j in range(0, count, 4):
                difference = x[i] - load_some(&z[j], count - j)
                t = as_vec(as_bits(difference) & ~sign_bit) * cells
                t = t - truncate_to(cell, vmin(t, splat(cells - 1)))
                value = splat(0)
                if cells == 1:
                    for k in range(top, -1, -1):
                        value = value * t + table[0, k]
                else:
                    for k in range(top, -1, -1):
                        value = value * t + make4(table[cell[0], k], table[cell[1], k],
                                                  table[cell[2], k], table[cell[3], k])
                value = as_vec(as_bits(value) ^ (as_bits(difference) & flip))
                store_some(&out[i, j], value, count - j)


cdef inline void squared_distances(
    const double* point, const double[:, ::1] z, double* out,
) noexcept nogil:
    cdef Py_ssize_t j, k
    cdef double coordinate = point[0]
    cdef const double* axis = &z[0, 0]
    for j in range(z.shape[1]):
        out[j] = (coordinate - axis[j]) * (coordinate - axis[j])
    for k in range(1, z.shape[0]):
        coordinate = point[k]
        axis = &z[k, 0]
        for j in range(z.shape[1]):
            out[j] += (coordinate - axis[j]) * (coordinate - axis[j])


cdef inline vec4 logarithm(vec4 a) noexcept nogil:
    """log a = 2 atanh(s) + (e + 1/2) log 2, where |s| <= 0.172 leaves ten terms to sum."""
    cdef vec4 fraction = mantissa(a)
    cdef vec4 s = (fraction - M_SQRT2) / (fraction + M_SQRT2)
    cdef vec4 s2 = s * s
    cdef vec4 s4 = s2 * s2
    cdef vec4 even = (((s4 * (2 / 17.0) + 2 / 13.0) * s4 + 2 / 9.0) * s4 + 2 / 5.0) * s4 + 2.0
    cdef vec4 odd = (((s4 * (2 / 19.0) + 2 / 15.0) * s4 + 2 / 11.0) * s4 + 2 / 7.0) * s4 + 2 / 3.0
    return (even + odd * s2) * s + (exponent(a) + 0.5) * M_LN2


def polyharmonic(
    int power, double scale, const double[:, ::1] x, const double[:, ::1] z, double[:, ::1] out,
):
    """scale r^power, times log r for even powers. z has one point in each column."""
    cdef Py_ssize_t i, j, done, count = z.shape[1]
    cdef int _
    cdef vec4 squared, value
    cdef double* row
    with nogil:
        for i in range(x.shape[0]):
            row = &out[i, 0]
            squared_distances(&x[i, 0], z, row)
            # The usual case, two vectors at a time to overlap their long chains of arithmetic.
            done = count & ~7 if power == 2 else 0
            for j in range(0, done, 8):
                squared, value = load(row + j), load(row + j + 4)
                store(row + j, logarithm(squared) * (0.5 * scale) * squared)
                store(row + j + 4, logarithm(value) * (0.5 * scale) * value)
            for j in range(done, count, 4):
                squared = load_some(row + j, count - j)
                if power & 1:
                    value = vsqrt(squared) * scale
                else:
                    value = logarithm(squared) * (0.5 * scale) * squared
                for _ in range((power - 1) >> 1):
                    value = value * squared
                store_some(row + j, value, count - j)


def octave_table(
    const double[:, ::1] table, double smallest, const double[:, ::1] x, const double[:, ::1] z,
    double[:, ::1] out,
):
    """A function of the squared distance u in [0, 1] that is singular at 0.

    Each octave from `smallest` (a power of two) up has 16 rows of `table`, so a row is found
    from the bits of u. A row is 8 coefficients in the offset of u's mantissa from its start.
    """
    cdef Py_ssize_t i, j, count = z.shape[1]
    cdef int k
    cdef uint64_t first = bits_lane(as_bits(splat(smallest)), 0) >> 48
    cdef const double* entry[4]
    cdef vec4 c[8]
    cdef vec4 u, t, value
    cdef double* row
    with nogil:
        for i in range(x.shape[0]):
            row = &out[i, 0]
            squared_distances(&x[i, 0], z, row)
            for j in range(0, count, 4):
                u = vmin(vmax(load_some(row + j, count - j), splat(smallest)), splat(1 - 2e-16))
                t = mantissa(u) - mantissa(as_vec(as_bits(u) >> 48 << 48))
                for k in range(4):
                    entry[k] = &table[(bits_lane(as_bits(u), k) >> 48) - first, 0]
                for k in range(0, 8, 4):
                    transpose(load(entry[0] + k), load(entry[1] + k),
                              load(entry[2] + k), load(entry[3] + k), c + k)
                value = c[7]
                for k in range(6, -1, -1):
                    value = value * t + c[k]
                store_some(row + j, value, count - j)


cdef enum:
    STRIP = 64  # points whose recurrences run side by side


def harmonics(const double[:, ::1] points, int top, double[:, ::1] out):
    """out[k, i]: the k-th real orthonormal spherical harmonic, up to degree `top`, at points[i]."""
    cdef double z[STRIP]
    cdef double real[STRIP]  # of the sectoral harmonic, over its factor free of the point
    cdef double imaginary[STRIP]
    cdef double before[STRIP]
    cdef double current[STRIP]
    cdef double size, step, back, held
    cdef double* cosines
    cdef double* sines
    cdef Py_ssize_t strip, first, i, n
    cdef int m, degree
    with nogil:
        for strip in range((points.shape[0] + STRIP - 1) // STRIP):
            first = strip * STRIP
            n, size = min(<Py_ssize_t>STRIP, points.shape[0] - first), 1 / sqrt(4 * M_PI)
            for i in range(n):
                z[i], real[i], imaginary[i] = points[first + i, 2], 1, 0
            for m in range(top + 1):
                if m:
                    size *= sqrt((2.0 * m + 1) / (2 * m) * (2 if m == 1 else 1))
                    for i in range(n):
                        held = real[i] * points[first + i, 0] - imaginary[i] * points[first + i, 1]
                        imaginary[i] *= points[first + i, 0]
                        imaginary[i] += real[i] * points[first + i, 1]
                        real[i] = held
                back = 0
                for i in range(n):
                    before[i], current[i] = 0, size
                for degree in range(m, top + 1):
                    if degree > m:
                        step = sqrt((4.0 * degree * degree - 1) / (degree * degree - m * m))
                        for i in range(n):
                            held = step * (z[i] * current[i] - back * before[i])
                            before[i], current[i] = current[i], held
                        back = 1 / step
                    cosines = &out[degree * degree + 2 * m, first]
                    for i in range(n):
                        cosines[i] = current[i] * real[i]
                    if m:
                        sines = &out[degree * degree + 2 * m - 1, first]
                        for i in range(n):
                            sines[i] = current[i] * imaginary[i]
