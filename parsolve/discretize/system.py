"""A linear system with one unknown per node, and what turns its solution into a field."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed, ownership
from parsolve.core.petsc import Rows, create_matrix
from parsolve.discretize._supg import Assembler
from parsolve.discretize.dirichlet import Dirichlet
from parsolve.fem.samples import FacetSamples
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

    def load_step(self, load: Floats, prescribed: Floats, past: Floats, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Fill the right-hand side `b`, and start `x` from `past`."""
        b.array[:] = self.dirichlet.right_hand_side(load, self.halo.extend(prescribed))
        x.array[:] = past
        self.impose(x.array, prescribed)

    def impose(self, u: Floats, prescribed: Floats) -> Floats:
        u[self.dirichlet.nodes] = prescribed[self.dirichlet.nodes]
        return u

    def field(self, x: PETSc.Vec, prescribed: Floats) -> Floats:
        """The solution over the local nodes. Its prescribed values are made exact, in `x` too."""
        return self.halo.extend(self.impose(x.array, prescribed))

    def destroy(self) -> None:
        self.matrix.destroy()
        self.halo.destroy()


class Mass:
    """A mass matrix with the pattern of `rows`. Fill its own `rows`, and then multiply."""

    def __init__(self, rows: Rows) -> None:
        self.rows = replace(rows, values=np.zeros_like(rows.values), ghost_values=np.zeros_like(rows.ghost_values))
        self._parts: tuple[PETSc.Mat, PETSc.Vec, PETSc.Vec] | tuple[()] = ()

    def times(self, comm: MPI.Comm, u: Floats) -> Floats:
        """Collective. The result holds until the next call."""
        if not self._parts:
            matrix = create_matrix(comm, self.rows)
            self._parts = matrix, matrix.createVecRight(), matrix.createVecLeft()
        matrix, x, y = self._parts
        x.array[:] = u
        matrix.mult(x, y)
        return y.array_r

    def destroy(self) -> None:
        for part in self._parts:
            part.destroy()


def add_facets(assembler: Assembler, samples: FacetSamples, coefficient: Floats, supply: Floats | float) -> None:
    """Add the integrals of coefficient u v to the matrix, and of supply v to the load."""
    basis, measure = samples.basis, samples.measure
    matrices = np.einsum("cq,qi,qj->cij", coefficient * measure, basis, basis, order="C")
    assembler.add_matrices(samples.cells, matrices, (supply * measure) @ basis)


def require_anchors(mesh: Mesh, anchored: Ints, origin: str, complaint: str) -> None:
    """Refuse a mesh with a connected piece that no rank lists in `anchored`: its level would be arbitrary."""
    held = np.concatenate(mesh.comm.allgather(np.unique(anchored)))
    with agreed(mesh.comm):
        if not len(held):
            raise InputError(origin + complaint.format(where=""))
        if len(loose := np.flatnonzero(~np.isin(mesh.piece, held))):
            where = f" on the unconnected piece of the mesh at {format_point(mesh.points[loose[0]])}"
            raise InputError(origin + complaint.format(where=where))
