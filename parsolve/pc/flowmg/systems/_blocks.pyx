"""A level's matrix of blocks, on which the kernels of blocks.h work."""

import numpy as np

cimport cython

from parsolve.pc.parts.ilu.arrays cimport SLACK, Source, address, doubles, ints, source_of

cdef extern from "parsolve/pc/flowmg/systems/blocks.h" nogil:
    ctypedef struct Blocks:
        Py_ssize_t size, owned, width
        int single
        const int* indptr
        const int* indices
        void* values
        const double* scales
        const double* inverses
        char* spare
    ctypedef struct Weights:
        Py_ssize_t size
        const int* indptr
        const int* indices
        const unsigned char* weights
    ctypedef struct Product:
        Py_ssize_t room
        int* indptr
        int* indices
        int* seen
        int* listed
        double* values
        double* sums
    ctypedef struct Kernels:
        void (*load)(const Blocks* A, const Source* source)
        void (*residual)(const Blocks* A, const double* b, const double* x, double* r)
        void (*weigh)(const Blocks* A, const Weights* W, const double* x, double* y)
        int (*galerkin)(const Blocks* A, const Weights* R, const Weights* P, const Product* C)
    Kernels kernels_for(const Blocks* A)
    void blocks_subtract_transposed(const Blocks* A, const double* x, double* y)


cdef Weights _weights(W, Py_ssize_t size) except *:
    return Weights(size, ints(W.indptr), ints(W.indices), <unsigned char*>address(W.data, 1, 0))


@cython.final
cdef class BlockMatrix:
    """A copy of a matrix with its rows times `scales`. The first `owned` rows are the rank's own.

    Each entry's block is found by `source` among `own` and then `others`. Weights are SciPy's CSR matrices of bytes.
    """

    cdef Blocks A
    cdef Kernels kernels
    cdef object arrays
    cdef readonly Py_ssize_t nbytes

    def __init__(self, graph, source, own, others, scales, Py_ssize_t owned, bint single):
        cdef Py_ssize_t w = own.shape[1], itemsize = 4 if single else 8, count = len(graph.indices) * w * w
        cdef Source S = source_of(graph, source, own, others)
        values, inverses, spare = np.empty(count + SLACK, f"f{itemsize}"), 1 / scales, np.empty(2 * w * w + 2 * SLACK)
        values[count:] = 0
        self.arrays, self.nbytes = (graph, values, scales, inverses, spare), values.nbytes + 2 * scales.nbytes
        self.A = Blocks(
            S.size, owned, w, single, S.indptr, S.indices, address(values, itemsize, 0),
            doubles(scales, S.size * w), doubles(inverses, 0), <char*>doubles(spare, 0),
        )
        self.kernels = kernels_for(&self.A)
        self.kernels.load(&self.A, &S)

    def residual(self, b, x, r):
        """r = b - A x in the own rows, as they were before scaling."""
        cdef Py_ssize_t size = self.A.owned * self.A.width
        self.kernels.residual(&self.A, doubles(b, size), doubles(x, size), doubles(r, size))

    def subtract_transposed(self, x, y):
        """y -= Aᵀ x, for x in the own rows."""
        cdef Py_ssize_t size = self.A.owned * self.A.width
        blocks_subtract_transposed(&self.A, doubles(x, size), doubles(y, size))

    def weigh(self, W, x, y):
        """y = W x for each of a node's unknowns, in as many rows as y has."""
        cdef Weights weights = _weights(W, len(y) // self.A.width)
        self.kernels.weigh(&self.A, &weights, doubles(x, 0), doubles(y, 0))

    def galerkin(self, R, P):
        """The sorted CSR arrays of R A P."""
        cdef Py_ssize_t w = self.A.width, rows = R.shape[0], columns = P.shape[1], room = self.A.indptr[self.A.size]
        cdef Weights left = _weights(R, rows), right = _weights(P, P.shape[0])
        cdef Product C
        while True:
            indptr, indices, values = np.zeros(rows + 1, np.int32), np.empty(room, np.int32), np.empty((room, w, w))
            seen, listed = np.full(columns, -1, np.int32), np.empty(columns + 1, np.int32)
            sums = np.zeros(columns * (w * w + 3))
            C = Product(room, ints(indptr), ints(indices), ints(seen), ints(listed), doubles(values, 0), doubles(sums, 0))
            if self.kernels.galerkin(&self.A, &left, &right, &C):
                return indptr, indices[: indptr[rows]], values[: indptr[rows]]
            room *= 2
