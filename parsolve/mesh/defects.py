"""Defects that no single cell shows: blocks that were never joined, seams, hanging nodes and overlapping cells.

Each leaves outer facets inside the domain, so only those are examined.
"""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, Mask, as_ints, format_point, offsets
from parsolve.core.errors import InputError
from parsolve.mesh import _contact
from parsolve.mesh.matching import padded
from parsolve.mesh.merge import coincident, rounding
from parsolve.mesh.mesh import Mesh
from parsolve.ordering.traverse import breadth_first

TOUCHING, SUNK, BURIED = 1, 2, 3  # a facet lies on another, just behind another, or deep in a cell
# Where a facet is examined, and how wide a gap counts there. No place is a simple fraction, so none meets a grid line.
PLACES = np.array(
    [
        (0.4871935, 0.4593127, 1),
        *((s, r, 0.02) for s, r in ((0.0213371, 0.0231793), (0.9771239, 0.0209517), (0.9789143, 0.9763391))),
        *((s, r, 0.02) for s, r in ((0.0227719, 0.9781657), (0.2719373, 0.7331971), (0.7193317, 0.2637913))),
    ]
)
FEW_FACETS = 1000  # up to which each is examined at all places; a finer surface shows its defects at the first
JOIN = "set mesh.merge = true to join them, or mesh.merge = false if a thin wall is meant"
REMESH = "mesh the two sides so that they share their nodes, or set mesh.merge = false if a thin wall is meant"


class Skin(NamedTuple):
    """The outer facets, with their own numbering of the nodes."""

    facets: Longs  # their places in the mesh
    nodes: Ints  # four for each, padded with -1
    used: Longs  # the mesh's number of each node
    cells: Ints
    inner: Floats  # the centres of those cells


def find_defects(mesh: Mesh, *, merged: bool | float | None = None) -> None:
    """Refuse a whole mesh whose cells overlap or have hanging nodes, and note where its outer facets coincide.

    Facets that coincide and have a name are taken for a thin wall. `merged` is the key mesh.merge: if it is False,
    all that touch are.
    """
    walls_meant = merged is False
    skin = _skin(mesh)
    points = padded(mesh.points[skin.used])
    places = PLACES if len(skin.facets) <= FEW_FACETS else PLACES[:1]
    verdicts, partners = _contact.outside(points, rounding(points), skin.nodes, skin.cells, skin.inner, places)
    if not verdicts.any():
        return

    def centre(facet: int) -> str:
        nodes = skin.nodes[facet]
        return format_point(mesh.points[skin.used[nodes[nodes >= 0]]].mean(axis=0))

    def where(chosen: Mask) -> str:
        place = centre(int(chosen.argmax()))
        return f"at {place}" if chosen.sum() == 1 else f"at {place} and {chosen.sum() - 1:,} more outer facet(s)"

    named = mesh.boundaries.union()[skin.facets]
    named = (named | named[partners]) & (verdicts > 0)
    matching = _matching(mesh, skin, (verdicts == TOUCHING) | (verdicts == SUNK), partners)
    overlapping = (verdicts == BURIED) | ((verdicts == SUNK) & ~matching & ~named & (not walls_meant))
    if overlapping.any():
        raise InputError(
            f"cells overlap {where(overlapping)}: one part of the mesh lies inside another; "
            "cut it out of the other, or fuse the two, and mesh again (in Gmsh, BooleanDifference or BooleanFragments)"
        )
    if walls_meant:
        return
    if (hanging := (verdicts > 0) & ~matching).any():
        what = "the mesh has hanging nodes {}: cells touch there, but their faces do not match"
        if (hanging & ~named).any():
            raise InputError(f"{what.format(where(hanging & ~named))}; {REMESH}")
        mesh.notes.append(f"{what.format(where(hanging))}, so nothing passes between them; {REMESH}")
    if not matching.any():
        return
    piece = breadth_first(mesh.graph())[1][skin.used[skin.nodes[:, 0]]]
    if (parting := matching & (piece != piece[partners])).any():
        mesh.notes.append(
            f"outer facets coincide {where(parting)}: blocks of the mesh touch there but share no nodes, "
            f"so nothing passes between them; {JOIN}"
        )
    seam = "outer facets coincide {}: the mesh has a seam there, with two nodes in each place, and nothing crosses it"
    if (unnamed := matching & ~parting & ~named).any():
        mesh.notes.append(f"{seam.format(where(unnamed))}; {JOIN}")
    on_wall = np.zeros(len(mesh.facets), bool)
    on_wall[skin.facets] = matching & ~parting
    for name, members in mesh.boundaries.members.items():
        if len(found := members[on_wall[members]]):
            place = centre(int(np.searchsorted(skin.facets, found[0])))
            mesh.thin_walls[name] = f"{seam.format(f'at {place}, in the boundary {name!r}')}; {JOIN}"


def _skin(mesh: Mesh) -> Skin:
    outer = ~mesh.facets["interior"]
    facets, place = np.flatnonzero(outer), np.cumsum(outer) - 1
    nodes, inner = np.full((len(facets), 4), -1, np.int32), np.zeros((len(facets), 3))
    for block, face, chosen in mesh.facet_sets(outer):
        corners, rows = block.kind.faces[face], block.cells[mesh.facets["cell"][chosen]]
        nodes[place[chosen], : len(corners)] = rows[:, corners]
        total = sum(mesh.points.take(column, axis=0) for column in rows.T)
        inner[place[chosen], : mesh.dimension] = total / block.kind.size
    on_skin = np.zeros(len(mesh.points) + 1, bool)
    on_skin[nodes] = True
    number = as_ints(np.cumsum(on_skin) - 1)
    number[-1] = -1
    starts = offsets([len(block.cells) for block in mesh.blocks])
    cells = starts[mesh.facets["block"][facets]] + mesh.facets["cell"][facets]
    return Skin(facets, number[nodes], np.flatnonzero(on_skin[:-1]), as_ints(cells), inner)


def _matching(mesh: Mesh, skin: Skin, touching: Mask, partners: Ints) -> Mask:
    """The facets that would be one with their partners if the nodes that coincide were merged."""
    lookup = np.append(skin.used, len(mesh.points))
    own, other = lookup[skin.nodes[touching]], lookup[skin.nodes[partners[touching]]]
    among = np.zeros(len(mesh.points) + 1, bool)
    among[own] = among[other] = True
    same = np.append(coincident(mesh.points, mesh.blocks, among=among[:-1]), -1)
    matching = touching.copy()
    matching[touching] = (np.sort(same[own], axis=1) == np.sort(same[other], axis=1)).all(axis=1)
    return matching
