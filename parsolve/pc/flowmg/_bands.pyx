"""A small coarse space of hat functions: each node lies under two, with weights 1 - rise and rise."""

import numpy as np

from libc.stdint cimport uint16_t

from parsolve.pc.flowmg.quads cimport Quad, quads_of, row_times


cdef inline int _root(int* parent, int i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


def connected_pieces(matrix, const int[::1] label):
    """For each node the lowest one that it reaches through nodes of its own label."""
    cdef const int[::1] starts = matrix.starts
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef int n = starts.shape[0] - 1, i, j, q, a, own, other
    result = np.arange(n, dtype=np.int32)
    cdef int[::1] parent = result
    with nogil:
        for i in range(n):
            own = i
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    j = quads[q].column[a]
                    other = parent[j] if (j < i) & (label[j] == label[i]) else own
                    if other != own:
                        other = _root(&parent[0], other)
                        parent[max(own, other)] = min(own, other)
                        own = min(own, other)
        for i in range(n):
            parent[i] = parent[parent[i]]
    return result


def project(matrix, const uint16_t[:, ::1] hats, const float[::1] rise, int count):
    """Bᵀ A B, dense."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    result = np.zeros((count, count))
    cdef double[:, ::1] E = result
    cdef Py_ssize_t i, j, q, a
    with nogil:
        for i in range(diagonal.shape[0]):
            _add(&E[hats[i, 0], 0], &E[hats[i, 1], 0], rise[i], &hats[i, 0], rise[i], diagonal[i])
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    j = quads[q].column[a]
                    _add(&E[hats[i, 0], 0], &E[hats[i, 1], 0], rise[i], &hats[j, 0], rise[j], quads[q].value[a])
    return result


cdef inline void _add(double* low, double* high, double own, const uint16_t* hats, double other, double value) noexcept nogil:
    low[hats[0]] += (1 - own) * (1 - other) * value
    low[hats[1]] += (1 - own) * other * value
    high[hats[0]] += own * (1 - other) * value
    high[hats[1]] += own * other * value


def restrict(const uint16_t[:, ::1] hats, const float[::1] rise, const double[::1] fine, double[::1] coarse):
    """coarse = Bᵀ fine."""
    cdef Py_ssize_t i
    coarse[:] = 0
    with nogil:
        for i in range(rise.shape[0]):
            coarse[hats[i, 0]] += (1 - <double>rise[i]) * fine[i]
            coarse[hats[i, 1]] += rise[i] * fine[i]


def restrict_residual(matrix, const uint16_t[:, ::1] hats, const float[::1] rise, const double[::1] b, const double[::1] x, double[::1] coarse):
    """coarse = Bᵀ (b - A x)."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t i
    cdef double r
    coarse[:] = 0
    with nogil:
        for i in range(diagonal.shape[0]):
            r = b[i] - diagonal[i] * x[i] - row_times(quads + starts[i], quads + starts[i + 1], &x[0])
            coarse[hats[i, 0]] += (1 - <double>rise[i]) * r
            coarse[hats[i, 1]] += rise[i] * r


def prolong(const uint16_t[:, ::1] hats, const float[::1] rise, const double[::1] coarse, double[::1] fine):
    """fine += B coarse."""
    cdef Py_ssize_t i
    with nogil:
        for i in range(rise.shape[0]):
            fine[i] += (1 - <double>rise[i]) * coarse[hats[i, 0]] + rise[i] * coarse[hats[i, 1]]
