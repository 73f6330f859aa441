"""FlowMG's last stage, for any matrix: incomplete factors with more and more fill, and then complete ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix, diags
from scipy.sparse.csgraph import maximum_bipartite_matching, reverse_cuthill_mckee

from parsolve.core.arrays import Floats, Graph, Ints, as_ints, inverse_permutation, offsets, ranges
from parsolve.core.errors import BreakdownError
from parsolve.core.memory import machine_memory
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows, local_rows
from parsolve.pc.blocks import Residual
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.matrix import RowSizes
from parsolve.pc.flowmg.systems.probe import trial
from parsolve.pc.parts.direct import direct_solver
from parsolve.pc.parts.ilu import BlockPatch, IncompleteLU
from parsolve.pc.parts.operator import Inverse, Operator


class Robust(Operator):
    """Takes the first of its attempts that passes a trial, and a small matrix's complete factors at once.

    If none passes and complete factors would not fit in memory, it keeps the best. `left` is the share of the
    residual that the trial left.
    """

    left = np.inf
    _solver: Inverse | None = None
    _reason = ""

    def factor(self, A: PETSc.Mat) -> None:
        self.destroy()
        comm, rows = A.comm.tompi4py(), local_rows(A)
        rows = replace(rows, values=rows.values.reshape(-1, 1, 1), ghost_values=rows.ghost_values.reshape(-1, 1, 1))
        sizes = RowSizes.of(rows)
        with agreed(comm):
            if len(empty := np.flatnonzero((sizes.diagonal == 0) & (sizes.others == 0))):
                raise BreakdownError(f"row {A.getOwnershipRange()[0] + empty[0]} (counting from 0) has only zeros")
        entries = comm.allreduce(len(rows.values) + len(rows.ghost_values))
        self._reason = "the matrix is small"
        if entries > tuning.SMALL_ENTRIES:
            self._try_incomplete(A, rows, sizes)
            self._reason = f"a trial left {self.left:.2g} of the residual"
            if self.left <= tuning.TRIAL_GOAL:
                return
            if tuning.DIRECT_BYTES * entries * A.getSize()[0] ** (1 / 3) > comm.allreduce(machine_memory(), MPI.MIN):
                if not self._solver:
                    raise BreakdownError("its incomplete factors break down, and complete ones may not fit in memory")
                return
            self.destroy()
            self._reason = "no incomplete factors passed their trial"
        self._solver, self.left = direct_solver(comm, rows), 0.0

    def _try_incomplete(self, A: PETSc.Mat, rows: Rows, sizes: RowSizes) -> None:
        comm, residual, self.left = A.comm.tompi4py(), Residual(A), np.inf
        matching = _matching(rows)
        moves = comm.allreduce(bool((matching != np.arange(len(matching))).any()), MPI.LOR)
        first, *later = tuning.ATTEMPTS
        attempts = [(None, *first), *[(matching, *first)] * moves, *((None, *attempt) for attempt in later)]
        for row_order, fill, compensation in attempts + [(matching, *later[-1])] * moves:
            with suppress(BreakdownError, MemoryError):
                attempt = _Attempt(comm, rows, row_order, fill, compensation)
                left = trial(comm, attempt.solve, residual, sizes.sources(), tuning.TRIAL_STEPS, tuning.TRIAL_GOAL).left
                if left < self.left:
                    self.destroy()
                    self._solver, self.left = attempt, left
                else:
                    attempt.destroy()
            if self.left <= tuning.TRIAL_GOAL:
                break
        residual.destroy()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._solver
        self._solver.solve(r, z, transpose)

    def describe(self) -> list[str]:
        assert self._solver
        return [f"{line}, since {self._reason}" for line in self._solver.describe()]

    def destroy(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = None


class _Attempt:
    """ILU in double precision, with the rows in the order `matching`."""

    def __init__(self, comm: MPI.Comm, rows: Rows, matching: Ints | None, fill: int, compensation: float) -> None:
        patch = BlockPatch(comm, rows if matching is None else _rows_in(rows, matching))
        most = min(tuning.MOST_FILL * len(patch.graph.indices), 2**31 - 1)
        self.factors, self.matching = IncompleteLU(patch, _banded_order(patch), fill, most), matching
        try:
            self.factors.factor(single=False, compensation=np.full((1, 1), compensation) if compensation else None)
        except BreakdownError:
            self.destroy()
            raise

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        if self.matching is None:
            self.factors.solve(r, z, transpose)
        elif transpose:
            self.factors.solve(r, z, True)
            z[self.matching] = z.copy()
        else:
            self.factors.solve(r[self.matching], z)

    def describe(self) -> list[str]:
        return [
            line + ", and rows exchanged for larger pivots" * (self.matching is not None)
            for line in self.factors.describe()
        ]

    def destroy(self) -> None:
        self.factors.destroy()


def _matching(rows: Rows) -> Ints:
    """For each of the rank's columns a row with a large entry in it, or else its own row."""
    size = rows.graph.size
    if len(rows.values):
        sizes = csr_matrix((abs(rows.values).ravel(), *rows.graph[::-1]), (size, size))
        sizes = diags(1 / (sizes.max(axis=1).toarray().ravel() + np.finfo(float).tiny)) @ sizes
        for limit in tuning.MATCHING_LIMITS:
            if (sizes.diagonal() > limit).all():
                break
            if ((matching := maximum_bipartite_matching(sizes > limit, "row")) >= 0).all():
                return matching
    return np.arange(size)


def _rows_in(rows: Rows, order: Ints) -> Rows:
    def moved(graph: Graph, values: Floats) -> tuple[Graph, Floats]:
        lengths = np.diff(graph.indptr)[order]
        entries = ranges(graph.indptr[order], lengths)
        return Graph(offsets(lengths), graph.indices[entries]), values[entries]

    return Rows(*moved(rows.graph, rows.values), *moved(rows.ghost_graph, rows.ghost_values), rows.ghosts)


def _banded_order(patch: BlockPatch) -> Ints:
    """Cuthill and McKee's order reversed, with each row that has a zero on the diagonal after its neighbours."""
    graph, zero = patch.graph, patch.extended(RowSizes.of(patch.rows).diagonal.ravel() == 0)
    if not graph.size:
        return np.empty(0, np.int32)
    pattern = csr_matrix((np.ones(len(graph.indices), bool), *graph[::-1]), (graph.size, graph.size))
    turn = inverse_permutation(reverse_cuthill_mckee(pattern))
    latest = np.maximum.reduceat(np.append(np.where(zero, -1, turn)[graph.indices], 0), graph.indptr[:-1])
    return as_ints(np.argsort(np.where(zero, 2 * latest + 1, 2 * turn), kind="stable"))
