"""The series for Tweedie's density (Dunn and Smyth), which sums over the number of gamma parts."""

import numpy as np

from libc.math cimport ceil, exp, floor, lgamma, log, round, sqrt

cdef double NORMAL = 1e5  # expected parts, from which the saddlepoint density is right to 1e-6
cdef double NEGLIGIBLE = -30  # the log of a term over the largest


cdef struct Series:
    double value, slope, bend


cdef Series log_saturated(double log_rate, double power) noexcept nogil:
    """log(y f(y)) at the mean y, where exp(log_rate) parts are expected, and its derivatives.

    The terms are a bell in the number of parts, so steps of half its width sum it to rounding.
    """
    cdef double held = min(log_rate, log(NORMAL)), shape = (2 - power) / (power - 1)
    cdef double rate = exp(held), each = (1 + shape) * held + shape * log(shape)
    cdef double step = max(floor(sqrt(rate * (power - 1)) / 2), 1.0), centre = max(round(rate), 1.0)
    cdef double top = centre * each - lgamma(centre + 1) - lgamma(centre * shape)
    cdef double j, term, total = 1, first = 0, second = 0
    cdef int side
    for side in range(-1, 2, 2):
        j = centre + side * step
        while j >= 1:
            term = j * each - lgamma(j + 1) - lgamma(j * shape) - top
            if not term > NEGLIGIBLE:
                break
            term = exp(min(term, 600.0))
            total, first = total + term, first + term * (j - centre)
            second, j = second + term * (j - centre) ** 2, j + side * step
    first, second = first / total, second / total - (first / total) ** 2
    cdef double value = top + log(total * step) - rate * (1 + shape)
    if held < log_rate:
        return Series(value + (log_rate - held) / 2, 0.5, 0)
    return Series(
        value, (1 + shape) * (centre + first - rate), (1 + shape) * ((1 + shape) * second - rate))


def sum_saturated(const double[::1] log_rates, const double[::1] counts, double power):
    """Over so many rows at each rate: the sum of that, and of its slope in the log of the rate.

    Between the points of a grid it is the quintic that matches two derivatives at each.
    """
    cdef Py_ssize_t i, cell, n = log_rates.shape[0]
    cdef double width = 0.25 * sqrt(power - 1) * min(5 * (power - 1), 1.0)
    cdef double low = floor(np.min(log_rates) / width) * width
    cdef double cells = ceil((np.max(log_rates) - low) / width) + 2
    cdef bint direct = not cells < n
    cdef double[:, ::1] grid = np.full((0 if direct else <Py_ssize_t>cells, 3), np.nan)
    cdef double t, rise, slopes, bends, a, b, c, total = 0, slope = 0
    cdef Series found
    cdef double* left
    cdef int k
    with nogil:
        for i in range(n):
            if direct:
                found = log_saturated(log_rates[i], power)
                total, slope = total + counts[i] * found.value, slope + counts[i] * found.slope
                continue
            t = (log_rates[i] - low) / width
            cell = <Py_ssize_t>t
            t, left = t - cell, &grid[cell, 0]
            for k in range(2):
                if left[3 * k] != left[3 * k]:
                    found = log_saturated(low + (cell + k) * width, power)
                    left[3 * k], left[3 * k + 1] = found.value, found.slope * width
                    left[3 * k + 2] = found.bend * width * width / 2
            rise = left[3] - left[0] - left[1] - left[2]
            slopes, bends = left[4] - left[1] - 2 * left[2], left[5] - left[2]
            a, b = 10 * rise - 4 * slopes + bends, -15 * rise + 7 * slopes - 2 * bends
            c = 6 * rise - 3 * slopes + bends
            total += counts[i] * (
                left[0] + t * (left[1] + t * (left[2] + t * (a + t * (b + t * c)))))
            slope += counts[i] / width * (
                left[1] + t * (2 * left[2] + t * (3 * a + t * (4 * b + t * 5 * c))))
    return total, slope
