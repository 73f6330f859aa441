"""The coarse space, of polynomials on each coarse cell, and the correction in it."""

from typing import Any

import numpy as np
from numpy.polynomial import legendre
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Mask, offsets
from parsolve.core.parallel import agreed, ownership
from parsolve.core.petsc import has_options, local_rows
from parsolve.pc.parts.direct import direct_solver
from parsolve.pc.parts.projection import Projected
from parsolve.pc.schwarz.partition import Partition
from parsolve.pc.schwarz.solvers import InnerKSP

DEPENDENT = 1e-12  # an eigenvalue of a Gram matrix below this share of the largest stands for no function
SINGULAR_SHIFT = 1e-6  # a smaller one lets the constant grow until its rounding stalls the Krylov method


def prolongator(A: PETSc.Mat, partition: Partition, side: int, degree: int) -> PETSc.Mat:
    """P, whose columns are orthonormal. Without elements, each component of a node has polynomials of its own."""
    comm, post, elements, width = partition.comm, partition.post, partition.elements, A.getBlockSize()
    cell = partition.coarse_cells(side)
    if elements:
        points, used = post.send(elements.nodes), post.send(elements.used)
    else:
        points = np.zeros((len(cell), 1, 1)) if partition.points is None else post.send(partition.points)[:, None]
        used = np.ones((len(cell), 1), bool)
    tensor = bool(elements and elements.tensor and partition.tiles is not None)
    values, kept = _polynomials(cell, points, used, degree, tensor)
    if not elements:
        values, kept = np.kron(values, np.eye(width)), np.repeat(kept, width, axis=1)
    starts = ownership(comm, int(kept.sum()))
    numbers = np.where(kept, starts[comm.rank] + offsets(kept.ravel())[:-1].reshape(kept.shape), -1)
    values, columns = post.answer(values), post.answer(numbers[cell])
    present = (columns[:, None] >= 0) & (values != 0)
    indptr, indices = offsets(present.sum(axis=2).ravel()), np.broadcast_to(columns[:, None], present.shape)[present]
    csr = indptr.astype(PETSc.IntType), indices.astype(PETSc.IntType), values[present]
    return PETSc.Mat().createAIJ((A.getSizes()[0], (int(kept.sum()), int(starts[-1]))), csr=csr, comm=A.comm)


def _polynomials(cell: Ints, points: Floats, used: Mask, degree: int, tensor: bool) -> tuple[Floats, Mask]:
    """An orthonormal basis [node, point, function] on each cell, and which functions [cell, function] its points can
    tell apart. The degree is in each axis if `tensor`, else in total."""
    d, order, starts = points.shape[2], np.argsort(cell, kind="stable"), offsets(np.bincount(cell))[:-1]

    def by_cell(values: Floats, operation: Any = np.add) -> Floats:
        return operation.reduceat(values[order], starts)

    weight = used[..., None]
    x = (points - (by_cell((points * weight).sum(axis=1)) / by_cell(weight.sum(axis=1)))[cell, None]) * weight
    if not tensor:  # the principal axes keep a thin, slanted cell well conditioned
        x = x @ np.linalg.eigh(by_cell(x.swapaxes(1, 2) @ x))[1][cell]
    reach = by_cell(abs(x).max(axis=1), np.maximum)
    x /= np.where(reach > 1e-10 * reach.max(axis=1, keepdims=True), reach, np.inf)[cell, None]
    powers = np.indices((degree + 1,) * d).reshape(d, -1).T
    powers = powers if tensor else powers[powers.sum(axis=1) <= degree]
    values = weight * 1.0
    for axis in range(d):
        values = values * legendre.legvander(x[..., axis], degree)[..., powers[:, axis]]
    sizes, modes = np.linalg.eigh(by_cell(values.swapaxes(1, 2) @ values))
    kept = sizes > DEPENDENT * sizes[:, -1:]
    return values @ (modes / np.sqrt(np.where(kept, sizes, np.inf))[:, None])[cell], kept


class CoarseCorrection:
    """P (Pᵀ A P)⁻¹ Pᵀ. Construction and every method are collective."""

    def __init__(self, A: PETSc.Mat, P: PETSc.Mat, prefix: str) -> None:
        scalar = A if A.getType() in ("seqaij", "mpiaij") else A.convert("aij", PETSc.Mat())
        matrix = scalar.ptap(P)
        if scalar is not A:
            scalar.destroy()
        if A.getNullSpace().handle:  # the coarse space holds the constants, so it would be singular too
            diagonal = matrix.getDiagonal()
            diagonal.scale(1 + SINGULAR_SHIFT)
            matrix.setDiagonal(diagonal)
            diagonal.destroy()
        self.comm = A.comm.tompi4py()
        self.ksp = InnerKSP(matrix, prefix, "the coarse matrix") if has_options(prefix) else None
        self.projected = Projected(P, self.ksp or direct_solver(self.comm, local_rows(matrix)))
        if not self.ksp:
            matrix.destroy()

    def set_up(self) -> None:
        if self.ksp:
            with agreed(self.comm):
                self.ksp.set_up()

    def add(self, r: Floats, z: Floats, transpose: bool) -> int:
        """Add the correction for r to z. Returns the number of inner iterations."""
        z += self.projected.solve(r, transpose)
        return self.ksp.iterations if self.ksp else 0

    def destroy(self) -> None:
        self.projected.destroy()
