"""A solver that does not give up: when its preconditioner fails, it moves to a stronger one and says so."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Graph
from parsolve.core.errors import InputError
from parsolve.core.petsc import create_matrix, local_rows
from parsolve.core.progress import Progress
from parsolve.linear.krylov import Krylov, Outcome, relative_residual
from parsolve.linear.options import overridden

STALL_WINDOW = 60  # iterations in which the residual must fall by STALL_FACTOR
STALL_FACTOR = 10
DIRECT_FIRST = 50_000  # unknowns below which a direct solve is cheaper than another iterative attempt
ROUNDING = 2e-15  # the relative error in an entry that a factorisation may bring
UNDERFLOW = 1e-140  # a norm below this is about to lose its digits
_FLEXIBLE = ("fgmres", "gcr", "fbcgs", "fbcgsr", "pipefgmres", "fcg", "richardson", "preonly")
_PREFIX = "fallback_"
_INCOMPLETE = {
    "ksp_gmres_restart": STALL_WINDOW,
    "pc_type": "asm",
    "sub_pc_factor_levels": 2,
    "sub_pc_factor_mat_ordering_type": "rcm",
    "sub_pc_factor_shift_type": "nonzero",
}


class SingularError(InputError):
    pass


def direct_options() -> dict[str, Any]:
    """A pivoting LU inside flexible GMRES, which refines its answer."""
    options: dict[str, Any] = {"ksp_type": "fgmres", "ksp_max_it": 20, "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return options | {"pc_type": "redundant", "redundant_pc_factor_nonzeros_along_diagonal": ""}


@dataclass
class Solution:
    """The outcome of each attempt in turn."""

    attempts: list[Outcome]

    @property
    def converged(self) -> bool:
        return self.attempts[-1].converged

    def report(self) -> dict[str, Any]:
        last = self.attempts[-1]
        report: dict[str, Any] = {
            "iterations": sum(attempt.iterations for attempt in self.attempts),
            "inner_iterations": sum(attempt.inner_iterations for attempt in self.attempts),
            "residual": last.residual,
            "preconditioner": last.preconditioner,
            "seconds": {phase: sum(attempt.seconds[phase] for attempt in self.attempts) for phase in last.seconds},
        }
        if len(self.attempts) > 1:
            report["fallback"] = [
                {"preconditioner": attempt.preconditioner, "iterations": attempt.iterations, "reason": attempt.failure}
                for attempt in self.attempts[:-1]
            ]
        if last.failure:
            report["failure"] = last.failure
        return report


class Solver(Protocol):
    """What the driver asks of the solver of a system. Every method is collective."""

    @property
    def krylov(self) -> Krylov:
        """The Krylov method in use."""

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """From zero."""

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """One time step, from the guess in `x`."""

    def destroy(self) -> None: ...


class LinearSolver:
    """Solves with one matrix for any number of right-hand sides. Every method is collective.

    A preconditioner that cannot be built always gives way. One that stalls does so only if it is the default:
    any other is the user's experiment, and an iteration limit is the user's decision.
    """

    def __init__(
        self, A: PETSc.Mat, progress: Progress, prefix: str = "", defaults: Mapping[str, Any] | None = None
    ) -> None:
        self.matrix, self.progress = A, progress
        self.krylov = Krylov(A, prefix, defaults)
        self.options: Mapping[str, Any] = {}
        self.stronger = [_INCOMPLETE] * (A.getSize()[0] > DIRECT_FIRST) + [direct_options()]
        self.watch_stall = self.krylov.is_default
        self.limit = self.krylov.ksp.getTolerances()[3]  # for all the attempts at one solve together
        if self.krylov.nested and (method := self.krylov.ksp.getType()) not in _FLEXIBLE:
            progress.warn(
                f"{self.krylov.name} iterates inside, which {method} does not allow for; use -ksp_type fgmres"
            )

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        attempts: list[Outcome] = []
        left = self.limit
        while True:
            self.residuals: dict[int, float] = {}
            rtol, atol, _, limit = self.krylov.ksp.getTolerances()
            self.krylov.ksp.setTolerances(max_it=min(limit, left))
            with overridden(self.options):
                attempts.append(outcome := self.krylov.solve(b, x, self._watch))
            self.krylov.ksp.setTolerances(max_it=limit)
            left -= outcome.iterations
            if outcome.converged or left <= 0 or not (outcome.broke_down or self.watch_stall):
                return Solution(attempts)
            if not self.stronger or not self._has_entries():
                if not self.stronger and is_singular(self.matrix, self.krylov):
                    raise SingularError("the matrix is singular to working precision")
                return Solution(attempts)
            self.krylov.destroy()
            self.options = {_PREFIX + name: value for name, value in self.stronger.pop(0).items()}
            with overridden(self.options):
                self.krylov = Krylov(self.matrix, _PREFIX)
            self.krylov.ksp.setTolerances(rtol=rtol, atol=atol)
            self.watch_stall = True
            replacement = "ILU(2) in additive Schwarz" if self.stronger else "a direct solve"
            self.progress.warn(f"{outcome.preconditioner} failed: {outcome.failure}; falling back on {replacement}")

    def improve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """As `solve`, from the guess in `x`.

        The guess's own residual must also fall, by the root of the tolerance, unless it is rounding already.
        Otherwise time steps that each change less than the tolerance would change nothing.
        """
        rtol, atol, _, _ = self.krylov.ksp.getTolerances()
        r, change = b.duplicate(), x.duplicate()
        try:
            self.matrix.mult(x, r)
            r.aypx(-1, b)
            size = r.norm()
            scale = b.norm() or size
            if not math.isfinite(size + scale):
                return Solution([Outcome(self.krylov.name, failure="the solution has grown without bound")])
            goal = max(min(rtol * scale, math.sqrt(rtol) * size), min(rtol, 10 * ROUNDING) * scale, atol, UNDERFLOW)
            if size <= goal:
                return Solution([Outcome(self.krylov.name, residual=size / (scale or 1.0))])
            self.krylov.ksp.setTolerances(rtol=goal / size, atol=0)
            solution = self.solve(r, change)
            x.axpy(1, change)
            solution.attempts[-1].residual *= size / scale
            return solution
        finally:
            self.krylov.ksp.setTolerances(rtol=rtol, atol=atol)
            r.destroy()
            change.destroy()

    def finds_singular(self) -> bool:
        """After a solve, which may have converged only because its right-hand side was in the range.

        A factorisation is asked only if the preconditioner at hand fails on a random right-hand side.
        """
        if not self.stronger:
            return is_singular(self.matrix, self.krylov)
        sizes, (x, b) = _absolute(self.matrix), self.matrix.createVecs()
        _random_load(sizes, b)
        sizes.destroy()
        rtol = 1e-3 / b.getSize() ** 0.5  # one direction holds about 1 / sqrt(n) of a random vector
        ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setType("fgmres")
        ksp.setPC(self.krylov.ksp.pc)
        ksp.setTolerances(rtol=rtol, max_it=2 * (self.krylov.ksp.getIterationNumber() + STALL_WINDOW))
        ksp.solve(b, x)
        solved = relative_residual(self.matrix, b, x) <= 2 * rtol
        for item in (ksp, x, b):
            item.destroy()
        return not solved and is_singular(self.matrix)

    def _has_entries(self) -> bool:
        """A matrix-free operator falls back only if it can assemble itself, through its context's `assembled`."""
        if self.matrix.getType() == "python" and hasattr(context := self.matrix.getPythonContext(), "assembled"):
            self.matrix = context.assembled()
        return self.matrix.getType() != "python"

    def _watch(self, count: int, residual: float) -> str | None:
        self.progress.iteration(count, residual)
        self.residuals[count] = best = min(residual, self.residuals.get(count - 1, residual))
        if self.watch_stall and best * STALL_FACTOR > self.residuals.get(count - STALL_WINDOW, np.inf):
            return f"it stalled at a residual of {best:.1e}"
        return None

    def destroy(self) -> None:
        self.krylov.destroy()


def is_singular(A: PETSc.Mat, direct: Krylov | None = None) -> bool:
    """Whether rounding the entries of A could make it singular, however its rows and columns are scaled.

    Solves with A and its transpose bring out the nearest null vectors v and u. Relative changes in the entries
    of the size u'Av / |u|'|A||v| then suffice.
    """
    options = {_PREFIX + name: value for name, value in direct_options().items()}
    sizes = _absolute(A)
    (v, b), (c, u) = A.createVecs(), A.createVecs()
    with overridden(options):
        krylov = direct or Krylov(A, _PREFIX)
        krylov.ksp.setTolerances(max_it=1)
        _random_load(sizes, b)
        singular = krylov.solve(b, v).broke_down
    if not singular:
        krylov.ksp.pc.apply(b, v)
        u.set(1)
        sizes.multTranspose(u, c)
        c.array[:] *= np.sign(v.array_r)
        krylov.ksp.pc.applyTranspose(c, u)
        product = abs(u.dot(b))
        u.abs()
        v.abs()
        sizes.mult(v, b)
        singular = not product > ROUNDING * u.dot(b)
    krylov.ksp.setTolerances(max_it=options[f"{_PREFIX}ksp_max_it"])
    for item in (sizes, u, v, b, c, *([] if direct else [krylov])):
        item.destroy()
    return singular


def _absolute(A: PETSc.Mat) -> PETSc.Mat:
    rows = local_rows(A)
    graph = Graph(*map(np.copy, rows.graph))
    rows = replace(rows, graph=graph, values=abs(rows.values), ghost_values=abs(rows.ghost_values))
    return create_matrix(A.comm.tompi4py(), rows)


def _random_load(sizes: PETSc.Mat, b: PETSc.Vec) -> None:
    """A right-hand side on the scale of each row, which lies outside the range of a singular matrix."""
    sizes.getRowSum(b)
    b.array[:] *= np.random.default_rng(b.comm.rank).standard_normal(b.getLocalSize())
