"""Smoothed aggregation: aggregates, the prolongator and the Galerkin product.

Coarse nodes are numbered from UNUSED here. Number 0 stands for no node, and padding is spread over all the numbers
below UNUSED, since adding again and again to one address makes each addition wait for the last.
"""

import numpy as np

from libc.math cimport fabs, fabsf
from libc.stdint cimport int64_t, uint32_t

from parsolve.core.branchless cimport bits_of, float_of, is_zero, larger, pick, pick_float, smaller
from parsolve.pc.flowmg.quads cimport WEIGHTS, Parents, Quad, parents_of, quads_of

cdef enum:
    OUTSIDE = 0  # a ghost, the spare, or a row that the smoother solves alone
    FREE = -1
    UNUSED = 16

FIRST = UNUSED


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
    cdef int[::1] strong = np.empty(4 * matrix.widest + 2, np.int32)
    cdef int count = UNUSED - 1, taken, best, g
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
    return result, count + 1 - UNUSED


def prolongator(matrix, const float[::1] symmetric, const int[::1] group, int groups, float strength, float damping, float cutoff):
    """One Jacobi step on the strong couplings of the symmetric part, applied to the aggregates' indicators.

    A row keeps its four largest weights above `cutoff` times the largest, and its sum. Rows beyond the matrix
    are left for the caller.
    """
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef Py_ssize_t n = diagonal.shape[0], i, q, a, k, size
    result = np.empty((group.shape[0], 4), np.uint32)
    cdef Parents* rows = parents_of(result)
    cdef float[::1] work = np.zeros(UNUSED + groups, np.float32)
    cdef int[::1] seen = np.empty(4 * matrix.widest + 8, np.int32)
    cdef int64_t[4] top
    cdef int64_t key, high
    cdef float[4] weight
    cdef const float* s
    cdef float least, whole_row, strong, other, own, w, kept
    cdef int g, mine, whole, rest, part
    cdef bint foreign
    with nogil:
        for i in range(n):
            least = whole_row = strong = other = 0
            for q in range(starts[i], starts[i + 1]):
                s = &symmetric[4 * q]
                least = smaller(least, smaller(smaller(s[0], s[1]), smaller(s[2], s[3])))
                whole_row += (s[0] + s[1]) + (s[2] + s[3])
            least, mine, size = strength * least, group[i], 0
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    w = pick_float(symmetric[4 * q + a] < least, -symmetric[4 * q + a], 0)
                    g = group[quads[q].column[a]]
                    foreign = (g != mine) & (w > 0)
                    strong += w
                    other += pick_float(foreign, w, 0)
                    foreign &= g != 0
                    g = pick(foreign, g, (4 * q + a) & (UNUSED - 1))
                    seen[size] = g
                    size += foreign & (work[g] == 0)
                    work[g] += w
            own = larger(2 * diagonal[i] + whole_row + strong, strong)  # the diagonal, with the weak couplings added
            w = damping / (own + strong) if strong > 0 else 0
            kept = larger(1 - w * (own - strong + other), 0.2)
            top[0], top[1], top[2], top[3] = <int64_t>bits_of(kept) << 32 | mine, 0, 0, 0
            own = kept
            for k in range(size):
                g = seen[k]
                own += w * work[g]
                key, work[g] = <int64_t>bits_of(w * work[g]) << 32 | g, 0
                for a in range(4):
                    high = max(top[a], key)
                    key, top[a] = min(top[a], key), high
            kept = 0
            for a in range(4):
                weight[a] = float_of(top[a] >> 32)
                weight[a] = pick_float(weight[a] >= cutoff * weight[0], weight[a], 0)
                kept += weight[a]
            whole = rest = pick(mine != 0, pick(own > 0.9, 255, <int>(255 * own + 0.5)), 0)
            kept = whole / kept
            for a in range(1, 4):
                part = <int>(weight[a] * kept + 0.5)
                rest -= part
                rows[i].entry[a] = pick(part > 0, <uint32_t>top[a] << 8 | part & 255, ((4 * i + a) & (UNUSED - 1)) << 8)
            rows[i].entry[0] = pick(rest > 0, <uint32_t>top[0] << 8 | rest & 255, 0)
    return result


cdef inline int _sorted_copy(int size, int* columns, double* work, int* indices, double* values) noexcept nogil:
    """Move the listed entries of `work` out in the order of their columns, which counting finds without branches."""
    cdef int k, m, place, count = 0
    for k in range(size):
        columns[count] = columns[k]
        count += columns[k] >= UNUSED
    for k in range(count):
        place = 0
        for m in range(count):
            place += columns[m] < columns[k]
        indices[place], values[place] = columns[k] - UNUSED, work[columns[k]]
        work[columns[k]] = 0
    return count


cdef inline uint32_t* _add_parents(const Parents* row, double value, double* work, uint32_t* columns) noexcept nogil:
    """A column is listed when its sum so far is 0. It may be listed twice, and then the second entry is 0."""
    cdef int b
    cdef uint32_t entry
    cdef double before
    for b in range(4):
        entry = row.entry[b]
        before = work[entry >> 8]
        columns[0] = entry >> 8
        columns += is_zero(before)
        work[entry >> 8] = before + value * WEIGHTS[entry & 255]
    return columns


def galerkin(matrix, const uint32_t[:, ::1] prolongator, int owned, int groups):
    """The first `owned` rows of Pᵀ A P, as sorted CSR arrays with columns counted from 0."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef const Quad* quads = quads_of(matrix.quads)
    cdef const Parents* P = parents_of(prolongator)
    cdef Py_ssize_t n = diagonal.shape[0], i, q, a, m, size, at = 0
    cdef uint32_t g
    cdef uint32_t* end
    cdef double value, total
    cdef double[::1] work_array = np.zeros(UNUSED + groups), lost = np.empty(n)
    cdef int[::1] stamp_array = np.full(UNUSED + groups, -1, np.int32), product_starts = np.empty(n + 1, np.int32)
    cdef uint32_t[::1] columns_array = np.empty(UNUSED + groups + 16 * matrix.widest + 8, np.uint32)
    cdef uint32_t[::1] children_starts = np.zeros(UNUSED + groups + 2, np.uint32)
    cdef double* work = &work_array[0]
    cdef int* stamp = &stamp_array[0]
    cdef uint32_t* columns = &columns_array[0]
    # Room for the worst case. Pages that stay unwritten take no memory.
    storage = np.empty((4 * <Py_ssize_t>starts[n] + n + 1, 8), np.int32)
    cdef Quad* product = quads_of(storage)
    with nogil:
        product_starts[0] = 0
        for a in range(UNUSED):
            work[a] = 1  # never listed
        for i in range(n):
            for a in range(4):
                children_starts[(P[i].entry[a] >> 8) + 2] += 1
            end = _add_parents(P + i, diagonal[i], work, columns)
            for q in range(starts[i], starts[i + 1]):
                for a in range(4):
                    end = _add_parents(P + quads[q].column[a], quads[q].value[a], work, end)
            total = 0
            for a in range(4):
                end[a] = (4 * i + a) & (UNUSED - 1)
            for q in range((end - columns + 3) >> 2):
                for a in range(4):
                    g = columns[4 * q + a]
                    product[at].column[a], product[at].value[a] = g, work[g]
                    total += work[g] - <float>work[g]
                    work[g] = 0
                at += 1
            for a in range(4):
                work[end[a]] = 1
            lost[i], product_starts[i + 1] = total, at
        for m in range(UNUSED + groups):
            children_starts[m + 2] += children_starts[m + 1]
    cdef uint32_t[::1] children = np.empty(4 * n + 8, np.uint32)  # a fine node, above which of its parents this is
    room = min(16 * at + owned, <Py_ssize_t>owned * groups) + 1
    arrays = np.zeros(owned + 1, np.int32), np.empty(room, np.int32), np.empty(room)
    cdef int[::1] indptr = arrays[0], indices = arrays[1]
    cdef double[::1] values = arrays[2]
    cdef int row
    with nogil:
        for i in range(n):
            for a in range(4):
                g = P[i].entry[a] >> 8
                children[children_starts[g + 1]] = i << 2 | a
                children_starts[g + 1] += 1
        for row in range(UNUSED, UNUSED + owned):
            size, columns[0], stamp[row], total = 1, row, row, 0
            for m in range(children_starts[row], children_starts[row + 1]):
                i = children[m] >> 2
                value = WEIGHTS[P[i].entry[children[m] & 3] & 255]
                total += value * lost[i]
                for q in range(product_starts[i], product_starts[i + 1]):
                    for a in range(4):
                        g = product[q].column[a]
                        columns[size] = g
                        size += stamp[g] != row
                        stamp[g] = row
                        work[g] += value * product[q].value[a]
            work[row] += total  # what rounding the products lost, so that the row's sum is exact
            at = indptr[row - UNUSED]
            indptr[row - UNUSED + 1] = at + _sorted_copy(size, <int*>columns, work, &indices[at], &values[at])
    return arrays[0], arrays[1][: indptr[owned]], arrays[2][: indptr[owned]]
