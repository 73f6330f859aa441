"""Saddle points without nodal blocks, such as Taylor-Hood elements: a zero on the diagonal marks a constraint."""

import numpy as np
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats, Graph, Ints, Mask, as_ints, inverse_permutation, offsets
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import couplings
from parsolve.ordering.downwind import trace_flow
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, RowSizes, sorted_rows, square_rows, typical
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother


def constraints_of(rows: Rows) -> Mask:
    """The rows with a zero on the diagonal."""
    size = rows.graph.size
    return csr_matrix((rows.values.ravel(), *rows.graph[::-1]), (size, size)).diagonal() == 0


def _chosen(graph: Graph, values: Floats, kept: Mask, shape: tuple[int, int]) -> csr_matrix:
    """Some of the entries in the first rows."""
    indptr = offsets(kept)[graph.indptr[: shape[0] + 1]]
    entries = np.flatnonzero(kept[: graph.indptr[shape[0]]])
    return csr_matrix((values[entries], graph.indices[entries], indptr), shape)


class SaddleForm:
    """The matrix is [F G; B 0]. The constraints are aggregated apart, by the Laplacian B diag(F)⁻¹ G, so every
    coarse matrix is a saddle point too."""

    double, coarse_sweeps, smooths_first = False, 1, True
    units = np.ones(1)

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        """Downwind, with each constraint just after the last unknown that it holds, which gives it a pivot."""
        patch, graph = matrix.patch, matrix.patch.graph
        constraint, row = patch.extended(constraints_of(patch.rows)), graph.rows()
        free = ~(constraint[row] | constraint[graph.indices])
        F = _chosen(graph, patch.measured(np.ravel), free, (graph.size, graph.size))
        network = couplings(Graph(F.indptr, F.indices), F.data)
        order = trace_flow(network, skip=constraint, ready=tuning.SYSTEM_READY).order
        turn = inverse_permutation(order, graph.size)
        latest = np.maximum.reduceat(np.append(turn[graph.indices], 0), graph.indptr[:-1])
        order = np.argsort(np.where(constraint, 2 * latest + 1, 2 * turn), kind="stable")
        return BlockSmoother(matrix, as_ints(order), tuning.SADDLE_FILL)

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        patch, graph, owned = matrix.patch, matrix.graph, len(scales)
        values = patch.rows.values.ravel()
        if matrix.source is not None:
            values = np.append(values, patch.others)[matrix.source]
        diagonal = matrix.with_ghosts(RowSizes.of(patch.rows).diagonal.ravel())
        in_row, in_column = (
            np.repeat(diagonal[: graph.size] == 0, np.diff(graph.indptr)),
            (diagonal == 0)[graph.indices],
        )
        F = _chosen(graph, values, ~(in_row | in_column), (owned, len(diagonal)))
        B = _chosen(graph, values, in_row & ~in_column, (owned, graph.size))
        G = _chosen(graph, values, in_column & ~in_row, (graph.size, len(diagonal)))
        B.data /= diagonal[B.indices]
        laplacian = B @ G
        laplacian.sort_indices()
        pivots = laplacian.diagonal()
        factors = np.sign(pivots) / typical(patch.comm, abs(pivots[pivots != 0, None]))
        both = F + laplacian
        both.data *= np.repeat(np.where(diagonal[:owned] == 0, factors, scales.ravel()), np.diff(both.indptr))
        if not patch.overlap:
            return square_rows(Graph(both.indptr, both.indices), both.data)
        first = int(patch.overlap.starts[patch.comm.rank])
        numbers = np.concatenate([first + np.arange(owned), patch.overlap.ghosts])
        return sorted_rows(both.indptr, numbers[both.indices], both.data, first)

    def fields(self, rows: Rows) -> Ints:
        return as_ints(constraints_of(rows))


class Saddle(Recipe):
    """A V-cycle on the whole system, smoothed by ILU."""

    title = "a saddle point, whose constraints are coarsened apart and stay coupled on every level"

    def factor(self, rows: Rows) -> None:
        sizes = RowSizes.of(rows)
        self.smoothed(rows, sizes.scales(self.comm), SaddleForm()).coarsen()
        self.tried(sizes.sources(sizes.diagonal == 0))
