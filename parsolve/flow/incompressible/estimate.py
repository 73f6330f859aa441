"""The error of an incompressible flow, as the size of Newton's next correction."""

import time

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.flow.convergence import FLAT, Pieces
from parsolve.flow.incompressible.equations import Equations
from parsolve.flow.incompressible.inner import InnerSolver
from parsolve.flow.incompressible.monolithic import USABLE, Monolithic, coupled_solver, direct_solver, fits_direct_solve
from parsolve.flow.incompressible.nonlinear import Iteration
from parsolve.flow.incompressible.split import Split
from parsolve.flow.model import Work

PREFIX = "estimate_flow_"
ESTIMATE_TOLERANCE = 0.1  # of the solve: one digit is enough
TRUSTED = ("flowmg", "lu", "redundant")  # preconditioners whose first iterations find the smooth part of an error too
BALANCED_SPEED = (
    100  # times the residual's rounding: the speed below which a force is taken to be balanced by the pressure
)


class FlowEstimator:
    """Every method is collective."""

    def __init__(self, equations: Equations, scheme: Monolithic | Split, work: Work) -> None:
        self.equations, self.scheme, self.work = equations, scheme, work
        self.pieces = Pieces(equations.mesh)
        self.own: InnerSolver | None = None  # FlowMG where the scheme's is weaker, or LU where FlowMG fails

    def error(self, iteration: Iteration) -> float:
        """The largest correction to any field, over that field's range on its piece of the mesh."""
        start, pieces, state = time.perf_counter(), self.pieces, iteration.state
        assembled, d = self.work.seconds["assemble"], self.equations.mesh.dimension
        change, speeds = self._correction(iteration), pieces.largest(abs(state[:, :d]))
        lengths = pieces.ranges(self.equations.mesh.points)
        stresses = speeds**2 + self.equations.viscosity * speeds / lengths
        of_velocity = pieces.errors(change[:, :d], state[:, :d], FLAT * speeds)
        of_pressure = pieces.errors(change[:, -1:], state[:, -1:], FLAT * stresses)
        of_others = [pieces.errors(change[:, [k]], state[:, [k]], np.ones(1)) for k in range(d, state.shape[1] - 1)]
        error = np.max([of_velocity, of_pressure, *of_others], axis=0)[~self._at_rest(iteration, speeds)].max(initial=0)
        seconds = self.work.seconds
        seconds["assemble"] = assembled
        seconds["estimate"] += self.equations.mesh.comm.allreduce(time.perf_counter() - start, MPI.MAX)
        return float(error)

    def _at_rest(self, iteration: Iteration, speeds: Floats) -> Floats:
        """The pieces whose true velocity is 0, so that an error relative to it has no meaning."""
        held = self.equations.constraints.entry >= 0
        driven = (
            self.pieces.largest(abs(iteration.state[: len(held), : self.equations.mesh.dimension]) * held[:, None]) > 0
        )
        unforced = iteration.forcing.source is None and not self.equations.openings.pressure_drop(
            iteration.forcing.time
        )
        unforced &= not iteration.found.force
        return ~driven & (unforced | (speeds <= BALANCED_SPEED * iteration.rounding()))

    def _correction(self, iteration: Iteration) -> Floats:
        """A solve that stops short has found only part of the correction, and is scaled up to the whole."""
        equations, found = self.equations, iteration.found
        if not iteration.norm():
            return np.zeros_like(iteration.state)
        if not iteration.is_linearised:
            equations.finish(equations.evaluate(iteration.state, iteration.forcing, 1.0), np.inf, weighted=True)
        solver, load = self._solver(), found.residual * equations.weights
        solver.krylov.ksp.pc.setReusePreconditioner(iteration.is_linearised and solver is not self.own)
        change, outcome = solver.solve(load, ESTIMATE_TOLERANCE, counted=False)
        if not outcome.residual < USABLE and solver.krylov.name == "flowmg" and fits_direct_solve(equations):
            self.destroy()
            self.own = direct_solver(equations, self.work)
            change, outcome = self.own.solve(load, ESTIMATE_TOLERANCE, counted=False)
        return equations.admissible(change / (1 - outcome.residual), found) if outcome.residual < 1 else iteration.state

    def _solver(self) -> InnerSolver:
        if not self.own and isinstance(self.scheme, Monolithic) and self.scheme.solver.krylov.name in TRUSTED:
            return self.scheme.solver
        self.own = self.own or coupled_solver(self.equations, PREFIX, self.work)
        return self.own

    def destroy(self) -> None:
        if self.own:
            self.own.destroy()
