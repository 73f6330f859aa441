"""A solve in a coarse space that a PETSc matrix spans."""

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.pc.parts.operator import Inverse


class Projected:
    """P B Pᵀ, where B is an Inverse of the coarse matrix. It takes B over, but not P. Every method is collective."""

    def __init__(self, P: PETSc.Mat, inverse: Inverse) -> None:
        self.prolongator, self.inverse = P, inverse
        self._given, self._fine = P.createVecs()
        self._found = self._given.duplicate()

    def solve(self, r: Floats, transpose: bool) -> Floats:
        """The result is overwritten by the next call."""
        self._fine.array_w[:] = r
        self.prolongator.multTranspose(self._fine, self._given)
        self.inverse.solve(self._given.array_r, self._found.array_w, transpose)
        self.prolongator.mult(self._found, self._fine)
        return self._fine.array_r

    def destroy(self) -> None:
        for item in (self.inverse, self._fine, self._given, self._found):
            item.destroy()
