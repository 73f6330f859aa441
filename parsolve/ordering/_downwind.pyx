"""The skew part of a matrix, and the order in which it carries information."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabsf
from libc.stdint cimport uint8_t

from parsolve.core.branchless cimport PREFETCH, larger, pick_float, prefetch_row, smaller

cdef enum:
    BUCKETS = 16

cdef extern from * nogil:
    int __builtin_ctz(unsigned int bits)

cdef float ROUNDING = 1e-5  # a skew part below this share of its entry is noise


cdef struct Column:
    int cursor
    float inflow


cdef inline float _excess(float own, float other, float ceiling) noexcept nogil:
    """What flows along an entry, given its mirror image; negative against the flow."""
    return smaller(own, ceiling) - smaller(other, ceiling)


def mirror_images(const int[::1] indptr, const int[::1] indices, const float[::1] values, float ceiling):
    """a_ji for each entry, and each node's inflow; or None if the pattern is not symmetric.

    One loop over the entries, with none over rows, lets the processor overlap its many cache misses.
    """
    cdef Py_ssize_t n = indptr.shape[0] - 1, count = indices.shape[0], i, k, m
    state, mirror_array = np.zeros((n + 1, 2), np.int32), np.empty(count, np.float32)
    state[:, 0] = indptr
    cdef int[:, ::1] storage = state
    cdef Column* columns = <Column*>&storage[0, 0]
    cdef Column* column
    cdef float[::1] mirror = mirror_array
    cdef float own, other, rounding = ROUNDING
    cdef int broken = 0
    with nogil:
        for k in range(count):
            if k + 96 < count:
                PREFETCH(columns + indices[k + 96])
                m = columns[indices[k + 48]].cursor
                PREFETCH(&indices[m])
                PREFETCH(&values[m])
            column = columns + indices[k]
            m = min(column.cursor, count - 1)
            column.cursor += 1
            i, own, other = indices[m], values[k], values[m]
            broken |= (k < indptr[i]) | (k >= indptr[i + 1])
            mirror[k] = other
            column.inflow += larger(_excess(own, other, ceiling) - rounding * fabsf(own), 0)
        for i in range(n):
            broken |= columns[i].cursor != indptr[i + 1]
    return None if broken else (mirror_array, state[:n, 1].copy().view(np.float32))


def pad_to_symmetry(const int[::1] indptr, const int[::1] indices, const float[::1] values):
    """The same matrix on the union of its pattern and the transposed one."""
    cdef int n = indptr.shape[0] - 1, i, k, m, size = 0, own, mirrored
    cdef int[::1] start = np.zeros(n + 2, np.int32), rows = np.empty(indices.shape[0], np.int32)
    arrays = np.zeros(n + 1, np.int32), np.empty(2 * rows.shape[0], np.int32), np.empty(2 * rows.shape[0], np.float32)
    cdef int[::1] new_indptr = arrays[0], new_indices = arrays[1]
    cdef float[::1] new_values = arrays[2]
    with nogil:
        for k in range(indices.shape[0]):
            start[indices[k] + 2] += 1
        for i in range(n):
            start[i + 2] += start[i + 1]
        for i in range(n):
            for k in range(indptr[i], indptr[i + 1]):
                rows[start[indices[k] + 1]] = i
                start[indices[k] + 1] += 1
        for i in range(n):
            k, m = indptr[i], start[i]
            while k < indptr[i + 1] or m < start[i + 1]:
                own = indices[k] if k < indptr[i + 1] else n
                mirrored = rows[m] if m < start[i + 1] else n
                new_indices[size] = min(own, mirrored)
                new_values[size] = values[k] if own <= mirrored else 0
                k += own <= mirrored
                m += mirrored <= own
                size += 1
            new_indptr[i + 1] = size
    return arrays[0], arrays[1][:size], arrays[2][:size]


@cython.final
cdef class _Traversal:
    """Ready nodes go first in, first out. The others wait in buckets by the share of inflow that they lack.

    The buckets are filled only when nothing is ready, so open flow never pays for them.
    """

    cdef const int* indptr
    cdef const int* indices
    cdef const float* values
    cdef const float* mirror
    cdef float ceiling
    cdef const float[::1] total
    cdef float[::1] left  # inflow that a node still waits for; infinite once it is in the order
    cdef int[::1] order
    cdef int[:, ::1] waiting  # a node, and the next entry of its bucket
    cdef int first[BUCKETS]  # the entry before the first
    cdef int last[BUCKETS]
    cdef int size, source, leftover, filed, entries, forced
    cdef unsigned int filled  # a bit for each bucket that is not empty

    cdef inline int run(self) noexcept nogil:
        cdef const int* indptr = self.indptr
        cdef const int* indices = self.indices
        cdef const float* values = self.values
        cdef const float* mirror = self.mirror
        cdef float* left = &self.left[0]
        cdef int* queue = &self.order[0]
        cdef Py_ssize_t head = 0, tail = 0, i, j, k
        cdef float rest, ceiling = self.ceiling
        while True:
            if head == tail:
                i = self.next_unready(tail)
                if i < 0:
                    return tail
                queue[tail], left[i] = i, INFINITY
                tail += 1
            else:
                PREFETCH(indptr + queue[min(head + 24, tail - 1)])
                k = indptr[queue[min(head + 12, tail - 1)]]
                prefetch_row(indices + k, values + k, mirror + k)
            i = queue[head]
            head += 1
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                rest = left[j] - larger(_excess(values[k], mirror[k], ceiling), 0)
                queue[tail] = j
                tail += rest <= 0
                left[j] = pick_float(rest <= 0, INFINITY, rest)

    cdef inline int next_unready(self, int done) noexcept nogil:
        """A source not yet reached, or else the node that lacks least; -1 when all have gone."""
        cdef int turn, fresh, i, j, k, b
        while self.source < self.size:
            self.source += 1
            if self.left[self.source - 1] <= 0:
                return self.source - 1
        if done == self.size:
            return -1
        fresh = self.entries
        for turn in range(self.filed, done):
            i = self.order[turn]
            for k in range(self.indptr[i], self.indptr[i + 1]):
                j = self.indices[k]
                self.waiting[fresh, 0] = j
                fresh += (smaller(self.values[k], self.ceiling) > self.mirror[k]) & (self.left[j] < INFINITY)
        for k in range(self.entries, fresh):
            j = self.waiting[k, 0]
            b = min(<unsigned int><int>(self.left[j] / self.total[j] * BUCKETS), <unsigned int>BUCKETS - 1)
            self.waiting[self.last[b], 1], self.last[b] = k, k
            self.filled |= 1 << b
            prefetch_row(self.indices + self.indptr[j], self.values + self.indptr[j], self.mirror + self.indptr[j])
        self.entries = fresh
        self.filed = done
        while self.filled:
            b = __builtin_ctz(self.filled)
            k = self.first[b] = self.waiting[self.first[b], 1]
            self.filled ^= (k == self.last[b]) << b
            if self.left[self.waiting[k, 0]] < INFINITY:
                self.forced += 1
                return self.waiting[k, 0]
        while self.leftover < self.size:
            self.leftover += 1
            if self.left[self.leftover - 1] < INFINITY:
                return self.leftover - 1
        return -1


def downwind_order(
    const int[::1] indptr, const int[::1] indices, const float[::1] values, const float[::1] mirror,
    const float[::1] inflow, const uint8_t[::1] skip, float ready, float ceiling,
):
    cdef int n = indptr.shape[0] - 1, i, k, done
    cdef _Traversal walk = _Traversal()
    cdef float awaited
    result = np.empty(n + 1, np.int32)
    walk.indptr, walk.indices, walk.values, walk.mirror = &indptr[0], &indices[0], &values[0], &mirror[0]
    walk.size, walk.order, walk.total, walk.left = n, result, inflow, np.empty(n, np.float32)
    walk.ceiling = ceiling
    walk.waiting, walk.entries = np.empty((indices.shape[0] + BUCKETS + 1, 2), np.int32), BUCKETS
    with nogil:
        for i in range(BUCKETS):
            walk.first[i] = walk.last[i] = i
        for i in range(n):
            awaited = inflow[i]
            if skip is not None:
                for k in range(indptr[i], indptr[i + 1]):
                    awaited -= larger(_excess(mirror[k], values[k], ceiling), 0) * skip[indices[k]]
            awaited = awaited * (1 - ready) if awaited < INFINITY else 0
            walk.left[i] = INFINITY if skip is not None and skip[i] else awaited
        done = walk.run()
    return result[:done], walk.forced


def main_inflows(
    const int[::1] indptr, const int[::1] indices, const float[::1] values, const float[::1] mirror, const int[::1] place
):
    cdef int n = indptr.shape[0] - 1, i, k
    result = np.full(n, -1, np.int32)
    cdef int[::1] source = result
    cdef float strongest
    with nogil:
        for i in range(n):
            strongest = 0
            for k in range(indptr[i], indptr[i + 1]):
                if mirror[k] - values[k] > strongest and 0 <= place[indices[k]] < place[i]:
                    strongest, source[i] = mirror[k] - values[k], indices[k]
    return result
