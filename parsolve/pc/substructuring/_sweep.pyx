"""Block Gauss-Seidel on a matrix that is a sum of dense element matrices, with the elements' rims as blocks."""

cimport cython
from libc.stdint cimport int64_t, uint64_t

from parsolve.pc.substructuring._tensor cimport dot

import numpy as np


cdef inline uint64_t _mix(uint64_t key) noexcept nogil:
    key = (key ^ (key >> 30)) * 0xbf58476d1ce4e5b9ULL
    key = (key ^ (key >> 27)) * 0x94d049bb133111ebULL
    return key ^ (key >> 31)


def raise_levels(const int[:, ::1] index, const int64_t[::1] order, int own, int size, int[::1] levels):
    """Put each of the first `own` elements one level above the earlier ones that it shares a node with.
    Nodes from `size` on do not count. Returns whether any level changed."""
    cdef int[::1] reached = np.full(size + 1, -1, np.int32)
    cdef Py_ssize_t turn, e, k
    cdef int level
    cdef bint changed = False
    with nogil:
        for turn in range(order.shape[0]):
            e, level = order[turn], 0
            if e < own:
                for k in range(index.shape[1]):
                    level = max(level, reached[index[e, k]] + 1)
                changed |= level != levels[e]
                levels[e] = level
            for k in range(index.shape[1]):
                reached[index[e, k]] = max(reached[index[e, k]], levels[e])
            reached[size] = -1
    return changed


@cython.final
cdef class Relaxation:
    """Element e has the matrix `matrices[kind[e]]` on the nodes `index[e]`. The node `size` stands for fixed ones."""

    cdef int width, size
    cdef const int[:, ::1] index
    cdef const int[::1] kind, block, sequence, level_starts
    cdef const double[:, :, ::1] matrices, inverses
    cdef int[::1] starts
    cdef int[:, ::1] uses  # of each node in turn: an element, and the node's place in it
    cdef double[:, ::1] copies, steps  # the iterate, element by element, and the changes to it in one level
    cdef double[::1] residual

    def __init__(self, index, int size, kind, matrices):
        self.index, self.size, self.kind, self.matrices, self.width = index, size, kind, matrices, index.shape[1]
        self.copies, self.residual = np.zeros(index.shape), np.empty(self.width)
        self.starts, self.uses = np.zeros(size + 3, np.int32), np.empty((index.size, 2), np.int32)
        cdef int e, k, place
        with nogil:
            for e in range(self.index.shape[0]):
                for k in range(self.width):
                    self.starts[self.index[e, k] + 2] += 1
            for k in range(size + 1):
                self.starts[k + 2] += self.starts[k + 1]
            for e in range(self.index.shape[0]):
                for k in range(self.width):
                    place = self.starts[self.index[e, k] + 1]
                    self.uses[place, 0], self.uses[place, 1] = e, k
                    self.starts[self.index[e, k] + 1] += 1
            self.starts[size + 1] = self.starts[size]

    def signatures(self, int count):
        """For each of the first elements a hash that is equal where the diagonal blocks are."""
        result = np.zeros(count, np.uint64)
        cdef uint64_t[::1] signature = result, links = np.zeros(self.index.shape[0], np.uint64)
        cdef int e, k, m, node, other
        with nogil:
            for e in range(count):
                for k in range(self.width):
                    node = self.index[e, k]
                    for m in range(self.starts[node], self.starts[node + 1]):
                        links[self.uses[m, 0]] += _mix(1 + k * self.width + self.uses[m, 1])
                for k in range(self.width):
                    node = self.index[e, k]
                    for m in range(self.starts[node], self.starts[node + 1]):
                        other = self.uses[m, 0]
                        if links[other]:
                            signature[e] += _mix(links[other] + self.kind[other])
                            links[other] = 0
        return result

    def blocks(self, const int64_t[::1] elements):
        """The assembled matrix on the nodes of each of these elements, with a unit diagonal at the fixed ones."""
        result = np.zeros((elements.shape[0], self.width, self.width))
        cdef double[:, :, ::1] block = result
        cdef int[::1] place = np.full(self.size + 1, -1, np.int32)
        cdef int b, i, j, m, node, other, column
        cdef const int* nodes
        cdef const double* row
        with nogil:
            for b in range(elements.shape[0]):
                nodes = &self.index[elements[b], 0]
                for i in range(self.width):
                    place[nodes[i]] = i
                place[self.size] = -1
                for i in range(self.width):
                    node = nodes[i]
                    block[b, i, i] = node == self.size
                    for m in range(self.starts[node], self.starts[node + 1]):
                        other = self.uses[m, 0]
                        row = &self.matrices[self.kind[other], self.uses[m, 1], 0]
                        for j in range(self.width):
                            column = place[self.index[other, j]]
                            if column >= 0:
                                block[b, i, column] += row[j]
                for i in range(self.width):
                    place[nodes[i]] = -1
        return result

    def schedule(self, block, inverses, sequence, level_starts):
        """Element e solves with `inverses[block[e]]`. `sequence` lists the elements level by level."""
        self.block, self.inverses, self.sequence, self.level_starts = block, inverses, sequence, level_starts
        self.steps = np.empty((np.diff(level_starts).max(initial=0), self.width))

    cdef inline void _set(self, int node, double value, double[::1] z) noexcept nogil:
        cdef int m
        z[node] = value
        for m in range(self.starts[node], self.starts[node + 1]):
            self.copies[self.uses[m, 0], self.uses[m, 1]] = value

    def start(self, const double[::1] z):
        cdef Py_ssize_t e, k
        with nogil:
            for e in range(self.index.shape[0]):
                for k in range(self.width):
                    self.copies[e, k] = z[self.index[e, k]]

    def put(self, const int[::1] nodes, const double[::1] values, double[::1] z):
        cdef Py_ssize_t k
        for k in range(nodes.shape[0]):
            self._set(nodes[k], values[k], z)

    def relax(self, int first, int last, const double[::1] r, double[::1] z):
        """Run the levels from `first` to before `last`. The elements of one level do not see each other's steps."""
        cdef int width = self.width, level, turn, e, k, m, node, other
        cdef double total
        cdef const int* elements
        with nogil:
            for level in range(first, last):
                elements = &self.sequence[0] + self.level_starts[level]
                for turn in range(self.level_starts[level + 1] - self.level_starts[level]):
                    e = elements[turn]
                    for k in range(width):
                        node = self.index[e, k]
                        total = r[node]
                        for m in range(self.starts[node], self.starts[node + 1]):
                            other = self.uses[m, 0]
                            total -= dot(width, &self.matrices[self.kind[other], self.uses[m, 1], 0], &self.copies[other, 0])
                        self.residual[k] = total
                    for k in range(width):
                        self.steps[turn, k] = dot(width, &self.inverses[self.block[e], k, 0], &self.residual[0])
                for turn in range(self.level_starts[level + 1] - self.level_starts[level]):
                    for k in range(width):
                        node = self.index[elements[turn], k]
                        if node < self.size:
                            self._set(node, z[node] + self.steps[turn, k], z)
