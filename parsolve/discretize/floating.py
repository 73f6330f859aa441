"""Steady problems with no value, Robin condition or reaction, which fix u only up to a constant.

Such a problem has a solution only if its sources and fluxes balance. This finds the small uniform source that makes
them do so exactly, and the solution of mean 0. It corrects with the regular matrix of a very long time step, so that
every method and preconditioner serves as it is; the constant part of each correction is the imbalance that is left.
"""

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
from parsolve.discretize.bounded.bounds import IDLE, Bounds
from parsolve.discretize.conditions import equation_of
from parsolve.discretize.protocol import Discretisation, Evolving, TransportProblem
from parsolve.discretize.supg import ONE
from parsolve.fem.coefficients import sample
from parsolve.fem.fields import Field
from parsolve.fem.samples import own_samples
from parsolve.linear.composite import CompositeSolution
from parsolve.linear.krylov import Krylov, Outcome
from parsolve.linear.solver import LinearSolver, Solution
from parsolve.pc.hints import Hints

GAIN = 1e-3  # of each correction: its tolerance, and the step's inertia over the slowest rate of diffusion
MAX_CORRECTIONS = 40
# Of the data's size: the imbalance that is worth a mention, and the most that is put down to the discretisation.
IMBALANCE, MOST_IMBALANCE = 1e-4, 0.02
HUGE = 2.0**200


def _diffusion_rate(problem: TransportProblem) -> float:
    """The mean of the extreme diffusivities, geometrically, over the square of the domain's diameter. Collective."""
    mesh, diffusivity, found = problem.mesh, equation_of(problem).diffusivity, Bounds()
    for samples in own_samples(mesh):
        found = found.hull(Bounds.of(sample(diffusivity, samples)))
    (least, most), (lower, upper) = found.everywhere(mesh.comm), mesh.bounds()
    return float(np.sqrt(max(least, 1e-6 * most) * most) / ((upper - lower) ** 2).sum())


class FloatingSystem(Discretisation):
    """Wraps the method's own system with that inertia, which `build` makes. Everything is collective.

    The `refusal` stands if nothing diffuses u, or nothing drives it but a uniform source: a boundary has then been
    forgotten.
    """

    def __init__(self, problem: TransportProblem, refusal: str, build: Callable[[TransportProblem], Evolving]) -> None:
        self.comm, self.inertia = problem.mesh.comm, GAIN * _diffusion_rate(problem)
        self.asked_for_bounds, section = problem.section.bounded, structs.replace(problem.section, bounded=False)
        if not self.inertia:
            raise InputError(refusal)
        self.inner = inner = build(replace(problem, section=section, inertia=self.inertia))
        self.matrix, self.rhs, self.solver_defaults = inner.matrix, inner.rhs, inner.solver_defaults
        one = inner.approximate(ONE)
        self._shape, self.one, self.data = one.shape, one.ravel(), inner.rhs.array_r.copy()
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

    def destroy(self) -> None:
        self.inner.destroy()

    def require_balance(self) -> None:
        if abs(self.shift) > MOST_IMBALANCE * self.size:
            raise InputError(
                f"{self.refusal}, or balance the sources and fluxes, which are out by a source of {-self.shift:.4g}"
            )

    def times_mass(self, u: Floats) -> Floats:
        """From the load of a past state so large that the data vanish beside it. Overwrites `rhs`."""
        self.inner.begin((HUGE * u).reshape(self._shape), unused := self.inner.rhs.duplicate())
        unused.destroy()
        return (self.inner.rhs.array_r - self.data) / (HUGE * self.inertia)

    def mean(self, load: Floats) -> float:
        """Of the density that has this load."""
        total, volume = self.comm.allreduce(np.array([self.one @ load, self.one @ self.unit]))
        return float(total / volume)

    def norm(self, values: Floats) -> float:
        return float(np.sqrt(self.comm.allreduce(values @ values, MPI.SUM)))

    def solver(self, progress: Progress) -> "FloatingSolver":
        return FloatingSolver(self, progress)


class FloatingSolver:
    """Stands in for the LinearSolver of a FloatingSystem. Every method is collective."""

    def __init__(self, system: FloatingSystem, progress: Progress) -> None:
        self.system, self.progress = system, progress
        self.linear = LinearSolver(system.matrix, progress, defaults=system.solver_defaults)

    @property
    def krylov(self) -> Krylov:
        return self.linear.krylov

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """`b` is the system's right-hand side. It is left such that the system's residual is the problem's."""
        system, solution, clock = (
            self.system,
            CompositeSolution([Outcome(self.krylov.name)]),
            Stopwatch(self.system.comm),
        )
        r, change = b.duplicate(), b.duplicate()
        try:
            with clock("all"):
                solution.failure = self._iterate(b, x, r, change, solution)
        finally:
            r.destroy()
            change.destroy()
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
        for corrections in range(MAX_CORRECTIONS + 1):
            b.array[:] = system.inertia * system.times_mass(x.array_r) + system.data + system.shift * system.unit
            system.matrix.mult(x, r)
            r.aypx(-1, b)
            solution.residual, goal = r.norm() / b.norm(), max(rtol, atol / b.norm())
            if solution.residual <= goal:
                return None
            self.linear.limit = limit - solution.iterations
            if solution.attempts[-1].residual > 0.5 and corrections:
                return solution.attempts[-1].failure
            if self.linear.limit <= 0 or corrections == MAX_CORRECTIONS:
                break
            self.krylov.ksp.setTolerances(rtol=max(GAIN, 0.5 * goal / solution.residual), atol=0)
            solution.add(self.linear.solve(r, change))
            level = system.mean(system.times_mass(change.array_r))
            x.array[:] += change.array_r - level * system.one
            system.shift -= system.inertia * level
        return "the iteration limit was reached"

    def destroy(self) -> None:
        self.linear.destroy()
