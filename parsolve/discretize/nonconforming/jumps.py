"""Upwinding of the jumps between cells, without which nothing controls them as diffusion vanishes.

Along face f a function is its midpoint value plus s (u[f + 1] - u[f - 1]), for s from -1 to 1. The midpoint values
of two neighbours agree, so the jump lies in these tilts alone, and couples the four other edges of the two cells.
"""

from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats, Ints, as_ints
from parsolve.core.parallel import Post, owner_of, ownership
from parsolve.discretize._supg import Assembler
from parsolve.mesh.cells import QUAD
from parsolve.mesh.mesh import Block, Mesh

TILTS = np.roll(np.eye(3), 1, axis=1) - np.roll(np.eye(3), -1, axis=1)  # [face, basis function]
BATCH = 4096


class Pairs:
    """The pairs of neighbouring cells that touch an owned edge. Construction and `add` are collective.

    `edges` is the given mesh of midpoints, with a second block for the pairs and the ghosts that those need.
    """

    def __init__(self, edges: Mesh) -> None:
        comm, owned, (triangles,) = edges.comm, edges.owned, edges.blocks
        flat, places = triangles.cells.ravel(), np.arange(triangles.cells.size, dtype=np.int32)
        one, other = np.empty((2, len(edges.points)), np.int32)
        one[flat] = places
        other[:] = one
        second = one[flat] != places
        other[flat[second]] = places[second]
        self.faces = np.column_stack([one, other])[:owned][(one != other)[:owned]]  # as 3 cell + face
        around = [np.roll(triangles.cells, shift, axis=1).ravel()[self.faces] for shift in (-1, 1)]
        self.unknowns: Ints = np.stack(around, axis=2).reshape(-1, 4)
        if comm.size > 1:  # the owner of the shared edge holds both cells, and tells the owners of the others
            starts = ownership(comm, owned)
            first = starts[comm.rank]
            numbers = np.concatenate([first + np.arange(owned), edges.ghosts])
            owners = np.sort(owner_of(starts, numbers)[self.unknowns], axis=1)
            distinct = np.diff(owners, axis=1, prepend=-1) > 0
            self.faces, self.post = self.faces[np.nonzero(distinct)[0]], Post(comm, owners[distinct])
            received = self.post.send(numbers[self.unknowns[np.nonzero(distinct)[0]]])
            mine = (received >= first) & (received < first + owned)
            ghosts = np.union1d(edges.ghosts, received[~mine])
            local = as_ints(np.concatenate([np.arange(owned), owned + np.searchsorted(ghosts, edges.ghosts)]))
            self.unknowns = as_ints(np.where(mine, received - first, owned + np.searchsorted(ghosts, received)))
            points = np.zeros((owned + len(ghosts), 2))
            points[local], triangles = edges.points, Block(triangles.kind, local[triangles.cells])
            edges = replace(edges, points=points, ghosts=ghosts)
        self.edges = replace(edges, blocks=[triangles, Block(QUAD, self.unknowns)])

    def add(self, assembler: Assembler, inflows: Floats) -> None:
        """Test each cell's tilt against its neighbour's. `inflows` [cell, face] is a third of the flow that enters."""
        weights = inflows.ravel()[self.faces]
        weights = self.post.send(weights) if self.edges.comm.size > 1 else weights
        patterns = np.array(
            [np.kron(corner, [[1, -1], [-1, 1]]).ravel() for corner in (np.eye(2, k=1), np.eye(2, k=-1))]
        )
        for start in range(0, len(weights), BATCH):
            matrices = (weights[start : start + BATCH] @ patterns).reshape(-1, 4, 4)
            assembler.add_matrices(self.unknowns[start : start + BATCH], matrices, np.zeros((len(matrices), 4)))
