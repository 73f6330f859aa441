"""The copy of its matrix that a level keeps, and small operations on rows of blocks."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats, Graph, Ints, Longs, Mask
from parsolve.core.petsc import Rows, split_rows
from parsolve.pc.flowmg.systems._blocks import BlockMatrix
from parsolve.pc.flowmg.systems._patterns import measure_rows
from parsolve.pc.flowmg.systems.structure import median
from parsolve.pc.flowmg.systems.tuning import ERRATIC, HEAVY_COLUMN, LEAST_PENALTY, SURVEYED
from parsolve.pc.flowmg.tuning import VALUE_ROW
from parsolve.pc.parts.ilu import BlockPatch


class LevelMatrix:
    """A patch's rows with all their columns, for residuals and Galerkin products. Every method is collective."""

    blocks: BlockMatrix
    source: Ints | None  # as a patch's, for `graph`
    scales: Floats  # what each own row is multiplied by in a Galerkin product

    def __init__(self, patch: BlockPatch) -> None:
        self.patch, overlap = patch, patch.overlap
        self.graph, self.source = overlap.merged(patch.rows, outer=True) if overlap else (patch.graph, None)
        self.halo = overlap.halo(patch.width, outer=True) if overlap else None
        self.left = np.empty(patch.rows.graph.size * patch.width)
        self.extended = np.zeros(len(self.left) + self.halo.size if self.halo else 0)

    def load(self, scales: Floats, *, single: bool) -> None:
        """Copy the patch's values. `scales` are [node, unknown]."""
        patch, self.scales = self.patch, scales.ravel()
        arrays = self.graph, self.source, patch.rows.values, patch.others, patch.extended(scales)
        self.blocks = BlockMatrix(*arrays, len(scales), single)

    def with_ghosts(self, owned: NDArray[Any]) -> NDArray[Any]:
        """An array with a row for each own node, followed by the rows of all other columns."""
        if not self.patch.overlap:
            return owned
        halo = self.patch.overlap.halo(outer=True)
        extended = halo.extend(owned)
        halo.destroy()
        return extended

    def residual(self, b: Floats, x: Floats, transpose: bool = False) -> Floats:
        """b - A x, or b - Aᵀ x. The next call overwrites the result."""
        owned, whole = len(b), self.extended if self.halo else self.left
        if transpose:
            whole[:owned], whole[owned:] = b, 0
            self.blocks.subtract_transposed(x, whole)
            if self.halo:
                self.halo.add_back(whole[owned:], whole[:owned])
            return whole[:owned]
        if self.halo:
            whole[:owned] = x
            self.halo.copy(x, whole[owned:])
        self.blocks.residual(b, whole if self.halo else x, self.left)
        return self.left

    @property
    def nbytes(self) -> int:
        """On this rank."""
        return self.blocks.nbytes + self.graph.indices.nbytes + self.left.nbytes + self.extended.nbytes

    def destroy(self) -> None:
        if self.halo:
            self.halo.destroy()


def square_rows(graph: Graph, values: Floats) -> Rows:
    """Rows without ghosts."""
    empty = Graph(np.zeros(graph.size + 1, np.int32), np.empty(0, np.int32))
    return Rows(graph, values, empty, values[:0], np.empty(0, np.int64))


def sorted_rows(indptr: Ints, columns: Longs, values: NDArray[Any], first: int) -> Rows:
    """The rows from `first` on, given with global columns in any order."""
    size = len(indptr) - 1
    places = csr_matrix((np.arange(len(columns), dtype=np.int32), columns, indptr), (size, columns.max(initial=0) + 1))
    places.sort_indices()
    rows = split_rows(indptr, places.indices, places.data, first, first + size)
    return replace(rows, values=values[rows.values], ghost_values=values[rows.ghost_values])


def own_couplings(rows: Rows, unknown: int, scales: Floats) -> Rows:
    """The scalar matrix that couples one of a node's unknowns to itself, with its rows times `scales`."""
    own, other = (
        values[:, unknown, unknown] * np.repeat(scales[:, unknown], np.diff(graph.indptr))
        for graph, values in ((rows.graph, rows.values), (rows.ghost_graph, rows.ghost_values))
    )
    return replace(rows, values=own, ghost_values=other)


def typical(comm: MPI.Comm, sizes: Floats) -> Floats:
    """The median of each column's entries over all ranks, from a sample and without zeros, or 1. Collective."""
    sample = np.concatenate(comm.allgather(sizes[:: len(sizes) // SURVEYED + 1]))
    return np.array([median(column[column != 0]) if column.any() else 1.0 for column in sample.T])


class RowSizes(NamedTuple):
    """Each is [node, unknown]."""

    diagonal: Floats
    others: Floats  # the sum of the sizes of the row's other entries
    column: Floats  # the same for the column, among the rank's rows of the same unknown

    @classmethod
    def of(cls, rows: Rows) -> "RowSizes":
        sizes = cls(*measure_rows(rows.graph, rows.values))
        np.add.at(sizes.others, rows.ghost_graph.rows(), abs(rows.ghost_values).sum(axis=1))
        return sizes

    @property
    def prescribed(self) -> Mask:
        """The rows that only prescribe a value, outright or by a penalty."""
        return (self.others <= VALUE_ROW * abs(self.diagonal)) & (self.diagonal != 0)

    def scales(self, comm: MPI.Comm) -> Floats:
        """What brings the rows near 1, and keeps their proportions. A value row gets the weight of its column, and
        so holds the coarse levels as firmly as it holds its neighbours. Collective."""
        prescribed = self.prescribed
        usual = typical(comm, self.diagonal * ~prescribed)
        scales = np.tile(1 / usual, (len(prescribed), 1))
        node, unknown = np.divmod(np.flatnonzero(prescribed), len(usual))
        weights = np.maximum(self.column[node, unknown] / abs(usual[unknown]), LEAST_PENALTY)
        scales[node, unknown] = weights / self.diagonal[node, unknown]
        return scales

    def are_erratic(self, comm: MPI.Comm) -> bool:
        """Whether the rows seem scaled at random: many columns then far outweigh their diagonal. Collective."""
        heavy = np.count_nonzero(self.column > HEAVY_COLUMN * abs(self.diagonal))
        heavy, zeros, rows = comm.allreduce(np.array([heavy, np.count_nonzero(self.diagonal == 0), self.column.size]))
        return bool(heavy > ERRATIC * rows and not zeros)

    def sources(self, floating: Mask | bool = False) -> Floats:
        """The sizes that a trial takes, with no source in value rows and in the `floating` ones."""
        sizes = np.where(self.diagonal != 0, abs(self.diagonal), self.others) + np.finfo(float).tiny
        return np.where(self.prescribed | floating, -sizes, sizes).ravel()
