"""Connected groups of a graph's nodes: small clusters, and the basins of a function."""

import numpy as np

from parsolve.core.branchless cimport PREFETCH


def grow_clusters(const int[::1] indptr, const int[::1] indices, int size, const int[::1] within=None):
    """Each node's cluster. One grows breadth first from the lowest free node until it has `size`, and if it stays
    below half of that it joins a neighbour. With labels `within`, it holds nodes of one label only."""
    cdef int n = indptr.shape[0] - 1, seed, k, j, head, tail, beside, count = 0
    result = np.full(n, -1, np.int32)
    cdef int[::1] cluster = result, members = np.empty(size, np.int32)
    cdef bint labelled = within is not None
    with nogil:
        for seed in range(n):
            if cluster[seed] >= 0:
                continue
            cluster[seed], members[0], head, tail, beside = count, seed, 0, 1, -1
            while head < tail < size:
                for k in range(indptr[members[head]], indptr[members[head] + 1]):
                    j = indices[k]
                    if labelled and within[j] != within[seed]:
                        continue
                    if cluster[j] < 0 and tail < size:
                        cluster[j], members[tail] = count, j
                        tail += 1
                    elif 0 <= cluster[j] < count:
                        beside = cluster[j]
                head += 1
            if 2 * tail < size and beside >= 0:
                for k in range(tail):
                    cluster[members[k]] = beside
            else:
                count += 1
    return result


cdef inline int _root(int* parent, int i) noexcept nogil:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i


def basins(const int[::1] indptr, const int[::1] indices, const int[::1] falling, int least):
    """A label for the hill that each node lies on, given the nodes by `falling` height.

    A node joins the hill of its highest neighbour. Where two hills meet, one of fewer than `least` nodes joins the
    other. Hills that stay so small all get the label -1.
    """
    cdef int n = indptr.shape[0] - 1, turn, i, j, k, highest, mine, other, small
    # Nodes are named by their turn here, so the highest neighbour is the one with the lowest name.
    result = np.empty(n, np.int32)
    cdef int[::1] name = result, parent = np.empty(n, np.int32), size = np.zeros(n, np.int32)
    with nogil:
        for turn in range(n):
            name[falling[turn]] = parent[turn] = turn
        for turn in range(n):
            if turn + 16 < n:
                PREFETCH(&indptr[falling[turn + 16]])
                PREFETCH(&indices[indptr[falling[turn + 8]]])
            i, highest = falling[turn], turn
            for k in range(indptr[i], indptr[i + 1]):
                highest = min(highest, name[indices[k]])
            mine = parent[turn] = _root(&parent[0], highest)
            size[mine] += 1
            for k in range(indptr[i], indptr[i + 1]):
                j = min(name[indices[k]], turn)
                if parent[j] != mine:
                    other = _root(&parent[0], j)
                    small = other if size[other] < size[mine] else mine
                    if other != mine and size[small] < least:
                        mine = parent[small] = other + mine - small
                        size[mine] += size[small]
        for i in range(n):
            mine = _root(&parent[0], name[i])
            name[i] = mine if size[mine] >= least else -1
    return result
