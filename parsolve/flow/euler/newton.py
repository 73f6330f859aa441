"""One damped Newton step on the equations of an implicit step in time or in pseudo-time."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.parallel import Stopwatch
from parsolve.flow.euler import gas
from parsolve.flow.euler.equations import GasEquations, Jacobian
from parsolve.flow.model import PHASES, PREFIX, Work
from parsolve.linear.krylov import Krylov, Outcome
from parsolve.linear.options import overridden
from parsolve.nonlinear.newton import Policy, StepError, newton_step, peak
from parsolve.ordering.streamline import INFLOW, INTERIOR, OUTFLOW
from parsolve.pc.hints import Hints, attach_lazily

LOOSE = 0.03  # the tolerance of a linear solve, unless the step or the user asks for another
KRYLOV = {"ksp_max_it": 120, "ksp_gmres_restart": 60}  # whichever the preconditioner
DENSE_ROW = 11  # blocks; with more, as on tetrahedra, fill costs more than it gains
SHARES = (1.0, 0.5, 0.25, 0.1)  # of a step, in the order in which they are tried
USELESS = 0.9  # the relative residual above which a linear solve has given no direction


@dataclass
class Implicit:
    """The residual at `order`, plus inertia (U - start), plus `constant`, is 0. U is what is conserved."""

    order: float
    inertia: Floats  # by owned node
    start: Floats
    constant: Floats | float = 0.0


@dataclass
class Trial:
    state: Floats
    residual: Floats  # of the steady equations
    imbalance: Floats  # of the implicit ones
    norm: float  # of the imbalance
    share: float  # of the Newton step that was taken
    excess: float  # the largest relative change that the step asked for
    linear: Outcome


class Newton:
    """Every method is collective."""

    def __init__(self, equations: GasEquations, clock: Stopwatch) -> None:
        self.equations, self.clock, self.mesh = equations, clock, equations.dual.mesh
        self.jacobian = Jacobian(equations)
        matrix, given = self.jacobian.matrix, PETSc.Options(PREFIX)
        self.shell = PETSc.Mat().createPython(matrix.getSizes(), self.jacobian, comm=matrix.comm)
        self.shell.setUp()
        self.change, self.load = matrix.createVecs()
        dense = equations.mean(np.diff(equations.dual.graph.indptr)) > DENSE_ROW
        preferred = {"pc_type": "blockilu", "pc_blockilu_levels": 3 if self.mesh.dimension == 2 else int(not dense)}
        with overridden({PREFIX + name: value for name, value in KRYLOV.items() if not given.hasName(name)}):
            self.krylov = Krylov(self.shell, PREFIX, preferred)
        self.is_fixed = given.hasName("ksp_rtol")
        clock.seconds |= {phase: 0.0 for phase in PHASES if phase not in clock.seconds}
        self.work = Work(self.krylov.name, seconds=clock.seconds)

    def step(
        self, state: Floats, implicit: Implicit, imbalance: Floats, allowed: float, tolerance: float = LOOSE
    ) -> Trial:
        """The longest share of the step that leaves the imbalance with a norm below `allowed`."""
        return newton_step(DampedStep(self, state, implicit, imbalance, allowed, tolerance))

    def peak(self, values: Floats) -> str:
        """The owned node, of any rank, whose row has the largest entry."""
        return peak(self.mesh.comm, self.mesh.points, values)[0]

    def linearise(self, state: Floats, order: float, inertia: Floats) -> None:
        """Make the Jacobian. The next solve sets the preconditioner up from it."""
        with np.errstate(all="ignore"):
            self.jacobian.update(state, order, inertia)
        if not self.krylov.is_default:  # new hints cost a new symbolic set-up, and the default needs none
            attach_lazily(self.jacobian.matrix, cache(lambda: self.hints(state)))
        self.krylov.renew(self.jacobian.matrix)

    def solve(self, imbalance: Floats, tolerance: float) -> tuple[Floats, Outcome]:
        """The change of the unknowns that removes an imbalance from the linearised equations."""
        if not self.is_fixed:
            self.krylov.ksp.setTolerances(rtol=tolerance)
        self.load.array[:] = -imbalance.ravel()
        outcome = self.krylov.solve(self.load, self.change)
        return self.change.array_r.reshape(imbalance.shape).copy(), outcome

    def factor(self, state: Floats, inertia: Floats) -> bool:
        """Set the preconditioner up from the first-order Jacobian. False if it broke down."""
        with self.clock("assemble"):
            self.linearise(state, 0.0, inertia)
        _, outcome = self.solve(np.zeros_like(self.equations.scale), LOOSE)
        self.work.add(outcome)
        return not outcome.broke_down

    def precondition(self, load: Floats) -> Floats:
        """One application of the preconditioner, which counts as a linear iteration."""
        self.load.array[:] = load.ravel()
        self.krylov.ksp.pc.apply(self.load, self.change)
        self.work.linear_iterations += 1
        return self.change.array_r.reshape(load.shape).copy()

    def hints(self, state: Floats) -> Hints:
        owned, patches = self.mesh.owned, self.equations.conditions.open
        leaving = np.bincount(patches.target, (state[patches.source, 1:-1] * patches.areas).sum(axis=1), owned)
        sides = np.select([leaving < 0, leaving > 0], [INFLOW, OUTFLOW], INTERIOR)
        return Hints(self.mesh.points[:owned], np.ascontiguousarray(state[:owned, 1:-1]), sides)

    def destroy(self) -> None:
        attach_lazily(self.jacobian.matrix, None)
        for item in (self.krylov, self.shell, self.change, self.load, self.jacobian.matrix):
            item.destroy()


class Direction(NamedTuple):
    change: Floats
    excess: float  # the largest relative change that it asked for
    linear: Outcome


@dataclass
class DampedStep(Policy[Direction, Trial]):
    """No node's density or pressure more than doubles or halves, nor does its velocity change by more than its
    fastest wave's. The model moves to the trial, or tries a shorter time step."""

    newton: Newton
    state: Floats
    implicit: Implicit
    imbalance: Floats
    allowed: float
    tolerance: float

    def direction(self) -> Direction:
        newton = self.newton
        with newton.clock("assemble"):
            newton.linearise(self.state, self.implicit.order, self.implicit.inertia)
        change, linear = newton.solve(self.imbalance, self.tolerance)
        newton.work.add(linear)
        if linear.broke_down or not linear.residual < USELESS:
            place = newton.peak(self.imbalance)
            raise StepError(f"the linear solver fails ({linear.failure}); the residual is largest at {place}")
        sizes = gas.relative_size(change, gas.wave_speed(self.state[: len(change)]))
        change /= np.maximum(sizes, 1)[:, None]
        return Direction(change, max(newton.mesh.comm.allgather(float(sizes.max(initial=0)))), linear)

    def shares(self) -> tuple[float, ...]:
        return SHARES

    def attempt(self, direction: Direction, share: float) -> Trial:
        equations, implicit, owned = self.newton.equations, self.implicit, len(direction.change)
        with self.newton.clock("assemble"):
            state = equations.extend(gas.changed(self.state[:owned], share * direction.change))
            residual = equations.residual(state, implicit.order)
            stored = (gas.conserved(state[:owned]) - implicit.start) * implicit.inertia[:, None]
            left = residual + stored * equations.scale + implicit.constant
        return Trial(state, residual, left, equations.norm(left), share, direction.excess, direction.linear)

    def objection(self, trial: Trial) -> str | None:
        if trial.norm < self.allowed:
            return None
        fault = "grows" if math.isfinite(trial.norm) else "is not finite"
        return f"the residual {fault} at {self.newton.peak(trial.imbalance)}"
