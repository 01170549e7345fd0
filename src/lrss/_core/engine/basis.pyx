"""The change of basis C, from the local columns B of the rows to the active columns B C."""

import numpy as np

from libc.stdlib cimport free
from libc.string cimport memcpy, memset

from lrss._core.engine.blas cimport address, gemm, scratch


cdef enum:
    CACHED = 24576  # entries
    PANEL = 96  # columns in a product: enough for BLAS's full speed
    LONG = 96  # rows of a matrix, from which a sparse table's zeros are worth passing over
    SPARSE = 6  # entries for each that is not zero, from which that is quicker than one product


cdef void multiply(
    const double* table, Py_ssize_t count, int stride, Part p, Py_ssize_t copy, double* out,
    int out_stride,
) noexcept nogil:
    """out[count, rank] = table[count, rows] times the part's matrix.

    The splines of a long curve meet few others, so their rows of B'WB are mostly zeros. Stretches
    of such rows are multiplied by their nonzeros alone, and the others by one product.
    """
    cdef const double* matrix = p.matrix + copy * p.step
    cdef const double* row
    cdef Py_ssize_t i, j, first, nonzero, dense = 0  # the first row that is yet to be multiplied
    for i in range(count if p.rows >= LONG else 0):
        row, nonzero = table + i * stride, 0
        for j in range(p.rows):
            nonzero += row[j] != 0
        if SPARSE * nonzero > p.rows or (i > dense and i - dense < LONG // 4):
            continue
        gemm(False, False, i - dense, p.rank, p.rows, 1, table + dense * stride, stride, matrix,
             p.stride, 0, out + dense * out_stride, out_stride)
        memset(out + i * out_stride, 0, 8 * p.rank)
        dense, first = i + 1, 0
        for j in range(p.rows + 1):
            if j == p.rows or row[j] == 0:
                if j > first:
                    gemm(True, False, p.rank, 1, j - first, 1, matrix + first * p.stride, p.stride,
                         row + first, 1, 1, out + i * out_stride, 1)
                first = j + 1
    gemm(False, False, count - dense, p.rank, p.rows, 1, table + dense * stride, stride, matrix,
         p.stride, 0, out + dense * out_stride, out_stride)


cdef class ChangeOfBasis:
    """C[width, size], from parts (first row, rows, rank, copies, matrix or None).

    Each part takes the next active columns. A matrix is in C's order, and its first `rank` columns
    count. If it has three dimensions, each copy has its own.
    """

    def __init__(self, parts, int width):
        cdef Part* part
        self.width, self.count, self.arrays = width, len(parts), parts
        self.memory = np.empty(self.count * sizeof(Part) // 8 + 1)
        self.parts = part = <Part*>address(self.memory)
        for row, rows, rank, copies, matrix in parts:
            part[0] = Part(row, rows, self.size, rank, copies, NULL, 0, 0)
            if matrix is not None:
                assert matrix.flags.c_contiguous
                part.matrix = address(matrix.reshape(-1))
                part.stride = matrix.shape[matrix.ndim - 1]
                part.step = part.rows * part.stride * (matrix.ndim == 3)
                self.work += <double>part.copies * part.rows * part.rank
            self.size += part.copies * part.rank
            part += 1

    cdef void to_active(self, const double* local, int k, double* active) noexcept nogil:
        """active[size, k] = C' local"""
        cdef int j
        cdef Py_ssize_t copy, row, start
        cdef Part p
        for j in range(self.count):
            p = self.parts[j]
            for copy in range(p.copies):
                row, start = p.row + copy * p.rows, p.start + copy * p.rank
                if p.matrix == NULL:
                    memcpy(active + start * k, local + row * k, 8 * <size_t>p.rank * k)
                else:
                    gemm(True, False, p.rank, k, p.rows, 1, p.matrix + copy * p.step, p.stride,
                         local + row * k, k, 0, active + start * k, k)

    cdef void add_local(self, const double* active, int k, double* local) noexcept nogil:
        """local[width, k] += C active"""
        cdef int j
        cdef Py_ssize_t i, copy, row, start
        cdef Part p
        for j in range(self.count):
            p = self.parts[j]
            for copy in range(p.copies):
                row, start = p.row + copy * p.rows, p.start + copy * p.rank
                if p.matrix == NULL:
                    for i in range(<Py_ssize_t>p.rank * k):
                        local[row * k + i] += active[start * k + i]
                else:
                    gemm(False, False, p.rows, k, p.rank, 1, p.matrix + copy * p.step, p.stride,
                         active + start * k, k, 1, local + row * k, k)

    cdef void rows_to_active(
        self, const double* local, int stride, int k, double* active,
    ) noexcept nogil:
        """active[k, size] = local C, for as many rows at a time as stay in the cache."""
        cdef int j, column, count, height = max(CACHED // stride, 32) if self.work < CACHED else k
        cdef Py_ssize_t i, copy, row, start
        cdef Part p
        while k > 0:
            count = min(height, k)
            for j in range(self.count):
                p = self.parts[j]
                for copy in range(p.copies):
                    row, start = p.row + copy * p.rows, p.start + copy * p.rank
                    if p.matrix != NULL:
                        multiply(local + row, count, stride, p, copy, active + start, self.size)
                    for i in range(count if p.matrix == NULL else 0):
                        for column in range(p.rank):
                            active[i * self.size + start + column] = local[
                                i * stride + row + column]
            local, active, k = local + count * stride, active + count * self.size, k - count

    cdef void add_local_rows(
        self, const double* active, int k, double* local, int stride,
    ) noexcept nogil:
        """local[k, width] += active C'"""
        cdef int j, column
        cdef Py_ssize_t i, copy, row, start
        cdef Part p
        for j in range(self.count):
            p = self.parts[j]
            for copy in range(p.copies):
                row, start = p.row + copy * p.rows, p.start + copy * p.rank
                if p.matrix == NULL:
                    for i in range(k):
                        for column in range(p.rank):
                            local[i * stride + row + column] += active[
                                i * self.size + start + column]
                else:
                    gemm(False, True, k, p.rows, p.rank, 1, active + start, self.size,
                         p.matrix + copy * p.step, p.stride, 1, local + row, stride)

    cdef int square_to_active(self, const double* local, double* active) except -1 nogil:
        """active = C' local C"""
        cdef double* half = scratch(<Py_ssize_t>self.size * self.width, False)
        self.to_active(local, self.width, half)
        self.rows_to_active(half, self.width, self.size, active)
        free(half)
        return 0

    cdef int square_to_local(self, const double* active, double* local) except -1 nogil:
        """local = C active C'"""
        cdef double* half = scratch(<Py_ssize_t>self.size * self.width, True)
        self.add_local_rows(active, self.size, half, self.width)
        memset(local, 0, 8 * <size_t>self.width * self.width)
        self.add_local(half, self.width, local)
        free(half)
        return 0

    def project(self, local):
        """C' times a vector, or columns."""
        local = np.ascontiguousarray(local)
        out = np.empty((self.size, *local.shape[1:]))
        cdef const double* source = address(local.reshape(-1))
        cdef double* target = <double*>address(out.reshape(-1))
        cdef int k = out.size // self.size
        with nogil:
            self.to_active(source, k, target)
        return out

    def expand(self, active):
        """C times a vector, or columns."""
        active = np.ascontiguousarray(active)
        out = np.zeros((self.width, *active.shape[1:]))
        cdef const double* source = address(active.reshape(-1))
        cdef double* target = <double*>address(out.reshape(-1))
        cdef int k = out.size // self.width
        with nogil:
            self.add_local(source, k, target)
        return out

    def project_rows(self, const double[:, ::1] local, double[:, ::1] out):
        """out = local C"""
        with nogil:
            if local.shape[0]:
                self.rows_to_active(&local[0, 0], local.shape[1], local.shape[0], &out[0, 0])

    def complete(self, const double[:, ::1] half, double[:, ::1] out, int first, int stop):
        """Some columns of out = C' half, down to the diagonal, and their mirror image. It is for
        half = A C with a symmetric A."""
        cdef Py_ssize_t i, j, k, copy, row, start, rank, last
        cdef Part p
        with nogil:
            while first < stop:
                last = min(first + PANEL, stop)
                for k in range(self.count):
                    p = self.parts[k]
                    for copy in range(p.copies):
                        row, start = p.row + copy * p.rows, p.start + copy * p.rank
                        rank = min(p.rank, last - start)
                        if p.matrix != NULL and rank > 0:
                            gemm(True, False, rank, last - first, p.rows, 1,
                                 p.matrix + copy * p.step, p.stride, &half[row, first], self.size,
                                 0, &out[start, first], self.size)
                        for i in range(rank if p.matrix == NULL else 0):
                            memcpy(&out[start + i, first], &half[row + i, first],
                                   8 * (last - first))
                for i in range(last):
                    for j in range(max(first, i + 1), last):
                        out[j, i] = out[i, j]
                first = last

    def expand_rows(self, const double[:, ::1] active, double[:, ::1] out):
        """out += active C'"""
        with nogil:
            if active.shape[0]:
                self.add_local_rows(&active[0, 0], active.shape[0], &out[0, 0], out.shape[1])
