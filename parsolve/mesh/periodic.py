"""Joining a mesh across its periodic boundaries, so that a point and its images are one node.

A mesh is shared out and refined while it is still open. The partition keeps a point and its images on one rank,
and refinement then does so too, so each rank joins its own points.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Ints, Longs, as_ints
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed, ownership
from parsolve.mesh.mesh import Block, Mesh
from parsolve.mesh.seams import TOO_FEW_CELLS, Seams, lowest_linked

SLANT = np.array([1, 0.5772156649, 0.3183098862])  # a direction to which no period is normal


def side_nodes(mesh: Mesh, facets: Longs) -> Ints:
    """The owned nodes of some facets."""
    nodes = np.concatenate([np.empty(0, np.int32), *(rows.ravel() for _, rows in mesh.facet_nodes(facets))])
    return np.unique(nodes[nodes < mesh.owned])


def home_points(mesh: Mesh) -> Ints:
    """For each owned point of an open mesh, the lowest of itself and its images."""
    from scipy.spatial import cKDTree

    links = [np.empty((2, 0), np.int64)]
    for first, second, shift in mesh.periods:
        sources, images = (side_nodes(mesh, mesh.sides.members[name]) for name in (first, second))
        if len(images):
            nearest = cKDTree(mesh.points[sources]).query(mesh.points[images] - shift)[1]
            if not np.array_equal(np.sort(nearest), np.arange(len(sources))):
                raise InputError(
                    f"the periodic boundaries '{first}' and '{second}' match too roughly for cells this small; "
                    "save the mesh with more digits, or refine less"
                )
            links.append(np.stack([sources[nearest], images]))
    return lowest_linked(np.hstack(links), mesh.points[: mesh.owned] @ SLANT[: mesh.dimension])


def joined(mesh: Mesh, origin: str = "") -> Mesh:
    """The mesh with its periods closed, whose periodic facets are inner ones. Collective.

    `origin` starts a message. Cells and facets keep their order.
    """
    if not mesh.periods:
        return mesh
    comm = mesh.comm
    with agreed(comm):
        home = home_points(mesh)
    homes, own_node = np.unique(home, return_inverse=True)
    halo = Halo(comm, ownership(comm, mesh.owned), mesh.ghosts)
    numbers = halo.fetch(own_node + ownership(comm, len(homes))[comm.rank])
    ghosts, sources, ghost_node = np.unique(numbers, return_index=True, return_inverse=True)

    def by_node(values: NDArray[Any]) -> NDArray[Any]:
        """From a row for each owned node."""
        return np.concatenate([values, halo.fetch(values[own_node])[sources]])

    points, piece, labels = (by_node(values[homes]) for values in (mesh.points, mesh.piece, mesh.origin))
    fields = {name: by_node(_given(values, homes, own_node)) for name, values in mesh.fields.items()}
    halo.destroy()
    node = as_ints(np.concatenate([own_node, len(homes) + ghost_node]))
    seams, blocks = Seams(mesh.points, mesh.origin, mesh.ghosts, node, homes), []
    with agreed(comm):
        for kind, corners in mesh.blocks:
            if (cells := seams.add(corners, points)) is None:
                raise InputError(origin + TOO_FEW_CELLS)
            blocks.append(Block(kind, cells))
    facets = mesh.facets.copy()
    facets["interior"] |= mesh.sides.union()
    nodal: dict[str, Any] = {"points": points, "piece": piece, "origin": labels, "fields": fields}
    return replace(mesh, **nodal, blocks=blocks, facets=facets, owned=len(homes), ghosts=ghosts, seams=seams)


def _given(values: NDArray[Any], homes: Longs, own_node: Longs) -> NDArray[Any]:
    """A field at the owned nodes. One that holds in a region is 0 elsewhere, so an image may have to supply it."""
    result, own = values[homes], values[: len(own_node)]
    is_missing = (result[own_node] == 0) & (own != 0)
    points, *component = np.nonzero(is_missing)
    result[own_node[points], *component] = own[is_missing]
    return result
