"""parsolve's own incompressible flows: one hierarchy for the velocity and the pressure together."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.ordering.anisotropy import algebraic_linelets
from parsolve.ordering.couplings import couplings
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.fields import FieldForm
from parsolve.pc.flowmg.systems.level import BlockLevel
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, own_couplings, typical
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother, order_by_unknown


class FlowForm(FieldForm):
    """The pressure's own block is a Laplacian of the mesh, whatever the flow does. It gives the prolongator, and the
    order of the smoother, which follows the lines of stretched cells."""

    smooths_first = True

    def __init__(self, fill: int) -> None:
        super().__init__()
        self.fill = fill

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        patch = matrix.patch
        compensation = np.zeros((patch.width, patch.width))
        compensation[-1, -1] = tuning.PRESSURE_COMPENSATION
        if not self.fill:  # in a thin layer the velocities' would swamp the couplings along the wall
            compensation[:-1, :-1] = tuning.VELOCITY_COMPENSATION
        return BlockSmoother(matrix, order_by_unknown(patch, scales, -1), self.fill, compensation)

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        return own_couplings(matrix.patch.rows, -1, scales)


class Coupled(Recipe):
    """A V-cycle on nodes that hold a velocity and then a stabilised pressure.

    `weights` gives what each row was multiplied by, since Galerkin products must sum the equations as they were.
    """

    title = "velocity and pressure coupled on every level"

    def __init__(self, comm: MPI.Comm, weights: Callable[[], Floats]) -> None:
        super().__init__(comm)
        self.weights, self.cycles = weights, 0  # since the last set-up

    def factor(self, rows: Rows) -> None:
        scales = 1 / self.weights()
        scales /= typical(self.comm, scales)
        self.level = self.level or BlockLevel(self.comm, rows, FlowForm(self._fill(rows, scales)))
        self.level.form.trusted, self.cycles = self.cycles <= tuning.TRUSTED_CYCLES, 0
        self.level.smooth(rows, scales)
        self.level.coarsen()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.cycles += 1
        super().solve(r, z, transpose)

    def _fill(self, rows: Rows, scales: Floats) -> int:
        network = couplings(rows.graph, own_couplings(rows, -1, scales).values)
        linelets = algebraic_linelets(network, aspect=tuning.LAYER_ASPECT)
        layered, nodes = self.comm.allreduce(np.array([len(linelets.order), len(scales)]))
        if layered <= tuning.LAYER_SHARE * nodes:
            return 0
        self.notes = [
            f"the factors keep fill, since {layered / nodes:.0%} of the nodes lie on linelets of a thin layer"
        ]
        return tuning.LAYER_FILLS.get(scales.shape[1] - 1, 1)
