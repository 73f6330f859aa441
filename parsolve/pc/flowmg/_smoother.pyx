"""An incomplete LU factorisation in single precision, and its solves on vectors in double precision."""

import numpy as np

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint32_t

from parsolve.pc.flowmg.quads cimport Quad, quads_of, row_times


cdef extern from "parsolve/pc/flowmg/ilu.h" nogil:
    enum: BATCH

    ctypedef struct Triangle:
        Quad* quads
        uint32_t* rows
        uint32_t count

    ctypedef struct Rule:
        float drop, compensation, relaxation, shift
        int everywhere
        float line

    ctypedef struct Factorisation:
        uint32_t size, spare
        const int* starts
        const Quad* quads
        const double* diagonal
        const uint8_t* convective
        Triangle lower, upper
        float* inverse
        uint32_t* upper_starts
        float* work
        uint32_t* below
        uint32_t* above
        uint32_t* ordered
        uint32_t* updates
        size_t stride

    int64_t factorise(Factorisation* f, Rule rule)
    void substitute(Triangle lower, Triangle upper, double* x)
    void substitute_transposed(Triangle lower, Triangle upper, double* x)


@cython.final
cdef class Smoother:
    """M = D (I + L)(I + U), by a rule of the class tuning.Factors. Vectors have a zero at `spare`."""

    cdef Triangle lower, upper
    cdef object storage
    cdef float[::1] inverse
    cdef readonly Py_ssize_t size, entries

    def __init__(self, matrix, int spare, const uint8_t[::1] convective, rule):
        cdef const int[::1] starts = matrix.starts
        cdef const double[::1] diagonal = matrix.diagonal
        cdef Py_ssize_t n = diagonal.shape[0], stride = 4 * matrix.widest + 4
        cdef Py_ssize_t room = starts[n] * (2 if rule.drop < np.inf else 1) + 2
        cdef Py_ssize_t updates = min(stride * stride, room) + 8, length = BATCH * stride + 4 * updates
        cdef Rule chosen = Rule(rule.drop, rule.compensation, rule.relaxation, rule.shift, rule.everywhere, rule.line)
        # Pages that stay unwritten take no memory.
        self.storage = np.empty((2 * room, 8), np.int32), np.empty(2 * room, np.uint32)
        self.size, self.inverse = n, np.empty(n, np.float32)
        cdef Quad* quads = quads_of(self.storage[0])
        cdef uint32_t[::1] rows = self.storage[1], upper_starts = np.zeros(n + 1, np.uint32)
        cdef uint32_t[::1] lists = np.empty(3 * length + updates, np.uint32)
        cdef float[::1] work = np.full(spare + 1, -0.0, np.float32)
        cdef Factorisation f
        f.size, f.spare, f.starts, f.quads, f.diagonal = n, spare, &starts[0], quads_of(matrix.quads), &diagonal[0]
        f.lower, f.upper = Triangle(quads, &rows[0], 0), Triangle(quads + room, &rows[room], 0)
        f.convective, f.inverse, f.upper_starts, f.work = &convective[0], &self.inverse[0], &upper_starts[0], &work[0]
        f.below, f.above, f.ordered, f.updates = &lists[0], &lists[length], &lists[2 * length], &lists[3 * length]
        f.stride = stride
        with nogil:
            self.entries = factorise(&f, chosen)
        self.lower, self.upper = f.lower, f.upper

    @property
    def nbytes(self):
        return (sizeof(Quad) + 4) * (<Py_ssize_t>self.lower.count + self.upper.count) + 4 * self.size

    def solve(self, const double[::1] b, double[::1] x):
        """x = M⁻¹ b."""
        cdef const float* inverse = &self.inverse[0]
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                x[i] = b[i] * inverse[i]
            substitute(self.lower, self.upper, &x[0])

    def improve(self, matrix, const double[::1] b, double[::1] x, double[::1] step):
        """x += M⁻¹ (b - A x). The change is left in `step`."""
        cdef const int[::1] starts = matrix.starts
        cdef const double[::1] diagonal = matrix.diagonal
        cdef const Quad* quads = quads_of(matrix.quads)
        cdef const float* inverse = &self.inverse[0]
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                step[i] = (b[i] - diagonal[i] * x[i] - row_times(quads + starts[i], quads + starts[i + 1], &x[0])) * inverse[i]
            substitute(self.lower, self.upper, &step[0])
            for i in range(self.size):
                x[i] += step[i]

    def solve_transpose(self, double[::1] x):
        """x = M⁻ᵀ x."""
        cdef const float* inverse = &self.inverse[0]
        cdef Py_ssize_t i
        with nogil:
            substitute_transposed(self.lower, self.upper, &x[0])
            for i in range(self.size):
                x[i] *= inverse[i]
