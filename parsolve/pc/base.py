"""PETSc's protocol for Python preconditioners, in one place."""

import atexit
from collections.abc import Callable
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.errors import BreakdownError
from parsolve.core.petsc import hold_world_from, make_plain, mark_failed, pattern_state
from parsolve.pc.guard import MatrixGuard
from parsolve.pc.hints import hints_source
from parsolve.pc.parts.operator import Operator

Wrapped = TypeVar("Wrapped", bound=Operator)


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


class Preconditioner(Generic[Wrapped]):
    """The context of a Python PC, which applies an Operator of the class `kind` to the PC's preconditioning matrix.

    If the operator breaks down, the PC is marked as failed and its results are not finite, as with PETSc's own.
    A SNES or TS can then try a shorter step. `failure` holds the reason until the next set-up. An overflow
    shows in the results too, and never as NumPy's warning or, under a host's `seterr`, as an error on one rank.
    """

    def __init__(self, kind: type[Wrapped]) -> None:
        self.kind = kind
        self.operator: Wrapped | None = None  # made when the options are read
        self.failure: str | None = None
        self._guard = MatrixGuard()
        self._analysed_for: object = None
        self._ready = False
        self._set_up_event, self._apply_event = (_event(type(self).__name__ + phase) for phase in ("SetUp", "Apply"))

    def create(self, pc: PETSc.PC) -> None:
        _live[pc.handle] = None

    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        options = {name: option.read(f"{prefix}pc_{name}") for name, option in self.kind.OPTIONS.items()}
        old, new = self.operator, self.kind(options, prefix)
        if old is None or (old.options, old.prefix, old.nested) != (new.options, new.prefix, new.nested):
            self.reset(pc)
            self.operator = new

    def _configured(self, pc: PETSc.PC) -> Wrapped:
        """The operator. A host need not call `setFromOptions`."""
        if self.operator is None:
            self.setFromOptions(pc)
        assert self.operator is not None
        return self.operator

    def _prepared(self, pc: PETSc.PC) -> Wrapped:
        """The operator, after a set-up. PETSc skips that for a context which replaces one already set up."""
        if not self._ready and self.failure is None:
            self.setUp(pc)
        return self._configured(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        hold_world_from(pc.comm.tompi4py())
        operator, A = self._configured(pc), pc.getOperators()[1]
        self._ready, self.failure = False, None
        mark_failed(pc, False)
        state = pattern_state(A), hints_source(A)
        try:
            with self._set_up_event, np.errstate(all="ignore"):
                if state != self._analysed_for:
                    self.reset(pc)
                A = self._guard.admit(A)
                if self._analysed_for is None:
                    operator.analyse(A)
                    self._analysed_for = state
                operator.factor(A)
            self._ready = True
        except BreakdownError as error:
            self._fail(pc, error)

    def _fail(self, pc: PETSc.PC, error: BreakdownError) -> None:
        self.reset(pc)  # nothing that was built from these values may serve the next
        self.failure = str(error)
        mark_failed(pc, True)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, self.kind.solve, False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, self.kind.solve, True)

    def _apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec, method: Callable[..., None], flag: bool) -> None:
        """Call a method of the operator on the vectors' arrays."""
        operator = self._prepared(pc)
        if self._ready:
            try:
                with self._apply_event, np.errstate(all="ignore"):
                    method(operator, x.array_r, y.array_w, flag)
                return
            except BreakdownError as error:
                self._fail(pc, error)
        y.array_w[:] = np.nan

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        options = self.operator.options if self.operator else {}
        lines = [f"-pc_{name} {value}" for name, value in options.items() if value is not None]
        if self.operator and self._ready:
            lines += self.operator.describe()
        else:
            lines.append("not set up yet" if self.failure is None else f"failed: {self.failure}")
        for line in lines:
            viewer.printfASCII(f"  {line}\n")

    def reset(self, pc: PETSc.PC) -> None:
        if self.operator:
            self.operator.destroy()
        self._guard.destroy()
        self._ready, self._analysed_for, self.failure = False, None, None

    def destroy(self, pc: PETSc.PC) -> None:
        _live.pop(pc.handle, None)
        self.reset(pc)
