"""parsolve's own incompressible flows: one hierarchy for the velocity and the pressure together."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.ordering.anisotropy import algebraic_linelets
from parsolve.ordering.couplings import couplings
from parsolve.ordering.traverse import breadth_first
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.fields import FieldForm
from parsolve.pc.flowmg.systems.level import BlockLevel
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, own_couplings, typical
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother, order_by_unknown
from parsolve.pc.flowmg.systems.structure import Sample
from parsolve.pc.hints import RowWeights


class FlowForm(FieldForm):
    """The pressure's own block is a Laplacian of the mesh, whatever the flow does. It gives the prolongator, and the
    order of the smoother."""

    smooths_first = True

    def __init__(self, pressure: int, compensation: Floats, units: Floats | None) -> None:
        super().__init__(units)
        self.pressure, self.compensation = pressure, compensation

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        order = order_by_unknown(matrix.patch, scales, self.pressure)
        return BlockSmoother(matrix, order, 0, self.compensation)

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        return own_couplings(matrix.patch.rows, self.pressure, scales)


class LayerForm(FlowForm):
    """For a mesh with a thin layer. What holds one linelet to the next is far weaker than what runs along it, so the
    factors keep fill and little compensation. They are accurate only if neighbouring linelets are taken in the same
    direction, as they are by a front that passes over the mesh."""

    coarse_sweeps = 1

    def __init__(self, pressure: int, compensation: Floats, units: Floats | None, layer: tuning.Layer) -> None:
        super().__init__(pressure, compensation, units)
        self.fill, self.upwind = layer.fill, layer.upwind

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        order = breadth_first(matrix.patch.graph)[0][::-1].copy()
        return BlockSmoother(matrix, order, self.fill, self.compensation)


class Coupled(Recipe):
    """A V-cycle on nodes that hold a velocity, a stabilised pressure, and any scalars that the flow carries.

    `weights` gives what each row was multiplied by, since Galerkin products must sum the equations as they were.
    """

    title = "velocity and pressure coupled on every level"

    def __init__(self, comm: MPI.Comm, weights: Callable[[], RowWeights]) -> None:
        super().__init__(comm)
        self.weights, self.cycles = weights, 0  # since the last set-up

    def factor(self, rows: Rows) -> None:
        weights = self.weights()
        scales = 1 / weights.values
        scales /= typical(self.comm, scales)
        self.level = self.level or BlockLevel(self.comm, rows, self._form(rows, scales, weights))
        self.level.form.trusted, self.cycles = self.cycles <= tuning.TRUSTED_CYCLES, 0
        self.level.smooth(rows, scales)
        self.level.coarsen()

    def _form(self, rows: Rows, scales: Floats, weights: RowWeights) -> FlowForm:
        width, pressure, scalars = scales.shape[1], weights.pressure, list(weights.scalars)
        velocities = np.delete(np.arange(width), [pressure, *scalars])
        units = Sample.of(self.comm, rows).units() if scalars else None
        if (share := self._layered_share(rows, scales, pressure)) > tuning.LAYER_SHARE:
            self.notes = [f"the factors keep fill, since {share:.0%} of the nodes lie on linelets of a thin layer"]
            layer = tuning.PLANE_LAYER if len(velocities) == 2 else tuning.SPACE_LAYER
            diagonal = np.full(width, layer.compensation)
            diagonal[velocities] = layer.velocity_compensation
            return LayerForm(pressure, np.diag(diagonal), units, layer)
        compensation = np.diag(np.full(width, tuning.VELOCITY_COMPENSATION))
        compensation[np.ix_(velocities, velocities)] = tuning.VELOCITY_COMPENSATION
        compensation[pressure, pressure] = tuning.PRESSURE_COMPENSATION
        return FlowForm(pressure, compensation, units)

    def _layered_share(self, rows: Rows, scales: Floats, pressure: int) -> float:
        network = couplings(rows.graph, own_couplings(rows, pressure, scales).values)
        linelets = algebraic_linelets(network, aspect=tuning.LAYER_ASPECT)
        layered, nodes = self.comm.allreduce(np.array([len(linelets.order), len(scales)]))
        return float(layered / nodes)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.cycles += 1
        super().solve(r, z, transpose)
