"""The skew part of a matrix, and the order in which it carries information."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabsf

from parsolve.core.branchless cimport PREFETCH, larger, pick_float

cdef enum:
    BUCKETS = 16

cdef extern from *:
    """
    #define ROUNDING 1e-5f /* an inflow below this share of its row is noise */
    #define READY 0.03f    /* a node may go once no more than this share of its inflow is unvisited */
    """
    const float ROUNDING, READY


def mirror_images(const int[::1] indptr, const int[::1] indices, const float[::1] values):
    """a_ji for each entry, and each node's inflow; or None if the pattern is not symmetric."""
    cdef Py_ssize_t n = indptr.shape[0] - 1, i, k, m, last = indices.shape[0] - 1
    cdef int[::1] cursor = np.array(indptr[:n])
    arrays = np.empty(indices.shape[0], np.float32), np.empty(n, np.float32)
    cdef float[::1] mirror = arrays[0], inflow = arrays[1]
    cdef float total, size, own, other
    cdef int broken = 0
    with nogil:
        for i in range(n):
            total = size = 0
            for k in range(indptr[i], indptr[i + 1]):
                m = min(cursor[indices[k]], last)
                cursor[indices[k]] = m + 1
                broken |= indices[m] ^ i
                own, other = values[k], values[m]
                mirror[k] = other
                total += larger(other - own, 0)
                size += fabsf(own)
            inflow[i] = total if total > ROUNDING * size else 0
            if broken:
                break
        for i in range(n):
            broken |= cursor[i] ^ indptr[i + 1]
    return None if broken else arrays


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
    """Ready units go first in, first out. The others wait in buckets by the share of inflow that they lack.

    A unit is a node, or a line named by its first node. The buckets are filled only when nothing is ready, so
    open flow never pays for them.
    """

    cdef const int* indptr
    cdef const int* indices
    cdef const float* values
    cdef const float* mirror
    cdef const int* leader
    cdef const int* follower
    cdef const float[::1] total
    cdef float[::1] left  # inflow that a unit still waits for; infinite once it is in the queue
    cdef int[::1] queue, order
    cdef int[:, ::1] waiting  # a unit, and the next entry of its bucket
    cdef int first[BUCKETS]
    cdef int last[BUCKETS]
    cdef int size, source, leftover, filed, entries, forced

    cdef inline int run(self, bint grouped) noexcept nogil:
        cdef const int* indptr = self.indptr
        cdef const int* indices = self.indices
        cdef const float* values = self.values
        cdef const float* mirror = self.mirror
        cdef float* left = &self.left[0]
        cdef int* queue = &self.queue[0]
        cdef int* order = &self.order[0]
        cdef Py_ssize_t head = 0, tail = 0, done = 0, i, j, k
        cdef float rest
        while True:
            if head == tail:
                i = self.next_unready(grouped, done)
                if i < 0:
                    return done
                queue[tail], left[i] = i, INFINITY
                tail += 1
            elif head + 8 < tail:
                PREFETCH(indptr + queue[head + 8])
                k = indptr[queue[head + 4]]
                PREFETCH(indices + k)
                PREFETCH(values + k)
                PREFETCH(mirror + k)
            i = queue[head]
            head += 1
            while i >= 0:
                order[done] = i
                done += 1
                for k in range(indptr[i], indptr[i + 1]):
                    j = self.leader[indices[k]] if grouped else indices[k]
                    rest = left[j] - larger(values[k] - mirror[k], 0)
                    queue[tail] = j
                    tail += rest <= 0
                    left[j] = pick_float(rest <= 0, INFINITY, rest)
                i = self.follower[i] if grouped else -1

    cdef inline int next_unready(self, bint grouped, int done) noexcept nogil:
        """A source not yet reached, or else the unit that lacks least; -1 when all have gone."""
        cdef int turn, i, j, k, b
        while self.source < self.size:
            self.source += 1
            if self.left[self.source - 1] <= 0:
                return self.source - 1
        if done == self.size:
            return -1
        for turn in range(self.filed, done):
            i = self.order[turn]
            for k in range(self.indptr[i], self.indptr[i + 1]):
                j = self.leader[self.indices[k]] if grouped else self.indices[k]
                if (self.values[k] > self.mirror[k]) & (self.left[j] < INFINITY):
                    b = min(<int>(self.left[j] / self.total[j] * BUCKETS), BUCKETS - 1)
                    self.waiting[self.entries, 0], self.waiting[self.entries, 1] = j, -1
                    if self.first[b] < 0:
                        self.first[b] = self.entries
                    else:
                        self.waiting[self.last[b], 1] = self.entries
                    self.last[b] = self.entries
                    self.entries += 1
        self.filed = done
        for b in range(BUCKETS):
            while self.first[b] >= 0:
                i, self.first[b] = self.waiting[self.first[b], 0], self.waiting[self.first[b], 1]
                if self.left[i] < INFINITY:
                    self.forced += b >= BUCKETS // 4
                    return i
        while self.leftover < self.size:
            self.leftover += 1
            if self.left[self.leftover - 1] < INFINITY:
                return self.leftover - 1
        return -1


def downwind_order(
    const int[::1] indptr, const int[::1] indices, const float[::1] values, const float[::1] mirror,
    const float[::1] inflow, const int[::1] leader, const int[::1] follower,
):
    """`leader` names each node's unit, or is the number of nodes for one to leave out; `follower` links a unit."""
    cdef int n = indptr.shape[0] - 1, i, k, done
    cdef _Traversal walk = _Traversal()
    cdef float[::1] total
    cdef float gain
    walk.indptr, walk.indices, walk.values, walk.mirror = &indptr[0], &indices[0], &values[0], &mirror[0]
    walk.size, walk.left, walk.waiting = n, np.empty(n + 1, np.float32), np.empty((indices.shape[0] + 1, 2), np.int32)
    result = np.empty(n + 1, np.int32)
    walk.order = walk.queue = result
    walk.total = inflow
    if leader is not None:
        walk.leader, walk.follower, walk.queue = &leader[0], &follower[0], np.empty(n + 1, np.int32)
        walk.total = total = np.zeros(n + 1, np.float32)
        for i in range(n):
            gain = 0
            for k in range(indptr[i], indptr[i + 1]):
                gain += larger(mirror[k] - values[k], 0) * ((leader[indices[k]] != leader[i]) & (leader[indices[k]] < n))
            total[leader[i]] += gain if inflow[i] > 0 else 0
    with nogil:
        for i in range(BUCKETS):
            walk.first[i] = -1
        for i in range(n):
            gain = walk.total[i] * (1 - READY) if walk.total[i] < INFINITY else 0
            walk.left[i] = gain if walk.leader == NULL or walk.leader[i] == i else INFINITY
        walk.left[n] = INFINITY
        done = walk.run(False) if walk.leader == NULL else walk.run(True)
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
