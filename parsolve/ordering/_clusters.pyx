"""Small connected clusters of a graph's nodes."""

import numpy as np


def grow_clusters(const int[::1] indptr, const int[::1] indices, int size):
    """Each node's cluster. One grows breadth first from the lowest free node until it has `size`, and if it stays
    below half of that it joins a neighbour."""
    cdef int n = indptr.shape[0] - 1, seed, k, j, head, tail, beside, count = 0
    result = np.full(n, -1, np.int32)
    cdef int[::1] cluster = result, members = np.empty(size, np.int32)
    with nogil:
        for seed in range(n):
            if cluster[seed] >= 0:
                continue
            cluster[seed], members[0], head, tail, beside = count, seed, 0, 1, -1
            while head < tail < size:
                for k in range(indptr[members[head]], indptr[members[head] + 1]):
                    j = indices[k]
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
