"""Transport on continuous linear elements with `bounded = true`."""

import math
from dataclasses import replace
from functools import cache, cached_property, reduce

import numpy as np
from msgspec import structs
from petsc4py import PETSc

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats
from parsolve.core.parallel import agreed
from parsolve.core.progress import Progress
from parsolve.discretize._supg import Assembler
from parsolve.discretize.bounded.antidiffusion import Antidiffusion
from parsolve.discretize.bounded.bounds import IDLE, UNBOUNDED, Bounds, balances
from parsolve.discretize.bounded.correction import Correction
from parsolve.discretize.bounded.newton import BoundedNewton
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.protocol import TransportProblem
from parsolve.discretize.transport import TransportSystem
from parsolve.fem.coefficients import Coefficient
from parsolve.linear.krylov import Krylov
from parsolve.linear.solution import Solution
from parsolve.linear.target import Gauge
from parsolve.linear.vectors import UNDERFLOW, norm

SLACK = 1e-10  # how far u may leave its bounds; of the range, if that is below 1
PRECISION = 1e-13  # and of the size of u, below which no slack is asked
SOFTENED = (
    "the flux correction stalled, and went on with a more diffusive limiter: u is bounded and conserved, but its "
    "layers may be wider; in time, a shorter step or time.theta = 1 avoids this"
)


def _stabilised(problem: TransportProblem) -> TransportProblem:
    """The limiter acts only near the bounds, so Galerkin's wiggles between them would stay. It gets the
    streamline term too, which fades with the cell Péclet number."""
    return replace(problem, section=structs.replace(problem.section, method="supg"))


def _formula(source: Coefficient) -> object:
    """What tells whether a source has changed. None for data on the mesh, which cannot be compared."""
    return source.tree if isinstance(source, Expression) else None


class BoundedSystem(TransportSystem):
    """`matrix` and `rhs` are the linear scheme's. A solve takes the fluxes that the limiter withholds out of the
    right-hand side, so that the linear system's residual and boundary fluxes are then the corrected scheme's."""

    def __init__(self, problem: TransportProblem) -> None:
        super().__init__(_stabilised(problem))
        mesh, time = self.mesh, problem.case.time
        self.theta = time.theta if time and problem.inertia else 1.0
        self.past: Floats | None = None
        free = np.ones(mesh.owned, np.int32)
        free[self.nodal.dirichlet.nodes] = 0
        free = self.nodal.halo.extend(free) != 0
        with agreed(mesh.comm):
            self.antidiffusion = Antidiffusion(mesh, self.equation, self._add_facets, free, self.theta)
        self.correction = Correction(self.matrix, self.nodal.halo, self.antidiffusion, free)
        self._driven = self._balances()

    def _add_facets(self, assembler: Assembler) -> None:
        self._add_natural(assembler)
        self._add_crossing(assembler)

    def _balances(self) -> Bounds:
        with agreed(self.mesh.comm):
            return reduce(Bounds.hull, balances(self.equation, self.conditions, self.equation.rule), Bounds())

    @cached_property
    def _initial(self) -> Bounds:
        with agreed(self.mesh.comm):
            initial = coefficient_of(replace(self.problem, scope=self.problem.scope.at(0.0)), "initial")
        return Bounds.of(self.approximate(initial))

    def reload(self, problem: TransportProblem) -> None:
        before = _formula(self.equation.source)
        super().reload(_stabilised(problem))
        with agreed(self.mesh.comm):
            if before is None or before != _formula(self.equation.source):
                self.antidiffusion.take_source(self.equation)
        self._driven = self._balances()

    def begin(self, past: Floats, x: PETSc.Vec) -> None:
        super().begin(past, x)
        self.past = past
        self.antidiffusion.take_past(self.nodal.halo.extend(past))

    def bounds(self, values: Floats) -> tuple[Bounds, float]:
        """With these values at the fixed nodes: the bounds, and how far a solution may lie outside them."""
        comm, bounds = self.mesh.comm, self._driven.hull(Bounds.of(values))
        if self.past is None:
            bounds = bounds.everywhere(comm)
            bounds = UNBOUNDED if bounds.low > bounds.high or math.inf in (bounds.low, -bounds.high) else bounds
            return bounds, _slack(bounds)
        bounds, past = bounds.hull(self._initial).everywhere(comm), Bounds.of(self.past).everywhere(comm)
        # Earlier data may have left the state outside. The slack of earlier steps must not move the bounds.
        slack = _slack(bounds.hull(past))
        low = past.low if past.low < bounds.low - 10 * slack else bounds.low
        bounds = Bounds(low, past.high if past.high > bounds.high + 10 * slack else bounds.high)
        return bounds, max(slack, bounds.excess(past) + slack / 1000)

    def solver(self, progress: Progress, gauge: Gauge) -> "BoundedSolver":
        return BoundedSolver(self, progress, gauge)


def _slack(bounds: Bounds) -> float:
    size = max((abs(bound) for bound in bounds if math.isfinite(bound)), default=0.0)
    return max(SLACK * min(bounds.high - bounds.low or 1.0, 1.0), PRECISION * size)


class BoundedSolver:
    """Stands in for the LinearSolver of a BoundedSystem. Every method is collective."""

    def __init__(self, system: BoundedSystem, progress: Progress, gauge: Gauge) -> None:
        self.system, self.progress = system, progress
        self.newton = BoundedNewton(system.correction, progress, cache(system.hints), gauge)

    @property
    def krylov(self) -> Krylov:
        return self.newton.linear.krylov

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        x.zeroEntries()
        return self.improve(b, x)

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """`b` is the system's right-hand side. In a time step `x` is theta of the way to the new state, and it is
        the new state that has the bounds, so that is solved for."""
        system, correction, newton = self.system, self.system.correction, self.newton
        theta, fixed, rhs = system.theta, correction.fixed, b.copy()
        lagging = np.zeros(correction.owned) if system.past is None else (1 - theta) * system.past
        try:
            if theta < 1:
                guess, x.array[:] = x.array_r.copy(), lagging
                system.matrix.mult(x, rhs)
                rhs.array[:], x.array[:] = (b.array_r - rhs.array_r) / theta, (guess - lagging) / theta
            values = (system.prescribed[fixed] - lagging[fixed]) / theta
            correction.pose(rhs, values, *system.bounds(values))
            if correction.bounds == UNBOUNDED and system.past is None:
                self.progress.warn(IDLE)
            # The correction changes the size of `b` a little, hence the half. Short time steps must not be skipped.
            scale, rtol = norm(b) / theta, newton.rtol
            goal = max(0.5 * rtol * scale, newton.atol, UNDERFLOW)
            solution = newton.solve(x, goal, None if system.past is None else math.sqrt(rtol))
        finally:
            rhs.destroy()
        if newton.softenings and solution.converged and SOFTENED not in self.progress.warnings:
            self.progress.warn(SOFTENED)
        solution.residual /= scale or 1.0
        x.array[:] = theta * x.array_r + lagging
        withheld = theta * correction.withheld
        system.load = system.load - withheld
        withheld[fixed] = 0
        b.array[:] -= withheld
        return solution

    def destroy(self) -> None:
        self.newton.destroy()
