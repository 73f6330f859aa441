"""Block ILU with fill, for the matrices of compressible flow."""

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.petsc import stored_rows
from parsolve.pc.base import Preconditioner
from parsolve.pc.parts.ilu import BlockPatch, IncompleteLU, block_norms
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option

OPTIONS = {"blockilu_levels": Option(1, low=0, high=20)}
WIDTHS = (4, 5)


class BlockILUOperator(Operator):
    """Block ILU(k) with one layer of overlap."""

    OPTIONS = OPTIONS
    _factors: IncompleteLU | None = None

    def analyse(self, A: PETSc.Mat) -> None:
        if A.getType() not in ("seqbaij", "mpibaij") or A.getBlockSize() not in WIDTHS:
            raise InputError(
                "blockilu is for compressible flow, and needs a BAIJ matrix with blocks of 4 or 5; use flowmg or asm"
            )

    def factor(self, A: PETSc.Mat) -> None:
        if self._factors:
            self._factors.patch.renew(stored_rows(A))
        else:
            patch = BlockPatch(A.comm.tompi4py(), stored_rows(A))
            order = patch.least_fill_order(patch.measured(block_norms))
            self._factors = IncompleteLU(patch, order, self.options["blockilu_levels"])
        self._factors.factor()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._factors
        self._factors.solve(r, z, transpose)

    def describe(self) -> list[str]:
        assert self._factors
        return self._factors.describe()

    def destroy(self) -> None:
        if self._factors:
            self._factors.destroy()
        self._factors = None


class BlockILU(Preconditioner[BlockILUOperator]):
    """Apply the inverse of block ILU(k), with k from ``-pc_blockilu_levels``, to a rank's nodes and one layer of its
    neighbours', and keep the rank's own part.

    The matrix is BAIJ, with blocks of 4 or 5. The nodes go in the order that discards least fill from the first
    matrix. The factors are in single precision.
    """

    def __init__(self) -> None:
        super().__init__(BlockILUOperator)
