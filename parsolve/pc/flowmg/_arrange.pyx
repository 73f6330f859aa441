"""Bringing a rank's rows into the form that a level works on."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport uint8_t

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


def permute(couplings, const int[::1] order, const int[::1] place, const double[::1] sums, outer, int spare, limits):
    """The off-diagonal entries in the new order as rows of quads, the diagonal, and what aggregation and ILU need.

    Those are a_ij + a_ji for each entry, a flag for each convective row, and the counts of a domain.Census.
    `outer` holds entries of the last rows that lie beyond the square. The diagonal is in double precision and takes up
    the rounding of its row, so that the row's sum stays exact. `limits` are tuning's CONVECTIVE, ANCHORED and NULL_SUM.
    """
    cdef const int[::1] indptr = couplings.graph.indptr, indices = couplings.graph.indices
    cdef const float[::1] values = couplings.values, mirror = couplings.mirror, inflow = couplings.inflow
    cdef const int[::1] outer_indptr = outer[0], outer_indices = outer[1]
    cdef const float[::1] outer_values = outer[2]
    cdef Py_ssize_t n = order.shape[0], first_outer = n - (outer_indptr.shape[0] - 1), p, i, k, size, at = 0
    cdef Py_ssize_t room = (indices.shape[0] + outer_indices.shape[0]) // 4 + n + 2
    arrays = np.empty(n + 1, np.int32), np.empty((room, 8), np.int32), np.empty(n), np.empty(4 * room, np.float32)
    flags = np.empty(n, np.uint8)
    cdef int[::1] starts = arrays[0]
    cdef Quad* quads = quads_of(arrays[1])
    cdef double[::1] diagonal = arrays[2]
    cdef float[::1] symmetric = arrays[3]
    cdef uint8_t[::1] convective = flags
    cdef Quad* row
    cdef float* twice
    cdef double total, check = 0, strong = limits[0], anchored = limits[1], rounding = limits[2]
    cdef float value
    cdef int widest = 0, convected = 0, moving = 0, diffusive = 0, held = 0
    with nogil:
        starts[0] = 0
        for p in range(n):
            if p + 40 < n:
                PREFETCH(&indptr[order[p + 40]])
                PREFETCH(&sums[order[p + 40]])
                PREFETCH(&inflow[order[p + 40]])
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
            starts[p + 1], diagonal[p], convective[p] = at, total, inflow[i] > strong * total
            widest = max(widest, <int>at - starts[p])
            check += 0 * total
            if i < first_outer:
                convected += convective[p]
                moving += inflow[i] > 0
                diffusive += (sums[i] < anchored * total) & (convective[p] == 0)
                held += fabs(sums[i]) > rounding * total
    counts = first_outer, convected, moving, diffusive, held, int(check != 0)
    return (arrays[0], arrays[1][:at], arrays[2], widest), arrays[3][: 4 * at], flags, counts


def row_sums(graph, const double[::1] values, const int[::1] chosen, bint mirrored):
    """For each chosen row its sum and its absolute sum, both off the diagonal.

    If `mirrored`, the two sums of the mirror images of its entries follow, and its absolute sum above the diagonal.
    """
    cdef const int[::1] indptr = graph.indptr, indices = graph.indices
    result = np.zeros((5 if mirrored else 2, chosen.shape[0]))
    cdef double[:, ::1] sums = result
    cdef Py_ssize_t c, i, k, m
    with nogil:
        for c in range(chosen.shape[0]):
            i = chosen[c]
            for k in range(indptr[i], indptr[i + 1]):
                if indices[k] == i:
                    continue
                sums[0, c] += values[k]
                sums[1, c] += fabs(values[k])
                if mirrored:
                    sums[4, c] += fabs(values[k]) * (indices[k] > i)
                    for m in range(indptr[indices[k]], indptr[indices[k] + 1]):
                        if indices[m] == i:
                            sums[2, c] += values[m]
                            sums[3, c] += fabs(values[m])
    return result
