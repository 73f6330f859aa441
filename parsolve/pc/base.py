"""PETSc's protocol for Python preconditioners, in one place."""

import atexit
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError, unknown
from parsolve.core.petsc import make_plain, pattern_state
from parsolve.pc.hints import hints_source


@dataclass(frozen=True)
class Option:
    """One of `choices`, or else a number of the default's type from `low` to `high`."""

    default: Any
    choices: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf

    def read(self, name: str) -> Any:
        database = PETSc.Options()
        if not database.hasName(name):
            return self.default
        text = database.getString(name, "")
        if self.choices:
            if text.lower() not in self.choices:
                raise InputError(f"-{name}: {unknown('choice', text, self.choices)}")
            return text.lower()
        try:
            value = type(self.default)(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and self.low <= value <= self.high):
            kind = "a whole number" if isinstance(self.default, int) else "a number"
            raise InputError(f"-{name} {text}: give {kind} from {self.low:g} to {self.high:g}")
        return value


@cache
def _event(name: str) -> Any:
    return PETSc.Log.Event(name)


# The handle of each PC that has one of our contexts, oldest first. A context must not own its PC.
_live: dict[int, None] = {}


@atexit.register
def _detach_all() -> None:
    """petsc4py puts off destroying parallel objects until Python has ended, when a Python PC would crash it."""
    while _live and not PETSc.Sys.isFinalized():
        del _live[handle := next(iter(_live))]
        make_plain(handle)


class Preconditioner:
    """A fixed linear operator B, built from the PC's preconditioning matrix.

    A subclass lists its options, and supplies the hooks whose names start with an underscore.
    """

    _OPTIONS: ClassVar[Mapping[str, Option]] = {}
    _nested = False  # whether, with its options as read, it iterates inside and so needs a flexible method outside
    _inner_iterations = 0

    def __init__(self) -> None:
        self._options: dict[str, Any] | None = None
        self._analysed_for: object = None
        self._ready = False
        self._set_up_event, self._apply_event = (_event(type(self).__name__ + phase) for phase in ("SetUp", "Apply"))

    def _analyse(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        """The symbolic set-up: whatever depends only on the pattern, the hints and the options."""

    def _factor(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        """The numeric set-up."""
        raise NotImplementedError

    def _solve(self, r: Floats, z: Floats, transpose: bool) -> None:
        """Write B r, or Bᵀ r, into z."""
        raise NotImplementedError

    def _describe(self, comm: Any) -> list[str]:
        """Lines for `view`. Collective."""
        return []

    def _release(self) -> None:
        """Free what the set-up built, PETSc objects explicitly. Collective."""

    def create(self, pc: PETSc.PC) -> None:
        _live[pc.handle] = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        options = {name: option.read(f"{prefix}pc_{name}") for name, option in self._OPTIONS.items()}
        if options != self._options:
            self.reset(pc)
            self._options = options

    def setUp(self, pc: PETSc.PC) -> None:
        if self._options is None:
            self.setFromOptions(pc)
        A, options = pc.getOperators()[1], self._options or {}
        rows, columns = A.getSize()
        if rows != columns:
            raise InputError(f"the preconditioner needs a square matrix, not {rows} by {columns}")
        self._ready, state = False, (pattern_state(A), hints_source(A))
        with self._set_up_event:
            if state != self._analysed_for:
                self.reset(pc)
                self._analyse(A, options)
                self._analysed_for = state
            self._factor(A, options)
        self._ready = True

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, transpose=True)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, *, transpose: bool) -> None:
        if not self._ready:  # PETSc skips setUp for a context that replaces one already set up
            self.setUp(pc)
        with self._apply_event:
            self._solve(x.array_r, y.array_w, transpose)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        lines = [f"-pc_{name} {value}" for name, value in (self._options or {}).items() if value is not None]
        lines += self._describe(pc.comm.tompi4py()) if self._ready else ["not set up yet"]
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        self._release()
        self._ready, self._analysed_for = False, None

    def destroy(self, pc: PETSc.PC) -> None:
        _live.pop(pc.handle, None)
        self.reset(pc)
