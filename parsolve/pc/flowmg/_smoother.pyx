"""An incomplete LU factorisation in single precision, and its solves on vectors in double precision."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from parsolve.pc.flowmg.quads cimport Quad, quads_of, row_times


cdef extern from "parsolve/pc/flowmg/ilu.h" nogil:
    ctypedef struct Slot
    ctypedef struct Update
    ctypedef struct Factorisation:
        uint32_t size, spare
        const int* starts
        const Quad* quads
        const double* diagonal
        const uint8_t* convective
        int* lower_starts
        int* upper_starts
        Quad* lower
        Quad* upper
        float* inverse
        Slot* work
        uint32_t* below
        uint32_t* above
        uint32_t* fresh
        uint32_t* ordered
        Update* updates

    int64_t factorise(const Factorisation* f, float drop, float compensation, float shift)


@cython.final
cdef class Smoother:
    """M = (D + L)(I + U); ilu.h explains the arguments. Vectors have a zero at `spare`."""

    cdef int[::1] lower_starts, upper_starts
    cdef object lower_storage, upper_storage
    cdef Quad* lower
    cdef Quad* upper
    cdef float[::1] inverse
    cdef readonly Py_ssize_t size, entries

    def __init__(self, matrix, int spare, const uint8_t[::1] convective, float drop, float compensation, float shift):
        cdef const int[::1] starts = matrix.starts
        cdef const double[::1] diagonal = matrix.diagonal
        cdef Py_ssize_t n = diagonal.shape[0], widest = 8 * matrix.widest + 8, room = starts[n] + 2
        room += starts[n] if drop < np.inf else 0
        self.size, self.inverse = n, np.empty(n, np.float32)
        self.lower_starts, self.upper_starts = np.zeros(n + 2, np.int32), np.zeros(n + 2, np.int32)
        # Pages that stay unwritten take no memory.
        self.lower_storage, self.upper_storage = np.empty((room, 8), np.int32), np.empty((room, 8), np.int32)
        self.lower, self.upper = quads_of(self.lower_storage), quads_of(self.upper_storage)
        cdef int64_t[::1] work = np.zeros(spare + 1, np.int64), updates = np.empty(min(widest * widest, room) + 8, np.int64)
        cdef uint32_t[:, ::1] lists = np.zeros((4, widest), np.uint32)
        cdef Factorisation f
        f.size, f.spare, f.starts, f.quads, f.diagonal = n, spare, &starts[0], quads_of(matrix.quads), &diagonal[0]
        f.lower_starts, f.upper_starts = &self.lower_starts[0], &self.upper_starts[0]
        f.convective = &convective[0]
        f.lower, f.upper, f.inverse = self.lower, self.upper, &self.inverse[0]
        f.work, f.updates = <Slot*>&work[0], <Update*>&updates[0]
        f.below, f.above, f.fresh, f.ordered = &lists[0, 0], &lists[1, 0], &lists[2, 0], &lists[3, 0]
        with nogil:
            self.entries = factorise(&f, drop, compensation, shift)

    @property
    def nbytes(self):
        return sizeof(Quad) * (<Py_ssize_t>self.lower_starts[self.size] + self.upper_starts[self.size]) + 12 * self.size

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

    def improve(self, matrix, double[::1] b, double[::1] x):
        """x += M⁻¹ (b - A x), with the residual formed during the forward solve. The step overwrites b."""
        cdef const int[::1] matrix_starts = matrix.starts
        cdef const double[::1] diagonal = matrix.diagonal
        cdef const Quad* quads = quads_of(matrix.quads)
        cdef const int* starts = &self.lower_starts[0]
        cdef const float* inverse = &self.inverse[0]
        cdef const Quad* rows = self.lower
        cdef double* y = &b[0]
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
