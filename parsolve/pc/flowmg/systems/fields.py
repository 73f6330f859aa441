"""Several fields on the same nodes: reacting species, velocities with a stabilised pressure, or a gas's state."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, RowSizes, own_couplings
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother, affordable_fill, order_by_unknown, order_by_wind
from parsolve.pc.flowmg.systems.structure import most_diffusive
from parsolve.pc.parts.ilu import BlockPatch


class FieldForm:
    """The most diffusive field gives the aggregates and the weights for all."""

    double, trusted, coarse_sweeps, smooths_first = False, False, tuning.COARSE_SWEEPS, False
    upwind = tuning.UPWIND

    def __init__(self, units: Floats | None = None) -> None:
        self.units = np.ones(1) if units is None else units
        self.unknown: int | None = None  # the most diffusive

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        """Factors with fill take the downwind order. Those without are stable only in the order of least fill."""
        patch, fill = matrix.patch, affordable_fill(matrix.patch)
        if not fill:
            return BlockSmoother(matrix, order_by_unknown(patch, scales, self._leader(patch, scales)), 0)
        return BlockSmoother(matrix, order_by_wind(patch, scales), fill)

    def _leader(self, patch: BlockPatch, scales: Floats) -> int:
        if self.unknown is None:
            self.unknown = most_diffusive(patch.comm, patch.rows, scales)
        return self.unknown

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        """Without reactions, since the field that they damp need not be the slow one."""
        own = own_couplings(matrix.patch.rows, self._leader(matrix.patch, scales), scales)
        row, size = own.graph.rows(), own.graph.size
        values = np.where(row == own.graph.indices, 0, own.values)
        sums = np.bincount(row, values, size) + np.bincount(own.ghost_graph.rows(), own.ghost_values, size)
        return replace(own, values=np.where(row == own.graph.indices, -sums[row], values))

    def fields(self, rows: Rows) -> Ints:
        return np.tile(np.arange(rows.values.shape[1]), rows.graph.size)


class Fields(Recipe):
    """Block ILU over the nodes, and where that is slow a hierarchy whose prolongators serve every field."""

    title = "the unknowns of a node are separate fields, which stay coupled on every level"

    def __init__(self, comm: MPI.Comm, units: Floats) -> None:
        super().__init__(comm)
        self.units = units

    def factor(self, rows: Rows) -> None:
        sizes = RowSizes.of(rows)
        erratic = sizes.are_erratic(self.comm)
        level = self.smoothed(rows, 1 / sizes.diagonal if erratic else sizes.scales(self.comm), FieldForm(self.units))
        if erratic:
            self.notes.append("the rows are scaled to a unit diagonal, since their own scales are erratic")
        if level.smoother and level.smoother.suffices:
            self.notes.append("no coarse level, since the smoother is fast enough")
            return
        level.coarsen()
        self.tried(
            sizes.sources(np.isin(np.arange(level.patch.width), level.floating)) * np.tile(self.units, rows.graph.size)
        )
