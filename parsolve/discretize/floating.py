"""Steady problems with no value, Robin condition or reaction, which fix u only up to a constant.

Such a problem has a solution only if its sources and fluxes balance. This finds the small uniform source that makes
them do so exactly, and the solution of mean 0. It corrects with the regular matrix of a very long time step, so that
every method and preconditioner serves as it is; the constant part of each correction is the imbalance that is left.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from msgspec import structs
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask
from parsolve.core.errors import InputError
from parsolve.core.parallel import Stopwatch
from parsolve.core.progress import Progress
from parsolve.discretize.balance import extremes
from parsolve.discretize.bounded.bounds import IDLE
from parsolve.discretize.protocol import Discretisation, Evolving, Known, TransportProblem
from parsolve.discretize.supg import ONE
from parsolve.fem.fields import Field
from parsolve.fem.integrals import volume
from parsolve.linear.accuracy import Accuracy
from parsolve.linear.composite import CompositeSolution
from parsolve.linear.krylov import LIMIT_REACHED, Krylov, Outcome
from parsolve.linear.solution import Solution
from parsolve.linear.solver import LinearSolver
from parsolve.linear.target import Gauge, Target
from parsolve.linear.vectors import largest, norm, residual, scratch
from parsolve.pc.hints import Hints

GAIN = 1e-3  # of each correction: its tolerance, and the step's inertia over the slowest rate of diffusion
MAX_CORRECTIONS = 40
SLOW = 0.9  # a correction that leaves more than this share of the error is the last
# Of the data's size: the imbalance that is worth a mention, and the most that is put down to the discretisation.
IMBALANCE, MOST_IMBALANCE = 1e-4, 0.02
HUGE = 2.0**100  # a factor beside which the data are lost to rounding
MOST_STATE = 1e300


def _diffusion_rates(problem: TransportProblem) -> tuple[float, float]:
    """The least diffusivity, and a mean of it and the greatest, over the square of the diameter. Collective."""
    (least, most), area = extremes(problem, "diffusivity"), math.dist(*problem.mesh.bounds()) ** 2
    return least / area, math.sqrt(max(least, 1e-6 * most)) * math.sqrt(most) / area


class FloatingSystem(Discretisation):
    """Wraps the method's own system with that inertia, which `build` makes. Everything is collective.

    The `refusal` stands if nothing diffuses u, or nothing drives it but a uniform source: a boundary has then been
    forgotten.
    """

    def __init__(self, problem: TransportProblem, refusal: str, build: Callable[[TransportProblem], Evolving]) -> None:
        slowest, rate = _diffusion_rates(problem)
        self.comm, self.inertia = problem.mesh.comm, GAIN * rate
        self.lag = 1 + self.inertia / slowest if slowest else 1.0  # the most that an error exceeds its correction by
        self.asked_for_bounds, section = problem.section.bounded, structs.replace(problem.section, bounded=False)
        if not self.inertia:
            raise InputError(refusal)
        self.inner = inner = build(replace(problem, section=section, inertia=self.inertia, is_stored=False))
        self.matrix, self.rhs, self.solver_defaults = inner.matrix, inner.rhs, inner.solver_defaults
        one = inner.approximate(ONE)
        self._shape, self.one, self.data = one.shape, one.ravel(), inner.rhs.array_r.copy()
        # About the size of a state whose load is as large as the data.
        self._reach = largest(inner.rhs) / self.inertia / volume(problem.mesh) or 1.0
        if not HUGE * self._reach < MOST_STATE:
            inner.destroy()
            raise InputError("the sources and fluxes are too large for double precision; use larger units")
        self.unit = self.times_mass(self.one)  # the load of a source of 1
        self.shift = -self.mean(self.data)  # which is right unless the flow crosses the boundary
        self.refusal, self.size = refusal, self.mean(abs(self.data) * np.sign(self.one))
        try:
            if not self.norm(self.data + self.shift * self.unit) > 1e-10 * self.norm(self.data):
                raise InputError(refusal)
            if problem.wind is None:
                self.require_balance()
        except InputError:
            inner.destroy()
            raise
        inner.rhs.array[:] = self.data + self.shift * self.unit

    def used(self) -> Mask:
        return self.inner.used()

    def hints(self) -> Hints:
        return self.inner.hints()

    def field(self, x: PETSc.Vec) -> Field:
        return self.inner.field(x)

    def fluxes(self, field: Any) -> dict[str, float]:
        return self.inner.fluxes(field)

    def wall_fluxes(self, field: Any) -> Floats | None:
        return self.inner.wall_fluxes(field)

    def known(self) -> Known:
        return self.inner.known()

    def destroy(self) -> None:
        self.inner.destroy()

    def require_balance(self) -> None:
        if abs(self.shift) > MOST_IMBALANCE * self.size:
            raise InputError(
                f"{self.refusal}, or balance the sources and fluxes, which are out by a source of {-self.shift:.4g}"
            )

    def times_mass(self, u: Floats) -> Floats:
        """From the load of a past state so large that the data vanish beside it. Overwrites `rhs`."""
        size = self.comm.allreduce(float(abs(u).max(initial=0)), MPI.MAX) or 1.0
        factor = HUGE * self._reach
        with scratch(self.rhs, 1) as (unused,):
            self.inner.begin((u / size * factor).reshape(self._shape), unused)
        return (self.rhs.array_r - self.data) / factor / self.inertia * size

    def mean(self, load: Floats) -> float:
        """Of the density that has this load."""
        total, volume = self.comm.allreduce(np.array([self.one @ load, self.one @ self.unit]))
        return float(total / volume)

    def norm(self, values: Floats) -> float:
        with scratch(self.rhs, 1) as (vector,):
            vector.array[:] = values
            return norm(vector)

    def solver(self, progress: Progress, gauge: Gauge) -> "FloatingSolver":
        return FloatingSolver(self, progress, gauge)


class FloatingSolver:
    """Stands in for the LinearSolver of a FloatingSystem. Every method is collective."""

    def __init__(self, system: FloatingSystem, progress: Progress, gauge: Gauge) -> None:
        self.system, self.progress = system, progress
        self.linear = LinearSolver(system.matrix, progress, defaults=system.solver_defaults, gauge=gauge)

    @property
    def krylov(self) -> Krylov:
        return self.linear.krylov

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """`b` is the system's right-hand side. It is left such that the system's residual is the problem's."""
        system, solution = self.system, CompositeSolution([Outcome(self.krylov.name)])
        clock = Stopwatch(system.comm)
        with scratch(b, 2) as (r, change), clock("all"):
            solution.failure = self._iterate(b, x, r, change, solution)
        if not solution.failure:
            system.require_balance()
        solution.seconds, solution.more = clock.seconds["all"], {"source_shift": system.shift}
        warning = "no boundary has a value, so any constant can be added to u; its mean was set to 0"
        if abs(system.shift) > IMBALANCE * system.size:
            warning += f", and {system.shift:.6g} was added to the source everywhere to balance the sources and fluxes"
        self.progress.warn(warning)
        if system.asked_for_bounds:
            self.progress.warn(IDLE)
        return solution

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """The guess is not used: the problem is steady."""
        return self.solve(b, x)

    def _iterate(
        self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec, change: PETSc.Vec, solution: CompositeSolution
    ) -> str | None:
        system, (rtol, atol, _, limit) = self.system, self.krylov.ksp.getTolerances()
        x.zeroEntries()
        solution.accuracy, errors = Accuracy(math.inf), [math.inf]
        for corrections in range(MAX_CORRECTIONS + 1):
            b.array[:] = system.inertia * system.times_mass(x.array_r) + system.data + system.shift * system.unit
            solution.residual, goal = residual(system.matrix, b, x, r) / norm(b), max(rtol, atol / norm(b))
            self.linear.limit = limit - solution.iterations
            ended = self.linear.limit <= 0 or corrections == MAX_CORRECTIONS
            if solution.residual <= goal:
                solution.accuracy = accuracy = self._judge(b, x, change)
                errors.append(accuracy.error)
                if ended or not accuracy.enforced or accuracy.is_enough or errors[-1] > SLOW * errors[-2]:
                    return None
                solution.attempts[-1].iterations += self.linear.referee.iterations
            elif solution.attempts[-1].residual > 0.5 and corrections:
                return solution.attempts[-1].failure
            elif ended:
                break
            else:
                solution.add(self.linear.approximate(r, change, max(GAIN, 0.5 * goal / solution.residual)))
            system.shift -= system.inertia * self._centre(change)
            x.axpy(1, change)
        return LIMIT_REACHED

    def _centre(self, change: PETSc.Vec) -> float:
        """Take its mean out of a correction, and return that."""
        system = self.system
        level = system.mean(system.times_mass(change.array_r))
        change.array[:] -= level * system.one
        return level

    def _judge(self, b: PETSc.Vec, x: PETSc.Vec, change: PETSc.Vec) -> Accuracy:
        """The accuracy of `x`. Its next correction is left in `change`, whose constant part is no error."""
        gauge = self.linear.gauge
        found = self.linear.judge(b, x, Target(gauge, b), change)
        change.axpy(-1, x)
        (low, high), moved = gauge.extremes(change.array_r), largest(change)
        error = self.system.lag * (high - low + max(found.error - moved, 0.0))
        return Accuracy(error, found.span, enforced=self.linear.enforces)

    def destroy(self) -> None:
        self.linear.destroy()
