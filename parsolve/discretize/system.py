"""A linear system with one unknown per node, and what turns its solution into a field."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed, ownership
from parsolve.core.petsc import Rows, create_matrix
from parsolve.discretize.dirichlet import Dirichlet
from parsolve.mesh.mesh import Mesh


class NodalSystem:
    """Assembled rows as a PETSc matrix, with the `fixed` nodes cut out.

    Arguments are arrays over the owned nodes. Every method is collective.
    """

    def __init__(self, mesh: Mesh, rows: Rows, fixed: Mask) -> None:
        self.halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
        self.dirichlet = Dirichlet(mesh.comm, rows, self.halo.extend(fixed.astype(np.int32)) != 0)
        self.matrix = create_matrix(mesh.comm, rows)

    def right_hand_side(self, load: Floats, prescribed: Floats) -> PETSc.Vec:
        b = self.matrix.createVecLeft()
        b.array[:] = self.dirichlet.right_hand_side(load, self.halo.extend(prescribed))
        return b

    def field(self, x: PETSc.Vec, prescribed: Floats) -> Floats:
        """The solution over the local nodes. Its prescribed values are made exact, in `x` too."""
        x.array[self.dirichlet.nodes] = prescribed[self.dirichlet.nodes]
        return self.halo.extend(x.array_r)

    def destroy(self) -> None:
        self.matrix.destroy()
        self.halo.destroy()


def require_anchors(mesh: Mesh, anchored: Ints, origin: str, complaint: str) -> None:
    """Refuse a mesh with a connected piece that no rank lists in `anchored`: its level would be arbitrary."""
    held = np.concatenate(mesh.comm.allgather(np.unique(anchored)))
    with agreed(mesh.comm):
        if not len(held):
            raise InputError(origin + complaint.format(where=""))
        if len(loose := np.flatnonzero(~np.isin(mesh.piece, held))):
            where = f" on the unconnected piece of the mesh at {format_point(mesh.points[loose[0]])}"
            raise InputError(origin + complaint.format(where=where))
