"""FlowMG for incompressible flow: one hierarchy for the velocity and the pressure together."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.petsc import stored_rows
from parsolve.pc.flowmg_coupled.ends import Solver
from parsolve.pc.flowmg_coupled.level import solver_for
from parsolve.pc.hints import RowWeights, hints_of
from parsolve.pc.parts.operator import Operator


class CoupledFlowMG(Operator):
    """One V-cycle on a BAIJ matrix whose nodes hold a velocity and then a stabilised pressure.

    The coarse spaces outlive a change of the values. The arithmetic is in single precision, so the Krylov method
    should be flexible.
    """

    _solver: Solver | None = None

    def factor(self, A: PETSc.Mat) -> None:
        comm, rows = A.comm.tompi4py(), stored_rows(A)
        scales = 1 / hints_of(A).make(RowWeights).values  # Galerkin products must sum the equations as they were
        diagonal = A.getDiagonal()
        own = diagonal.array_r.reshape(scales.shape)[:, -1] @ scales[:, -1]
        diagonal.destroy()
        *sizes, pressure = comm.allreduce(np.append(scales.sum(axis=0), own)) / (A.getSize()[0] / scales.shape[1])
        if not self._solver:
            plain = [  # the hierarchy's shape depends on the pressure's own block alone
                np.broadcast_to((values[:, -1, -1] * scales[graph.rows(), -1])[:, None, None], values.shape)
                for graph, values in ((rows.graph, rows.values), (rows.ghost_graph, rows.ghost_values))
            ]
            self._solver = solver_for(comm, replace(rows, values=plain[0], ghost_values=plain[1]))
        self._width = scales.shape[1]
        self._solver.update(rows, scales / sizes, sizes[-1] / pressure)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._solver
        if transpose:
            raise InputError("flowmg has no transpose on an incompressible flow; use -flow_ksp_type fgmres or bcgs")
        self._solver.solve(r.reshape(-1, self._width), z.reshape(-1, self._width))

    def describe(self) -> list[str]:
        assert self._solver
        return ["velocity and pressure coupled on every level", *self._solver.describe()]

    def destroy(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = None
