"""Block ILU with fill, in single precision, for the matrices of compressible flow."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import stored_rows
from parsolve.ordering._fill import least_fill_order
from parsolve.ordering.couplings import couplings
from parsolve.pc.base import Preconditioner
from parsolve.pc.blockilu._ilu import BlockFactors
from parsolve.pc.blockilu.overlap import Overlap
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option

OPTIONS = {"blockilu_levels": Option(1, low=0, high=20)}
WIDTHS = (4, 5)


class BlockILUOperator(Operator):
    """Block ILU(k) with one layer of overlap."""

    OPTIONS = OPTIONS
    _factors: BlockFactors | None = None
    _overlap: Overlap | None = None

    def analyse(self, A: PETSc.Mat) -> None:
        comm, width = A.comm.tompi4py(), A.getBlockSize()
        self._comm = comm
        if A.getType() not in ("seqbaij", "mpibaij") or width not in WIDTHS:
            raise InputError(
                "blockilu is for compressible flow, and needs a BAIJ matrix with blocks of 4 or 5; use flowmg or asm"
            )
        if comm.size > 1:
            self._overlap = Overlap(comm, stored_rows(A))

    def factor(self, A: PETSc.Mat) -> None:
        comm, rows, width = A.comm.tompi4py(), stored_rows(A), A.getBlockSize()
        graph, source, others = rows.graph, None, rows.ghost_values
        if self._overlap:
            graph, source, others = self._overlap.graph, self._overlap.source, self._overlap.others(rows)
        if not self._factors:
            sizes = np.concatenate([np.sqrt(np.einsum("kab,kab->k", part, part)) for part in (rows.values, others)])
            network = couplings(graph, sizes if source is None else sizes[source])
            order = least_fill_order(*network.graph, network.values)
            self._factors, self._entries = (
                BlockFactors(graph, order, width, self.options["blockilu_levels"]),
                len(rows.values),
            )
        with agreed(comm):
            try:
                self._factors.factor(source, rows.values, others)
            except ZeroDivisionError as error:
                first, last = A.getOwnershipRange()
                row = np.append(np.arange(first, last, width), width * rows.ghosts)[error.args[0]]
                raise BreakdownError(
                    f"the pivot block of row {row} (counting from 0) is singular or not finite"
                ) from None

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._factors
        if self._overlap:
            self._overlap.solve(self._factors, r, z, transpose)
        else:
            (self._factors.solve_transpose if transpose else self._factors.solve)(r, z)

    def describe(self) -> list[str]:
        assert self._factors
        blocks, entries = self._comm.allreduce(np.array([self._factors.blocks, self._entries]))
        return [f"factors of {blocks:,} blocks in single precision, {blocks / max(entries, 1):.2f} times the matrix's"]

    def destroy(self) -> None:
        if self._overlap:
            self._overlap.destroy()
        self._factors = self._overlap = None


class BlockILU(Preconditioner[BlockILUOperator]):
    """Apply the inverse of block ILU(k), with k from ``-pc_blockilu_levels``, to a rank's nodes and one layer of its
    neighbours', and keep the rank's own part.

    The matrix is BAIJ, with blocks of 4 or 5. The nodes go in the order that discards least
    fill from the first matrix. The factors and the sweeps are in single precision.
    """

    def __init__(self) -> None:
        super().__init__(BlockILUOperator)
