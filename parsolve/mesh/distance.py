"""The exact distance from a mesh's nodes to a set of its facets.

Every rank gathers the facets and searches a tree of boxes round them. Each box is turned to fit what it holds, so it
is thin across a smooth wall. A search then opens about log n boxes, however the wall slants and however far off it is.
"""

from itertools import product

import numpy as np

from parsolve.core.arrays import Floats, Mask
from parsolve.mesh import _contact
from parsolve.mesh.mesh import Mesh

LEAF = 6  # the most triangles in a box that is not divided: fewer cost more in boxes than they save
TRIANGLES = {2: [[0, 1, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [0, 2, 3]]}  # of a facet, by its number of nodes


class FacetTree:
    """Triangles in space, [triangle, corner, axis], ready to be searched. An edge is one with a repeated corner."""

    def __init__(self, triangles: Floats) -> None:
        depth = ((len(triangles) - 1) // LEAF).bit_length()
        padded = -(-len(triangles) >> depth) << depth  # some are repeated, so that the boxes of a level are equal
        triangles = triangles[np.arange(padded) * len(triangles) // padded]
        levels = []
        for level in range(depth + 1):
            groups = triangles.reshape(1 << level, -1, 3, 3)
            levels.append(_boxes(groups.reshape(len(groups), -1, 3)))
            triangles = _halved(groups)
        self.boxes = np.concatenate(levels)
        self.leaves = _flattened(triangles).reshape(1 << depth, -1, self.boxes.shape[1])
        self.opened = 0  # boxes, by all searches

    def lower(self, squares: Floats, points: Floats) -> None:
        """Lower each of `squares` to the squared distance from its point to the nearest triangle."""
        self.opened += _contact.lower_to_nearest(self.boxes, self.leaves, _in_space(points), squares)


def distance_to(mesh: Mesh, facets: Mask) -> Floats:
    """By local node, across periodic boundaries too. It is infinite if no rank marks a facet. Collective."""
    own = [np.empty((0, 3, mesh.dimension))]
    for block, face, chosen in mesh.facet_sets(facets & mesh.own_facets()):
        nodes = np.array(block.kind.faces[face])
        corners = mesh.corners(block.cells[mesh.facets["cell"][chosen]])
        own.append(corners[:, nodes[TRIANGLES[len(nodes)]]].reshape(-1, 3, mesh.dimension))
    triangles = np.concatenate(mesh.comm.allgather(np.concatenate(own)))
    squares = np.full(len(mesh.points), np.inf)
    if not len(triangles):
        return squares
    tree = FacetTree(_in_space(triangles))
    shifts = np.reshape([period.shift for period in mesh.periods], (-1, mesh.dimension))
    for multiples in product((0, -1, 1), repeat=len(shifts)):
        tree.lower(squares, mesh.points + np.array(multiples) @ shifts)
    for _, nodes in mesh.facet_nodes(facets):
        squares[nodes] = 0  # whatever the rounding
    return np.sqrt(squares)


def _in_space(points: Floats) -> Floats:
    """With a third coordinate of 0, if they have two."""
    placed = np.zeros((*points.shape[:-1], 3))
    placed[..., : points.shape[-1]] = points
    return placed


def _boxes(points: Floats) -> Floats:
    """For each group of points, [group, point, axis]: a box's centre, its principal axes and its half-widths."""
    mean = points.mean(axis=1, keepdims=True)
    spread = (points - mean).transpose(0, 2, 1)
    axes = np.linalg.eigh(spread @ spread.transpose(0, 2, 1))[1].transpose(0, 2, 1)
    local = axes @ spread
    low, high = local.min(axis=2), local.max(axis=2)
    centres = mean + (low + high)[:, None] / 2 @ axes
    return np.hstack([centres[:, 0], axes.reshape(-1, 9), (high - low) / 2])


def _halved(groups: Floats) -> Floats:
    """The triangles, with each group's lower half first, along the axis in which its centres spread most."""
    count, size = groups.shape[:2]
    centres = np.ascontiguousarray((groups[:, :, 0] + groups[:, :, 1] + groups[:, :, 2]).transpose(0, 2, 1))
    along = centres[np.arange(count), np.ptp(centres, axis=2).argmax(axis=1)]
    order = np.argpartition(along, size // 2, axis=1) + size * np.arange(count)[:, None]
    return groups.reshape(-1, 3, 3)[order.ravel()]


def _flattened(triangles: Floats) -> Floats:
    """Each triangle as its first corner, axes of which the first two lie in it, and its other corners along those.

    A QR factorisation finds axes that are right to rounding however thin the triangle is. A cross product does not.
    """
    edges = (triangles[:, 1:] - triangles[:, :1]).transpose(0, 2, 1)
    axes, corners = np.linalg.qr(edges, mode="complete")
    return np.hstack([triangles[:, 0], axes.transpose(0, 2, 1).reshape(-1, 9), corners[:, [0, 0, 1], [0, 1, 1]]])
