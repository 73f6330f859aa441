"""Loops over cells that need only their nodes and coordinates."""

import numpy as np

from libc.math cimport fabs, sqrt
from libc.stdint cimport int8_t, int64_t


cdef inline void _sort(int* items, int size) noexcept nogil:
    cdef int a, b, item
    for a in range(1, size):
        item, b = items[a], a
        while b > 0 and items[b - 1] > item:
            items[b] = items[b - 1]
            b -= 1
        items[b] = item


def node_graph(list blocks, int rows, int nodes, int64_t limit):
    """The sorted neighbours of each of the first `rows` nodes, or None if there are over `limit` < 2**31 in all."""
    cdef const int[:, ::1] cells
    cdef const int* table[8]
    cdef int width[8]
    cdef int64_t[::1] start = np.zeros(nodes + 2, np.int64)
    cdef Py_ssize_t c, k, size = 0, room = 0
    cdef int b, a, i, j, fresh
    cdef const int* cell
    for b in range(len(blocks)):
        cells = blocks[b]
        table[b], width[b] = &cells[0, 0], cells.shape[1]
        room += cells.shape[0] * width[b] * (width[b] - 1)
        for k in range(cells.shape[0] * width[b]):
            start[table[b][k] + 2] += 1
    for i in range(nodes):
        start[i + 2] += start[i + 1]
    cdef unsigned int[::1] touching = np.empty(start[nodes + 1], np.uint32)  # a cell, and its block in the low bits
    for b in range(len(blocks)):
        for c in range(len(blocks[b])):
            for a in range(width[b]):
                i = table[b][c * width[b] + a]
                touching[start[i + 1]] = c << 2 | b
                start[i + 1] += 1
    # Only the pages that get written are ever backed by memory, and the rest is given back below.
    indptr_array, indices_array = np.zeros(rows + 1, np.int32), np.empty(min(room + rows, limit + nodes) + 1, np.int32)
    cdef int[::1] indptr = indptr_array, indices = indices_array, seen = np.full(nodes, -1, np.int32)
    with nogil:
        for i in range(rows):
            for k in range(start[i], start[i + 1]):
                b = touching[k] & 3
                cell = table[b] + <Py_ssize_t>(touching[k] >> 2) * width[b]
                for a in range(width[b]):
                    j = cell[a]
                    indices[size] = j
                    size += seen[j] != i
                    seen[j] = i
            if size > limit:
                break
            _sort(&indices[indptr[i]], size - indptr[i])
            indptr[i + 1] = size
    if size > limit:
        return None
    indices = None
    indices_array.resize(size, refcheck=False)
    return indptr_array, indices_array


def first_equal(int[:, ::1] keys, int nodes):
    """For each row the first that holds the same set of nodes. Rows are sorted in place; -1 pads them."""
    cdef int count = keys.shape[0], width = keys.shape[1], row, other, a
    result = np.empty(count, np.int32)
    cdef int[::1] first = result, latest = np.full(nodes, -1, np.int32), earlier = np.empty(count, np.int32)
    cdef int* key
    cdef bint differs
    with nogil:
        for row in range(count):
            key = &keys[row, 0]
            _sort(key, width)
            other = latest[key[width - 1]]
            while other >= 0:
                differs = False
                for a in range(width - 1):
                    differs |= keys[other, a] != key[a]
                if not differs:
                    break
                other = earlier[other]
            if other < 0:
                earlier[row], other = latest[key[width - 1]], row
                latest[key[width - 1]] = row
            first[row] = other
    return result


def windings(const int[:, ::1] faces):
    """+1 or -1 for each face, opposite for two that run through the same nodes in opposite senses."""
    cdef int width, row, a, low
    result = np.empty(faces.shape[0], np.int8)
    cdef int8_t[::1] sense = result
    with nogil:
        for row in range(faces.shape[0]):
            width, low = faces.shape[1] - (faces[row, faces.shape[1] - 1] < 0), 0
            for a in range(1, width):
                if faces[row, a] < faces[row, low]:
                    low = a
            if width == 2:
                sense[row] = 1 - 2 * low
            else:
                sense[row] = 1 if faces[row, (low + 1) % width] < faces[row, (low + width - 1) % width] else -1
    return result


def first_use(list blocks, int nodes):
    """The nodes that the cells use, in the order in which they first do."""
    cdef const int[::1] entries
    result = np.empty(nodes + 1, np.int32)
    cdef int[::1] order = result
    cdef int8_t[::1] fresh = np.ones(nodes, np.int8)
    cdef Py_ssize_t k, size = 0
    for cells in blocks:
        entries = cells.ravel()
        for k in range(entries.shape[0]):
            order[size] = entries[k]
            size += fresh[entries[k]]
            fresh[entries[k]] = 0
    return result[:size]


def orientations(const double[:, ::1] points, const int[:, ::1] cells, const double[:, :, ::1] gradients):
    """+1 or -1 for a cell whose Jacobian has that sign at every sample point, else 0.

    A cell thinner than the rounding error of its coordinates, or with a repeated node, also gets 0.
    A cell has at most 8 nodes, and `gradients` has three axes even in 2D, so that the inner loops unroll.
    """
    cdef int d = points.shape[1], size = cells.shape[1], c, q, a, b, m, sign, found
    result = np.empty(cells.shape[0], np.int8)
    cdef int8_t[::1] signs = result
    cdef double J[3][3]
    cdef double edges[8][3]
    cdef double det, extent, cofactor, largest
    with nogil:
        for c in range(cells.shape[0]):
            extent, found = 0, 2
            for m in range(size):
                edges[m][2] = 0
                for a in range(d):
                    extent = max(extent, fabs(points[cells[c, m], a]))
                    edges[m][a] = points[cells[c, m], a] - points[cells[c, 0], a]
                for a in range(m):
                    if cells[c, a] == cells[c, m]:
                        found = 0
            for q in range(gradients.shape[0]):
                for a in range(3):
                    for b in range(3):
                        J[a][b] = a == b and a >= d
                for m in range(1, size):
                    for a in range(3):
                        for b in range(3):
                            J[a][b] += edges[m][a] * gradients[q, m, b]
                det = largest = 0
                for a in range(d):
                    for b in range(d):
                        cofactor = (
                            J[(a + 1) % 3][(b + 1) % 3] * J[(a + 2) % 3][(b + 2) % 3]
                            - J[(a + 1) % 3][(b + 2) % 3] * J[(a + 2) % 3][(b + 1) % 3]
                        )
                        largest = max(largest, fabs(cofactor))
                        if a == 0:
                            det += J[0][b] * cofactor
                sign = 0 if not fabs(det) > 4e-15 * extent * largest else 1 if det > 0 else -1
                found = sign if found == 2 or found == sign else 0
            signs[c] = found
    return result


def chain_by_first(const int[:, ::1] keys, int nodes):
    """For each node the last row that starts with it, and for each row the one before that does; -1 for none."""
    latest_array, earlier_array = np.full(nodes, -1, np.int32), np.empty(keys.shape[0], np.int32)
    cdef int[::1] latest = latest_array, earlier = earlier_array
    cdef int row
    for row in range(keys.shape[0]):
        earlier[row], latest[keys[row, 0]] = latest[keys[row, 0]], row
    return latest_array, earlier_array


def find_rows(const int[:, ::1] keys, const int[::1] latest, const int[::1] earlier, const int[:, :] cells):
    """For each cell the row of `keys`, 2 or 3 wide, that it starts with, or -1."""
    result = np.empty(cells.shape[0], np.int32)
    cdef int[::1] found = result
    cdef int c, row, last = keys.shape[1] - 1
    for c in range(cells.shape[0]):
        row = latest[cells[c, 0]]
        while row >= 0 and (keys[row, 1] != cells[c, 1] or keys[row, last] != cells[c, last]):
            row = earlier[row]
        found[c] = row
    return result


def shorten_to_edges(double[::1] lengths, const double[:, ::1] points, const int[:, ::1] cells, edges, double least):
    """Lower each node's length to that of its shortest edge in these cells. Edges up to `least` do not count."""
    cdef int first, second, i, j, a
    cdef Py_ssize_t c
    cdef double length
    for first, second in edges:
        for c in range(cells.shape[0]):
            i, j, length = cells[c, first], cells[c, second], 0
            for a in range(points.shape[1]):
                length += (points[i, a] - points[j, a]) * (points[i, a] - points[j, a])
            length = sqrt(length)
            if length > least:
                lengths[i], lengths[j] = min(lengths[i], length), min(lengths[j], length)
