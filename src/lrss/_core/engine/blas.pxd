# BLAS on row-major matrices, scratch memory, and sharing a loop among threads.

from libc.stdlib cimport calloc, malloc
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrmm, dtrmv


cdef inline const double* address(const double[::1] array):
    if array is None or array.shape[0] == 0:
        return NULL
    return &array[0]


cdef inline double* scratch(Py_ssize_t count, bint zeroed) except NULL nogil:
    """The caller frees it."""
    cdef void* memory = calloc(count + 1, 8) if zeroed else malloc(8 * (count + 1))
    if memory == NULL:
        with gil:
            raise MemoryError()
    return <double*>memory


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i
    cdef double even = 0, odd = 0
    for i in range(0, n - 1, 2):
        even += a[i] * b[i]
        odd += a[i + 1] * b[i + 1]
    return even + odd + (a[n - 1] * b[n - 1] if n % 2 else 0)


cdef inline void gemm(
    bint flip_a, bint flip_b, int m, int n, int k, double share, const double* a, int a_stride,
    const double* b, int b_stride, double keep, double* c, int c_stride,
) noexcept nogil:
    """C[m, n] = share A[m, k] B[k, n] + keep C. A flipped factor is stored as its transpose."""
    cdef int step
    a_stride, b_stride, c_stride = max(a_stride, 1), max(b_stride, 1), max(c_stride, 1)
    if m == 0 or n == 0:
        return
    if n == 1 and k:
        step = 1 if flip_b else b_stride
        dgemv(<char*>(b"N" if flip_a else b"T"), &m if flip_a else &k, &k if flip_a else &m,
              &share, <double*>a, &a_stride, <double*>b, &step, &keep, c, &c_stride)
    else:
        dgemm(<char*>(b"T" if flip_b else b"N"), <char*>(b"T" if flip_a else b"N"), &n, &m, &k,
              &share, <double*>b, &b_stride, <double*>a, &a_stride, &keep, c, &c_stride)


cdef inline void add_squares(
    int rows, int n, double share, const double* x, double* out,
) noexcept nogil:
    """The lower triangle of out[n, n] += share X'X, for X[rows, n]."""
    cdef double one = 1
    dsyrk("U", "N", &n, &rows, &share, <double*>x, &n, &one, out, &n)


cdef inline void times_lower(
    bint flip, int n, int k, const double* lower, double* x,
) noexcept nogil:
    """X[n, k] = L X or, flipped, L'X."""
    cdef double one = 1
    if k == 1:
        dtrmv("U", <char*>(b"N" if flip else b"T"), "N", &n, <double*>lower, &n, x, &k)
    else:
        dtrmm("R", "U", <char*>(b"T" if flip else b"N"), "N", &k, &n, &one, <double*>lower, &n, x,
              &k)


cdef inline void times_flipped_lower(
    int rows, int n, const double* lower, double* x,
) noexcept nogil:
    """X[rows, n] = X L'."""
    cdef double one = 1
    dtrmm("L", "U", "T", "N", &n, &rows, &one, <double*>lower, &n, x, &n)
