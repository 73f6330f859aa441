"""The streamline and linelet preconditioners together."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.pc.base import Preconditioner
from parsolve.pc.blocks import Blocks, Residual
from parsolve.pc.hints import hints_of
from parsolve.pc.linelet import LineletSolves
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option
from parsolve.pc.streamline import Sweeps

FORMS = ("additive", "multiplicative", "restricted", "restricted_multiplicative")


class Composition(Operator):
    """The streamline and linelet operators, added or one after the other."""

    OPTIONS: ClassVar = {
        "composed_type": Option("multiplicative", FORMS),
        "composed_first": Option("streamline", ("streamline", "linelet")),
        "composed_omega": Option(1.0, low=1e-6, high=1e6),
        "composed_alpha": Option(1.0, low=1e-6, high=1e6),
        **Sweeps.OPTIONS,
        **LineletSolves.OPTIONS,
    }
    _lines: LineletSolves | None = None
    _sweeps: Sweeps | None = None
    _residual: Residual | None = None

    def analyse(self, A: PETSc.Mat) -> None:
        form = self.options["composed_type"]
        self._hints = hints_of(A)
        self._lines = LineletSolves(self.options)
        self._lines.analyse(A, self._hints, restricted=form.startswith("restricted"))
        self._residual = Residual(A) if form.endswith("multiplicative") else None
        self._weight = self.options["composed_omega" if self._residual else "composed_alpha"]
        self._step = np.empty(A.getLocalSize()[0])

    def factor(self, A: PETSc.Mat) -> None:
        assert self._lines
        blocks, lines = Blocks(A), self._lines
        lines.factor(A, blocks)
        if self._sweeps and lines.restricted and not lines.geometric:  # the split moves with the values
            self._sweeps.destroy()
            self._sweeps = None
        if not self._sweeps:
            self._sweeps = Sweeps(self.options)
            self._sweeps.analyse(A, self._hints, lines.covered() if lines.restricted else None)
        self._sweeps.factor(A, blocks)
        self._lines_first = self.options["composed_first"] == "linelet"

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._lines and self._sweeps
        # The transpose takes the parts in reverse, and the weight stays with the second part.
        lines_lead = self._lines_first != transpose
        lead, follow = (self._lines, self._sweeps) if lines_lead else (self._sweeps, self._lines)
        lead.solve(r, z, transpose)
        if transpose:
            z *= self._weight
        follow.solve(self._residual(r, z, transpose) if self._residual else r, self._step, transpose)
        if not transpose and self._weight != 1:
            self._step *= self._weight
        z += self._step

    def describe(self) -> list[str]:
        assert self._lines and self._sweeps
        return self._sweeps.describe() + self._lines.describe()

    def destroy(self) -> None:
        for part in (self._sweeps, self._residual):
            if part:
                part.destroy()
        self._lines = self._sweeps = self._residual = None


class Composed(Preconditioner[Composition]):
    """Combine B₁ and B₂, the streamline and linelet preconditioners in the order of ``-pc_composed_first``.

    ``-pc_composed_type additive`` is B₁ + alpha B₂, and ``multiplicative`` is B₁ + omega B₂ (I - A B₁).
    ``restricted`` and ``restricted_multiplicative`` are the same with each part confined to its own nodes:
    those on anisotropy linelets, and the rest. The parts take their own options, under the same prefix.
    """

    def __init__(self) -> None:
        super().__init__(Composition)
