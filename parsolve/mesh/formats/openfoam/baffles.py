"""Baffles: thin walls whose two sides are faces of their own, though they share their points."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from parsolve.core.arrays import Longs
from parsolve.mesh.labels import scramble
from parsolve.mesh.polygons import Rings
from parsolve.mesh.raw import RawMesh


def part_baffles(mesh: RawMesh, faces: Rings, owners: Longs, neighbours: Longs, walls: Longs) -> Rings:
    """The faces, with a copy of each point of a baffle for each side, so that nothing passes through.

    A baffle is two of the faces `walls` with the same points. The copies are added to the mesh.
    """
    outer = faces.take(walls)
    _, which, counts = np.unique(outer.sums(scramble(outer.nodes)), return_inverse=True, return_counts=True)
    on_baffle = np.zeros(len(mesh.points), bool)
    on_baffle[outer.take(np.flatnonzero(counts[which] > 1)).nodes] = True
    if not on_baffle.any():
        return faces
    # A corner is a point of a cell. The corners at one point are on one side if inner faces join their cells.
    entries = np.flatnonzero(on_baffle[faces.nodes])
    face, points = np.searchsorted(faces.starts, entries, side="right") - 1, faces.nodes[entries].astype(np.int64)
    inner = face < len(neighbours)
    cells = np.concatenate([owners[face], neighbours[face[inner]]]).astype(np.int64)
    corners, numbers = np.unique(cells * len(on_baffle) + np.append(points, points[inner]), return_inverse=True)
    own, beyond = np.split(numbers, [len(entries)])
    links = coo_matrix((np.ones(len(beyond), bool), (own[inner], beyond)), (len(corners), len(corners)))
    count, side = connected_components(links, directed=False)
    originals = np.empty(count, np.int64)
    originals[side] = corners % len(on_baffle)
    nodes = faces.nodes.copy()
    nodes[entries] = len(mesh.points) + side[own]
    mesh.points = np.concatenate([mesh.points, mesh.points[originals]])
    return Rings(nodes, faces.starts)
