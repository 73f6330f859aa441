"""The null space of a matrix whose pressure has no level, and a regular copy of that matrix for factorisations."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Mask
from parsolve.pc.hints import attach_lazily, hints_source


class NullSpace:
    """A constant pressure on each enclosed piece. The pressure is a node's last unknown. Every method is collective.

    Krylov methods work on the singular matrix. If one node's pressure were pinned in it, the sum of an inexact
    solve's residual would pile up on that node and spoil Newton's method.
    """

    def __init__(self, A: PETSc.Mat, pieces: Sequence[Mask]) -> None:
        """Each piece marks its local nodes, the owned ones first."""
        self.matrix = A
        self.copy: PETSc.Mat | None = None
        self.pins: list[int] = []  # the pressure row of each piece's first node, on the rank that owns it
        comm, width = A.comm.tompi4py(), A.getBlockSize()
        first, last = A.getOwnershipRange()
        vectors = []
        for piece in pieces:
            rows = np.flatnonzero(piece[: (last - first) // width]) * width + width - 1
            counts = comm.allgather(len(rows))
            if np.flatnonzero(counts)[0] == comm.rank:
                self.pins.append(first + int(rows[0]))
            vector = A.createVecRight()
            vector.zeroEntries()
            vector.array[rows] = 1 / np.sqrt(sum(counts))
            vectors.append(vector)
        space = PETSc.NullSpace().create(vectors=vectors, comm=A.comm)
        A.setNullSpace(space)
        for item in (space, *vectors):
            item.destroy()

    def pinned(self) -> PETSc.Mat:
        """The matrix with each pin's diagonal doubled. Its inverse solves the singular system exactly."""
        if self.copy is None:
            self.copy = self.matrix.duplicate()
        self.matrix.copy(self.copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        for row in self.pins:
            self.copy.setValue(row, row, self.matrix.getValue(row, row), PETSc.InsertMode.ADD_VALUES)
        self.copy.assemble()
        attach_lazily(self.copy, hints_source(self.matrix))
        return self.copy

    def destroy(self) -> None:
        if self.copy is not None:
            attach_lazily(self.copy, None)
            self.copy.destroy()
