"""Factors of H = X'WX + the penalty that use its shape: dense columns, and groups of levels.

`Exact` is a blocked Cholesky factor. It eliminates one group, and factors what that leaves of the
dense part. `Approximate` eliminates each of several groups as if the others were absent. With H_j
for the dense part and group j alone, and G for the dense part,

    H^-1  ~  sum_j H_j^-1 - (J - 1) G^-1,      log|H|  ~  sum_j log|H_j| - (J - 1) log|G|,

which leaves out only terms in the square of the groups' overlap. Conjugate gradients then make
its solves exact.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from lrss._core.engine.blas cimport address, dot, gemm, scratch, solve_lower
from lrss._core.engine.cholesky cimport factorize, fill_inverse
from lrss._core.engine.cross cimport Cross
from lrss._core.engine.own cimport survives

cdef enum:
    MOST_GRADIENTS = 50  # steps; groups that need more are too entangled, as nested factors are


cdef class Factor:
    """Of `length` columns, of which the first `size` are dense. `own` is the last group's."""

    cdef int decompose(self, const double* ridge, double mu) except -1 nogil:
        """For this diagonal penalty, and a band's mu. False if H is singular to rounding."""
        return False

    cdef int add_solved(
        self, double share, const double* right, int k, double* out,
    ) except -1 nogil:
        """out[length, k] += share H^-1 right, or about that if the factor is not exact."""
        return 0

    cdef int refine(
        self, const double* ridge, const double* right, double error, double* x, double* residual,
    ) except -1 nogil:
        """Solves H x = right from a start in x, to this squared error in H. False if it cannot."""
        memset(x, 0, 8 * self.length)
        memset(residual, 0, 8 * self.length)
        self.add_solved(1, right, 1, x)
        return True

    cdef int invert(self) except -1 nogil:
        """Fills the dense part's covariance, and the diagonal of H^-1 outside any band."""
        return 0

    cdef int add_penalty(self, double mu, const double* x, double* out) except -1 nogil:
        """out += mu S x, for a band's penalty S."""
        if self.own is not None and self.own.penalty != NULL:
            self.own.add_penalty(mu, x + self.places[0], out + self.places[0])
        return 0

    def factorize(self, const double[::1] ridge, double mu):
        cdef bint sound
        with nogil:
            sound = self.decompose(&ridge[0], mu)
        return sound

    def solve(self, right):
        """H^-1 times a vector or columns, or about that if the factor is not exact."""
        right, out = np.ascontiguousarray(right), np.zeros(right.shape)
        cdef const double* source = address(right.reshape(-1))
        cdef double* target = <double*>address(out.reshape(-1))
        cdef int k = out.size // self.length
        with nogil:
            if k:
                self.add_solved(1, source, k, target)
        return out

    def solve_closely(self, const double[::1] ridge, const double[::1] right, double error):
        """H^-1 times a vector, to this squared error in H; None if the groups are too entangled."""
        cdef double[:, ::1] out = np.zeros((2, self.length))
        cdef bint found
        with nogil:
            found = self.refine(&ridge[0], &right[0], error, &out[0, 0], &out[1, 0])
        return np.asarray(out[0]) if found else None

    @property
    def covariance(self):
        with nogil:
            self.invert()
        return self.arrays[0]

    @property
    def variances(self):
        with nogil:
            self.invert()
        return self.arrays[1]


cdef class Exact(Factor):
    """Of dense[size, size] and at most one group: (places, own, cross, constraints).

    The group's coefficients lie at `places`, and are orthogonal to constraints[column, any]. With
    D = L L' and N an orthonormal basis of L^-1 constraints, its block of H then has the inverse
    L^-T (I - N N') L^-1.
    """

    cdef readonly Cross cross
    cdef readonly object root, held
    cdef object group
    cdef int height, count
    cdef const double* constraints
    cdef double* lower
    cdef double* normals  # L^-T N
    cdef double* along  # X' L^-T N

    def __init__(self, dense, group, int length, run):
        cdef const int[::1] places
        self.size, self.length, self.exact, self.run = len(dense), length, True, run
        self.root = np.empty(dense.shape)
        if group is not None:
            places, self.own, self.cross, constraints = group
            self.places, self.constraints = &places[0], address(constraints.reshape(-1))
            self.height, self.count = constraints.shape
        self.held = np.empty((self.height + self.size, self.count))
        self.group, self.arrays = (dense, group), (np.empty(dense.shape), np.zeros(length))
        self.dense = address(dense.reshape(-1))
        self.lower = <double*>address(self.root.reshape(-1))
        self.normals = <double*>address(self.held.reshape(-1))
        self.along = self.normals + <Py_ssize_t>self.height * self.count
        self.covariance_ = <double*>address(self.arrays[0].reshape(-1))
        self.variances_ = <double*>address(self.arrays[1])
        self.held = self.held[: self.height]

    cdef int decompose(self, const double* ridge, double mu) except -1 nogil:
        cdef Py_ssize_t i, n = self.size
        self.inverted, self.log_det = False, 0
        memcpy(self.lower, self.dense, 8 * n * n)
        for i in range(n):
            self.lower[i * (n + 1)] += ridge[i]
        if self.height and not self.eliminate(ridge, mu):
            return False
        if not factorize(self.lower, n, self.run):
            return False
        for i in range(n):
            if not survives(self.lower[i * (n + 1)] ** 2, self.dense[i * (n + 1)] + ridge[i]):
                return False
            self.log_det += 2 * log(self.lower[i * (n + 1)])
        return True

    cdef int eliminate(self, const double* ridge, double mu) except -1 nogil:
        cdef double* own = self.gathered(ridge, 1)
        cdef bint sound = self.own.decompose(own, mu)
        free(own)
        if not sound:
            return False
        self.log_det = self.own.log_det
        self.cross.subtract_explained(self.own, self.lower, self.run)
        if self.count:
            memcpy(self.normals, self.constraints, 8 * <size_t>self.height * self.count)
            self.own.whiten(self.normals, self.count, 0, self.own.count)
            self.log_det += orthonormalize(self.normals, self.height, self.count)
            self.own.colour(self.normals, self.count, 0, self.own.count)
            memset(self.along, 0, 8 * <size_t>self.size * self.count)
            self.cross.add_transposed(1, self.normals, self.count, self.along)
            gemm(False, True, self.size, self.size, self.count, 1, self.along, self.count,
                 self.along, self.count, 1, self.lower, self.size)
        return True

    cdef double* gathered(self, const double* x, Py_ssize_t k) except NULL nogil:
        """A copy of the group's rows of x[length, k]."""
        cdef double* out = scratch(self.height * k, False)
        cdef Py_ssize_t i, j
        for i in range(self.height):
            for j in range(k):
                out[i * k + j] = x[self.places[i] * k + j]
        return out

    cdef int solve_own(self, double* x, int k) except -1 nogil:
        """In place, by the inverse of the group's block."""
        cdef double* shares = scratch(self.count * k, False)
        gemm(True, False, self.count, k, self.height, 1, self.normals, self.count, x, k, 0, shares,
             k)
        self.own.whiten(x, k, 0, self.own.count)
        self.own.colour(x, k, 0, self.own.count)
        if self.count:
            gemm(False, False, self.height, k, self.count, -1, self.normals, self.count, shares, k,
                 1, x, k)
        free(shares)
        return 0

    cdef int add_solved(
        self, double share, const double* right, int k, double* out,
    ) except -1 nogil:
        cdef Py_ssize_t i, j, entries = <Py_ssize_t>self.size * k
        cdef double* top = scratch(entries, False)
        cdef double* levels
        memcpy(top, right, 8 * entries)
        if self.height:
            levels = self.gathered(right, k)
            self.solve_own(levels, k)
            self.cross.add_transposed(-1, levels, k, top)
            free(levels)
        solve_lower(False, self.size, k, self.lower, self.size, top, k)
        solve_lower(True, self.size, k, self.lower, self.size, top, k)
        for i in range(entries):
            out[i] += share * top[i]
        if self.height:
            levels = self.gathered(right, k)
            self.cross.add_times(-1, top, k, levels)
            self.solve_own(levels, k)
            for i in range(self.height):
                for j in range(k):
                    out[<Py_ssize_t>self.places[i] * k + j] += share * levels[i * k + j]
            free(levels)
        free(top)
        return 0

    cdef int invert(self) except -1 nogil:
        cdef Py_ssize_t i, n = self.size
        if self.inverted:
            return 0
        cdef double* inverse_root = scratch(n * n + self.height, False)
        cdef double* own = inverse_root + n * n
        try:
            fill_inverse(self.lower, n, inverse_root, self.covariance_, self.run)
            for i in range(n):
                self.variances_[i] = self.covariance_[i * (n + 1)]
            if self.height and self.own.penalty == NULL:
                self.own.inverse_diagonal(own)
                self.cross.add_variances(self.own, inverse_root, self.covariance_, own, self.run)
                if self.count:
                    self.constrain_variances(own)
                for i in range(self.height):
                    self.variances_[self.places[i]] = own[i]
        finally:
            free(inverse_root)
        self.inverted = True
        return 0

    cdef int constrain_variances(self, double* own) except -1 nogil:
        """With h = L^-T N and a = X'h, they gain h (a'V a - I) h' - 2 D^-1 X V a h'."""
        cdef Py_ssize_t i, c = self.count, n = self.size
        cdef double* moved = scratch((n + c + self.height) * c, True)
        cdef double* inner = moved + n * c
        cdef double* rows = inner + c * c
        gemm(False, False, n, c, n, 1, self.covariance_, n, self.along, c, 0, moved, c)
        gemm(True, False, c, c, n, 1, self.along, c, moved, c, 0, inner, c)
        for i in range(c):
            inner[i * (c + 1)] -= 1
        self.cross.add_times(-2, moved, c, rows)
        self.own.whiten(rows, c, 0, self.own.count)
        self.own.colour(rows, c, 0, self.own.count)
        gemm(False, False, self.height, c, c, 1, self.normals, c, inner, c, 1, rows, c)
        for i in range(self.height):
            own[i] += dot(rows + i * c, self.normals + i * c, c)
        free(moved)
        return 0

    def solve_group(self, double[:, ::1] x):
        """In place: the inverse of the group's own block, within its constraints, times x."""
        with nogil:
            self.solve_own(&x[0, 0], x.shape[1])


cdef double orthonormalize(double* x, Py_ssize_t rows, int count) noexcept nogil:
    """The columns, in place, by Gram and Schmidt's method done twice. Returns log|x'x|."""
    cdef Py_ssize_t i, j, step, other
    cdef double product, log_det = 0
    for j in range(count):
        for step in range(2 * j + 1):
            other, product = j if step == 2 * j else step % j, 0
            for i in range(rows):
                product += x[i * count + j] * x[i * count + other]
            for i in range(rows):
                if other < j:
                    x[i * count + j] -= product * x[i * count + other]
                else:
                    x[i * count + j] /= sqrt(product)
        log_det += log(product)
    return log_det


cdef class Approximate(Factor):
    """Of dense[size, size] and groups as `Exact` takes them, with no constraints.

    links[j] is the cross table of group j with the columns of those before it.
    """

    cdef readonly Exact top
    cdef readonly list pairs
    cdef object links, memory
    cdef void** parts  # each pair, and then its links
    cdef int count

    def __init__(self, dense, groups, links, int length, run):
        cdef int j
        self.size, self.length, self.run, self.count = len(dense), length, run, len(groups)
        self.top = Exact(dense, None, length, run)
        self.pairs, self.links = [Exact(dense, group, length, run) for group in groups], links
        self.memory = np.empty(2 * self.count)
        self.arrays = np.empty(dense.shape), np.zeros(length)
        self.parts = <void**>address(self.memory)
        for j in range(self.count):
            self.parts[2 * j], self.parts[2 * j + 1] = <void*>self.pairs[j], <void*>links[j]
        self.dense = self.top.dense
        self.covariance_ = <double*>address(self.arrays[0].reshape(-1))
        self.variances_ = <double*>address(self.arrays[1])
        self.own = (<Exact>self.pairs[self.count - 1]).own
        self.places = (<Exact>self.pairs[self.count - 1]).places

    cdef int decompose(self, const double* ridge, double mu) except -1 nogil:
        cdef int j
        self.inverted = False
        if not self.top.decompose(ridge, mu):
            return False
        self.log_det = (1 - self.count) * self.top.log_det
        for j in range(self.count):
            if not (<Exact>self.parts[2 * j]).decompose(ridge, mu):
                return False
            self.log_det += (<Exact>self.parts[2 * j]).log_det
        return True

    cdef int add_solved(
        self, double share, const double* right, int k, double* out,
    ) except -1 nogil:
        cdef int j
        self.top.add_solved(share * (1 - self.count), right, k, out)
        for j in range(self.count):
            (<Exact>self.parts[2 * j]).add_solved(share, right, k, out)
        return 0

    cdef int times(self, const double* ridge, const double* x, double* out) except -1 nogil:
        """out = H x"""
        cdef Py_ssize_t i, n = self.size
        cdef int j
        for i in range(self.length):
            out[i] = ridge[i] * x[i]
        gemm(False, False, n, 1, n, 1, self.dense, n, x, 1, 1, out, 1)
        for j in range(self.count):
            add_group(<Exact>self.parts[2 * j], <Cross>self.parts[2 * j + 1], x, out)
        return 0

    cdef int refine(
        self, const double* ridge, const double* right, double error, double* x, double* residual,
    ) except -1 nogil:
        cdef Py_ssize_t i, n = self.length
        cdef int _
        cdef double size = 0, before = 0, length
        cdef double* direction = scratch(2 * n, True)
        cdef double* other = direction + n
        try:
            self.times(ridge, x, other)
            for i in range(n):
                residual[i] = right[i] - other[i]
            for _ in range(MOST_GRADIENTS):
                memset(other, 0, 8 * n)
                self.add_solved(1, residual, 1, other)
                before, size = size, dot(residual, other, n)
                if size <= error:
                    return True
                for i in range(n):
                    direction[i] = other[i] + (direction[i] * (size / before) if before else 0)
                self.times(ridge, direction, other)
                length = size / dot(direction, other, n)
                for i in range(n):
                    x[i] += length * direction[i]
                    residual[i] -= length * other[i]
            return False
        finally:
            free(direction)

    cdef int invert(self) except -1 nogil:
        cdef Py_ssize_t i, n = self.size
        cdef int j
        if self.inverted:
            return 0
        self.top.invert()
        memset(self.variances_, 0, 8 * self.length)
        for i in range(n * n):
            self.covariance_[i] = (1 - self.count) * self.top.covariance_[i]
        for j in range(self.count):
            (<Exact>self.parts[2 * j]).invert()
            for i in range(n * n):
                self.covariance_[i] += (<Exact>self.parts[2 * j]).covariance_[i]
            for i in range(n, self.length):
                self.variances_[i] += (<Exact>self.parts[2 * j]).variances_[i]
        for i in range(n):
            self.variances_[i] = self.covariance_[i * (n + 1)]
        self.inverted = True
        return 0


cdef int add_group(Exact pair, Cross links, const double* x, double* out) except -1 nogil:
    """out += x times one group's rows and columns of X'WX."""
    cdef Py_ssize_t i, n = pair.size
    cdef double* own = pair.gathered(x, 1)
    cdef double* found = scratch(pair.height, True)
    pair.own.add_times(own, found)
    pair.cross.add_times(1, x, 1, found)
    pair.cross.add_transposed(1, own, 1, out)
    if links.width:
        links.add_times(1, x + n, 1, found)
        links.add_transposed(1, own, 1, out + n)
    for i in range(pair.height):
        out[pair.places[i]] += found[i]
    free(own)
    free(found)
    return 0
