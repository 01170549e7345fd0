"""A dense Cholesky factor L and its inverse, by panels that threads can share."""

from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dsyrk, dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dtrtri

from lrss._core.engine.blas cimport gemm
from lrss._core.engine.shares cimport in_threads

cdef enum:
    PANEL = 64  # columns: enough for BLAS's full speed, and few beside the whole
    WIDE = 384  # of the factorization, whose steps wait for each other

cdef struct Square:
    const double* source
    double* target
    Py_ssize_t n, first


cdef int factorize(double* matrix, int n, object run) except -1 nogil:
    """In the place of the lower triangle. Returns whether it is positive definite."""
    cdef int info, size, rest
    cdef Square job = Square(matrix, matrix, n, 0)
    while job.first < n:
        size = min(WIDE, n - job.first)
        dpotrf("U", &size, matrix + job.first * (n + 1), &n, &info)
        if info:
            return False
        rest = n - job.first - size
        in_threads(run, solve_panel, &job, (rest + WIDE - 1) // WIDE, 0.5 * rest * WIDE * WIDE)
        in_threads(run, update_panel, &job, (rest + WIDE - 1) // WIDE, 0.5 * rest * rest * WIDE)
        job.first += size
    return True


cdef int solve_panel(void* context, int part, int parts) except -1 nogil:
    cdef Square* job = <Square*>context
    cdef Py_ssize_t row = job.first + (part + 1) * WIDE
    cdef int n = job.n, wide = WIDE, rows = min(WIDE, n - row)
    cdef double one = 1
    dtrsm("L", "U", "T", "N", &wide, &rows, &one, job.target + job.first * (n + 1), &n,
          job.target + row * n + job.first, &n)
    return 0


cdef int update_panel(void* context, int part, int parts) except -1 nogil:
    """The longest rows go first."""
    cdef Square* job = <Square*>context
    cdef Py_ssize_t top = job.first + WIDE, row = job.first + (parts - part) * WIDE
    cdef int n = job.n, wide = WIDE, rows = min(WIDE, n - row)
    cdef double one = 1, minus = -1
    cdef double* own = job.target + row * n
    gemm(False, True, rows, row - top, WIDE, -1, own + job.first, n,
         job.target + top * n + job.first, n, 1, own + top, n)
    dsyrk("U", "T", &rows, &wide, &minus, own + job.first, &n, &one, own + row, &n)
    return 0


cdef int fill_inverse(
    const double* lower, int n, double* inverse_root, double* inverse, object run,
) except -1 nogil:
    """Fills L^-1, and all of (L L')^-1."""
    cdef int part, info, size, parts = (n + PANEL - 1) // PANEL
    cdef Py_ssize_t i, first
    cdef Square job = Square(lower, inverse_root, n, 0)
    memset(inverse_root, 0, 8 * job.n * n)
    for part in range(parts):
        first, size = part * PANEL, min(PANEL, n - part * PANEL)
        for i in range(first, first + size):
            memcpy(inverse_root + i * n + first, lower + i * n + first, 8 * (i - first + 1))
        dtrtri("U", "N", &size, inverse_root + first * (n + 1), &n, &info)
    in_threads(run, invert_panel, &job, parts, job.n**3 / 6.0)
    job = Square(inverse_root, inverse, n, 0)
    return in_threads(run, multiply_panel, &job, parts, job.n**3 / 6.0)


cdef int invert_panel(void* context, int part, int parts) except -1 nogil:
    """Some columns of L^-1, by forward substitution."""
    cdef Square* job = <Square*>context
    cdef Py_ssize_t below, row, first = part * PANEL
    cdef int n = job.n, rows, panel = PANEL
    cdef double one = 1
    for below in range(part + 1, parts):
        row = below * PANEL
        rows = min(PANEL, n - row)
        gemm(False, False, rows, PANEL, row - first, -1, job.source + row * n + first, n,
             job.target + first * (n + 1), n, 0, job.target + row * n + first, n)
        dtrmm("R", "U", "N", "N", &panel, &rows, &one, job.target + row * (n + 1), &n,
              job.target + row * n + first, &n)
    return 0


cdef int multiply_panel(void* context, int part, int parts) except -1 nogil:
    """Some rows of L^-T L^-1 up to the diagonal, and their mirror image."""
    cdef Square* job = <Square*>context
    cdef Py_ssize_t i, j, n = job.n, first = part * PANEL, stop = min(first + PANEL, n)
    gemm(True, False, stop - first, stop, n - first, 1, job.source + first * (n + 1), n,
         job.source + first * n, n, 0, job.target + first * n, n)
    for j in range(stop):
        for i in range(max(first, j + 1), stop):
            job.target[j * n + i] = job.target[i * n + j]
    return 0
