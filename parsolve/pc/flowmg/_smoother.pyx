"""An incomplete LU factorisation in single precision, and its solves on vectors in double precision."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabsf
from libc.stdint cimport uint32_t

from parsolve.core.branchless cimport larger, smaller
from parsolve.pc.flowmg.quads cimport Quad, put, quads_of, row_times


cdef inline Py_ssize_t _close(Quad* row, Py_ssize_t size, uint32_t spare) noexcept nogil:
    """Pad a row to whole quads, and return how many it has."""
    cdef Py_ssize_t k
    for k in range(4):
        put(row, size + k, spare, 0)
    return max((size + 3) >> 2, 1)


@cython.final
cdef class Smoother:
    """M = (D + L)(I + U), on the matrix's pattern plus the first-level fill above `drop` times the diagonal.

    Fill below the diagonal is stored but not eliminated in turn, which saves keeping it sorted. `shift` times
    each row's positive off-diagonal sum is added to its diagonal. Vectors have a zero at `spare`.
    """

    cdef int[::1] lower_starts, upper_starts
    cdef object lower_storage, upper_storage
    cdef const float* caps
    cdef Quad* lower
    cdef Quad* upper
    cdef float[::1] inverse
    cdef readonly Py_ssize_t size, entries, repaired

    def __init__(self, matrix, int spare, float drop, float shift, const float[::1] caps):
        cdef const int[::1] starts = matrix.starts
        cdef const double[::1] diagonal = matrix.diagonal
        cdef const Quad* quads = quads_of(matrix.quads)
        cdef Py_ssize_t n = diagonal.shape[0], widest = np.diff(matrix.starts).max(initial=0)
        self.caps = &caps[0]
        self.size, self.inverse = n, np.empty(n, np.float32)
        self.lower_starts, self.upper_starts = np.zeros(n + 1, np.int32), np.zeros(n + 1, np.int32)
        # A row may double. Pages that stay unwritten take no memory, and are given back below.
        self.lower_storage, self.upper_storage = [np.empty((2 * starts[n] + n + 2, 8), np.int32) for _ in range(2)]
        self.lower, self.upper = quads_of(self.lower_storage), quads_of(self.upper_storage)
        cdef float[::1] work = np.zeros(spare + 1, np.float32), kept = np.empty(8 * widest + 16, np.float32)
        cdef uint32_t[::1] columns = np.empty(8 * widest + 16, np.uint32)
        with nogil:
            if drop < INFINITY:
                self._factor(True, &starts[0], quads, &diagonal[0], spare, drop, shift, &work[0], &columns[0], &kept[0])
            else:
                self._factor(False, &starts[0], quads, &diagonal[0], spare, drop, shift, &work[0], &columns[0], &kept[0])
        self.lower_storage, self.upper_storage = self.lower_storage[: self.lower_starts[n]], self.upper_storage[: self.upper_starts[n]]

    cdef inline void _factor(
        self, bint fill, const int* starts, const Quad* quads, const double* diagonal, uint32_t spare, float drop,
        float shift, float* work, uint32_t* columns, float* kept,
    ) noexcept nogil:
        cdef int* lower_starts = &self.lower_starts[0]
        cdef int* upper_starts = &self.upper_starts[0]
        cdef const Quad* quad
        cdef Quad* lower
        cdef Quad* upper
        cdef uint32_t n = self.size, i, j
        cdef Py_ssize_t q, a, k, below, count, room, nl, nu, entries = 0
        cdef float value, positive, multiplier, pivot, least, inverse
        for i in range(n):
            below = count = 0
            positive = 0
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    j, value = quads[q].column[a], quads[q].value[a]
                    work[j] = value
                    columns[4 * (q - starts[i]) + a] = j
                    below += j < i
                    count += j < n
                    positive += larger(value, 0)
            work[i] = least = diagonal[i] + shift * smaller(positive, self.caps[i])
            lower, upper = self.lower + lower_starts[i], self.upper + upper_starts[i]
            for k in range(below):
                j = columns[k]
                multiplier, work[j] = work[j], 0
                put(lower, k, j, multiplier)
                for q in range(upper_starts[j], upper_starts[j + 1]):
                    quad = self.upper + q
                    for a in range(4):
                        work[quad.column[a]] -= multiplier * quad.value[a]
            pivot, work[i], least = work[i], 0, fabsf(least)
            if not pivot > 1e-7 * least and not pivot < -1e-7 * least:
                self.repaired += 1
                pivot = least + positive if 0 < least + positive < INFINITY else 1
            self.inverse[i] = inverse = 1 / pivot
            nl, nu = below, count - below
            for k in range(nu):
                j = columns[below + k]
                put(upper, k, j, work[j] * inverse)
                work[j] = 0
            if fill:
                room, least, work[spare], q = 2 * count, drop * least, 0, count
                for k in range(below):
                    j = columns[k]
                    quad = self.upper + upper_starts[j]
                    while quad < self.upper + upper_starts[j + 1]:
                        for a in range(4):
                            columns[count], kept[count] = quad.column[a], work[quad.column[a]]
                            work[quad.column[a]] = 0
                            count += fabsf(kept[count]) > least
                        count = min(count, room)
                        quad += 1
                for k in range(q, count):
                    put(lower, nl, columns[k], kept[k])
                    put(upper, nu, columns[k], kept[k] * inverse)
                    nl += columns[k] < i
                    nu += columns[k] > i
            lower_starts[i + 1] = lower_starts[i] + _close(lower, nl, spare)
            upper_starts[i + 1] = upper_starts[i] + _close(upper, nu, spare)
            entries += nl + nu + 1
        self.entries = entries

    @property
    def nbytes(self):
        return self.lower_storage.nbytes + self.upper_storage.nbytes + 12 * self.size

    def solve(self, const double[::1] b, double[::1] x):
        """x = M⁻¹ b."""
        cdef const int* starts = &self.lower_starts[0]
        cdef const float* inverse = &self.inverse[0]
        cdef const Quad* rows = self.lower
        cdef double* y = &x[0]
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                y[i] = (b[i] - row_times(rows + starts[i], rows + starts[i + 1], y)) * inverse[i]
            starts, rows = &self.upper_starts[0], self.upper
            for i in range(self.size - 1, -1, -1):
                y[i] -= row_times(rows + starts[i], rows + starts[i + 1], y)

    def improve(self, matrix, const double[::1] b, double[::1] x, double[::1] step):
        """x += M⁻¹ (b - A x), with the residual formed during the forward solve."""
        cdef const int[::1] matrix_starts = matrix.starts
        cdef const double[::1] diagonal = matrix.diagonal
        cdef const Quad* quads = quads_of(matrix.quads)
        cdef const int* starts = &self.lower_starts[0]
        cdef const float* inverse = &self.inverse[0]
        cdef const Quad* rows = self.lower
        cdef double* y = &step[0]
        cdef double residual
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                residual = b[i] - diagonal[i] * x[i] - row_times(quads + matrix_starts[i], quads + matrix_starts[i + 1], &x[0])
                y[i] = (residual - row_times(rows + starts[i], rows + starts[i + 1], y)) * inverse[i]
            starts, rows = &self.upper_starts[0], self.upper
            for i in range(self.size - 1, -1, -1):
                y[i] -= row_times(rows + starts[i], rows + starts[i + 1], y)
                x[i] += y[i]

    def solve_transpose(self, double[::1] x):
        """x = M⁻ᵀ x."""
        cdef Py_ssize_t i, q, a
        with nogil:
            for i in range(self.size):
                for q in range(self.upper_starts[i], self.upper_starts[i + 1]):
                    for a in range(4):
                        x[self.upper[q].column[a]] -= self.upper[q].value[a] * x[i]
            for i in range(self.size - 1, -1, -1):
                x[i] *= self.inverse[i]
                for q in range(self.lower_starts[i], self.lower_starts[i + 1]):
                    for a in range(4):
                        x[self.lower[q].column[a]] -= self.lower[q].value[a] * x[i]
