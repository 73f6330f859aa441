"""Block Gauss-Seidel whose blocks are tridiagonal lines, with the matrix stored in the order of the sweep."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs

cdef extern from *:
    void __builtin_prefetch(const void*) noexcept nogil

cdef enum:
    AHEAD = 12  # rows; a line across the numbering jumps through the matrix, which the processor cannot foresee


cdef struct Part:
    int* indptr
    int* columns
    double* values


cdef struct Factor:  # a row of T = (I + L) D (I + U)
    double lower, inverse, upper


cdef inline double _three(const double* a, const int* j, const double* x) noexcept nogil:
    return a[0] * x[j[0]] + a[1] * x[j[1]] + a[2] * x[j[2]]


cdef inline double _product(const Part* part, Py_ssize_t p, const double* x) noexcept nogil:
    cdef Py_ssize_t k, first = part.indptr[p], count = part.indptr[p + 1] - first
    cdef const int* j = part.columns + first
    cdef const double* a = part.values + first
    cdef double total = 0
    if count == 3:  # quadrilaterals
        return _three(a, j, x)
    if count == 12:  # hexahedra
        return (_three(a, j, x) + _three(a + 3, j + 3, x)) + (_three(a + 6, j + 6, x) + _three(a + 9, j + 9, x))
    for k in range(0, count - 1, 2):
        total += a[k] * x[j[k]] + a[k + 1] * x[j[k + 1]]
    if count & 1:
        total += a[count - 1] * x[j[count - 1]]
    return total


cdef inline void _fetch(const Part* part, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t first = part.indptr[p]
    __builtin_prefetch(&part.columns[first])
    __builtin_prefetch(&part.values[first])
    __builtin_prefetch(&part.values[(first + part.indptr[p + 1]) >> 1])


@cython.final
cdef class Splitting:
    """A = T + E + L: the couplings within the lines, to earlier lines, and to later ones.

    `damping` moves that multiple of each row's positive entries in L onto the diagonal of T, and its negative
    onto that of L. The sweep must then run forward.

    A zero pivot raises ZeroDivisionError, and a coupling that skips a node of a line IndexError, with the node.
    """

    cdef const int[::1] order, starts
    cdef Part parts[2]
    cdef Factor* factors
    cdef double[::1] line
    cdef list storage

    def __init__(self, graph, const double[::1] values, const int[::1] order, const int[::1] starts, double damping):
        cdef const int[::1] indptr = graph.indptr, indices = graph.indices
        cdef Py_ssize_t n = order.shape[0], entries = values.shape[0] + n, number, p, k, side
        self.order, self.starts = order, starts
        self.line = np.empty(np.diff(starts).max(initial=0) + 1)
        # Either part may get nearly all the entries. The pages that it leaves untouched cost nothing.
        cdef int[:, ::1] pointers = np.empty((2, n + 1), np.int32), columns = np.empty((2, entries + 1), np.int32)
        cdef double[:, ::1] kept = np.empty((2, entries + 1)), factors = np.empty((n + 1, 3))
        self.storage, self.factors = [pointers, columns, kept, factors], <Factor*>&factors[0, 0]
        for side in range(2):
            self.parts[side] = Part(&pointers[side, 0], &columns[side, 0], &kept[side, 0])
            pointers[side, 0] = 0
        cdef int[::1] place = np.empty(n, np.int32)
        cdef Part earlier = self.parts[0], later = self.parts[1]
        cdef int i, j, q, first, last, before = 0, after = 0, singular = -1, wide = -1
        cdef double a, left, pivot, right, inverse, upper, shift
        with nogil:
            for p in range(n):
                place[order[p]] = p
            for number in range(starts.shape[0] - 1):
                first, last, inverse, upper = starts[number], starts[number + 1], 0, 0
                for p in range(first, last):
                    if p + 2 * AHEAD < n:
                        __builtin_prefetch(&indptr[order[p + 2 * AHEAD]])
                        k = indptr[order[p + AHEAD]]
                        __builtin_prefetch(&indices[k])
                        __builtin_prefetch(&values[k])
                        __builtin_prefetch(&values[k] + 8)
                    i, left, pivot, right = order[p], 0, 0, 0
                    for k in range(indptr[i], indptr[i + 1]):
                        a, j = values[k], indices[k]
                        q = place[j]
                        if a == 0:
                            continue
                        if q < first:
                            earlier.columns[before], earlier.values[before] = j, a
                            before += 1
                        elif q >= last:
                            later.columns[after], later.values[after] = j, a
                            after += 1
                        elif q == p:
                            pivot = a
                        elif q == p - 1:
                            left = a
                        elif q == p + 1:
                            right = a
                        else:
                            wide = i
                    if damping:
                        shift = 0
                        for k in range(later.indptr[p], after):
                            shift += damping * max(later.values[k] if pivot > 0 else -later.values[k], 0)
                        if shift:
                            shift = shift if pivot > 0 else -shift
                            later.columns[after], later.values[after] = i, -shift
                            after, pivot = after + 1, pivot + shift
                    earlier.indptr[p + 1], later.indptr[p + 1] = before, after
                    self.factors[p].lower = left * inverse
                    inverse = 1 / (pivot - left * upper)
                    upper = right * inverse
                    self.factors[p].inverse, self.factors[p].upper = inverse, upper
                    if singular < 0 and not 0 < fabs(inverse) < INFINITY:
                        singular = i
        if wide >= 0:
            raise IndexError(wide)
        if singular >= 0:
            raise ZeroDivisionError(singular)

    cdef inline void _sweep(self, const double* b, double* x, bint backward, bint fresh) noexcept nogil:
        cdef Py_ssize_t count = self.starts.shape[0] - 1, turn, number, first, last, p, q, ahead
        cdef Part visited = self.parts[backward], waiting = self.parts[not backward]
        cdef const Factor* factors = self.factors
        cdef const int* order = &self.order[0]
        cdef double* line = &self.line[0]
        cdef double y, total
        for turn in range(count):
            number = count - 1 - turn if backward else turn
            first, last, y = self.starts[number], self.starts[number + 1], 0
            ahead = first - last if backward else last - first
            if first + 2 * ahead < 0 or last + 2 * ahead > self.order.shape[0]:
                ahead = 0
            for p in range(first, last):
                total = b[order[p]] - _product(&visited, p, x)
                if not fresh:
                    _fetch(&waiting, p + ahead)
                    total -= _product(&waiting, p, x)
                y = total - factors[p].lower * y
                line[p - first] = y * factors[p].inverse
            # Each step back waits for the last, which leaves memory idle. So it fetches the coming lines meanwhile.
            y = 0
            for p in range(last - 1, first - 1, -1):
                y = line[p - first] - factors[p].upper * y
                x[order[p]] = y
                q = first + last - 1 - p + ahead
                __builtin_prefetch(&b[order[q]])
                __builtin_prefetch(&x[order[q + ahead]])
                __builtin_prefetch(&factors[q])
                _fetch(&visited, q)

    def sweep(self, const double[::1] b, double[::1] x, bint backward, bint fresh):
        """Relax A x = b line by line. If `fresh`, x counts as zero and need not be."""
        if b.shape[0]:
            with nogil:
                if fresh:
                    self._sweep(&b[0], &x[0], backward, True)
                else:
                    self._sweep(&b[0], &x[0], backward, False)

    def solve_transpose(self, double[::1] x, bint backward):
        """Apply the transpose of a fresh sweep, in place."""
        cdef Py_ssize_t count = self.starts.shape[0] - 1, turn, number, first, last, p, k
        cdef Part visited = self.parts[backward]
        cdef double y, carried
        with nogil:
            for turn in range(count):
                number = turn if backward else count - 1 - turn
                first, last, carried = self.starts[number], self.starts[number + 1], 0
                for p in range(first, last):
                    y = x[self.order[p]] - carried
                    self.line[p - first], carried = y * self.factors[p].inverse, y * self.factors[p].upper
                carried = 0
                for p in range(last - 1, first - 1, -1):
                    y = self.line[p - first] - carried
                    x[self.order[p]], carried = y, y * self.factors[p].lower
                    for k in range(visited.indptr[p], visited.indptr[p + 1]):
                        x[visited.columns[k]] -= visited.values[k] * y
