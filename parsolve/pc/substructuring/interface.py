"""The interface problem that is left when the interiors are eliminated, and the KSP that solves it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.petsc import REFINEMENT

RESTART = 200  # steps; interface vectors are short, so a long basis costs little
STALL_GAIN = 10  # an exact solve that runs out of steps has stalled if its residual fell by less


class Complement(Protocol):
    """The Schur complement S of a matrix, or of one near it. Arrays are a rank's parts. Every method is collective."""

    size: int  # of the rank's part of the interface
    exact: bool

    def condense(self, r: Floats, transpose: bool) -> Floats:
        """The right-hand side on the interface."""

    def multiply(self, x: Floats, transpose: bool) -> Floats: ...

    def expand(self, r: Floats, x: Floats, z: Floats, transpose: bool) -> None:
        """Write into z the solution for the right-hand side r whose values on the interface are x."""

    def describe(self) -> str: ...

    def destroy(self) -> None: ...


class InterfaceInverse(Protocol):
    """A fixed approximation of S⁻¹. Every method is collective."""

    def solve(self, r: Floats, transpose: bool) -> Floats: ...

    def destroy(self) -> None: ...


class Stop(NamedTuple):
    rtol: float
    steps: int


class _Shell:
    """A function of arrays as the context of a Mat or a PC."""

    def __init__(self, function: Callable[[Floats, bool], Floats]) -> None:
        self.function, self.transpose = function, False

    def mult(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r, self.transpose)

    def multTranspose(self, _: Any, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.function(x.array_r, not self.transpose)

    apply, applyTranspose = mult, multTranspose


class InterfaceSolver:
    """GMRES from zero, preconditioned on the right, under the options with `prefix`. Every method is collective."""

    def __init__(self, comm: Any, prefix: str, S: Complement, inverse: InterfaceInverse | None, stop: Stop) -> None:
        self.shells = [_Shell(S.multiply), *([_Shell(inverse.solve)] if inverse else [])]
        self.matrix = PETSc.Mat().createPython(((S.size, None), (S.size, None)), self.shells[0], comm=comm)
        self.matrix.setUp()
        self.solution, self.rhs = self.matrix.createVecs()
        self.ksp = ksp = PETSc.KSP().create(comm)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self.matrix)
        ksp.setType("gmres" if S.exact else "fgmres")  # which saves a short solve its last preconditioning
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(rtol=stop.rtol, max_it=stop.steps)
        ksp.pc.setType("python" if inverse else "none")
        if inverse:
            ksp.pc.setPythonContext(self.shells[1])
        database = PETSc.Options(prefix)
        if "gmres" in database.getString("ksp_type", "gmres"):
            ksp.setPCSide(PETSc.PC.Side.RIGHT)
        self.tolerance_given = database.hasName("ksp_rtol") or database.hasName("ksp_atol")
        self.untouched = not self.tolerance_given and not any(
            map(database.hasName, ("ksp_type", "ksp_max_it", "pc_type"))
        )

    def read_options(self) -> None:
        """One pass of Gram-Schmidt stalls far above the tolerances of an exact solve, and petsc4py has no setter."""
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        if absent := not database.hasName(REFINEMENT):
            database.setValue(REFINEMENT, "refine_ifneeded")
        try:
            self.ksp.setFromOptions()
        finally:
            if absent:
                database.delValue(REFINEMENT)

    def solve(self, g: Floats, transpose: bool, target: float | None) -> Floats:
        """Stop at the residual `target`, if there is one and no option says otherwise. A step limit is no failure."""
        for shell in self.shells:
            shell.transpose = transpose
        self.rhs.array_w[:] = g
        if target is not None and not self.tolerance_given:
            self.ksp.setTolerances(atol=target)
        self.ksp.solve(self.rhs, self.solution)
        return self.solution.array_r

    def stalled(self, size: float) -> bool:
        """Whether the last solve, with its default settings, ran out of steps at a residual not far below `size`."""
        return (
            self.untouched and self.ksp.getConvergedReason() < 0 and not self.ksp.getResidualNorm() * STALL_GAIN < size
        )

    def destroy(self) -> None:
        for item in (self.ksp, self.matrix, self.solution, self.rhs):
            item.destroy()
