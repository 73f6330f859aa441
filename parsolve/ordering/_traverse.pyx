"""Sorting, breadth-first search and contraction."""

import numpy as np

from libc.stdint cimport uint32_t, uint64_t


def stable_order(const uint32_t[::1] keys):
    """The stable argsort of `keys`, by radix sort."""
    cdef Py_ssize_t n = keys.shape[0], i
    cdef int digit, total, count
    cdef uint64_t item
    cdef int[:, ::1] start = np.zeros((3, 2048), np.int32)
    cdef uint64_t[::1] first = np.empty(n, np.uint64), second = np.empty(n, np.uint64)
    result = np.empty(n, np.int32)
    cdef int[::1] order = result
    with nogil:
        for i in range(n):
            start[0, keys[i] & 2047] += 1
            start[1, (keys[i] >> 11) & 2047] += 1
            start[2, keys[i] >> 22] += 1
        for digit in range(3):
            total = 0
            for i in range(2048):
                count = start[digit, i]
                start[digit, i] = total
                total += count
        for i in range(n):
            first[_take(&start[0, keys[i] & 2047])] = (<uint64_t>keys[i] << 32) | i
        for i in range(n):
            item = first[i]
            second[_take(&start[1, (item >> 43) & 2047])] = item
        for i in range(n):
            item = second[i]
            order[_take(&start[2, item >> 54])] = <uint32_t>item
    return result


cdef inline int _take(int* counter) noexcept nogil:
    counter[0] += 1
    return counter[0] - 1


def breadth_first(const int[::1] indptr, const int[::1] indices):
    """A banded order of the nodes, each connected piece from one of its far ends, and each node's piece."""
    cdef int n = indptr.shape[0] - 1, seed, root, sweep, head, tail, done = 0, pieces = 0, k, j
    order_array, piece_array = np.empty(n, np.int32), np.full(n, -1, np.int32)
    cdef int[::1] order = order_array, piece = piece_array
    cdef int mark
    with nogil:
        for seed in range(n):
            if piece[seed] >= 0:
                continue
            root = seed
            for sweep in range(2):
                mark = pieces if sweep else -2
                head, tail = done, done + 1
                order[done] = root
                piece[root] = mark
                while head < tail:
                    for k in range(indptr[order[head]], indptr[order[head] + 1]):
                        j = indices[k]
                        if piece[j] == -1 - sweep:
                            piece[j] = mark
                            order[tail] = j
                            tail += 1
                    head += 1
                root = order[tail - 1]
            done = tail
            pieces += 1
    return order_array, piece_array


def contract(const int[::1] indptr, const int[::1] indices, const int[::1] vertex, const int[::1] members):
    """The graph between groups of nodes, without loops, and how many edges each of its edges stands for.

    `vertex` is each node's group, and `members` lists the nodes group by group.
    """
    cdef int n = members.shape[0], count = vertex[members[n - 1]] + 1 if n else 0, size = 0, m, k, own, other
    arrays = np.zeros(count + 1, np.int32), np.empty(indices.shape[0], np.int32), np.zeros(indices.shape[0], np.int32)
    cdef int[::1] starts = arrays[0], ends = arrays[1], weights = arrays[2], slot = np.full(count, -1, np.int32)
    with nogil:
        for m in range(n):
            own = vertex[members[m]]
            for k in range(indptr[members[m]], indptr[members[m] + 1]):
                other = vertex[indices[k]]
                if other != own:
                    if slot[other] < starts[own]:
                        slot[other], ends[size] = size, other
                        size += 1
                    weights[slot[other]] += 1
            starts[own + 1] = size
    return arrays[0], arrays[1][:size], arrays[2][:size]


def wavefronts(const int[::1] indptr, const int[::1] indices, bint backward):
    """The nodes by the longest path to them through earlier neighbours, or through later ones if `backward`."""
    cdef int n = indptr.shape[0] - 1, turn, i, k, deepest
    result = np.empty(n, np.int32)
    cdef int[::1] order = result, depth = np.zeros(n, np.int32), first = np.zeros(n + 2, np.int32)
    with nogil:
        for turn in range(n):
            i, deepest = n - 1 - turn if backward else turn, 0
            for k in range(indptr[i], indptr[i + 1]):
                deepest = max(deepest, depth[indices[k]])
            depth[i] = deepest + 1
            first[deepest + 2] += 1
        for k in range(n):
            first[k + 2] += first[k + 1]
        for i in range(n):
            order[first[depth[i]]] = i
            first[depth[i]] += 1
    return result
