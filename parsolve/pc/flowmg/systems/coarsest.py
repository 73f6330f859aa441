"""The last level of a hierarchy of block matrices."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_matrix, csr_matrix
from scipy.sparse.csgraph import connected_components

from parsolve.core.arrays import Floats, Graph, Ints, as_ints
from parsolve.core.errors import BreakdownError
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.matrix import square_rows
from parsolve.pc.parts.direct import Sparse
from parsolve.pc.parts.ilu import BlockPatch, IncompleteLU

ALL_FILL = 250  # levels; the most that the factors can count, and more than any order by dissection needs


class Coarsest:
    """The complete factors of a small matrix on one rank. `fields` labels the unknowns of such a matrix.

    Where a constant field pushes on nothing, one of its unknowns is tied. The solution for a right-hand side in the
    matrix's range stays exact, and the rounding of the Galerkin products is not magnified.
    """

    def __init__(self, fields: Callable[[Rows], Ints], units: Floats, *, singular: bool) -> None:
        self.fields, self.units, self.singular = fields, units, singular
        self.by_blocks: IncompleteLU | None = None
        self.factors: IncompleteLU | Sparse | None = None
        self.floating: list[int] = []

    def factor(self, rows: Rows) -> None:
        """Factors by blocks are several times faster, but cannot pivot between nodes or find a null space."""
        self.destroy()
        fields, self.nodes = self.fields(rows), rows.graph.size
        pins = _loose_unknowns(rows, fields)
        self.floating = np.unique(fields[pins]).tolist()
        if rows.values.shape[1] > 1 and not self.singular:
            with suppress(BreakdownError):
                self.factors = self._factor_by_blocks(_tied(rows, pins))
        if not self.factors:
            A = _matrix(rows).tocsr()
            A += csr_matrix((_pivot_sizes(A, pins), (pins, pins)), A.shape)
            self.factors = Sparse(square_rows(Graph(A.indptr, A.indices), A.data))

    def _factor_by_blocks(self, rows: Rows) -> IncompleteLU | None:
        """None if the factors do not give a known solution back."""
        if self.by_blocks:
            self.by_blocks.patch.renew(rows)
        else:
            self.by_blocks = IncompleteLU(BlockPatch(MPI.COMM_SELF, rows), _dissected(rows.graph), ALL_FILL)
        self.by_blocks.factor(single=None)
        self.by_blocks.patch.release()
        units = np.resize(self.units, self.nodes * rows.values.shape[1])
        known, found = np.random.default_rng(0).uniform(1, 2, len(units)), np.empty_like(units)
        self.by_blocks.solve(_matrix(rows) @ (known * units), found)
        return self.by_blocks if abs(found / units - known).max() < tuning.COARSEST_ERROR else None

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self.factors
        self.factors.solve(r, z, transpose)

    @property
    def nbytes(self) -> int:
        return self.factors.nbytes if self.factors else 0

    def describe(self) -> list[str]:
        return [f"{self.nodes:>12,} nodes, sparse LU" + ", with a level that is free tied down" * bool(self.floating)]

    def destroy(self) -> None:
        if self.factors:
            self.factors.destroy()
        self.factors = None


def _matrix(rows: Rows) -> bsr_matrix:
    size = rows.graph.size * rows.values.shape[1]
    return bsr_matrix((np.ascontiguousarray(rows.values.transpose(0, 2, 1)), *rows.graph[::-1]), (size, size))


def _dissected(graph: Graph) -> Ints:
    """PETSc's order of nested dissection."""
    arrays = *(part.astype(PETSc.IntType) for part in graph), np.ones(len(graph.indices))
    pattern = PETSc.Mat().createAIJWithArrays(graph.size, arrays, comm=PETSc.COMM_SELF)
    orders = pattern.getOrdering("nd")
    order = as_ints(orders[0].getIndices())
    for item in (*orders, pattern):
        item.destroy()
    return order


def _loose_unknowns(rows: Rows, fields: Ints) -> Ints:
    """One unknown of each field on each connected piece where a constant in that field pushes on nothing."""
    A, constants, nodes = _matrix(rows), np.eye(fields.max(initial=0) + 1)[fields], rows.graph.size
    sizes = abs(A) @ constants
    usual = constants @ (constants.T @ sizes / constants.sum(axis=0).clip(1)[:, None])  # in the rows of the same field
    # A row inside one aggregate has a single entry, which is all rounding.
    pushed = abs(A @ constants) > tuning.FLOATING * np.maximum(sizes, tuning.LEAST_PUSH * usual)
    links = csr_matrix((np.ones(len(rows.values)), *rows.graph[::-1]), (nodes, nodes))
    piece = connected_components(links, directed=False)[1].repeat(rows.values.shape[1])
    anchors = np.array([np.bincount(piece, column) for column in pushed.T])
    loose = np.flatnonzero(anchors[fields, piece] == 0)
    return loose[np.unique(piece[loose] * len(anchors) + fields[loose], return_index=True)[1]]


def _tied(rows: Rows, pins: Ints) -> Rows:
    """With the diagonal entries of these unknowns doubled."""
    values, (node, unknown) = rows.values.copy(), np.divmod(pins, rows.values.shape[1])
    place = np.zeros(rows.graph.size, int)
    diagonal = np.flatnonzero(rows.graph.rows() == rows.graph.indices)
    place[rows.graph.indices[diagonal]] = diagonal
    values[place[node], unknown, unknown] *= 2
    return replace(rows, values=values)


def _pivot_sizes(A: csr_matrix, rows: Ints) -> Floats:
    """The diagonal entries of these rows, or for a zero about what eliminating the neighbours would leave there."""
    diagonal = A.diagonal()
    if diagonal[rows].all():
        return diagonal[rows]
    inverse = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
    return np.where(diagonal[rows] != 0, diagonal[rows], -(A[rows].multiply(A[:, rows].T) @ inverse))
