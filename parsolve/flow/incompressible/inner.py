"""A linear solve inside a nonlinear step, to the tolerance that the step asks for."""

from collections.abc import Mapping, Sequence
from typing import Any

from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask
from parsolve.flow.incompressible.nullspace import NullSpace
from parsolve.flow.model import Work
from parsolve.linear.krylov import Krylov, Outcome

CHOSEN = 2000  # the iteration limit with a preconditioner that the user chose


class InnerSolver:
    """The user's own tolerance and iteration limit hold, if there are any. Every method is collective."""

    def __init__(
        self,
        A: PETSc.Mat,
        prefix: str,
        defaults: Mapping[str, Any],
        limit: int,
        work: Work,
        enclosed: Sequence[Mask] = (),
    ) -> None:
        """`enclosed` has the local nodes of each piece on which the last unknown has no level."""
        database = PETSc.Options(prefix)
        self.krylov, self.work, self.fixed = Krylov(A, prefix, defaults), work, database.hasName("ksp_rtol")
        if not database.hasName("ksp_max_it"):
            self.krylov.ksp.setTolerances(max_it=limit if self.krylov.is_default else max(limit, CHOSEN))
        self.x, self.b = A.createVecs()
        self.null_space = NullSpace(A, enclosed) if enclosed else None

    def _for_preconditioner(self) -> PETSc.Mat:
        """Any preconditioner may hold a factorisation. FlowMG on nodal blocks pins its own, on its coarsest level."""
        A = self.krylov.matrix
        if not self.null_space or (self.krylov.name == "flowmg" and A.getBlockSize() > 1):
            return A
        return self.null_space.pinned()

    def solve(self, b: Floats, tolerance: float, *, counted: bool = True) -> tuple[Floats, Outcome]:
        """A solve that is not `counted` stays out of the work's totals."""
        if not self.fixed:
            self.krylov.ksp.setTolerances(rtol=tolerance)
        self.krylov.renew(self._for_preconditioner())
        self.b.array[:] = b.ravel()
        outcome = self.krylov.solve(self.b, self.x)
        if counted:
            self.work.add(outcome)
        return self.x.array_r.reshape(b.shape).copy(), outcome

    def destroy(self) -> None:
        for item in (self.krylov, self.x, self.b):
            item.destroy()
        if self.null_space:
            self.null_space.destroy()
