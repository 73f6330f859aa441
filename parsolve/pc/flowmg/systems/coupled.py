"""parsolve's own incompressible flows: one hierarchy for the velocity and the pressure together."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.fields import FieldForm
from parsolve.pc.flowmg.systems.level import BlockLevel
from parsolve.pc.flowmg.systems.matrix import LevelMatrix, own_couplings, typical
from parsolve.pc.flowmg.systems.recipe import Recipe
from parsolve.pc.flowmg.systems.smoother import BlockSmoother, order_by_unknown


class FlowForm(FieldForm):
    """The pressure's own block is a Laplacian of the mesh, whatever the flow does. It gives the prolongator, and the
    order of the smoother, which follows the lines of stretched cells."""

    coarse_sweeps, smooths_first = tuning.COARSE_SWEEPS, True

    def smoother(self, matrix: LevelMatrix, scales: Floats) -> BlockSmoother:
        patch = matrix.patch
        compensation = np.zeros((patch.width, patch.width))
        compensation[:-1, :-1], compensation[-1, -1] = tuning.VELOCITY_COMPENSATION, tuning.PRESSURE_COMPENSATION
        return BlockSmoother(matrix, order_by_unknown(patch, scales, -1), 0, compensation)

    def guide(self, matrix: LevelMatrix, scales: Floats) -> Rows:
        return own_couplings(matrix.patch.rows, -1, scales)


class Coupled(Recipe):
    """A V-cycle on nodes that hold a velocity and then a stabilised pressure.

    `weights` gives what each row was multiplied by, since Galerkin products must sum the equations as they were.
    """

    title = "velocity and pressure coupled on every level"

    def __init__(self, comm: MPI.Comm, weights: Callable[[], Floats]) -> None:
        super().__init__(comm)
        self.weights = weights

    def factor(self, rows: Rows) -> None:
        scales = 1 / self.weights()
        self.level = self.level or BlockLevel(self.comm, rows, FlowForm())
        self.level.smooth(rows, scales / typical(self.comm, scales))
        self.level.coarsen()
