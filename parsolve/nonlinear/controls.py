"""PETSc's options for a nonlinear solver, with the meanings and the output that they have for a SNES."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

from parsolve.pc.parts.option import Option

_UNSET = -1
_RTOL, _ATOL, _LIMIT = Option(float(_UNSET), low=0, high=1), Option(float(_UNSET), low=0), Option(_UNSET, low=0)
_SEARCH = Option("bt", choices=("bt", "basic", "none"))


class Controls:
    """What the user has set, under a prefix. Every method is collective.

    An option is read only when it is asked for, so that the user is told of one that a solver does not take.
    """

    def __init__(self, comm: MPI.Comm, prefix: str = "") -> None:
        self.comm, self.prefix, self._reason = comm, prefix, "CONVERGED_FNORM_RELATIVE"
        self._monitors = PETSc.Options().hasName(f"{prefix}snes_monitor")

    @cached_property
    def rtol(self) -> float:
        """Negative if there is none, as `atol` is."""
        return _RTOL.read(f"{self.prefix}snes_rtol")

    @cached_property
    def atol(self) -> float:
        return _ATOL.read(f"{self.prefix}snes_atol")

    @property
    def has_tolerance(self) -> bool:
        return max(self.rtol, self.atol) >= 0

    @cached_property
    def searches(self) -> bool:
        """Whether a step may be shortened."""
        return _SEARCH.read(f"{self.prefix}snes_linesearch_type") == "bt"

    def limit(self, default: int) -> int:
        """Of the steps in one solve."""
        given = _LIMIT.read(f"{self.prefix}snes_max_it")
        return default if given == _UNSET else given

    def is_met(self, norm: float, first: float) -> bool:
        """Whether a residual meets the user's tolerance, given the norm of the first."""
        self._reason = "CONVERGED_FNORM_ABS" if norm <= self.atol else "CONVERGED_FNORM_RELATIVE"
        return self.has_tolerance and norm <= max(self.rtol * first, self.atol)

    def monitor(self, count: int, norm: float) -> None:
        if self._monitors:
            PETSc.Sys.Print(f"{count:3d} SNES Function norm {norm:14.12e}", comm=self.comm)

    def conclude(self, count: int, failure: str | None) -> None:
        if PETSc.Options().hasName(f"{self.prefix}snes_converged_reason"):
            reason = "DIVERGED_MAX_IT" if "limit" in (failure or "") else "DIVERGED_LINE_SEARCH"
            verdict = f"did not converge due to {reason}" if failure else f"converged due to {self._reason}"
            whose = f"{self.prefix} " if self.prefix else ""
            PETSc.Sys.Print(f"Nonlinear {whose}solve {verdict} iterations {count}", comm=self.comm)
