"""Block ILU(k): the arrays of the factors that ilu.h computes and applies."""

import numpy as np

cimport cython
from libc.stdint cimport uint8_t

from parsolve.pc.parts.ilu.arrays cimport SLACK, Source, address, doubles, ints, source_of

cdef extern from "parsolve/pc/parts/ilu/ilu.h" nogil:
    ctypedef struct Arrays "Factors":
        Py_ssize_t size, width
        int single
        const int* order
        const int* turn
        int* lower
        int* upper
        int* lower_nodes
        int* upper_nodes
        void* L
        void* U
        double* scales
        char* spare
    ctypedef struct Safety:
        const double* shift
        const double* compensation
    Py_ssize_t ilu_pattern(const Arrays* f, const Source* A, int levels, Py_ssize_t room, int* level, uint8_t* kept)
    Py_ssize_t ilu_factor(const Arrays* f, const Source* A, Safety safety, void* work, int* slot, double* condition)
    void ilu_solve(const Arrays* f, const double* r, double* z)
    void ilu_solve_transpose(const Arrays* f, double* z)


@cython.final
cdef class Factors:
    """The pattern for the nodes taken in `order`, with fill up to the level `fill`, and after `factor` its values.

    Columns beyond the graph's rows are left out. More than about `most` blocks raise MemoryError.
    """

    cdef Arrays f
    cdef object graph, pattern, values
    cdef Py_ssize_t longest
    cdef readonly Py_ssize_t blocks

    def __init__(self, graph, order, Py_ssize_t width, int fill=0, Py_ssize_t most=2**31 - 1):
        cdef Py_ssize_t size = len(order), room = (fill + 1) * len(graph.indices) + 2 * size
        cdef Source A = source_of(graph, None, None, None)
        turn, (lower, upper) = np.empty(size, np.int32), np.zeros((2, size + 1), np.int32)
        turn[order] = np.arange(size, dtype=np.int32)
        scales, spare = np.zeros(size * width + SLACK), np.empty((2 * width + 8) * (width + 3))
        self.graph, self.longest, self.f.size, self.f.width = graph, -1, size, width
        self.f.order, self.f.turn, self.f.lower, self.f.upper = ints(order), ints(turn), ints(lower), ints(upper)
        self.f.scales, self.f.spare = doubles(scales, 0), <char*>doubles(spare, 0)
        while self.longest < 0:
            room = min(room, most + size)
            left, right = np.empty(room, np.int32), np.empty(room, np.int32)  # unwritten pages take no memory
            level, kept = np.full(size, -1, np.int32), np.empty(room, np.uint8)
            self.f.lower_nodes, self.f.upper_nodes = ints(left), ints(right)
            self.longest = ilu_pattern(&self.f, &A, fill, room, ints(level), <uint8_t*>address(kept, 1, 0))
            if self.longest < 0 and room == most + size:
                break
            room *= 2
        self.blocks = <Py_ssize_t>self.f.lower[size] + self.f.upper[size]
        if self.longest < 0 or self.blocks > most:
            raise MemoryError(f"the factors need more than {most:,} blocks")
        self.pattern = order, turn, lower, upper, left[: lower[size]], right[: upper[size]], scales, spare

    def factor(self, source, own, others, bint single=True, shift=None, compensation=None):
        """Take each entry's block from `own` followed by `others`, by `source`, or if that is None from `own`.

        ilu.h explains `shift` and `compensation`. Returns a rough condition number of the worst pivot. A singular
        one raises ZeroDivisionError with its node.
        """
        cdef Py_ssize_t w = self.f.width, size = self.f.size, itemsize = 4 if single else 8, bad
        cdef Source A = source_of(self.graph, source, own, others)
        cdef Safety safety = Safety(doubles(shift, w), doubles(compensation, w * w))
        cdef double condition = 0
        if self.values is None or single != self.f.single:
            counts = self.f.lower[size], self.f.upper[size]
            self.values = [np.empty(count * w * w + SLACK, f"f{itemsize}") for count in counts]
            for part in self.values:
                part[len(part) - SLACK :] = 0
            self.f.single = single
            self.f.L, self.f.U = address(self.values[0], itemsize, 0), address(self.values[1], itemsize, 0)
        work, slot = np.empty((self.longest + 2) * w * (w + 3)), np.zeros(size, np.int32)
        bad = ilu_factor(&self.f, &A, safety, doubles(work, 0), ints(slot), &condition)
        if bad >= 0:
            raise ZeroDivisionError(bad)
        return condition

    @property
    def nbytes(self):
        return sum([part.nbytes for part in (*self.pattern, *self.values)])

    def solve(self, r, z):
        """z = M⁻¹ r, where z may be r."""
        cdef Py_ssize_t size = self.f.size * self.f.width
        ilu_solve(&self.f, doubles(r, size), doubles(z, size))

    def solve_transpose(self, z):
        """z = M⁻ᵀ z."""
        ilu_solve_transpose(&self.f, doubles(z, self.f.size * self.f.width))
