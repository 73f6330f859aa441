"""Smoothed aggregation: aggregates, the prolongator and the Galerkin product.

Coarse nodes are numbered from 1 here. Number 0 stands for no node, and takes the padding.
"""

import numpy as np

from libc.math cimport fabs, fabsf
from libc.stdint cimport int64_t, uint8_t, uint32_t

from parsolve.core.branchless cimport bits_of, float_of, larger, pick, pick_float
from parsolve.pc.flowmg.quads cimport WEIGHT_UNIT, Parents, Quad, parents_of, quads_of

cdef enum:
    OUTSIDE = 0  # a ghost, the spare, or a row that the smoother solves alone
    FREE = -1


def aggregate(matrix, const float[::1] symmetric, const int[::1] own, int spare, float strength, float dominance):
    """Group the nodes listed in `own`. Returns each node's aggregate, or 0, and how many there are.

    A node whose strong neighbours are all free forms an aggregate with them. The others then join their
    strongest neighbour's.
    """
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t n = diagonal.shape[0], i, q, a, k, size, waiting = 0
    result = np.zeros(spare + 1, np.int32)
    cdef int[::1] group = result, later = np.empty(n + 1, np.int32)
    cdef int[::1] strong = np.empty(4 * np.diff(matrix.starts).max(initial=0) + 2, np.int32)
    cdef int count = 0, taken, best, g
    cdef float top, total, w
    with nogil:
        for k in range(own.shape[0]):
            group[own[k]] = FREE
        for i in range(n):
            total = 0
            for q in range(starts[i], starts[i + 1]):
                total += (fabsf(quads[q].value[0]) + fabsf(quads[q].value[1])) + (fabsf(quads[q].value[2]) + fabsf(quads[q].value[3]))
            if total <= dominance * fabs(diagonal[i]):
                group[i] = OUTSIDE
        for i in range(n):
            if group[i] != FREE:
                continue
            top = 0
            for k in range(4 * <Py_ssize_t>starts[i], 4 * <Py_ssize_t>starts[i + 1]):
                top = larger(top, -symmetric[k])
            size = taken = 0
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    g = pick(-symmetric[4 * q + a] > strength * top, group[quads[q].column[a]], OUTSIDE)
                    strong[size] = quads[q].column[a]
                    size += g == FREE
                    taken += g > 0
            if taken:
                later[waiting] = i
                waiting += 1
                continue
            count += 1
            group[i] = count
            for k in range(size):
                group[strong[k]] = count
        for k in range(waiting):
            i = later[k]
            if group[i] == FREE:
                top, best = 0, 0
                for q in range(starts[i], starts[i + 1]):
                    for a in range(4):
                        g = group[quads[q].column[a]]
                        w = pick_float(g > 0, -symmetric[4 * q + a], 0)
                        best, top = pick(w > top, g, best), larger(top, w)
                group[i] = -2 - best  # no later node joins through this one
        for k in range(waiting):
            if group[later[k]] < 0:
                group[later[k]] = -2 - group[later[k]]
    return result, count


def prolongator(matrix, const float[::1] symmetric, const int[::1] group, int groups, float damping, float cutoff, float filt):
    """One l1-Jacobi step on the symmetric part, applied to the aggregates' indicators.

    A row keeps its four largest weights above `cutoff` times the largest, and its sum. Rows beyond the matrix
    are left for the caller.
    """
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t n = diagonal.shape[0], i, q, a, k, size
    result = np.empty((group.shape[0], 4), np.uint32)
    cdef Parents* rows = parents_of(result)
    cdef float[::1] work = np.zeros(groups + 1, np.float32)
    cdef int[::1] seen = np.empty(4 * np.diff(matrix.starts).max(initial=0) + 2, np.int32)
    cdef int64_t[4] top
    cdef int64_t key, high
    cdef float[4] weight
    cdef float norm, own, total, kept
    cdef int g, whole, rest, part
    with nogil:
        for i in range(n):
            own, size = 2 * diagonal[i], 1
            total = 0
            for k in range(4 * <Py_ssize_t>starts[i], 4 * <Py_ssize_t>starts[i + 1]):
                total = larger(total, -symmetric[k])
            total = total * filt if filt else -1e30
            norm, seen[0] = 0, group[i]
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    g = group[quads[q].column[a]]
                    seen[size] = g
                    size += (work[g] == 0) & (g != group[i])
                    kept = pick_float(-symmetric[4 * q + a] > total, symmetric[4 * q + a], 0)
                    own += symmetric[4 * q + a] - kept
                    work[g] -= kept
                    norm += fabsf(kept)
            norm += fabsf(own)
            work[group[i]] += norm / damping - own
            work[0] = total = 0
            for a in range(4):
                top[a] = 0
            for k in range(size):
                g = seen[k]
                total += work[g]
                key, work[g] = <int64_t>bits_of(work[g]) << 32 | g, 0
                for a in range(4):
                    high = max(top[a], key)
                    key, top[a] = min(top[a], key), high
            kept = 0
            for a in range(4):
                weight[a] = float_of(top[a] >> 32)
                weight[a] = pick_float(weight[a] >= cutoff * weight[0], weight[a], 0)
                kept += weight[a]
            total *= damping / norm
            whole = 255 if total > 0.9 else <int>(255 * total + 0.5) if total > 0 else 0
            whole = rest = whole if kept > 0 and group[i] else 0
            kept = whole / kept if whole else 0
            for a in range(1, 4):
                part = <int>(weight[a] * kept + 0.5)
                rest -= part
                rows[i].entry[a] = pick(part > 0, <uint32_t>top[a] << 8 | part, 0)
            rows[i].entry[0] = <uint32_t>top[0] << 8 | rest if rest > 0 else 0
    return result


cdef inline void _sorted_copy(int size, const int* columns, double* work, int shift, int* indices, double* values) noexcept nogil:
    """Move the listed entries of `work` out in the order of their columns, which counting finds without branches."""
    cdef int k, m, place
    for k in range(size):
        place = 0
        for m in range(size):
            place += columns[m] < columns[k]
        indices[place], values[place] = columns[k] - shift, work[columns[k]]
        work[columns[k]] = 0


def galerkin(matrix, const uint32_t[:, ::1] prolongator, int owned, int groups):
    """Rows 1 to `owned` of Pᵀ A P, as sorted CSR arrays with columns counted from 0."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef const Parents* P = parents_of(prolongator)
    cdef Py_ssize_t n = diagonal.shape[0], i, q, a, b, k, m, size = 0, first
    cdef uint32_t entry, g
    cdef double value, total
    cdef double[::1] work = np.zeros(groups + 1), sums = np.empty(n)
    cdef int[::1] stamp = np.full(groups + 1, -1, np.int32)
    cdef int64_t[::1] product_starts = np.empty(n + 1, np.int64), children_starts = np.zeros(groups + 3, np.int64)
    # Room for the worst case. Pages that stay unwritten take no memory.
    cdef uint32_t[::1] product_columns = np.empty(min(16 * <Py_ssize_t>starts[n] + 4 * n, groups * n) + 1, np.uint32)
    cdef float[::1] product_values = np.empty(product_columns.shape[0], np.float32)
    with nogil:
        product_starts[0] = 0
        for i in range(n):
            first, stamp[0] = size, i
            for b in range(4):
                entry = P[i].entry[b]
                g = entry >> 8
                children_starts[g + 2] += 1
                product_columns[size] = g
                size += stamp[g] != i
                stamp[g] = i
                work[g] += diagonal[i] * <int>(entry & 255)
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    value = quads[q].value[a]
                    for b in range(4):
                        entry = P[quads[q].column[a]].entry[b]
                        g = entry >> 8
                        product_columns[size] = g
                        size += stamp[g] != i
                        stamp[g] = i
                        work[g] += value * <int>(entry & 255)
            total = 0
            for k in range(first, size):
                product_values[k] = work[product_columns[k]]
                total += work[product_columns[k]] - product_values[k]
                work[product_columns[k]] = 0
            sums[i], product_starts[i + 1] = total, size
        for k in range(groups + 1):
            children_starts[k + 2] += children_starts[k + 1]
    cdef uint32_t[::1] children = np.empty(4 * n + 1, np.uint32)  # a fine node, above which of its parents this is
    indptr_array = np.zeros(owned + 1, np.int32)
    room = min(4 * size, <Py_ssize_t>owned * groups) + 1
    indices_array, values_array = np.empty(room, np.int32), np.empty(room)
    cdef int[::1] indptr = indptr_array, indices = indices_array, columns = np.empty(groups + 1, np.int32)
    cdef double[::1] values = values_array
    cdef int row
    with nogil:
        for i in range(n):
            for b in range(4):
                g = P[i].entry[b] >> 8
                children[children_starts[g + 1]] = i << 2 | b
                children_starts[g + 1] += 1
        stamp[:] = 0
        for row in range(1, owned + 1):
            size, columns[0], stamp[row] = 1, row, row
            for m in range(children_starts[row], children_starts[row + 1]):
                i = children[m] >> 2
                value = WEIGHT_UNIT * WEIGHT_UNIT * <int>(P[i].entry[children[m] & 3] & 255)
                work[row] += value * sums[i]  # what rounding the products lost, so that the row's sum is exact
                for k in range(product_starts[i], product_starts[i + 1]):
                    g = product_columns[k]
                    columns[size] = g
                    size += stamp[g] != row
                    stamp[g] = row
                    work[g] += value * product_values[k]
            _sorted_copy(size, &columns[0], &work[0], 1, &indices[indptr[row - 1]], &values[indptr[row - 1]])
            indptr[row] = indptr[row - 1] + size
    return indptr_array, indices_array[: indptr[owned]], values_array[: indptr[owned]]
