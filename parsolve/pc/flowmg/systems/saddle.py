"""Saddle points without nodal blocks, such as Taylor-Hood elements: a zero on the diagonal marks a constraint."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats, Graph, Ints, Mask, as_ints, inverse_permutation
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import couplings
from parsolve.ordering.downwind import trace_flow
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems._patterns import chosen_entries
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, RowSizes, sorted_rows, square_rows, typical
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother


def constraints_of(rows: Rows) -> Mask:
    """The rows with a zero on the diagonal."""
    return _diagonal(rows) == 0


def without_penalties(rows: Rows) -> Rows:
    """Scalar rows, without the negligible entries in those whose diagonal is negligible and yet not zero."""
    sizes = RowSizes.of(replace(rows, values=rows.values[:, None, None], ghost_values=rows.ghost_values[:, None, None]))
    diagonal, limits = abs(sizes.diagonal.ravel()), tuning.NEGLIGIBLE * sizes.others.ravel()
    limits *= (diagonal > 0) & (diagonal <= limits)
    if not limits.any():
        return rows
    own, other = (
        values * (abs(values) > np.repeat(limits, np.diff(graph.indptr)))
        for graph, values in ((rows.graph, rows.values), (rows.ghost_graph, rows.ghost_values))
    )
    return replace(rows, values=own, ghost_values=other)


def _diagonal(rows: Rows) -> Floats:
    size = rows.graph.size
    return csr_matrix((rows.values.ravel(), *rows.graph[::-1]), (size, size)).diagonal()


class SaddleForm:
    """The matrix is [F G; B 0]. The constraints are aggregated apart, by the Laplacian B diag(F)⁻¹ G, so every
    coarse matrix is a saddle point too."""

    double, trusted, coarse_sweeps, smooths_first = False, False, 1, False
    upwind = tuning.UPWIND
    units = np.ones(1)

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        """Downwind, with each constraint just after the last unknown that it holds, which gives it a pivot."""
        patch, graph = matrix.patch, matrix.patch.graph
        constraint = patch.extended(constraints_of(patch.rows))
        arrays = graph, patch.source, patch.rows.values, patch.others, graph.size
        values, indices, indptr = chosen_entries(*arrays, ~constraint, ~constraint)
        network = couplings(Graph(indptr, indices), values)
        order = trace_flow(network, skip=constraint, ready=tuning.SYSTEM_READY).order
        turn = inverse_permutation(order, graph.size)
        _, indices, indptr = chosen_entries(*arrays, constraint, ~constraint)
        latest = np.maximum.reduceat(np.append(turn[indices], 0), indptr[:-1])
        order = np.argsort(np.where(constraint, 2 * latest + 1, 2 * turn), kind="stable")
        return BlockSmoother(matrix, as_ints(order), tuning.SADDLE_FILL)

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        patch, graph, owned = matrix.patch, matrix.graph, len(scales)
        diagonal = matrix.with_ghosts(_diagonal(patch.rows))
        arrays, constraint = (graph, matrix.source, patch.rows.values, patch.others), diagonal == 0
        F = csr_matrix(chosen_entries(*arrays, owned, ~constraint, ~constraint), (owned, len(diagonal)))
        B = csr_matrix(chosen_entries(*arrays, owned, constraint, ~constraint), (owned, graph.size))
        G = csr_matrix(chosen_entries(*arrays, graph.size, ~constraint, constraint), (graph.size, len(diagonal)))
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
