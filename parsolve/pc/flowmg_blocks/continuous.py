"""The correction of a discontinuous field by a continuous linear one."""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.pc.blocks import Residual
from parsolve.pc.flowmg import FlowMGOperator
from parsolve.pc.hints import Continuous

LONE_SWEEPS = 3  # where FlowMG only smooths; they cost far less than the DG iterations that they save


class ContinuousCorrection:
    """P B Rᵀ. The columns of P are SUPG's trial functions and those of R its test functions, so that Rᵀ A P is close
    to SUPG's matrix, and B is one FlowMG cycle for that. Every method is collective.

    With P in place of R, closed streamlines at a high Péclet number take three times the iterations or more.
    """

    def __init__(self, space: Continuous) -> None:
        self.space, comm, self.owned = space, space.matrix.comm.tompi4py(), space.matrix.getLocalSize()[0]
        self.cycle = FlowMGOperator()
        self.halo = Halo(comm, ownership(comm, self.owned), space.ghosts)
        self.residual, self.step, self.repeats = Residual(space.matrix), np.empty(self.owned), 0
        self.found = np.zeros(self.owned + len(space.ghosts))

    def set_up(self) -> None:
        self.cycle.analyse(self.space.matrix)
        self.cycle.factor(self.space.matrix)
        assert self.cycle.solver
        self.repeats = 0 if len(self.cycle.solver.summaries()) > 1 else LONE_SWEEPS - 1

    def solve(self, r: Floats, z: Floats, transpose: bool) -> None:
        space, found, owned = self.space, self.found, self.owned
        restrict, prolong = (space.trial, space.test) if transpose else (space.test, space.trial)
        given = restrict.T @ r
        self.halo.add_back(given[owned:], given[:owned])
        given[space.fixed] = 0
        self.cycle.solve(given[:owned], found[:owned], transpose)
        for _ in range(self.repeats):
            self.cycle.solve(self.residual(given[:owned], found[:owned], transpose), self.step, transpose)
            found[:owned] += self.step
        found[space.fixed] = 0
        self.halo.copy(found[:owned], found[owned:])
        z[:] = prolong @ found

    def destroy(self) -> None:
        for part in (self.cycle, self.residual, self.halo, self.space.system):
            part.destroy()
