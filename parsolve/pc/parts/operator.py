"""The two protocols through which preconditioners and their parts compose."""

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.pc.parts.option import Option


class Inverse(Protocol):
    """An exact or approximate inverse B of some matrix, on each rank's own entries. Every method is collective."""

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        """Write B r, or Bᵀ r, into z. They are different flat arrays, and r is left as it was."""

    def describe(self) -> list[str]:
        """Lines that say what was built, for ``-ksp_view``."""

    def destroy(self) -> None:
        """Free what was built, PETSc objects explicitly. It may be called twice."""


class Operator(Inverse, Protocol):
    """An Inverse that sets itself up from a PETSc matrix.

    The calls come in this order: `analyse` once, `factor` for each set of values, `solve` any number of times, and
    `destroy`. After `destroy`, which may come at any point, the order may start again.
    """

    OPTIONS: ClassVar[Mapping[str, Option]] = {}  # by name, without the leading "-pc_"
    options: Mapping[str, Any]
    prefix: str
    nested: bool = False  # whether it iterates inside, and so needs a flexible Krylov method outside
    needs_entries: bool = True  # whether a matrix-free operator must be assembled for it
    inner_iterations: int = 0  # in all its solves so far

    def __init__(self, options: Mapping[str, Any] | None = None, prefix: str = "") -> None:
        """Options that are left out take their defaults. PETSc solvers inside it extend the options `prefix`."""
        given = options or {}
        self.options = {name: given.get(name, option.default) for name, option in self.OPTIONS.items()}
        self.prefix = prefix

    def analyse(self, A: PETSc.Mat) -> None:
        """The symbolic set-up: whatever depends only on the pattern, the hints and the options."""
        return

    def factor(self, A: PETSc.Mat) -> None:
        """The numeric set-up. If these values allow none, it raises BreakdownError on every rank."""
