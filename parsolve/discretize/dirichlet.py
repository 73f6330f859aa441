"""Prescribed values at nodes, imposed without changing the matrix's pattern or its symmetry."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Graph, Longs, Mask, ranges
from parsolve.core.petsc import Rows


class _Entries(NamedTuple):
    rows: Longs
    columns: Longs  # local nodes
    values: Floats

    def times(self, nodal: Floats, size: int) -> Floats:
        return np.bincount(self.rows, self.values * nodal[self.columns], size)


class Dirichlet:
    """Cuts the fixed nodes' rows and columns out of `rows`, and keeps them for loads and reactions.

    A fixed row keeps the size of its diagonal, so that it is scaled like its neighbours. Construction is collective.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows, fixed: Mask) -> None:
        self.size = owned = rows.graph.size
        self.nodes = np.flatnonzero(fixed[:owned])
        own = _row_entries(rows.graph, self.nodes)
        near = np.unique(rows.graph.indices[own])  # the pattern is symmetric
        near_ghosts = np.flatnonzero(np.diff(rows.ghost_graph.indptr))
        pieces = (
            _cut(rows.graph, rows.values, near, fixed, 0),
            _cut(rows.ghost_graph, rows.ghost_values, near_ghosts, fixed, owned),
        )
        self.cut = _Entries(*map(np.concatenate, zip(*pieces, strict=True)))

        on_diagonal = self.cut.rows == self.cut.columns
        diagonal = abs(self.cut.values[on_diagonal])
        # The inflow rows of pure convection are null. Those take the largest entry of their column.
        column = np.zeros(len(fixed))
        np.maximum.at(column, self.cut.columns, abs(self.cut.values))
        typical = comm.allreduce(float(column.max(initial=0)), MPI.MAX) or 1.0
        column = np.where(column[self.nodes] > 1e-14 * typical, column[self.nodes], typical)
        self.diagonal = np.where(diagonal > 1e-2 * column, diagonal, column)
        lengths = np.diff(rows.graph.indptr)[self.nodes]
        rows.values[own[rows.graph.indices[own] == np.repeat(self.nodes, lengths)]] = self.diagonal

    def right_hand_side(self, load: Floats, prescribed: Floats) -> Floats:
        """`prescribed` is over the local nodes, and zero at the free ones."""
        result = load - self.cut.times(prescribed, self.size)
        result[self.nodes] = self.diagonal * prescribed[self.nodes]
        return result

    def reactions(self, load: Floats, u: Floats) -> Floats:
        """What the uncut equation of each owned fixed node lacks: the flux that holds its value."""
        return (self.cut.times(u, self.size) - load)[self.nodes]


def _row_entries(graph: Graph, rows: Longs) -> Longs:
    return ranges(graph.indptr[rows], graph.indptr[rows + 1] - graph.indptr[rows])


def _cut(graph: Graph, values: Floats, near: Longs, fixed: Mask, first_column: int) -> _Entries:
    entries = _row_entries(graph, near)
    rows = np.repeat(near, graph.indptr[near + 1] - graph.indptr[near])
    columns = graph.indices[entries] + first_column
    chosen = fixed[rows] | fixed[columns]
    result = _Entries(rows[chosen], columns[chosen], values[entries[chosen]])
    values[entries[chosen]] = 0
    return result
