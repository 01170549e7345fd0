"""The factor of H = X'WX + the penalties, which serves the fit and every later question.

The coefficients are of three kinds. The *dense* ones may all meet in a row. A *group* has a few for
each of many levels, so its own block of H is quick to invert, and it is eliminated. A *light* one
is so shrunk that it hardly bears on any other, and keeps only its diagonal entry of H.

With several groups, each is eliminated as if it were alone, and the changes that they make are
added up. If H_j is the part of H for the dense coefficients and group j, and H_0 has no group, then

    H^-1  ~  H_0^-1 + sum_j (H_j^-1 - H_0^-1),      log|H|  ~  log|H_0| + sum_j log|H_j| / |H_0|.

That is always positive definite. It is exact for one group, and otherwise leaves out only terms in
the square of the groups' overlap.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from lrss._core.engine.blas cimport address, dot, gemm, scratch, times_lower
from lrss._core.engine.cholesky cimport fill_inverse, invert_root
from lrss._core.engine.cross cimport Cross
from lrss._core.engine.own cimport survives
from lrss._core.engine.shares cimport in_threads

cdef struct Job:  # for the eliminations of a factor, which threads may share
    void* parts
    const int* dense
    const double* ridge
    double mu
    bint is_singular
    double* tops  # [part, dense column]
    double* out


cdef class Elimination:
    """The blocked Cholesky factor of dense[p, p] and at most one group.

    A group is (places, own, cross, constraints). Its coefficients lie at `places` among them all.
    With D = L L' its own block, and X its cross table, the dense block becomes the Schur complement
    dense - X' D^-1 X, and `root` holds the inverse of that one's Cholesky factor.

    The group's coefficients are orthogonal to constraints[column, any]. With N an orthonormal basis
    of L^-1 constraints, D^-1 then stands for L^-T (I - N N') L^-1, and `held` is L^-T N.
    """

    cdef readonly Own own
    cdef readonly Cross cross
    cdef readonly object places, root, held
    cdef readonly int multiplicity  # how many times it counts in the sum of them all
    cdef object arrays, run, inverse
    cdef int size, height, count  # of the dense columns, the group's, and its constraints
    cdef double log_det
    cdef const int* place
    cdef const double* gram
    cdef const double* constraints
    cdef double* lower
    cdef double* normals  # `held`
    cdef double* along  # X' times that

    def __init__(self, dense, group, int multiplicity, run):
        cdef const int[::1] places
        self.size, self.multiplicity, self.run = len(dense), multiplicity, run
        self.root, self.arrays = np.empty(dense.shape), (dense, group)
        self.gram, self.lower = address(dense.ravel()), <double*>address(self.root.ravel())
        if group is not None:
            self.places, self.own, self.cross, constraints = group
            places, self.constraints = self.places, address(constraints.ravel())
            self.place, (self.height, self.count) = &places[0], constraints.shape
            held = np.empty((self.height + self.size, self.count))
            self.held, self.normals = held[: self.height], <double*>address(held.ravel())
            self.along = self.normals + <Py_ssize_t>self.height * self.count

    cdef int decompose(self, const int* dense, const double* ridge, double mu) except -1 nogil:
        """For the diagonal penalty of all the coefficients, and a band's mu. False if H is singular
        to rounding."""
        cdef Py_ssize_t i, p = self.size
        self.log_det = 0
        memcpy(self.lower, self.gram, 8 * p * p)
        for i in range(p):
            self.lower[i * (p + 1)] += ridge[dense[i]]
        if self.height and not self.eliminate(ridge, mu):
            return False
        if not invert_root(self.lower, p, self.run):
            return False
        for i in range(p):
            if not survives(self.lower[i * (p + 1)] ** -2,
                            self.gram[i * (p + 1)] + ridge[dense[i]]):
                return False
            self.log_det -= 2 * log(self.lower[i * (p + 1)])
        return True

    cdef int eliminate(self, const double* ridge, double mu) except -1 nogil:
        cdef double* own = gathered(ridge, self.place, self.height, 1)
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

    cdef int solve_own(self, double* x, int k) except -1 nogil:
        """x[height, k] = D^-1 x"""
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

    def solve_group(self, double[:, ::1] x):
        with nogil:
            self.solve_own(&x[0, 0], x.shape[1])

    cdef int add_solved(
        self, const int* dense, const double* right, int k, double* out,
    ) except -1 nogil:
        """out[length, k] += multiplicity H_j^-1 right"""
        cdef double* top = gathered(right, dense, self.size, k)
        cdef double* levels
        if self.height:
            levels = gathered(right, self.place, self.height, k)
            self.solve_own(levels, k)
            self.cross.add_transposed(-1, levels, k, top)
            free(levels)
        times_lower(False, self.size, k, self.lower, top)
        times_lower(True, self.size, k, self.lower, top)
        scatter(self.multiplicity, top, dense, self.size, k, out)
        if self.height:
            levels = gathered(right, self.place, self.height, k)
            self.cross.add_times(-1, top, k, levels)
            self.solve_own(levels, k)
            scatter(1, levels, self.place, self.height, k, out)
            free(levels)
        free(top)
        return 0

    @property
    def covariance(self):
        """[p, p]: of the dense coefficients, under H_j."""
        cdef double* out
        if self.inverse is None:
            out = <double*>address((inverse := np.empty_like(self.root)).ravel())
            with nogil:
                fill_inverse(self.lower, self.size, out, self.run)
            self.inverse = inverse
        return self.inverse

    cdef int fill_variances(self, double* top, double* out) except -1:
        """The diagonal of H_j^-1: top[p] for the dense coefficients, and out[length] for the
        group's, unless that is a band."""
        cdef Py_ssize_t i, j, p = self.size
        cdef bint levels = self.height and self.own.penalty == NULL
        cdef const double* covariance = NULL
        cdef double* own
        if levels and (self.count or self.cross.needs_covariance):
            covariance = address(self.covariance.ravel())
        with nogil:
            for i in range(p):
                for j in range(i + 1):
                    top[j] += self.lower[i * p + j] * self.lower[i * p + j]
            if levels:
                own = scratch(self.height, False)
                try:
                    self.own.inverse_diagonal(own)
                    self.cross.add_variances(self.own, self.lower, covariance, own, self.run)
                    if self.count:
                        self.constrain_variances(covariance, own)
                    scatter(1, own, self.place, self.height, 1, out)
                finally:
                    free(own)
        return 0

    cdef int constrain_variances(self, const double* covariance, double* own) except -1 nogil:
        """With h = `held` and a = X'h, they gain h (a'V a - I) h' - 2 D^-1 X V a h'."""
        cdef Py_ssize_t i, c = self.count, n = self.size
        cdef double* moved = scratch((n + c + self.height) * c, True)
        cdef double* inner = moved + n * c
        cdef double* rows = inner + c * c
        gemm(False, False, n, c, n, 1, covariance, n, self.along, c, 0, moved, c)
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


cdef class Factor:
    """Of top[p, p], which is X'WX for the coefficients at the places `dense`, and of groups as
    `Elimination` takes them. Those at the places `light` have only their `weights`.

    `parts` has an elimination for each group, in order. Unless there is just one group, the dense
    block alone comes before them.
    """

    def __init__(self, top, dense, groups, light, weights, int length, run):
        cdef Elimination part
        self.size, self.length, self.dense, self.run = len(top), length, dense, run
        self.light, self.weights, self.exact = light, weights, len(groups) < 2 and not len(light)
        self.parts = [Elimination(top, group, 1, run) for group in groups]
        for part in self.parts:
            self.exact &= not part.cross.is_pooled
            self.band = part.own if part.own.penalty != NULL else None
        if len(groups) != 1:
            self.parts.insert(0, Elimination(top, None, 1 - len(groups), run))
        for part in self.parts if groups[1:] else ():
            self.work += 0.5 * self.size**2 * (<double>self.size + part.height)

    cpdef bint factorize(self, ridge, double mu) except -1:
        """For the penalties ridge[length], and a band's mu. False if H is singular to rounding."""
        cdef const int[::1] dense = self.dense
        cdef Job job = Job(<void*>self.parts, &dense[0], address(ridge), mu, False, NULL, NULL)
        cdef Elimination part
        self.ridge, self.log_det, self.found, self.inverse = ridge, 0, None, None
        in_threads(self.run, decompose_part, &job, len(self.parts), self.work)
        if job.is_singular:
            return False
        for part in self.parts:
            self.log_det += part.multiplicity * part.log_det
        if len(self.light):
            self.pivots = self.weights + ridge[self.light]
            self.log_det += np.log(self.pivots).sum()
        return True

    cpdef object solve(self, right):
        """H^-1 times a vector or columns [length, k]."""
        right, out = np.ascontiguousarray(right), np.zeros(right.shape)
        cdef const int[::1] dense = self.dense
        cdef const double* source = address(right.ravel())
        cdef double* target = <double*>address(out.ravel())
        cdef int k = out.size // self.length
        cdef Elimination part
        for part in self.parts if k else ():
            with nogil:
                part.add_solved(&dense[0], source, k, target)
        if len(self.light):
            out[self.light] = (right[self.light].T / self.pivots).T
        return out

    cpdef object penalty_times(self, double mu, x):
        """The penalty's matrix times x[length], with this mu for any band."""
        out = self.ridge * x
        cdef Py_ssize_t first
        if self.band is not None:
            first = self.parts[len(self.parts) - 1].places[0]
            self.band.add_penalty(mu, address(x) + first, <double*>address(out) + first)
        return out

    @property
    def covariance(self):
        """[p, p]: of the dense coefficients."""
        if len(self.parts) == 1:
            return self.parts[0].covariance
        if self.inverse is None:
            self.inverse = sum([part.multiplicity * part.covariance for part in self.parts])
        return self.inverse

    @property
    def information(self):
        """[length]: about each coefficient, with all the others integrated out. It is one over the
        posterior variance, less the penalty. A band's are zero.

        Each group adds to the variance of a dense coefficient's unpenalized estimate. Adding those
        variances, and not the posterior ones, keeps every coefficient's df between zero and one.
        """
        if self.found is not None:
            return self.found
        cdef double[::1] out = (found := np.zeros(self.length))
        cdef double[:, ::1] tops = np.zeros((len(self.parts), self.size))
        cdef double[:, ::1] room = np.zeros((2, self.size))  # a sum of variances, and the largest
        cdef const double[::1] ridge = self.ridge
        cdef const int[::1] dense = self.dense
        cdef Job job = Job(<void*>self.parts, NULL, NULL, 0, False, &tops[0, 0], &out[0])
        cdef Elimination part
        cdef Py_ssize_t i, j
        cdef double each
        in_threads(self.run, vary_part, &job, len(self.parts), self.work)
        for j, part in enumerate(self.parts):
            for i in range(self.size):
                each = 1 / max(1 / tops[j, i] - ridge[dense[i]], 1e-15 / tops[j, i])
                room[0, i] += part.multiplicity * each
                room[1, i] = max(room[1, i], each)
        for i in range(self.length):
            out[i] = max(1 / out[i] - ridge[i], 1e-15 / out[i]) if out[i] > 0 else 0
        for i in range(self.size):
            out[dense[i]] = 1 / max(room[0, i], room[1, i])
        found[self.light] = self.weights
        self.found = found
        return found


cdef int decompose_part(void* context, int k, int count) except -1 with gil:
    """The last is the largest, so it goes first."""
    cdef Job* job = <Job*>context
    cdef Elimination part = (<list>job.parts)[count - 1 - k]
    part.inverse = None
    with nogil:
        if not part.decompose(job.dense, job.ridge, job.mu):
            job.is_singular = True
    return 0


cdef int vary_part(void* context, int k, int count) except -1 with gil:
    cdef Job* job = <Job*>context
    cdef Elimination part = (<list>job.parts)[count - 1 - k]
    return part.fill_variances(job.tops + (count - 1 - k) * part.size, job.out)


cdef double* gathered(
    const double* x, const int* places, Py_ssize_t count, Py_ssize_t k,
) except NULL nogil:
    """A copy of some rows of x[any, k], which the caller frees."""
    cdef double* out = scratch(count * k, False)
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(k):
            out[i * k + j] = x[places[i] * k + j]
    return out


cdef void scatter(
    double share, const double* x, const int* places, Py_ssize_t count, Py_ssize_t k, double* out,
) noexcept nogil:
    """Adds a share of x[count, k] to some rows of `out`."""
    cdef Py_ssize_t i, j
    for i in range(count):
        for j in range(k):
            out[places[i] * k + j] += share * x[i * k + j]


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
