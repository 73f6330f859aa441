"""The pattern of a matrix with its unknowns at the nodes."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Graph, offsets
from parsolve.core.baij import create_block_matrix
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows
from parsolve.mesh.mesh import Mesh


def nodal_matrix(mesh: Mesh, width: int) -> PETSc.Mat:
    """Zero blocks between the nodes that share a cell. Collective."""
    first, graph = ownership(mesh.comm, mesh.owned)[mesh.comm.rank], mesh.graph()
    numbers = np.concatenate([first + np.arange(mesh.owned), mesh.ghosts])
    return create_block_matrix(mesh.comm, Graph(graph.indptr, numbers[graph.indices]), width)


def nodal_rows(mesh: Mesh) -> Rows:
    """The rank's rows, zero, in the two blocks that PETSc stores."""
    indptr, indices = mesh.graph()
    remote = np.flatnonzero(indices >= mesh.owned) if len(mesh.ghosts) else np.empty(0, np.int64)
    ghost_indptr = offsets(np.bincount(np.searchsorted(indptr, remote, side="right") - 1, minlength=mesh.owned))
    ghost_graph = Graph(ghost_indptr, indices[remote] - np.int32(mesh.owned))
    graph = Graph(indptr - ghost_indptr, np.delete(indices, remote)) if len(remote) else Graph(indptr, indices)
    return Rows(graph, np.full(len(graph.indices), 0.0), ghost_graph, np.zeros(len(remote)), mesh.ghosts)
