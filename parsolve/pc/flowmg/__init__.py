"""FlowMG: algebraic multigrid whose smoother is an incomplete factorisation in downwind order."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError
from parsolve.pc.base import Preconditioner
from parsolve.pc.flowmg.nullspace import NullProjection, has_null_space
from parsolve.pc.flowmg.scalar import Scalar
from parsolve.pc.flowmg.systems.structure import CONSTRAINED, Layout, has_constraints, layout_of
from parsolve.pc.flowmg.systems.tuning import TRIAL_GOAL
from parsolve.pc.parts.operator import Operator


class FlowMGOperator(Operator):
    """Chooses the `form` of FlowMG that suits the matrix, and goes on to the last stage if that fails.

    The forms for systems are imported only when they are needed, since they bring much of SciPy with them.
    """

    form: Operator | None = None
    _layout: Layout | None = None
    _projection: NullProjection | None = None
    _failure: str | None = None  # why the form is not the first choice

    def factor(self, A: PETSc.Mat) -> None:
        if self._failure:
            self.destroy()
        self._projection = NullProjection(A) if has_null_space(A) else None
        self._layout = self._layout or layout_of(A)
        if self._layout.direct:
            self._factor_last_stage(A, np.inf)
            return
        try:
            left = self._factor_first_choice(A, self._layout)
            if left <= TRIAL_GOAL:
                return
            self._failure = f"a trial left {left:.2g} of the residual"
        except BreakdownError as error:
            self._failure, left = str(error), np.inf
        self._factor_last_stage(A, left)

    def _factor_first_choice(self, A: PETSc.Mat, layout: Layout) -> float:
        """Returns the share of the residual that its trial left."""
        if layout.width == 1 and not layout.zero_diagonals:
            if not self.form:
                self.form = Scalar()
                self.form.analyse(A)
            try:
                self.form.factor(A)
                return 0.0
            except BreakdownError:
                if not has_constraints(A):
                    raise
            self.form.destroy()
            self._layout = layout = CONSTRAINED
        from parsolve.pc.flowmg.systems.system import SystemOperator

        self.form = system = self.form if isinstance(self.form, SystemOperator) else SystemOperator(layout)
        system.factor(A)
        return system.left

    def _factor_last_stage(self, A: PETSc.Mat, left: float) -> None:
        """A first choice that is slow stays, unless the last stage does better."""
        from parsolve.pc.flowmg.robust import Robust

        robust = Robust()
        try:
            robust.factor(A)
        except BreakdownError:
            if left == np.inf:
                raise
        if robust.left >= left:
            robust.destroy()
            self._failure = None
            return
        if self.form:
            self.form.destroy()
        self.form = robust

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        """The result holds nothing of an attached null space."""
        assert self.form
        project = self._projection
        self.form.solve(project(r) if project and transpose else r, z, transpose)
        if project and not transpose:
            z[:] = project(z)

    def describe(self) -> list[str]:
        assert self.form and self._layout
        if self._failure:
            return [f"multigrid was given up, as {self._failure}", *self.form.describe()]
        return [self._layout.reason] * (self._layout != Layout()) + self.form.describe()

    def destroy(self) -> None:
        if self.form:
            self.form.destroy()
        self.form = self._layout = self._failure = None


class FlowMG(Preconditioner[FlowMGOperator]):
    """Apply one V-cycle of smoothed aggregation, smoothed by ILU in the order of the flow.

    It needs only the matrix and has no options. Where the smoother alone is enough it builds no coarse levels,
    and on closed streamlines it adds a coarse space of bands. It finds blocks, fields and constraints by itself.
    docs/methods/flowmg.md and flowmg-systems.md have the methods.
    """

    def __init__(self) -> None:
        super().__init__(FlowMGOperator)
