"""Discontinuous Galerkin: a node is a cell, and its unknowns are the coefficients of one field."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.corrections import BandCorrection, ContinuousCorrection, MeanCorrection
from parsolve.pc.flowmg.systems.fields import FieldForm
from parsolve.pc.flowmg.systems.level import BlockLevel
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, RowSizes, typical
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother, affordable_fill, order_by_blocks
from parsolve.pc.hints import Continuous
from parsolve.pc.parts.cycle import Cycle, Unfused


class CellForm(FieldForm):
    """The order of least discarded fill follows both the wind and the lines of stretched cells."""

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        return BlockSmoother(matrix, order_by_blocks(matrix.patch), affordable_fill(matrix.patch))


class Cells(Recipe):
    """Block ILU over the cells. Where that is slow it gets a correction on a scalar matrix, and then one by bands.

    `constant` holds the coefficients of a constant in a cell. `continuous` makes the continuous linear space, if the
    discretisation knows it.
    """

    title = "the unknowns of a node are the basis of one cell"

    def __init__(self, comm: MPI.Comm, constant: Floats, continuous: Callable[[], Continuous] | None = None) -> None:
        super().__init__(comm)
        self.constant, self.continuous = constant, continuous
        self.coarse: ContinuousCorrection | MeanCorrection | None = None
        self.bands: BandCorrection | None = None

    def factor(self, rows: Rows) -> None:
        sample = abs(rows.values[:: len(rows.values) // tuning.SURVEYED + 1]).max(axis=(1, 2), initial=0)
        scale = 1 / typical(self.comm, sample[:, None])
        level = self.smoothed(rows, np.full((rows.graph.size, len(self.constant)), scale), CellForm())
        assert level.smoother
        alone = level.smoother.decay.left <= tuning.CELLS_ALONE
        self._drop_corrections(keep_coarse=not alone and not self.continuous)
        if alone:
            self.notes.append("no coarse level, since the smoother is fast enough")
            return
        if space := self._continuous_space():
            self.coarse = ContinuousCorrection(space)
        coarse = self.coarse = self.coarse or MeanCorrection(self.comm, rows, self.constant)
        coarse.factor(rows)
        residual, sweep = level.matrix.residual, level.smoother.step()
        level.cycle = Cycle([sweep, Unfused(coarse.solve, residual), sweep], residual)
        if space and (space.degree == 1 or space.peclet <= tuning.CELL_PECLET):
            return
        sources = RowSizes.of(rows).sources(self.constant == 0)
        if self.constant.all():
            self._add_bands(level, sources)
        if space:
            self.left = 0.0  # the transport solver watches the solve itself
        elif self.left > tuning.TRIAL_GOAL or not self.constant.all():
            self.tried(sources)

    def _continuous_space(self) -> Continuous | None:
        try:
            return self.continuous() if self.continuous else None
        except InputError:  # SUPG can refuse what DG takes, such as a coefficient that is singular at a node
            return None

    def _add_bands(self, level: BlockLevel, sources: Floats) -> None:
        """If the cycle is slow on a smooth source, its rough solution labels the streamlines."""
        assert level.smoother
        v, left, _ = self.tried(sources, tuning.BAND_STEPS)
        if left < tuning.SLOW_CYCLE:
            return
        # One sweep goes round a closed streamline only if no rank cuts it.
        sweep = level.smoother.step(tuning.LAP_DAMPING if self.comm.size > 1 else 1.0)
        lap, zero = [sweep] * min(self.comm.size, tuning.MOST_RANK_SWEEPS), np.zeros_like(v)
        for step in lap * tuning.BAND_SWEEPS:
            step.improve(zero, v)
        self.bands = bands = BandCorrection(level.patch, v)
        residual = level.matrix.residual
        level.cycle = Cycle([sweep, level.cycle.steps[1], sweep, Unfused(bands.solve, residual), *lap], residual)

    def describe(self) -> list[str]:
        return [*super().describe(), *(line for part in (self.coarse, self.bands) if part for line in part.describe())]

    def _drop_corrections(self, *, keep_coarse: bool) -> None:
        if self.bands:
            self.bands.destroy()
        self.bands = None
        if self.coarse and not keep_coarse:
            self.coarse.destroy()
            self.coarse = None

    def destroy(self) -> None:
        self._drop_corrections(keep_coarse=False)
        super().destroy()
