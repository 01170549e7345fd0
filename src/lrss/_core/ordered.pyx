"""Passes over rows in order of x."""

from libc.math cimport sqrt

cdef enum:
    MOST = 5  # m + 1 at order 4


def collapse(double[::1] x, double[::1] y, double[::1] w):
    """Replace each run of equal x by one row with its mean y and total weight, in place.

    Returns the number of rows left, and the sum of squares within the runs.
    """
    cdef Py_ssize_t i, last = 0
    cdef double within = 0, share, difference
    with nogil:
        for i in range(1, x.shape[0]):
            if x[i] == x[last]:
                share = w[i] / (w[last] + w[i])
                difference = y[i] - y[last]
                within += w[last] * share * difference * difference
                y[last] += share * difference
                w[last] += w[i]
            else:
                last += 1
                x[last], y[last], w[last] = x[i], y[i], w[i]
    return last + 1, within


def clumping(double[::1] residuals, double[::1] squares, double[:, ::1] out):
    """How much neighbouring residuals agree, in blocks of 2, 4, 8, ... Overwrites its inputs.

    out[level] is the excess and its standard deviation. The excess is the sum over blocks of
    (sum r)^2, over the sum of all r^2, less one: it has mean zero for independent r of any
    variances. Returns the number of levels, each of at least 8 blocks.
    """
    cdef Py_ssize_t i, blocks = residuals.shape[0] // 2
    cdef int level = 0
    cdef double excess = 0, variance = 0, scale = 0
    with nogil:
        for i in range(residuals.shape[0]):
            squares[i] = residuals[i] * residuals[i]
            scale += squares[i]
        while blocks >= 8 and scale > 0:
            for i in range(blocks):  # each level adds the pairs that span two smaller blocks
                excess += 2 * residuals[2 * i] * residuals[2 * i + 1] / scale
                variance += 4 * (squares[2 * i] / scale) * (squares[2 * i + 1] / scale)
                residuals[i] = residuals[2 * i] + residuals[2 * i + 1]
                squares[i] = squares[2 * i] + squares[2 * i + 1]
            out[level, 0] = excess
            out[level, 1] = sqrt(variance)
            level += 1
            blocks //= 2
    return level


def gap_norm(
    const double[::1] u, const double[::1] r, const double[::1] start,
    const double[::1] breaks, const double[:, ::1] pieces,
    const double[::1] nodes, const double[::1] weights,
):
    """The integral of (g - h)^2 over the breaks, by a Gauss rule on [0, 1] that is exact for it.

    h is the piecewise polynomial `pieces`. g has degree m - 1 between the sorted points u,
    Taylor coefficients `start` at the first break, and a top coefficient that jumps by r at u.
    """
    cdef int j, k, m = start.shape[0], top = pieces.shape[1] - 1
    cdef Py_ssize_t i = 0, cell
    cdef double taylor[MOST]
    cdef double here = breaks[0], there, h, inverse, g, value, t, total = 0, part
    cdef bint at_point
    with nogil:
        for k in range(m):
            taylor[k] = start[k]
        for cell in range(pieces.shape[0]):
            inverse = 1 / (breaks[cell + 1] - breaks[cell])
            while True:
                at_point = i < u.shape[0] and u[i] < breaks[cell + 1]
                there = u[i] if at_point else breaks[cell + 1]
                h = there - here
                part = 0
                for j in range(nodes.shape[0]):
                    t = h * nodes[j]
                    g = taylor[m - 1]
                    for k in range(m - 2, -1, -1):
                        g = g * t + taylor[k]
                    t = (here - breaks[cell] + t) * inverse
                    value = pieces[cell, top]
                    for k in range(top - 1, -1, -1):
                        value = value * t + pieces[cell, k]
                    part += weights[j] * (g - value) * (g - value)
                total += h * part
                for j in range(m - 1):
                    for k in range(m - 2, j - 1, -1):
                        taylor[k] += h * taylor[k + 1]
                here = there
                if not at_point:
                    break
                taylor[m - 1] += r[i]
                i += 1
    return total
