"""The skew part of a matrix, and the order in which it carries information."""

import numpy as np

from libc.math cimport INFINITY, fabsf
from libc.stdint cimport uint8_t

cdef enum:
    BUCKETS = 16

cdef float ROUNDING = 1e-6  # a skew part below this share of its entry is noise
cdef float READY = 1e-3  # a node may go once no more than this share of its inflow is unvisited


def skew_part(const int[::1] indptr, const int[::1] indices, const float[::1] values):
    """a_ij - a_ji for each entry, or None if the pattern is not symmetric."""
    cdef int n = indptr.shape[0] - 1, i, j, k, m, last = indices.shape[0] - 1
    cdef int[::1] cursor = np.array(indptr[:n])
    result = np.empty(indices.shape[0], np.float32)
    cdef float[::1] flow = result
    cdef float skew
    cdef bint broken = False
    with nogil:
        for i in range(n):
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                m = min(cursor[j], last)
                cursor[j] = m + 1
                broken |= indices[m] != i
                skew = values[k] - values[m]
                flow[k] = skew if fabsf(skew) > ROUNDING * fabsf(values[k]) else 0
        for i in range(n):
            broken |= cursor[i] != indptr[i + 1]
    return None if broken else result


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


def downwind_order(const int[::1] indptr, const int[::1] indices, const float[::1] flow, const uint8_t[::1] skip):
    """Ready nodes go first in, first out. The others wait in buckets by the share of inflow that they lack."""
    cdef int n = indptr.shape[0] - 1, i, j, k, b, head = 0, tail = 0, wanted = 0, source = 0, filed = 0, entries = 0
    cdef int leftover = 0
    result = np.empty(n + 1, np.int32)
    cdef int[::1] order = result
    cdef float[::1] total = np.empty(n, np.float32), left = np.empty(n, np.float32)
    cdef int[:, ::1] waiting = np.empty((indices.shape[0] + 1, 2), np.int32)  # a node, and the next entry
    cdef int first[BUCKETS]
    cdef int last[BUCKETS]
    cdef float inflow, rest
    with nogil:
        for b in range(BUCKETS):
            first[b] = -1
        for i in range(n):
            inflow = 0
            for k in range(indptr[i], indptr[i + 1]):
                inflow += 0 if skip[indices[k]] else max(-flow[k], 0)
            total[i] = inflow
            left[i] = INFINITY if skip[i] else inflow * (1 - READY)
            wanted += not skip[i]
        while tail < wanted:
            if head == tail:
                while source < n and left[source] > 0:
                    source += 1
                i = source if source < n else -1
                while i < 0 and filed < tail:
                    for k in range(indptr[order[filed]], indptr[order[filed] + 1]):
                        j = indices[k]
                        if flow[k] > 0 and left[j] < INFINITY:
                            b = min(<int>(left[j] / total[j] * BUCKETS), BUCKETS - 1)
                            waiting[entries, 0], waiting[entries, 1] = j, -1
                            if first[b] < 0:
                                first[b] = entries
                            else:
                                waiting[last[b], 1] = entries
                            last[b] = entries
                            entries += 1
                    filed += 1
                for b in range(BUCKETS):
                    while i < 0 and first[b] >= 0:
                        if left[waiting[first[b], 0]] < INFINITY:
                            i = waiting[first[b], 0]
                        first[b] = waiting[first[b], 1]
                while i < 0:
                    if left[leftover] < INFINITY:
                        i = leftover
                    leftover += 1
                order[tail], left[i] = i, INFINITY
                tail += 1
            i = order[head]
            head += 1
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                rest = left[j] - max(flow[k], 0)
                order[tail] = j
                tail += rest <= 0
                left[j] = INFINITY if rest <= 0 else rest
    return result[:wanted]


def main_inflows(const int[::1] indptr, const int[::1] indices, const float[::1] flow, const int[::1] place):
    cdef int n = indptr.shape[0] - 1, i, k
    result = np.full(n, -1, np.int32)
    cdef int[::1] source = result
    cdef float strongest
    with nogil:
        for i in range(n):
            strongest = 0
            for k in range(indptr[i], indptr[i + 1]):
                if flow[k] < strongest and 0 <= place[indices[k]] < place[i]:
                    strongest, source[i] = flow[k], indices[k]
    return result
