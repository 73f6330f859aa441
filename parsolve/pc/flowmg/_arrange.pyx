"""Bringing a rank's rows into the form that a level works on."""

import numpy as np

from libc.math cimport fabs, fabsf

from parsolve.core.branchless cimport PREFETCH
from parsolve.pc.flowmg.quads cimport Quad, put, quads_of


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
    """The off-diagonal entries in the new order, as sorted rows of quads, beside their symmetric parts.

    Each old row is read once and written as a column, which sorts the new rows for nothing. `outer` holds
    entries of the last rows that lie beyond the square; they go last. The diagonal is in double precision and
    takes up the rounding of its row, so that the row's sum stays exact.
    """
    cdef const int[::1] indptr = couplings.graph.indptr, indices = couplings.graph.indices
    cdef const float[::1] values = couplings.values, mirror = couplings.mirror
    cdef const int[::1] outer_indptr = outer[0], outer_indices = outer[1]
    cdef const float[::1] outer_values = outer[2]
    cdef Py_ssize_t n = order.shape[0], first_outer = n - (outer_indptr.shape[0] - 1), p, i, j, k, at
    starts_array, diagonal_array = np.empty(n + 1, np.int32), np.empty(n)
    cdef int[::1] starts = starts_array
    cdef double[::1] diagonal = diagonal_array
    cdef unsigned int[::1] cursor = np.empty(n, np.uint32)  # by old number
    with nogil:
        starts[0] = 0
        for i in range(n):
            k = outer_indptr[i - first_outer + 1] - outer_indptr[i - first_outer] if i >= first_outer else 0
            starts[place[i] + 1] = max((indptr[i + 1] - indptr[i] + k + 2) >> 2, 1)
        for p in range(n):
            starts[p + 1] += starts[p]
        for i in range(n):
            cursor[i] = 4 * <unsigned int>starts[place[i]]
    storage, symmetric_array = np.empty((starts[n] + 1, 8), np.int32), np.empty(4 * <Py_ssize_t>starts[n] + 4, np.float32)
    cdef Quad* quads = quads_of(storage)
    cdef float[::1] symmetric = symmetric_array
    cdef Py_ssize_t trash = 4 * <Py_ssize_t>starts[n]
    cdef double total
    cdef bint found
    cdef int missing = -1
    with nogil:
        for p in range(n):
            for k in range(4):
                put(quads, 4 * <Py_ssize_t>starts[p + 1] - 4 + k, spare, 0)
                symmetric[4 * <Py_ssize_t>starts[p + 1] - 4 + k] = 0
        for p in range(n):
            if p + 8 < n:
                PREFETCH(&indptr[order[p + 8]])
                PREFETCH(&sums[order[p + 8]])
                k = indptr[order[p + 4]]
                PREFETCH(&indices[k])
                PREFETCH(&values[k])
                PREFETCH(&mirror[k])
            i, total = order[p], 0
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                at = cursor[j]
                cursor[j] = at + (j != i)
                at = at if j != i else trash
                put(quads, at, p, mirror[k])
                symmetric[at] = values[k] + mirror[k]
                total += values[k] * (j != i)
            diagonal[p] = sums[i] - total
        for i in range(first_outer, n):
            for k in range(outer_indptr[i - first_outer], outer_indptr[i - first_outer + 1]):
                put(quads, cursor[i], outer_indices[k], outer_values[k])
                symmetric[cursor[i]] = 0
                cursor[i] += 1
                diagonal[place[i]] -= outer_values[k]
    return starts_array, storage, diagonal_array, symmetric_array
