"""A coarse space on the interface: the multilinear hat functions of the elements' vertices."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, offsets
from parsolve.core.errors import BreakdownError
from parsolve.pc.substructuring.elements import Basis
from parsolve.pc.substructuring.sharing import SharedNodes


class Factor:
    """The sparse LU factors of a matrix, which they take over. Every method is collective on its communicator."""

    def __init__(self, A: PETSc.Mat) -> None:
        self.matrix, self.pc = A, PETSc.PC().create(A.comm)
        self.solution, self.rhs = A.createVecs()
        self.pc.setOperators(A)
        mumps = A.comm.size > 1 and PETSc.Sys.hasExternalPackage("mumps")
        self.pc.setType("lu" if mumps or A.comm.size == 1 else "redundant")
        if mumps:
            self.pc.setFactorSolverType("mumps")
        self.rhs.set(1)
        self.solve(False)  # PETSc answers a zero pivot with infinities
        self.failed = not np.isfinite(self.solution.array_r).all()

    def solve(self, transpose: bool) -> None:
        """From `rhs` into `solution`."""
        if self.rhs.getSize():
            (self.pc.applyTranspose if transpose else self.pc.apply)(self.rhs, self.solution)

    def destroy(self) -> None:
        for item in (self.pc, self.matrix, self.solution, self.rhs):
            item.destroy()


class CoarseSpace:
    """The Inverse P (Pᵀ S P)⁻¹ Pᵀ, where element e has the Schur complement `complements[kind[e]]`."""

    def __init__(self, basis: Basis, nodes: SharedNodes, complements: Floats, kind: Ints) -> None:
        comm = nodes.comm
        steps = basis.steps[basis.rim]
        corners = np.flatnonzero((steps % basis.degree == 0).all(axis=1))
        hats = (1 - abs(basis.ticks[steps[corners, None]] - basis.ticks[steps])).prod(axis=2)  # [corner, rim node]
        is_vertex = nodes.add_up(index=nodes.index[:, corners]) > 0
        vertices = nodes.renumbered(is_vertex)[nodes.index[:, corners]].astype(PETSc.IntType, order="C")
        sizes = (int(is_vertex.sum()), None)

        use = np.empty(nodes.size + 1, np.int64)
        use[nodes.index.ravel()] = np.arange(nodes.index.size)
        element, place = np.divmod(use[: nodes.owned], len(basis.rim))
        present = (hats.T[place] != 0) & (vertices[element] >= 0)
        csr = offsets(present.sum(axis=1), PETSc.IntType), vertices[element][present], hats.T[place][present]
        self.prolongation = PETSc.Mat().createAIJ(((nodes.owned, None), sizes), csr=csr, comm=comm)
        self.fine = self.prolongation.createVecLeft()

        matrices = (hats @ complements @ hats.T)[kind]
        widths = len(corners) * nodes.add_up()[is_vertex]
        bounds = [widths.clip(0, limit).astype(PETSc.IntType) for limit in (sizes[0], comm.allreduce(sizes[0]))]
        A = PETSc.Mat().createAIJ((sizes, sizes), nnz=tuple(bounds) if sizes[0] else (0, 0), comm=comm)
        if len(vertices):
            A.setValuesRCV(vertices, vertices, matrices.reshape(len(vertices), -1), addv=True)
        A.assemble()
        self.factor = Factor(A)
        if any(comm.allgather(self.factor.failed)):
            self.destroy()
            raise BreakdownError("the coarse problem on the elements' vertices is singular")

    def solve(self, r: Floats, transpose: bool) -> Floats:
        """The result is overwritten by the next call."""
        self.fine.array_w[:] = r
        self.prolongation.multTranspose(self.fine, self.factor.rhs)
        self.factor.solve(transpose)
        self.prolongation.mult(self.factor.solution, self.fine)
        return self.fine.array_r

    def destroy(self) -> None:
        for item in (self.factor, self.prolongation, self.fine):
            item.destroy()
