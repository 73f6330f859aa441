"""A block matrix whose equations are mixed within each node, so that its rows mean nothing one by one."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats, offsets
from parsolve.pc.blocks import Blocks
from parsolve.pc.flowmg import FlowMGOperator
from parsolve.pc.parts.operator import Operator


def unmixing(A: PETSc.Mat) -> Floats | None:
    """The inverses of the diagonal blocks, if all have one and some block has a_ij a_ji outweigh a_ii a_jj.

    That is never so in a positive definite matrix, whose symmetry is thus kept. Collective.
    """
    blocks, comm, width = Blocks(A), A.comm.tompi4py(), A.getBlockSize()
    found, own = blocks.graph.rows() == blocks.graph.indices, np.zeros((blocks.graph.size, width, width))
    own[blocks.graph.indices[found]] = blocks.values[found]
    diagonal = abs(np.einsum("kaa->ka", own))
    mixed = (abs(own * own.transpose(0, 2, 1)) > diagonal[:, :, None] * diagonal[:, None]).any() or not diagonal.all()
    if not comm.allreduce(bool(mixed), MPI.LOR):
        return None
    regular = np.isfinite(own).all() and np.linalg.slogdet(own)[0].all()
    return np.linalg.inv(own) if comm.allreduce(bool(regular), MPI.LAND) else None


class Unmixed(Operator):
    """Apply B D⁻¹, where D holds the diagonal blocks and B is FlowMG on the rows of D⁻¹ A."""

    _matrix: PETSc.Mat | None = None

    def __init__(self, inverses: Floats) -> None:
        super().__init__()
        self._inverses, self._scalar = inverses, FlowMGOperator()

    def factor(self, A: PETSc.Mat) -> None:
        width, rows = A.getBlockSize(), np.arange(*A.getOwnershipRange(), dtype=PETSc.IntType)
        columns = rows.reshape(-1, 1, width).repeat(width, axis=1).ravel()
        csr = offsets(np.full(len(rows), width), PETSc.IntType), columns, self._inverses.ravel()
        left, right = PETSc.Mat().createAIJ(A.getSizes(), csr=csr, comm=A.comm), A.convert("aij", PETSc.Mat())
        self._matrix = left.matMult(right)
        left.destroy()
        right.destroy()
        self._scalar.factor_scalar(self._matrix)

    def _unmix(self, r: Floats, rule: str) -> Floats:
        return np.einsum(rule, self._inverses, r.reshape(self._inverses.shape[:2])).ravel()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self._scalar.solve(r if transpose else self._unmix(r, "kab,kb->ka"), z, transpose)
        if transpose:
            z[:] = self._unmix(z, "kba,kb->ka")

    def describe(self) -> list[str]:
        return ["each node's equations are multiplied by the inverse of its block", *self._scalar.describe()]

    def destroy(self) -> None:
        self._scalar.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = None
