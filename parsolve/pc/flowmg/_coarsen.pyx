"""Smoothed aggregation: aggregates, the prolongator and the Galerkin product.

Coarse nodes are numbered from UNUSED here. Number 0 stands for no node, and padding is spread over all the numbers
below UNUSED, since adding again and again to one address makes each addition wait for the last.
"""

import numpy as np

from libc.math cimport fabs, fabsf
from libc.stdint cimport int64_t, uint8_t, uint32_t

from parsolve.core.branchless cimport bits_of, float_of, larger, pick, pick_float, smaller
from parsolve.pc.flowmg.quads cimport Parents, Quad, parents_of, quads_of


cdef extern from "parsolve/pc/flowmg/galerkin.h" nogil:
    ctypedef struct Product:
        const int* starts
        const Quad* quads
        const double* diagonal
        const uint32_t* parents
        int width
        float* fine
        float* coarse
        uint32_t* reached
        uint32_t* columns

    int coarse_row(Product p, uint32_t row, const uint32_t* child, const uint32_t* last, int first, double sum, int* indices, double* values)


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


def galerkin(matrix, const uint32_t[:, ::1] P, const double[::1] sums, int groups):
    """The first rows of Pᵀ A P, whose exact sums are `sums`, as sorted CSR arrays with columns counted from 0."""
    cdef const int[::1] starts = matrix.starts
    cdef const double[::1] diagonal = matrix.diagonal
    cdef Py_ssize_t n = diagonal.shape[0], width = P.shape[1], owned = sums.shape[0], k, row, at = 0
    cdef Py_ssize_t entries = 4 * (<Py_ssize_t>starts[n] + n)
    cdef uint32_t[::1] ends = np.zeros(UNUSED + groups + 2, np.uint32), children = np.empty(width * n + 1, np.uint32)
    cdef float[::1] work = np.full(P.shape[0] + UNUSED + groups, -0.0, np.float32)
    cdef const uint32_t* parents = &P[0, 0]
    cdef uint32_t g, most = 0
    with nogil:
        for k in range(width * n):
            ends[(parents[k] >> 8) + 2] += 1
        for k in range(UNUSED + groups):
            most = max(most, ends[k + 2] * (k >= UNUSED))
            ends[k + 2] += ends[k + 1]
        for k in range(width * n):
            g = (parents[k] >> 8) + 1
            children[ends[g]] = k
            ends[g] += 1
    cdef Py_ssize_t reach = min(entries, 4 * <Py_ssize_t>most * (matrix.widest + 1)) + 8
    cdef uint32_t[::1] lists = np.empty(5 * reach, np.uint32)
    # Pages that stay unwritten take no memory.
    arrays = [np.zeros(owned + 1, np.int32), np.empty(entries + groups + 8, np.int32), np.empty(entries + groups + 8)]
    cdef int[::1] indptr = arrays[0], indices = arrays[1]
    cdef double[::1] values = arrays[2]
    cdef Product product = Product(
        &starts[0], quads_of(matrix.quads), &diagonal[0], parents, width, &work[0], &work[P.shape[0]], &lists[0], &lists[reach]
    )
    for row in range(owned):
        if at + groups + 4 > indices.shape[0]:
            arrays[1:] = [np.resize(array, 2 * indices.shape[0]) for array in arrays[1:]]
            indices, values = arrays[1:]
        g = UNUSED + row
        at += coarse_row(product, g, &children[ends[g]], &children[ends[g + 1]], UNUSED, sums[row], &indices[at], &values[at])
        indptr[row + 1] = at
    return arrays[0], arrays[1][:at], arrays[2][:at]


def thin(int[::1] indptr, int[::1] indices, double[::1] values, double share):
    """Move weak pairs a_ij, a_ji to the two diagonals, in place, and return the number of entries left.

    Both must be below `share` of what each diagonal has left after its two strongest couplings, which spares the
    weak couplings of stretched cells. Columns beyond the square, and entries without a mirror image, stay.
    """
    cdef int n = indptr.shape[0] - 1, i, j, k = 0, m, end, middle, at = 0
    cdef int[::1] cursor = np.array(indptr)
    cdef float[::1] least = np.empty(n, np.float32)
    cdef uint8_t[::1] weak = np.zeros(indices.shape[0], np.uint8)
    cdef float value, own, first, second, bar
    cdef double moved
    with nogil:
        for i in range(n):
            own = first = second = 0
            for k in range(indptr[i], indptr[i + 1]):
                value = values[k]
                own = pick_float(indices[k] == i, value, own)
                second = smaller(second, larger(value, first))
                first = smaller(first, value)
            least[i] = share * (own + first + second)
        for i in range(n):
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if j >= i:
                    break
                m = cursor[j]
                while m < indptr[j + 1] and indices[m] < i:
                    m += 1
                cursor[j] = m + 1
                if m < indptr[j + 1] and indices[m] == i:
                    bar = smaller(least[i], least[j])
                    weak[k] = weak[m] = (fabs(values[k]) <= bar) & (fabs(values[m]) <= bar)
                else:
                    cursor[j] = m
            cursor[i] = k + 1
        k = 0
        for i in range(n):
            moved, middle, end = 0, at, indptr[i + 1]
            while k < end:
                middle = pick(indices[k] == i, at, middle)
                moved += values[k] * weak[k]
                indices[at], values[at] = indices[k], values[k]
                at += 1 - weak[k]
                k += 1
            values[middle] += moved
            indptr[i + 1] = at
    return at
