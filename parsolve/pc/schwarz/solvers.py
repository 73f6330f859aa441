"""The local and coarse solvers that a user has given options: KSPs that are direct unless those say otherwise."""

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.petsc import error_text
from parsolve.pc.parts.direct import choose_lu

ZERO_PIVOT = 1e-290  # PETSc's own threshold is absolute, and a matrix may have any scale


def _create_ksp(comm: PETSc.Comm, prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setType("preonly")
    if PETSc.Options(prefix).getString("pc_type", "lu") == "lu":
        choose_lu(ksp.pc)
        ksp.pc.setFactorPivot(zeropivot=ZERO_PIVOT)
    try:
        ksp.setFromOptions()
    except PETSc.Error as error:
        ksp.destroy()
        raise InputError(f"PETSc refuses the options that start with -{prefix}: {error_text(error)}") from None
    return ksp


def iterates(prefix: str) -> bool:
    """Whether the options make a solver that is no fixed linear operator."""
    ksp = _create_ksp(PETSc.COMM_SELF, prefix)
    kind = ksp.getType()
    ksp.destroy()
    return bool(kind != "preonly")


class InnerKSP:
    """An Inverse by a KSP that takes its matrix over. It is ready after `set_up`."""

    def __init__(self, matrix: PETSc.Mat, prefix: str, name: str) -> None:
        self.matrix, self.name, self.prefix = matrix, name, prefix
        self.found, self.given = matrix.createVecs()
        self.ksp = _create_ksp(matrix.comm, prefix)
        self.ksp.setOperators(matrix)
        self.counts = self.ksp.getType() != "preonly"
        self.iterations = 0  # in the last solve

    def set_up(self) -> None:
        database, pivot = PETSc.Options(self.prefix), "redundant_pc_factor_zeropivot"  # petsc4py has no setter for it
        if absent := self.ksp.pc.getType() == "redundant" and not database.hasName(pivot):
            database.setValue(pivot, ZERO_PIVOT)
        try:
            self.given.zeroEntries()
            self.ksp.solve(self.given, self.found)  # only a solve tells of a zero pivot
            singular = self.ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED
        except PETSc.Error as error:
            if not (singular := "diagonal" in error_text(error)):
                text = f"PETSc refuses the options that start with -{self.prefix}: {error_text(error)}"
                raise error.__cause__ or InputError(text) from None
        finally:
            if absent:
                database.delValue(pivot)
        if singular:
            raise BreakdownError(f"the factorisation of {self.name} met a zero pivot")

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self.given.array_w[:] = r
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self.given, self.found)
        z[:] = self.found.array_r
        self.iterations = self.ksp.getIterationNumber() if self.counts else 0

    def describe(self) -> list[str]:
        return [f"{self.ksp.getType()} with {self.ksp.pc.getType()} (prefix {self.prefix})"]

    def destroy(self) -> None:
        for item in (self.ksp, self.given, self.found, self.matrix):
            item.destroy()
