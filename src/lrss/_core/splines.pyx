"""B-splines on the cells of [0, 1]: their polynomials, and functions orthonormal in the penalty."""

import numpy as np

from libc.math cimport sqrt

from lrss._core.lengths cimport even_step, fill_lengths, spread_evenly


cdef inline double knot(const double[::1] breaks, int order, int k) noexcept nogil:
    """The ends are repeated `order` times."""
    return breaks[min(max(k - order + 1, 0), breaks.shape[0] - 1)]


def polynomials(const double[::1] breaks, int order):
    """[cell, power of t, spline], by the recurrence of Cox and de Boor."""
    cdef double[:, :, ::1] out = np.zeros((breaks.shape[0] - 1, order, order))
    cdef int cell, k, j, power
    cdef double start, span, level, slope, rising
    with nogil:
        for cell in range(out.shape[0]):
            out[cell, 0, 0] = 1
            for k in range(1, order):
                for j in range(k - 1, -1, -1):  # each passes its rising part to the next
                    start = knot(breaks, order, cell + order - k + j)
                    span = knot(breaks, order, cell + order + j) - start
                    level, slope = (breaks[cell] - start) / span, breaks[cell + 1] - breaks[cell]
                    for power in range(k, -1, -1):
                        rising = out[cell, power, j] * level
                        if power:
                            rising += out[cell, power - 1, j] * (slope / span)
                        out[cell, power, j + 1] += rising
                        out[cell, power, j] -= rising
    return np.asarray(out)


def integrated(const double[::1] breaks, const double[:, ::1] coefficients, int first, int last):
    """Antiderivatives of mean zero, from columns of splines of order `first` to those of `last`."""
    cdef int i, j, order, rows = coefficients.shape[0], columns = coefficients.shape[1]
    cdef double[:, ::1] out = np.zeros((rows + last - first, columns))
    cdef double[::1] running = np.empty(columns), mean = np.empty(columns)
    cdef double area, next_area, value
    out[:rows] = coefficients
    with nogil:
        for order in range(first, last):
            running[:] = 0
            mean[:] = 0
            for i in range(rows + 1):
                area = (knot(breaks, order, i + order) - knot(breaks, order, i)) / order
                next_area = (knot(breaks, order + 1, i + order + 1)
                             - knot(breaks, order + 1, i)) / (order + 1)
                for j in range(columns):
                    value, out[i, j] = out[i, j], running[j]
                    mean[j] += running[j] * next_area
                    running[j] += value * area
            rows += 1
            for i in range(rows):
                for j in range(columns):
                    out[i, j] -= mean[j]
    return np.asarray(out)


def gram_band(const double[:, :, :] local, const double[:, :] moments):
    """[spline, distance to a later one]: the sums of their products, from their polynomials.

    moments[cell, k] is the sum of t^k there, such as its integral.
    """
    cdef int order = local.shape[2], powers = local.shape[1]
    cdef double[:, ::1] band = np.zeros((local.shape[0] + order - 1, order))
    cdef int cell, i, j, p, q
    with nogil:
        for cell in range(local.shape[0]):
            for i in range(order):
                for j in range(i, order):
                    for p in range(powers):
                        for q in range(powers):
                            band[cell + i, j - i] += (
                                local[cell, p, i] * local[cell, q, j] * moments[cell, p + q])
    return np.asarray(band)


def inverse_root(const double[:, ::1] band):
    """R^-1, where R'R is the positive definite matrix with this band and R is upper triangular."""
    cdef int i, j, k, n = band.shape[0], reach = band.shape[1]
    cdef double[:, ::1] root = np.array(band), out = np.zeros((n, n))
    with nogil:
        for i in range(n):
            root[i, 0] = sqrt(root[i, 0])
            for j in range(1, min(reach, n - i)):
                root[i, j] /= root[i, 0]
            for j in range(1, min(reach, n - i)):
                for k in range(j, min(reach, n - i)):
                    root[i + j, k - j] -= root[i, j] * root[i, k]
        for i in range(n - 1, -1, -1):
            out[i, i] = 1 / root[i, 0]
            for j in range(1, min(reach, n - i)):
                for k in range(i + j, n):
                    out[i, k] -= root[i, j] / root[i, 0] * out[i + j, k]
    return np.asarray(out)


def place_knots(const double[::1] x, const double[::1] weights, int m, double cells):
    """Among sorted values with these weights: the ends of about so many cells of even detail."""
    cdef int gaps = x.shape[0] - 1
    cdef double[::1] lengths = np.empty(gaps + 1)
    cdef int[::1] chosen = (places := np.empty(gaps + 2, np.intc))
    with nogil:
        fill_lengths(&x[0], &weights[0], gaps, m, &lengths[0])
        gaps = spread_evenly(&lengths[0], gaps, cells, &chosen[0])
    return np.asarray(x)[places[:gaps]]


def coarseness(
    const double[::1] x, const double[::1] weights, int m, double cells, const double[::1] breaks,
):
    """The squared error of splines on these breaks, over that on so many cells of even detail.

    A cell's error goes like its length to the power 4m. But a spline needs no knot between two
    neighbouring values, so a cell that is mostly one gap counts by the rest of it.
    """
    cdef int i, cell = 1, gaps = x.shape[0] - 1
    cdef double[::1] lengths = np.empty(gaps + 1)
    cdef double step, length = 0, longest = 0, total = 0
    with nogil:
        fill_lengths(&x[0], &weights[0], gaps, m, &lengths[0])
        step = max(even_step(&lengths[0], gaps, cells), 1e-30)
        for i in range(gaps + 1):
            if i < gaps and x[i + 1] <= breaks[cell] + 1e-10:
                length, longest = length + lengths[i], max(longest, lengths[i])
                continue
            total += min(min(length, 2 * (length - longest)) / step, 100.0) ** (4 * m)
            while cell < breaks.shape[0] - 1 and breaks[cell] < x[min(i + 1, gaps)] - 1e-10:
                cell += 1
            length = longest = lengths[i] if i < gaps and x[i] >= breaks[cell - 1] - 1e-10 else 0
    return total / cells
