"""Block ILU that changes only the diagonal: M = (D + L)(I + D⁻¹ U), stored in the order of the sweeps.

Blocks are stored by columns, in single or double precision. The arithmetic is always double.
"""

import numpy as np

from libc.math cimport INFINITY, fabs

from parsolve.core._dense cimport SMALL, Gemm, add_product, find_gemm

ctypedef fused real:
    float
    double


cdef class Pattern:
    """Each turn's blocks in `lower` are its L and then the inverse of its D. Those in `upper` are its D⁻¹ U."""

    cdef const int[::1] indptr, indices, order
    cdef int[::1] place, lower, upper, lower_nodes, upper_nodes
    cdef readonly int size, lower_count, upper_count

    def __init__(self, const int[::1] indptr, const int[::1] indices, const int[::1] order):
        cdef int t, i, j, k, below = 0, above = 0
        self.indptr, self.indices, self.order, self.size = indptr, indices, order, order.shape[0]
        self.place = np.empty(self.size, np.int32)
        self.lower, self.upper = np.zeros((2, self.size + 1), np.int32)
        self.lower_nodes, self.upper_nodes = np.empty((2, indices.shape[0] + 1), np.int32)
        with nogil:
            for t in range(self.size):
                self.place[order[t]] = t
            for t in range(self.size):
                i = order[t]
                for k in range(indptr[i], indptr[i + 1]):
                    j = indices[k]
                    self.lower_nodes[below] = self.upper_nodes[above] = j
                    below += self.place[j] < t
                    above += self.place[j] > t
                self.lower_nodes[below] = i
                below += 1
                self.lower[t + 1], self.upper[t + 1] = below, above
        self.lower_count, self.upper_count = below, above


cdef inline bint _invert(int n, double* a, double* column, int* swaps) noexcept nogil:
    """In place, by Gauss and Jordan's method with row exchanges. False if the block is singular."""
    cdef int i, j, k, best
    cdef double pivot, factor
    for k in range(n):
        best = k
        for i in range(k + 1, n):
            if fabs(a[k * n + i]) > fabs(a[k * n + best]):
                best = i
        swaps[k] = best
        if best != k:
            for j in range(n):
                a[j * n + k], a[j * n + best] = a[j * n + best], a[j * n + k]
        if not 0 < fabs(a[k * n + k]) < INFINITY:
            return False
        pivot = 1 / a[k * n + k]
        for i in range(n):
            column[i], a[k * n + i] = a[k * n + i], 0
        a[k * n + k] = 1
        for j in range(n):
            factor = a[j * n + k] * pivot
            for i in range(n):
                a[j * n + i] -= column[i] * factor
            a[j * n + k] = factor
    for k in range(n - 1, -1, -1):
        if swaps[k] != k:
            for i in range(n):
                a[k * n + i], a[swaps[k] * n + i] = a[swaps[k] * n + i], a[k * n + i]
    return True


cdef inline int _factor(
    int n, Gemm gemm, Pattern p, const int* source, const double* own, int owned, const double* others, double scale,
    real* lower, real* upper, double* work, int* swaps, double* condition,
) noexcept nogil:
    cdef Py_ssize_t area = n * n, below, above, m
    cdef int t, i, j, k, e, entry
    cdef double small[2 * SMALL * SMALL + SMALL]
    cdef double* pivot = &small[0] if n <= SMALL else work
    cdef double* other = pivot + area
    cdef const double* block
    cdef double size, inverse_size
    for t in range(p.size):
        i, below, above, size, inverse_size = p.order[t], p.lower[t], p.upper[t], 0, 0
        for e in range(area):
            pivot[e] = 0
        for k in range(p.indptr[i], p.indptr[i + 1]):
            j, entry = p.indices[k], source[k] if source else k
            block = own + entry * area if entry < owned else others + (entry - owned) * area
            if j == i:
                for e in range(area):
                    pivot[e] += block[e]
                for e in range(n):
                    size += fabs(block[e * n + e])
            elif p.place[j] < t:
                for e in range(area):
                    lower[below * area + e] = <real>(block[e] * scale)
                below += 1
                for m in range(p.upper[p.place[j]], p.upper[p.place[j] + 1]):
                    if p.upper_nodes[m] == i:
                        for e in range(area):
                            other[e] = upper[m * area + e]
                        add_product(gemm, n, n, -1, block, other, False, pivot)
        if not _invert(n, pivot, other + area, swaps):
            return i
        for e in range(n):
            inverse_size += fabs(pivot[e * n + e])
        condition[0] = max(condition[0], size * inverse_size / area)
        size = 1 / scale
        for e in range(area):
            lower[below * area + e] = <real>(pivot[e] * size)
        for k in range(p.indptr[i], p.indptr[i + 1]):
            if p.place[p.indices[k]] > t:
                entry = source[k] if source else k
                block = own + entry * area if entry < owned else others + (entry - owned) * area
                for e in range(area):
                    other[e] = 0
                add_product(gemm, n, n, 1, pivot, block, False, other)
                for e in range(area):
                    upper[above * area + e] = <real>other[e]
                above += 1
    return -1


def factor(
    Pattern p, const int[::1] source, const double[:, :, ::1] own, const double[:, :, ::1] others, double scale,
    real[:, :, ::1] lower, real[:, :, ::1] upper,
):
    """Factor `scale` times the matrix, and return the worst pivot's condition, roughly.

    `source` gives each entry's block among `own` and then `others`; None stands for `own` in its order. A singular
    pivot raises ZeroDivisionError with its node.
    """
    cdef int n = own.shape[1], owned = own.shape[0], bad
    cdef Gemm gemm = find_gemm(n)
    cdef double[::1] scratch = np.empty(2 * n * n + n)
    cdef int[::1] exchanges = np.empty(n, np.int32)
    cdef const int* s = NULL
    if source is not None:
        s = &source[0]
    cdef const double* a = &own[0, 0, 0]
    cdef const double* b = &others[0, 0, 0]
    cdef real* L = &lower[0, 0, 0]
    cdef real* U = &upper[0, 0, 0]
    cdef double condition = 0
    with nogil:
        if n == 3:
            bad = _factor(3, gemm, p, s, a, owned, b, scale, L, U, &scratch[0], &exchanges[0], &condition)
        elif n == 4:
            bad = _factor(4, gemm, p, s, a, owned, b, scale, L, U, &scratch[0], &exchanges[0], &condition)
        elif n == 6:
            bad = _factor(6, gemm, p, s, a, owned, b, scale, L, U, &scratch[0], &exchanges[0], &condition)
        elif n == 8:
            bad = _factor(8, gemm, p, s, a, owned, b, scale, L, U, &scratch[0], &exchanges[0], &condition)
        else:
            bad = _factor(n, gemm, p, s, a, owned, b, scale, L, U, &scratch[0], &exchanges[0], &condition)
    if bad >= 0:
        raise ZeroDivisionError(bad)
    return condition


cdef inline void _subtract(int n, const real* block, const double* x, double* y) noexcept nogil:
    cdef int i, j = 0
    cdef double a, b, c, d
    while j + 4 <= n:
        a, b, c, d = x[j], x[j + 1], x[j + 2], x[j + 3]
        for i in range(n):
            y[i] -= (block[i] * a + block[n + i] * b) + (block[2 * n + i] * c + block[3 * n + i] * d)
        block += 4 * n
        j += 4
    while j < n:
        a = x[j]
        for i in range(n):
            y[i] -= block[i] * a
        block += n
        j += 1


cdef inline void _solve(
    Py_ssize_t n, Pattern p, const real* lower, const real* upper, double scale, const double* r, double* z, double* work
) noexcept nogil:
    cdef double small[2 * SMALL]
    cdef double* rest = &small[0] if n <= SMALL else work
    cdef double* step = rest + n
    cdef Py_ssize_t t, i, k, e
    for t in range(p.size):
        i = p.order[t] * n
        for e in range(n):
            rest[e], step[e] = r[i + e] * scale, 0
        for k in range(p.lower[t], p.lower[t + 1] - 1):
            _subtract(n, lower + k * n * n, z + p.lower_nodes[k] * n, rest)
        _subtract(n, lower + (p.lower[t + 1] - 1) * n * n, rest, step)
        for e in range(n):
            z[i + e] = -step[e]
    for t in range(p.size - 1, -1, -1):
        i = p.order[t] * n
        for e in range(n):
            rest[e] = z[i + e]
        for k in range(p.upper[t + 1] - 1, p.upper[t] - 1, -1):
            _subtract(n, upper + k * n * n, z + p.upper_nodes[k] * n, rest)
        for e in range(n):
            z[i + e] = rest[e]


def solve(Pattern p, const real[:, :, ::1] lower, const real[:, :, ::1] upper, double scale, const double[::1] r, double[::1] z):
    cdef int n = lower.shape[1]
    cdef double[::1] work = np.empty(2 * n)
    cdef const real* L = &lower[0, 0, 0]
    cdef const real* U = &upper[0, 0, 0]
    with nogil:
        if n == 3:
            _solve(3, p, L, U, scale, &r[0], &z[0], &work[0])
        elif n == 4:
            _solve(4, p, L, U, scale, &r[0], &z[0], &work[0])
        elif n == 6:
            _solve(6, p, L, U, scale, &r[0], &z[0], &work[0])
        elif n == 8:
            _solve(8, p, L, U, scale, &r[0], &z[0], &work[0])
        elif n == 9:
            _solve(9, p, L, U, scale, &r[0], &z[0], &work[0])
        elif n == 10:
            _solve(10, p, L, U, scale, &r[0], &z[0], &work[0])
        else:
            _solve(n, p, L, U, scale, &r[0], &z[0], &work[0])


cdef inline void _subtract_transposed(int n, const real* block, const double* x, double* y) noexcept nogil:
    cdef int i, j
    cdef double total
    for j in range(n):
        total = 0
        for i in range(n):
            total += block[j * n + i] * x[i]
        y[j] -= total


def solve_transpose(
    Pattern p, const real[:, :, ::1] lower, const real[:, :, ::1] upper, double scale, const double[::1] r, double[::1] z
):
    cdef Py_ssize_t n = lower.shape[1], t, i, k, e
    cdef double[::1] rest = np.empty(n)
    with nogil:
        for i in range(r.shape[0]):
            z[i] = r[i] * scale
        for t in range(p.size):
            for k in range(p.upper[t], p.upper[t + 1]):
                _subtract_transposed(n, &upper[k, 0, 0], &z[p.order[t] * n], &z[p.upper_nodes[k] * n])
        for t in range(p.size - 1, -1, -1):
            i = p.order[t] * n
            for e in range(n):
                rest[e], z[i + e] = -z[i + e], 0
            _subtract_transposed(n, &lower[p.lower[t + 1] - 1, 0, 0], &rest[0], &z[i])
            for k in range(p.lower[t], p.lower[t + 1] - 1):
                _subtract_transposed(n, &lower[k, 0, 0], &z[i], &z[p.lower_nodes[k] * n])
