"""Turning functions that are orthonormal in a penalty to be orthogonal under a Gram matrix too."""

import numpy as np

from libc.math cimport fabs
from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dposv, dsyevd

from lrss._core.engine.blas cimport gemm, scratch

cdef double RESOLVED = 1e-9  # of the largest eigenvalue; smaller ones are found again by themselves


cdef int reach_of(const double[:, :] gram) noexcept nogil:
    """How far from the diagonal it has entries, or -1 if too far for a band to be sooner."""
    cdef int i, j, reach = 0, n = gram.shape[0]
    for i in range(n):
        for j in range(i - reach):
            if gram[i, j]:
                reach = i - j
                break
        if 16 * reach > n + 48:
            return -1
    return reach


cdef void multiply(
    const double[:, :] gram, int reach, const double* x, int k, int stride, double* out,
) noexcept nogil:
    """out[n, k] = gram x, for a Gram matrix with contiguous rows."""
    cdef Py_ssize_t i, j, column, n = gram.shape[0]
    cdef double entry
    if reach < 0:
        gemm(False, False, n, k, n, 1, &gram[0, 0], gram.strides[0] // 8, x, stride, 0, out, k)
        return
    memset(out, 0, 8 * n * k)
    for i in range(n):
        for j in range(max(i - reach, 0), min(i + reach + 1, n)):
            entry = gram[i, j]
            for column in range(k):
                out[i * k + column] += entry * x[j * stride + column]


def squares(const double[:, :] gram, const double[:, ::1] columns):
    """Each column's sum of squares under the Gram matrix."""
    cdef Py_ssize_t i, j, n = columns.shape[0], k = columns.shape[1]
    cdef double[::1] out = np.zeros(k)
    cdef double* product
    with nogil:
        if k:
            product = scratch(n * k, False)
            multiply(gram, reach_of(gram), &columns[0, 0], k, k, product)
            for i in range(n):
                for j in range(k):
                    out[j] += product[i * k + j] * columns[i, j]
            free(product)
    return np.asarray(out)


def orthogonalize(const double[:, :] gram, const double[:, ::1] fixed, double[:, ::1] columns):
    """In place, to the fixed columns. If those are singular, they are refused elsewhere."""
    cdef int _, info, n = columns.shape[0], k = columns.shape[1], p = fixed.shape[1]
    cdef double* weighted
    cdef double* small
    cdef double* shares
    if not p * k:
        return
    with nogil:
        weighted = scratch(p * (n + p + k), False)
        small, shares = weighted + n * p, weighted + p * (n + p)
        multiply(gram, reach_of(gram), &fixed[0, 0], p, p, weighted)
        for _ in range(2):  # twice, as most of a column may cancel
            gemm(True, False, p, p, n, 1, weighted, p, &fixed[0, 0], p, 0, small, p)
            gemm(True, False, k, p, n, 1, &columns[0, 0], k, weighted, p, 0, shares, p)
            dposv("L", &p, &k, small, &p, shares, &p, &info)
            if info == 0:
                gemm(False, True, n, k, p, -1, &fixed[0, 0], p, shares, p, 1, &columns[0, 0], k)
        free(weighted)


def diagonalize(const double[:, :] gram, double[:, ::1] columns, double[::1] values, double noise):
    """Turns the columns in place, and fills their eigenvalues, which about descend.

    One below `noise` times the column's sum of squares without cancellation is zero. Returns
    LAPACK's info.
    """
    cdef Py_ssize_t i, j, n = columns.shape[0]
    cdef int _, count, room, info = 0, done = 0, k = columns.shape[1], reach
    cdef double* product
    cdef double* vectors
    cdef double* found
    cdef double* work
    with nogil:
        reach, room = reach_of(gram), 2 * k * k + 6 * k + 64
        product = scratch(n * k + k * (k + 1) + room + 3 * k + 32, False)
        vectors = product + n * k
        found = vectors + k * k
        work = found + k
        for _ in range(3):  # each round resolves nine more orders of magnitude
            count = k - done
            multiply(gram, reach, &columns[0, done], count, k, product)
            gemm(True, False, count, count, n, -1, &columns[0, done], k, product, count, 0, vectors,
                 count)
            info = ascending(vectors, count, found, work, room)
            if info:
                break
            gemm(False, True, n, count, count, 1, &columns[0, done], k, vectors, count, 0, product,
                 count)
            for i in range(n):
                memcpy(&columns[i, done], product + i * count, 8 * count)
            for j in range(count):
                values[done + j] = -found[j]
            for j in range(count):
                done += -found[j] > -RESOLVED * found[0]
            if done >= k - 1:
                break
        memset(found, 0, 8 * k)
        for i in range(n):
            for j in range(k):
                found[j] += gram[i, i] * columns[i, j] * columns[i, j]
        for j in range(k):
            values[j] *= values[j] >= noise * found[j]
        free(product)
    return info


cdef int ascending(double* matrix, int n, double* values, double* work, int room) noexcept nogil:
    """The eigenvalues, and the eigenvectors as the matrix's rows."""
    cdef int info, whole = 5 * n + 3
    cdef Py_ssize_t i
    for i in range(<Py_ssize_t>n * n):
        if not fabs(matrix[i]) < 1e300:
            return -1
    dsyevd("V", "U", &n, matrix, &n, values, work, &room, <int*>(work + room), &whole, &info)
    return info
