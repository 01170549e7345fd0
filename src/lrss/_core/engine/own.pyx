"""A group's own block D of H, and its factor D = L L': a small block for each level, or a band.

`whiten` applies L^-1, and `colour` L^-T, to the rows x[column, k] of some levels.
"""

import numpy as np

from libc.math cimport log, sqrt
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset
from scipy.linalg.cython_blas cimport dtbsv, dtrmm, dtrsm
from scipy.linalg.cython_lapack cimport dpbtrf

from lrss._core.engine.blas cimport address, dot, gemm

cdef enum:
    STENCIL = 28  # entries for each spline, as lrss._bases.band lays them out
    JITTER_COUNT = 4
    FEW = 6  # columns, up to which a band is solved a column at a time

# Shares of a band's diagonal that are added in turn, where rounding hides its empty cells.
cdef double[JITTER_COUNT] JITTERS = [0, 1e-15, 1e-13, 1e-11]


cdef class Own:
    """From blocks[level, column, column]. `root` holds each level's L^-1."""

    def __init__(self, blocks):
        self.data, self.count, self.depth = blocks, blocks.shape[0], blocks.shape[1]
        self.root = np.zeros(blocks.shape)
        self.entries = address(blocks.reshape(-1))
        self.factor = <double*>address(self.root.reshape(-1))

    cdef bint decompose(self, const double* ridge, double mu) noexcept nogil:
        """Of the blocks plus a diagonal. False if that is singular to rounding."""
        cdef int i, j, k, d = self.depth
        cdef Py_ssize_t level
        cdef const double* block
        cdef double* own
        cdef double left, product = 1
        self.log_det = 0
        for level in range(self.count):
            block, own = self.entries + level * d * d, self.factor + level * d * d
            for i in range(d):
                for j in range(i):
                    own[i * d + j] = (
                        block[i * d + j] - dot(own + i * d, own + j * d, j)) * own[j * d + j]
                left = block[i * d + i] + ridge[level * d + i]
                if not survives(left - dot(own + i * d, own + i * d, i), left):
                    return False
                own[i * d + i] = 1 / sqrt(left - dot(own + i * d, own + i * d, i))
                product *= own[i * d + i]
                if not 1e-100 < product < 1e100:  # one logarithm serves many pivots
                    self.log_det, product = self.log_det - 2 * log(product), 1
            for i in range(1, d):  # L^-1, in its place
                for j in range(i):
                    left = 0
                    for k in range(j, i):
                        left += own[i * d + k] * own[k * d + j]
                    own[i * d + j] = -left * own[i * d + i]
        self.log_det -= 2 * log(product)
        return True

    cdef void whiten(self, double* x, int k, int first, int count) noexcept nogil:
        each_level(self.factor + <Py_ssize_t>first * self.depth**2, count, self.depth, False, x, k)

    cdef void colour(self, double* x, int k, int first, int count) noexcept nogil:
        each_level(self.factor + <Py_ssize_t>first * self.depth**2, count, self.depth, True, x, k)

    cdef void inverse_diagonal(self, double* out) noexcept nogil:
        cdef Py_ssize_t i, j, d = self.depth
        memset(out, 0, 8 * self.count * d)
        for i in range(self.count * d):
            for j in range(i % d + 1):
                out[i - i % d + j] += self.factor[i * d + j] ** 2

    cdef void add_penalty(self, double mu, const double* x, double* out) noexcept nogil:
        """Only a band has one that is not diagonal."""


cdef void each_level(
    const double* lower, int count, int d, bint flip, double* x, int k,
) noexcept nogil:
    """x = T x or, flipped, T'x, for each level's lower triangle T."""
    cdef Py_ssize_t _, step, i, j, column
    cdef double share
    cdef double* row
    for _ in range(count):
        for step in range(d):  # a row is replaced after all that need it
            i = step if flip else d - 1 - step
            row, share = x + i * k, lower[i * d + i]
            for column in range(k):
                row[column] *= share
            for j in range(i + 1 if flip else 0, d if flip else i):
                share = lower[j * d + i] if flip else lower[i * d + j]
                for column in range(k):
                    row[column] += share * x[j * k + column]
        lower, x = lower + d * d, x + <Py_ssize_t>d * k


cdef class Band(Own):
    """One level, whose block is G + mu S for two stencils. `root` is L, as LAPACK bands it."""

    cdef int inner, reach

    def __init__(self, gram, penalty, int inner):
        self.data, self.count, self.depth = (gram, penalty), 1, len(gram)
        self.inner, self.reach = inner, 3 * inner + 3
        self.root = np.empty((self.depth, self.reach + 1))
        self.entries, self.penalty = address(gram.reshape(-1)), address(penalty.reshape(-1))
        self.factor = <double*>address(self.root.reshape(-1))

    cdef inline int offset(self, int entry) noexcept nogil:
        return entry // 7 * self.inner + entry % 7 - 3

    cdef bint decompose(self, const double* ridge, double mu) noexcept nogil:
        cdef int entry, info = 1, stride = self.reach + 1
        cdef Py_ssize_t i
        cdef double* column
        while self.jitter < JITTER_COUNT:
            memset(self.factor, 0, 8 * <size_t>self.depth * stride)
            for i in range(self.depth):
                column = self.factor + i * stride
                for entry in range(3, STENCIL):
                    column[self.offset(entry)] += (
                        self.entries[i * STENCIL + entry] + mu * self.penalty[i * STENCIL + entry])
                column[0] = column[0] * (1 + JITTERS[self.jitter]) + ridge[i]
            dpbtrf("L", &self.depth, &self.reach, self.factor, &stride, &info)
            if info == 0:
                break
            self.jitter += 1
        self.log_det = 0
        for i in range(0 if info else self.depth):
            self.log_det += 2 * log(self.factor[i * stride])
        return info == 0

    cdef void whiten(self, double* x, int k, int first, int count) noexcept nogil:
        self.solve(False, x, k)

    cdef void colour(self, double* x, int k, int first, int count) noexcept nogil:
        self.solve(True, x, k)

    cdef void solve(self, bint flip, double* x, int k) noexcept nogil:
        """With a stride one shorter, the band is a matrix: lower triangles on its diagonal, and
        upper triangles below them."""
        cdef int column, step, here, below, reach = self.reach, stride = reach + 1
        cdef int blocks = (self.depth + reach - 1) // reach
        cdef double one = 1
        cdef double* carried = NULL if k <= FEW else <double*>malloc(8 * <size_t>reach * k)
        cdef double* own
        cdef double* rows
        cdef Py_ssize_t i, block
        if carried == NULL:
            for column in range(k):
                dtbsv("L", <char*>(b"T" if flip else b"N"), "N", &self.depth, &reach, self.factor,
                      &stride, x + column, &k)
            return
        for step in range(blocks):
            block = blocks - 1 - step if flip else step
            here = min(reach, self.depth - block * reach)
            below = min(reach, self.depth - block * reach - here)
            own, rows = self.factor + block * reach * stride, x + block * reach * k
            if not flip:
                dtrsm("R", "L", "T", "N", &k, &here, &one, own, &reach, rows, &k)
            if below:  # a triangle of `below` rows, with whole columns to its right
                memcpy(carried, rows + reach * k * flip, 8 * <size_t>below * k)
                dtrmm("R", "U", <char*>(b"N" if flip else b"T"), "N", &k, &below, &one,
                      own + reach, &reach, carried, &k)
                for i in range(below * k):
                    rows[i + reach * k * (not flip)] -= carried[i]
                if flip:
                    gemm(False, False, reach - below, k, below, -1, own + reach * (1 + below),
                         reach, rows + reach * k, k, 1, rows + below * k, k)
                else:
                    gemm(True, False, below, k, reach - below, -1, own + reach * (1 + below),
                         reach, rows + below * k, k, 1, rows + reach * k, k)
            if flip:
                dtrsm("R", "L", "N", "N", &k, &here, &one, own, &reach, rows, &k)
        free(carried)

    cdef void add_penalty(self, double mu, const double* x, double* out) noexcept nogil:
        cdef int entry, offset
        cdef Py_ssize_t i
        for entry in range(3, STENCIL):
            offset = self.offset(entry)
            for i in range(self.depth - offset):
                out[i] += mu * self.penalty[i * STENCIL + entry] * x[i + offset]
                if entry > 3:
                    out[i + offset] += mu * self.penalty[i * STENCIL + entry] * x[i]
