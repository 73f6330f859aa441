"""The order of minimum discarded fill (D'Azevedo, Forsyth and Tang), in Persson and Peraire's form for DG."""

import numpy as np


cdef struct Item:
    float fill
    int node


cdef inline bint _before(Item a, Item b) noexcept nogil:
    return a.fill < b.fill or (a.fill == b.fill and a.node < b.node)


cdef inline void _settle(Item* heap, int* place, int size, int k, Item item) noexcept nogil:
    """Put an item into the heap, starting from the free place k."""
    cdef int child
    while k > 0 and _before(item, heap[(k - 1) >> 1]):
        heap[k] = heap[(k - 1) >> 1]
        place[heap[k].node] = k
        k = (k - 1) >> 1
    while 2 * k + 1 < size:
        child = 2 * k + 1
        child += child + 1 < size and _before(heap[child + 1], heap[child])
        if not _before(heap[child], item):
            break
        heap[k] = heap[child]
        place[heap[k].node] = k
        k = child
    heap[k], place[item.node] = item, k


cdef inline Item _weigh(
    int node, const int* indptr, const int* indices, const float* out, const float* back, const int* place
) noexcept nogil:
    """The squared size of the fill between the node's remaining neighbours, were it eliminated now."""
    cdef float fill = 0, outs = 0, backs = 0
    cdef int k
    for k in range(indptr[node], indptr[node + 1]):
        if indices[k] != node and place[indices[k]] >= 0:
            fill += out[k] * backs + back[k] * outs
            outs += out[k]
            backs += back[k]
    return Item(fill, node)


def least_fill_order(const int[::1] indptr, const int[::1] indices, const float[::1] values):
    """Eliminate next whichever node makes ILU(0) drop least. The pattern is symmetric, with sorted rows."""
    cdef int n = indptr.shape[0] - 1, i, j, k, t
    result = np.empty(n, np.int32)
    cdef int[::1] order = result, place = np.zeros(n, np.int32), cursor = np.array(indptr)
    cdef int[:, ::1] storage = np.empty((n, 2), np.int32)
    cdef float[::1] out = np.empty(indices.shape[0], np.float32), back = np.empty(indices.shape[0], np.float32)
    cdef Item* heap = <Item*>&storage[0, 0]
    cdef float total
    with nogil:
        for i in range(n):
            total = 0
            for k in range(indptr[i], indptr[i + 1]):
                total += abs(values[k])
            for k in range(indptr[i], indptr[i + 1]):
                out[k] = back[cursor[indices[k]]] = (values[k] / total) ** 2 if total > 0 else 0
                cursor[indices[k]] += 1
        for i in range(n):
            _settle(heap, &place[0], i + 1, i, _weigh(i, &indptr[0], &indices[0], &out[0], &back[0], &place[0]))
        for t in range(n):
            i = order[t] = heap[0].node
            _settle(heap, &place[0], n - t - 1, 0, heap[n - t - 1])
            place[i] = -1
            for k in range(indptr[i], indptr[i + 1]):
                j = indices[k]
                if place[j] >= 0:
                    _settle(heap, &place[0], n - t - 1, place[j], _weigh(j, &indptr[0], &indices[0], &out[0], &back[0], &place[0]))
    return result
