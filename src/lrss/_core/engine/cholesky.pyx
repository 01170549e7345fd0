"""The inverse of a dense Cholesky factor, by halving the matrix.

That puts the work in products, which BLAS does far faster than solves, and which threads can share.
"""

import numpy as np

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk, dtrmm
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from lrss._core.engine.blas cimport gemm
from lrss._core.engine.shares cimport in_threads

cdef enum:
    SMALL = 24  # columns, up to which LAPACK is as quick
    PANEL = 128  # rows or columns in a task: enough for BLAS's full speed

cdef struct Halves:  # of a lower triangle with this stride: [[first, 0], [below, second]]
    double* first
    double* below
    double* second
    int upper, lower, stride


def invert_each(double[:, :, ::1] matrices, run):
    """In place. False if one of them is not positive definite."""
    cdef int k, n = matrices.shape[1]
    cdef double[:, ::1] root = np.empty((n, n))
    for k in range(matrices.shape[0]):
        with nogil:
            memcpy(&root[0, 0], &matrices[k, 0, 0], 8 * <size_t>n * n)
            if not invert_root(&root[0, 0], n, run):
                with gil:
                    return False
            fill_inverse(&root[0, 0], n, &matrices[k, 0, 0], run)
    return True


cdef int invert_root(double* matrix, int n, object run) except -1 nogil:
    """Replaces the lower triangle of L L' by L^-1. False if it is not positive definite."""
    cdef Py_ssize_t i
    for i in range(n - 1):
        memset(matrix + i * (n + 1) + 1, 0, 8 * (n - i - 1))
    return by_halves(matrix, n, n, run)


cdef int by_halves(double* matrix, int n, int stride, object run) except -1 nogil:
    cdef int info, a = n // 2, b = n - a, rows = (b + PANEL - 1) // PANEL
    cdef double* below = matrix + <Py_ssize_t>a * stride
    cdef Halves job = Halves(matrix, below, below + a, a, b, stride)
    cdef double work = 0.5 * a * a * b
    if n <= SMALL:
        dpotrf("U", &n, matrix, &stride, &info)
        if info == 0:
            dtrtri("U", "N", &n, matrix, &stride, &info)
        return info == 0
    if not by_halves(matrix, a, stride, run):
        return False
    in_threads(run, find_below, &job, rows, work)
    in_threads(run, reduce_second, &job, rows, work)
    if not by_halves(job.second, b, stride, run):
        return False
    in_threads(run, times_first, &job, rows, work)
    in_threads(run, times_second, &job, (a + PANEL - 1) // PANEL, work)
    return True


cdef inline void right_multiply(Halves* job, int part, char* form) noexcept nogil:
    cdef int rows = min(PANEL, job.lower - part * PANEL)
    cdef double one = 1
    dtrmm("L", "U", form, "N", &job.upper, &rows, &one, job.first, &job.stride,
          job.below + <Py_ssize_t>part * PANEL * job.stride, &job.stride)


cdef int find_below(void* context, int part, int parts) except -1 nogil:
    """Some rows of L21 = A21 L11^-T."""
    right_multiply(<Halves*>context, part, "T")
    return 0


cdef int reduce_second(void* context, int part, int parts) except -1 nogil:
    """Some rows of L22 L22' = A22 - L21 L21'. The longest go first."""
    cdef Halves* job = <Halves*>context
    cdef Py_ssize_t row = (parts - 1 - part) * PANEL
    cdef int rows = min(PANEL, job.lower - row)
    cdef double one = 1, minus = -1
    cdef double* own = job.below + row * job.stride
    gemm(False, True, rows, row, job.upper, -1, own, job.stride, job.below, job.stride, 1,
         own + job.upper, job.stride)
    dsyrk("U", "T", &rows, &job.upper, &minus, own, &job.stride, &one, own + job.upper + row,
          &job.stride)
    return 0


cdef int times_first(void* context, int part, int parts) except -1 nogil:
    """Some rows of L21 L11^-1."""
    right_multiply(<Halves*>context, part, "N")
    return 0


cdef int times_second(void* context, int part, int parts) except -1 nogil:
    """Some columns of (L^-1)21, which is -L22^-1 times that."""
    cdef Halves* job = <Halves*>context
    cdef int columns = min(PANEL, job.upper - part * PANEL)
    cdef double minus = -1
    dtrmm("R", "U", "N", "N", &columns, &job.lower, &minus, job.second, &job.stride,
          job.below + part * PANEL, &job.stride)
    return 0


cdef int fill_inverse(
    const double* inverse_root, int n, double* inverse, object run,
) except -1 nogil:
    """Fills all of (L L')^-1, from L^-1."""
    cdef Halves job = Halves(<double*>inverse_root, NULL, inverse, 0, 0, n)
    return in_threads(run, square_panel, &job, (n + PANEL - 1) // PANEL, <double>n * n * n / 6)


cdef int square_panel(void* context, int part, int parts) except -1 nogil:
    """Some rows of L^-T L^-1 up to the diagonal, and their mirror image."""
    cdef Halves* job = <Halves*>context
    cdef Py_ssize_t i, j, n = job.stride, first = part * PANEL, stop = min(first + PANEL, n)
    gemm(True, False, stop - first, stop, n - first, 1, job.first + first * (n + 1), n,
         job.first + first * n, n, 0, job.second + first * n, n)
    for j in range(stop):
        for i in range(max(first, j + 1), stop):
            job.second[j * n + i] = job.second[i * n + j]
    return 0
