"""A coarse space on the interface: the vertices' hat functions, and the long sides of stretched elements."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Mask, offsets
from parsolve.core.petsc import local_rows
from parsolve.pc.parts.direct import direct_solver
from parsolve.pc.parts.projection import Projected
from parsolve.pc.substructuring.elements import SpectralElements

CROSS_DIFFUSION = 64  # diffusion across an element over all else in it: without wind, an aspect ratio of 8
BATCH_ENTRIES = 100_000


def _long_sides(elements: SpectralElements) -> Mask:
    """[element, rim node]. Diffusion carries any profile along such a side through many elements, and a sweep
    through only one. In 3D their faces would make the direct solve too dear."""
    basis, (diffusion, drift, reaction, _) = elements.basis, elements.boxes
    if basis.dimension == 3:
        return np.zeros(elements.interface.index.shape, bool)
    # Each term is weighed against diffusion as it acts on half a wave along the side, with π² as 10.
    rest = diffusion[:, ::-1] + (abs(drift[:, ::-1]) + abs(reaction[:, None])) / 10 + drift**2 / (40 * diffusion)
    return (diffusion > CROSS_DIFFUSION * rest) @ (basis.steps[basis.rim] % basis.degree == 0).T


class InterfaceCoarseSpace(Projected):
    """The InterfaceInverse P (Pᵀ S P)⁻¹ Pᵀ, where element e has the Schur complement `complements[kind[e]]`."""

    def __init__(self, elements: SpectralElements, complements: Floats, kind: Ints) -> None:
        basis, nodes, comm = elements.basis, elements.interface, elements.interface.comm
        steps = basis.steps[basis.rim]
        is_corner = (steps % basis.degree == 0).all(axis=1)
        functions = np.eye(len(steps))  # [the node that names it, rim node]
        functions[is_corner] = (1 - abs(basis.ticks[steps[is_corner, None]] - basis.ticks[steps])).prod(axis=2)
        chosen = nodes.add_up(index=nodes.index[is_corner | _long_sides(elements)]) > 0
        numbers = nodes.renumbered(chosen).astype(PETSc.IntType)[nodes.index]
        sizes = (int(chosen.sum()), None)

        use = np.empty(nodes.size + 1, np.int64)
        use[nodes.index.ravel()] = np.arange(nodes.index.size)
        element, place = np.divmod(use[: nodes.owned], len(steps))
        columns = np.column_stack([numbers[:, is_corner][element], numbers[element, place]])
        weights = np.column_stack([functions[is_corner].T[place], ~is_corner[place]])
        present = (weights != 0) & (columns >= 0)
        csr = offsets(present.sum(axis=1), PETSc.IntType), columns[present], weights[present]
        P = PETSc.Mat().createAIJ(((nodes.owned, None), sizes), csr=csr, comm=comm)

        counts = (numbers >= 0).sum(axis=1)
        widths = nodes.add_up(np.repeat(counts, len(steps)))[chosen]
        others = comm.allreduce(sizes[0]) - sizes[0]
        bounds = [widths.clip(0, limit).astype(PETSc.IntType) for limit in (sizes[0], others)]
        A = PETSc.Mat().createAIJ((sizes, sizes), nnz=tuple(bounds) if sizes[0] else (0, 0), comm=comm)
        rich, step = (numbers[:, ~is_corner] >= 0).any(axis=1), 1 + BATCH_ENTRIES // len(steps) ** 2
        for group, kept in ((np.flatnonzero(~rich), is_corner), (np.flatnonzero(rich), slice(None))):
            for run in (group[start : start + step] for start in range(0, len(group), step)):
                kinds, which = np.unique(kind[run], return_inverse=True)
                matrices = (functions[kept] @ complements[kinds] @ functions[kept].T)[which]
                rows = np.ascontiguousarray(numbers[run][:, kept])
                A.setValuesRCV(rows, rows, matrices.reshape(len(run), -1), addv=True)
        A.assemble()
        super().__init__(P, direct_solver(comm, local_rows(A)))
        A.destroy()

    def destroy(self) -> None:
        super().destroy()
        self.prolongator.destroy()
