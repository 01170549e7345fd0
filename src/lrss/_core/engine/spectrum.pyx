"""One piece, given the other terms, as independent directions with an eigenvalue and a score each.

Along one, the fit is score / (eigenvalue + mu), and its df is eigenvalue / (eigenvalue + mu). So
the fit and V are known at every lambda, the directions beyond the rank included. Tables are
[level, direction], with a mu for each level or one for all.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, log, sqrt

from lrss._core.engine.reml cimport Dispersion, as_dispersion, cost

cdef double FLATTEST = 0.02  # V's curvature for each df: where it is flatter, no rank steadies it
cdef double LONGEST_DRIFT = 1  # in rho; further than this, the search for other minima takes over
cdef double LEAST_LEFT = 1e-6  # of Q, in a profile: near interpolation its terms cancel


def extent(const double[:, :] eigenvalues, int rank, double faintest):
    """The least and the greatest of the leading ones that count, or ones if none does."""
    cdef Py_ssize_t i, j
    cdef double least = INFINITY, most = 0
    for i in range(eigenvalues.shape[0]):
        for j in range(min(rank, eigenvalues.shape[1])):
            if eigenvalues[i, j] > faintest:
                least, most = min(least, eigenvalues[i, j]), max(most, eigenvalues[i, j])
    return (least, most) if most else (0.0, 0.0)


def tail(
    const double[:, :] eigenvalues, const double[:, :] scores, const double[:] mu, double scale,
):
    """Each direction's squared part in the fit, over all the levels; and the df.

    What noise alone would add is a floor, so that a lucky score cannot stop the rank.
    """
    cdef Py_ssize_t i, j
    cdef double[::1] out = np.zeros(eigenvalues.shape[1])
    cdef double inverse, share, df = 0
    with nogil:
        for i in range(eigenvalues.shape[0]):
            for j in range(out.shape[0]):
                inverse = 1 / (eigenvalues[i, j] + mu[i % mu.shape[0]])
                share = eigenvalues[i, j] * inverse
                out[j] += max(scores[i, j] * inverse * scores[i, j], share * scale) * share
                df += share
    return np.asarray(out), df


def needed(const double[::1] tail):
    """The rank beyond which the tail adds up to at most one."""
    cdef Py_ssize_t j
    cdef double beyond = 0
    for j in range(tail.shape[0] - 1, -1, -1):
        beyond += tail[j]
        if beyond > 1:
            return j + 1
    return 0


def steadying(
    const double[:] eigenvalues, const double[:] scores, double mu, double scale, double curvature,
    double allowed,
):
    """The rank beyond which directions would move lambda, and so the fit, by at most `allowed`.

    A direction adds to the fit by the square of its df, but to V's slope by the df itself.
    """
    cdef Py_ssize_t j, n = eigenvalues.shape[0]
    cdef double share, move = 0, df = 0, slope = 0
    for j in range(n):
        share = eigenvalues[j] / (eigenvalues[j] + mu)
        move += mu * (scores[j] / (eigenvalues[j] + mu)) ** 2 * share * (1 - share)
        df += share
    curvature = max(curvature, max(FLATTEST * min(df, 1.0), 1e-12))
    for j in range(n - 1, -1, -1):
        slope += (mu * (scores[j] / (eigenvalues[j] + mu)) ** 2 / scale
                  - eigenvalues[j] / (eigenvalues[j] + mu))
        if min(fabs(slope) / curvature, LONGEST_DRIFT) * sqrt(move) > allowed:
            return j + 1
    return 0


def profile(
    const double[:] eigenvalues, const double[:] coefficients, const double[:] beyond,
    const double[:] scores, double here, const double[::1] mus, double worth, bint overlap,
    double squares, dispersion,
):
    """The rise in V, and the df, as mu goes from `here` to each of `mus`.

    The active directions have coefficients, and those beyond have scores. Each stands for `worth`
    of them. If they `overlap`, each can only share what the others leave.
    """
    cdef Dispersion own = as_dispersion(dispersion)
    cdef double[:, ::1] out = np.empty((2, mus.shape[0]))
    cdef Py_ssize_t j, k
    cdef double mu, inverse, rise, gain, df, log_det, product
    with nogil:
        for k in range(mus.shape[0]):
            mu, rise, gain, df, log_det, product = mus[k], 0, 0, 0, 0, 1
            for j in range(eigenvalues.shape[0] + beyond.shape[0]):
                if j < eigenvalues.shape[0]:
                    inverse = 1 / (eigenvalues[j] + mu)
                    rise += coefficients[j] ** 2 * (eigenvalues[j] + here) * inverse
                    df += eigenvalues[j] * inverse
                    product *= (eigenvalues[j] + here) * inverse * (mu / here)
                else:
                    inverse = 1 / (beyond[j - eigenvalues.shape[0]] + mu)
                    gain += scores[j - eigenvalues.shape[0]] ** 2 * inverse
                    df += beyond[j - eigenvalues.shape[0]] * inverse
                    product *= mu * inverse
                if not 1e-100 < product < 1e100:  # one logarithm serves many factors
                    log_det, product = log_det - log(product), 1
            rise, gain = worth * (mu - here) * rise, worth * gain / squares
            if overlap:
                gain = min(gain, 0.95) * (1 + rise / squares)
            out[0, k] = (cost(&own, max(squares * (1 - gain) + rise, LEAST_LEFT * squares))
                         - cost(&own, squares) + worth * (log_det - log(product)))
            out[1, k] = worth * df
    return np.asarray(out)
