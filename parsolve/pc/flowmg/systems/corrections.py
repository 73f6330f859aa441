"""The coarse corrections of a discontinuous Galerkin field. Each is an Inverse."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import bsr_matrix, csr_matrix

from parsolve.core.arrays import Floats, Graph
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows, create_matrix
from parsolve.pc.blocks import Residual
from parsolve.pc.flowmg.scalar import Scalar
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.matrix import sorted_rows
from parsolve.pc.hints import Continuous
from parsolve.pc.parts.bands import hats
from parsolve.pc.parts.cycle import Cycle, Unfused
from parsolve.pc.parts.direct import direct_solver
from parsolve.pc.parts.ilu import BlockPatch


class _ScalarCycle:
    """FlowMG on a scalar matrix, repeated if it only smooths."""

    def __init__(self, A: PETSc.Mat) -> None:
        self.scalar, self.residual = Scalar(), Residual(A)
        self.scalar.analyse(A)

    def factor(self) -> None:
        self.scalar.factor(self.residual.matrix)
        repeats = 1 if self.scalar.depth > 1 else tuning.LONE_SWEEPS
        self.solve = Cycle([Unfused(self.scalar.solve, self.residual)] * repeats, self.residual).solve

    def destroy(self) -> None:
        self.scalar.destroy()
        self.residual.destroy()


class ContinuousCorrection:
    """P B Rᵀ. The columns of P are SUPG's trial functions and those of R its test functions, so that Rᵀ A P is close
    to SUPG's matrix, and B is one FlowMG cycle for that.

    With P in place of R, closed streamlines at a high Péclet number take three times the iterations or more.
    """

    def __init__(self, space: Continuous) -> None:
        self.space, comm, self.owned = space, space.matrix.comm.tompi4py(), space.matrix.getLocalSize()[0]
        self.cycle = _ScalarCycle(space.matrix)
        self.halo = Halo(comm, ownership(comm, self.owned), space.ghosts)
        self.found = np.zeros(self.owned + len(space.ghosts))

    def factor(self, rows: Rows) -> None:
        """The space has a matrix of its own."""
        self.cycle.factor()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        space, found, owned = self.space, self.found, self.owned
        restrict, prolong = (space.trial, space.test) if transpose else (space.test, space.trial)
        given = restrict.T @ r
        self.halo.add_back(given[owned:], given[:owned])
        given[space.fixed] = 0
        self.cycle.solve(given[:owned], found[:owned], transpose)
        found[space.fixed] = 0
        self.halo.copy(found[:owned], found[owned:])
        z[:] = prolong @ found

    def describe(self) -> list[str]:
        return ["corrected in the continuous linear space:", *self.cycle.scalar.describe()]

    def destroy(self) -> None:
        for part in (self.cycle, self.halo, self.space.system):
            part.destroy()


class MeanCorrection:
    """Corrects by one constant in each cell, whose coefficients are `constant`. That system is a finite volume one."""

    def __init__(self, comm: MPI.Comm, rows: Rows, constant: Floats) -> None:
        self.constant = constant
        self.means = replace(rows, values=np.ones(len(rows.values)), ghost_values=np.ones(len(rows.ghost_values)))
        self.matrix = create_matrix(comm, replace(self.means, ghost_graph=Graph(*map(np.array, rows.ghost_graph))))
        self.cycle, self.found = _ScalarCycle(self.matrix), np.empty(rows.graph.size)

    def factor(self, rows: Rows) -> None:
        """The matrix keeps its values in the arrays of `means`."""
        weights = np.outer(self.constant, self.constant).ravel()
        self.means.values[:] = rows.values.reshape(-1, len(weights)) @ weights
        self.means.ghost_values[:] = rows.ghost_values.reshape(-1, len(weights)) @ weights
        self.matrix.assemble()
        self.cycle.factor()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.cycle.solve(r.reshape(-1, len(self.constant)) @ self.constant, self.found, transpose)
        np.dot(self.found[:, None], self.constant[None], out=z.reshape(-1, len(self.constant)))

    def describe(self) -> list[str]:
        return ["corrected by a constant in each cell:", *self.cycle.scalar.describe()]

    def destroy(self) -> None:
        self.cycle.destroy()
        self.matrix.destroy()


class BandCorrection:
    """H E⁻¹ Hᵀ, where E = Hᵀ A H and H holds hats of a function v that labels the streamlines. The basis is nodal."""

    def __init__(self, patch: BlockPatch, v: Floats) -> None:
        comm, rows, width = patch.comm, patch.rows, patch.width
        bands = min(int(comm.allreduce(len(v)) ** 0.5 / tuning.BAND_THICKNESS) + 1, tuning.MOST_BANDS)
        A = _scalar_matrix(rows.graph, rows.values, len(v))
        found = hats(comm, rows.graph, v, bands, tuning.BAND_PIECE // width + 1)
        starts = ownership(comm, found.total)
        first, self.total = int(starts[comm.rank]), int(starts[-1])
        self.H = _hat_matrix(found.lower, found.rise, found.total)
        lower, rise = (patch.extended(part.reshape(-1, width)).ravel() for part in (first + found.lower, found.rise))
        numbers, local = np.unique(np.append(lower[len(v) :], lower[len(v) :] + 1), return_inverse=True)
        R = self.H.T.tocsr()
        own = R @ (A @ self.H)
        others = _scalar_matrix(rows.ghost_graph, rows.ghost_values, len(lower) - len(v))
        others = R @ (others @ _hat_matrix(local[: len(lower) - len(v)], rise[len(v) :], len(numbers)))
        # Hats can be dependent, as on a piece where v takes one value only. The shift keeps E regular.
        sizes = abs(own.diagonal())
        shift = tuning.BAND_SHIFT * sizes + (sizes.max(initial=0) or 1.0) * (sizes == 0)
        shape = found.total, self.total
        E = csr_matrix((own.data, own.indices.astype(np.int64) + first, own.indptr), shape)
        E += csr_matrix((others.data, numbers[others.indices], others.indptr), shape)
        E += csr_matrix((shift, first + np.arange(found.total), np.arange(found.total + 1)), shape)
        self.solver = direct_solver(comm, sorted_rows(E.indptr, E.indices, E.data, first))
        self.found = np.empty(found.total)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.solver.solve(self.H.T @ r, self.found, transpose)
        z[:] = self.H @ self.found

    def describe(self) -> list[str]:
        return [f"{self.total:,} pieces of bands for closed streamlines, since the cycle was slow without them"]

    def destroy(self) -> None:
        self.solver.destroy()


def _hat_matrix(lower: Floats, rise: Floats, count: int) -> csr_matrix:
    weights, columns = np.column_stack([1 - rise, rise]).ravel(), np.column_stack([lower, lower + 1]).ravel()
    return csr_matrix((weights, columns, 2 * np.arange(len(lower) + 1)), (len(lower), count))


def _scalar_matrix(graph: Graph, blocks: Floats, columns: int) -> csr_matrix:
    shape = graph.size * blocks.shape[1], columns
    return bsr_matrix((blocks.transpose(0, 2, 1), *graph[::-1]), shape).tocsr() if len(blocks) else csr_matrix(shape)
