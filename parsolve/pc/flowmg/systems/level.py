"""A hierarchy of block matrices. What differs between kinds of system is left to a `Form`."""

from typing import Protocol

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems._patterns import upwind
from parsolve.pc.flowmg.systems.coarse import NodalSpace, aggregated
from parsolve.pc.flowmg.systems.coarsest import Coarsest
from parsolve.pc.flowmg.systems.matrix import LevelMatrix
from parsolve.pc.flowmg.systems.smoother import BlockSmoother
from parsolve.pc.flowmg.tuning import LEAST_COARSENING
from parsolve.pc.parts.cycle import Cycle, Unfused
from parsolve.pc.parts.direct import Replicated
from parsolve.pc.parts.ilu import BlockPatch


class Form(Protocol):
    """The choices that a kind of system makes on every level. `scales` are [node, unknown]."""

    double: bool  # whether it needs double precision
    units: Floats  # the natural size of each of a node's unknowns, or one for all
    trusted: bool  # whether new values may go without a probe
    coarse_sweeps: int  # before and after the correction, on all levels but the finest
    upwind: float  # the share of upwinding that its coarse matrices get
    smooths_first: bool  # whether the finest level sweeps before its correction too

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        """With its order and its pattern, but no values yet. Collective."""

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        """The scalar matrix on the nodes whose aggregates and weights serve the system. Collective."""

    def fields(self, rows: Rows) -> Ints:
        """For each unknown, a small number that all of the same field share."""


class BlockLevel:
    """A V-cycle. The order, the patterns and the prolongators are found once. Every method is collective.

    `finest` is the number of nodes of the finest level, unless this is it.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows, form: Form, finest: int = 0) -> None:
        self.comm, self.form, self.is_finest = comm, form, not finest
        self.nodes = comm.allreduce(rows.graph.size)
        self.finest, self.patch = finest or self.nodes, BlockPatch(comm, rows)
        self.matrix = LevelMatrix(self.patch)
        self.smoother: BlockSmoother | None = None
        self.space: NodalSpace | None = None
        self.below: BlockLevel | Coarsest | Gathered | None = None

    def smooth(self, rows: Rows, scales: Floats) -> BlockSmoother:
        """Take new values, and become the smoother alone. Galerkin products will sum the rows times `scales`."""
        self.patch.renew(rows)
        self.scales = scales
        if self.form.upwind and not self.is_finest:
            upwind(self.patch.graph, self.patch.source, rows.values, self.patch.others, self.form.upwind)
        self.smoother = self.smoother or self.form.smoother(self.matrix, scales)
        self.smoother.factor(
            scales, np.resize(self.form.units, self.patch.width), double=self.form.double, trusted=self.form.trusted
        )
        self.cycle = Cycle(self.smoother.alone(), self.matrix.residual)
        return self.smoother

    def coarsen(self) -> None:
        """Add the coarse levels after `smooth`, if the matrix has any."""
        assert self.smoother
        if not self.space:
            self.space = NodalSpace(self.matrix, aggregated(self.comm, self.form.guide(self.matrix, self.scales)))
        if not 0 < self.space.total <= self.nodes / LEAST_COARSENING:
            return
        rows = self.space.galerkin()
        self.space.solver = self.below = self.below or coarse_solver(self.comm, rows, self.form, self.finest)
        self.below.factor(rows)
        once = self.is_finest or self.smoother.decay.growth >= tuning.DIVERGES
        sweeps = [self.smoother.step()] * (1 if once else self.form.coarse_sweeps)
        before = [] if self.is_finest and not self.form.smooths_first else sweeps
        self.cycle = Cycle([*before, Unfused(self.space.solve, self.matrix.residual), *sweeps], self.matrix.residual)

    def factor(self, rows: Rows) -> None:
        """As a coarse level. It may change the values of `rows`."""
        smoother = self.smooth(rows, np.ones((rows.graph.size, self.patch.width)))
        if self.below or smoother.decay.left > tuning.COARSE_ALONE:
            self.coarsen()
        self.patch.release()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.cycle.solve(r, z, transpose)

    @property
    def floating(self) -> list[int]:
        """The fields to which a constant can be added, as far as a coarsest level has shown."""
        return self.below.floating if self.below else []

    @property
    def nbytes(self) -> int:
        """On this rank, with the levels below."""
        return sum(part.nbytes for part in (self.smoother, self.space, self.below) if part)

    def describe(self) -> list[str]:
        assert self.smoother
        return [f"{self.nodes:>12,} nodes, {self.smoother.describe()}", *(self.below.describe() if self.below else [])]

    def destroy(self) -> None:
        for part in (self.below, self.space, self.smoother, self.matrix):
            if part:
                part.destroy()


class Gathered:
    """A level that every rank solves whole."""

    def __init__(self, comm: MPI.Comm, rows: Rows, form: Form, finest: int) -> None:
        self.copies = Replicated(comm, rows, lambda whole: _serial_solver(whole, form, finest))
        self.solve, self.describe, self.destroy = self.copies.solve, self.copies.describe, self.copies.destroy

    def factor(self, rows: Rows) -> None:
        self.copies.whole.factor(self.copies.gathered(rows))

    @property
    def floating(self) -> list[int]:
        return self.copies.whole.floating

    @property
    def nbytes(self) -> int:
        return self.copies.whole.nbytes


def _is_coarsest(nodes: int, blocks: int, finest: int) -> bool:
    limit = min(tuning.DIRECT_SHARE * finest, tuning.DIRECT_MOST)
    return nodes <= max(tuning.DIRECT_LEAST, limit / (tuning.DIRECT_LONG if blocks > tuning.LONG_ROWS * nodes else 1))


def _serial_solver(rows: Rows, form: Form, finest: int) -> BlockLevel | Coarsest:
    if _is_coarsest(rows.graph.size, len(rows.values), finest):
        return Coarsest(form.fields, form.units, singular=form.double)
    return BlockLevel(MPI.COMM_SELF, rows, form, finest)


def coarse_solver(comm: MPI.Comm, rows: Rows, form: Form, finest: int) -> BlockLevel | Coarsest | Gathered:
    """The solver that suits a coarse matrix of this size. It is ready after `factor`. Collective."""
    if comm.size == 1:
        return _serial_solver(rows, form, finest)
    nodes, blocks = comm.allreduce(np.array([rows.graph.size, len(rows.values) + len(rows.ghost_values)]))
    if nodes <= max(tuning.REPLICATED, 4 * comm.size) or _is_coarsest(nodes, blocks, finest):
        return Gathered(comm, rows, form, finest)
    return BlockLevel(comm, rows, form, finest)
