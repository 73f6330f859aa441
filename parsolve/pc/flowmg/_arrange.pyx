"""Bringing a rank's rows into the form that a level works on."""

import numpy as np

from libc.math cimport fabs

from parsolve.core.branchless cimport PREFETCH, pick_float, prefetch_row
from parsolve.pc.flowmg.quads cimport Quad, close, put, quads_of


def narrow(rows, const double[::1] scale, double factor, int[::1] indptr, int[::1] indices, float[::1] values, double[::1] sums):
    """Join the two blocks of `rows`, scaled, in single precision. `sums` gets each row's sum before rounding.

    Without ghosts the pattern stands as it is, and `indptr` and `indices` are None.
    """
    cdef const int[::1] own_indptr = rows.graph.indptr, own_indices = rows.graph.indices
    cdef const int[::1] ghost_indptr = rows.ghost_graph.indptr, ghost_indices = rows.ghost_graph.indices
    cdef const double[::1] own = rows.values, ghost = rows.ghost_values
    cdef Py_ssize_t n = own_indptr.shape[0] - 1, i, k, shift
    cdef bint joined = indptr is not None, scaled = scale is not None
    cdef double total, weight
    with nogil:
        for i in range(n):
            total, weight, shift = 0, scale[i] if scaled else factor, ghost_indptr[i]
            for k in range(own_indptr[i], own_indptr[i + 1]):
                total += own[k]
                values[k + shift] = own[k] * weight
                if joined:
                    indices[k + shift] = own_indices[k]
            if joined:
                shift = own_indptr[i + 1]
                for k in range(ghost_indptr[i], ghost_indptr[i + 1]):
                    total += ghost[k]
                    indices[k + shift], values[k + shift] = n + ghost_indices[k], ghost[k] * weight
                indptr[i + 1] = shift + ghost_indptr[i + 1]
            sums[i] = total * weight


def permute(couplings, const int[::1] order, const int[::1] place, const double[::1] sums, outer, int spare):
    """The off-diagonal entries in the new order as rows of quads, the diagonal, and a_ij + a_ji for each entry.

    `outer` holds entries of the last rows that lie beyond the square. The diagonal is in double precision and
    takes up the rounding of its row, so that the row's sum stays exact.
    """
    cdef const int[::1] indptr = couplings.graph.indptr, indices = couplings.graph.indices
    cdef const float[::1] values = couplings.values, mirror = couplings.mirror
    cdef const int[::1] outer_indptr = outer[0], outer_indices = outer[1]
    cdef const float[::1] outer_values = outer[2]
    cdef Py_ssize_t n = order.shape[0], first_outer = n - (outer_indptr.shape[0] - 1), p, i, k, size, at = 0
    cdef Py_ssize_t room = (indices.shape[0] + outer_indices.shape[0]) // 4 + n + 2
    arrays = np.empty(n + 1, np.int32), np.empty((room, 8), np.int32), np.empty(n), np.empty(4 * room, np.float32)
    cdef int[::1] starts = arrays[0]
    cdef Quad* quads = quads_of(arrays[1])
    cdef double[::1] diagonal = arrays[2]
    cdef float[::1] symmetric = arrays[3]
    cdef Quad* row
    cdef float* twice
    cdef double total
    cdef float value
    with nogil:
        starts[0] = 0
        for p in range(n):
            if p + 40 < n:
                PREFETCH(&indptr[order[p + 40]])
                PREFETCH(&sums[order[p + 40]])
                k = indptr[order[p + 20]]
                prefetch_row(&indices[k], &values[k], &mirror[k])
            i, size, row, twice = order[p], 0, quads + at, &symmetric[4 * at]
            total = sums[i]
            for k in range(indptr[i], indptr[i + 1]):
                value = pick_float(indices[k] != i, values[k], 0)
                put(row, size, place[indices[k]], value)
                twice[size] = value + mirror[k]
                total -= value
                size += indices[k] != i
            if i >= first_outer:
                for k in range(outer_indptr[i - first_outer], outer_indptr[i - first_outer + 1]):
                    put(row, size, outer_indices[k], outer_values[k])
                    twice[size] = 0
                    total -= outer_values[k]
                    size += 1
            for k in range(4):
                twice[size + k] = 0
            at += close(row, size, spare)
            starts[p + 1], diagonal[p] = at, total
    return arrays[0], arrays[1][:at], arrays[2], arrays[3][: 4 * at]


def imbalances(graph, const double[::1] values, const int[::1] chosen):
    """For each chosen row, off the diagonal: its sum, its column's sum, and the absolute sums of the two."""
    cdef const int[::1] indptr = graph.indptr, indices = graph.indices
    result = np.zeros((4, chosen.shape[0]))
    cdef double[:, ::1] sums = result
    cdef Py_ssize_t c, i, k, m
    with nogil:
        for c in range(chosen.shape[0]):
            i = chosen[c]
            for k in range(indptr[i], indptr[i + 1]):
                if indices[k] != i:
                    sums[0, c] += values[k]
                    sums[2, c] += fabs(values[k])
                    for m in range(indptr[indices[k]], indptr[indices[k] + 1]):
                        if indices[m] == i:
                            sums[1, c] += values[m]
                            sums[3, c] += fabs(values[m])
    return result
