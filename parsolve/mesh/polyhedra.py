"""Cells that are given by their faces. Ordinary ones are recognised, and the others split into conforming cells.

A split cell gains a point at its centre, and has a pyramid on each quadrilateral and a tetrahedron on each triangle.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, vstack

from parsolve.core.arrays import Floats, Longs, Mask, as_ints, format_point
from parsolve.core.errors import InputError
from parsolve.mesh import _topology
from parsolve.mesh.cells import HEXAHEDRON, LINE, PYRAMID, TETRA, WEDGE, CellKind
from parsolve.mesh.centres import add_points, centre_weights
from parsolve.mesh.labels import scramble
from parsolve.mesh.polygons import Parts, Rings, Tiling, add_polygons, batches, rings_of_edges
from parsolve.mesh.raw import RawMesh

STRAIGHT = 0.01  # of a pyramid's mean Jacobian: by so much it may be negative at a straight corner of its base


class Sides(NamedTuple):
    """Each face of each cell, in any order. A face may be listed once for its two cells, or once for each."""

    cells: Longs
    faces: Longs
    flipped: Mask | None = None  # where the face's normal points into the cell; only concave cells need it


def add_faced(mesh: RawMesh, faces: Rings, sides: Sides, facets: Longs) -> tuple[Parts, Parts]:
    """As `add_polyhedra`, but also in 2D, where each face is an edge."""
    if (faces.sizes[sides.faces] != 2).any():
        return add_polyhedra(mesh, faces, sides, facets)
    numbers, owners = np.unique(sides.cells, return_inverse=True)
    elements, parents = add_polygons(mesh, rings_of_edges(faces.table(sides.faces, 2), owners, len(numbers)))
    return Parts(elements, numbers[parents]), Parts(mesh.add(LINE, faces.table(facets, 2)), np.arange(len(facets)))


def add_polyhedra(mesh: RawMesh, faces: Rings, sides: Sides, facets: Longs | None = None) -> tuple[Parts, Parts]:
    """Add the cells, and the faces numbered in `facets` as elements for boundaries. Returns the parts of both.

    The parents of the first are the numbers in `sides.cells`, and those of the second are places in `facets`. The
    mesh's point fields are extended to the new points, and its notes say how many cells were split.
    """
    if mesh.points.shape[1:] != (3,):
        raise InputError("it has polyhedra, but its points do not have 3 coordinates")
    faces = faces.checked(len(mesh.points))
    if not 0 <= sides.faces.min(initial=0) <= sides.faces.max(initial=0) < len(faces.sizes):
        raise InputError(f"a cell refers to a face that is not among the {len(faces.sizes)} given")
    if not 0 <= sides.cells.min(initial=0) <= sides.cells.max(initial=0) < 2**31:
        raise InputError("a face refers to a cell that does not exist")
    tiling = Tiling(mesh, faces)
    order = np.argsort(sides.cells, kind="stable")
    order = order[tiling.sizes[sides.faces[order]] > 0]
    numbers = sides.cells[order]
    starts = np.flatnonzero(np.diff(numbers, prepend=-1, append=-2)) if len(order) else np.zeros(1, np.int64)
    cells = Rings(sides.faces[order], starts)
    flipped = np.zeros(len(order), bool) if sides.flipped is None else sides.flipped[order]
    hashes = scramble(faces.sums(scramble(np.arange(len(mesh.points)))[faces.nodes]))
    ordinary = list(_ordinary(mesh, tiling, cells, hashes))
    whole = np.zeros(len(starts) - 1, bool)
    for _, found, _ in ordinary:
        whole[found] = True
    centres = _add_centres(mesh, tiling, Rings(flipped, starts), cells, hashes, np.flatnonzero(~whole))
    parts = []
    for kind, found, nodes in ordinary:
        kept = centres[found] < 0
        parts.append(Parts(mesh.add(kind, nodes[kept]), found[kept]))
    if len(split := np.flatnonzero(centres >= 0)):
        before, some = mesh.size, cells.take(split)
        owners = split[some.owners()]
        for kind, (bases, places) in zip((TETRA, PYRAMID), tiling.tiles(some.nodes), strict=True):
            nodes = np.column_stack([as_ints(bases), as_ints(centres[owners[places]])])
            parts.append(Parts(mesh.add(kind, nodes), owners[places]))
        mesh.notes.append(f"{len(split):,} polyhedra are split into {mesh.size - before:,} tetrahedra and pyramids")
    elements, parents = Parts.joined(parts)
    facets = np.empty(0, np.int64) if facets is None else facets
    return Parts(elements, numbers[starts[parents]]), tiling.add(mesh, facets)


class Outline(NamedTuple):
    """Faces, each with the number of its element: a solid that it bounds, or else a facet that it is."""

    faces: Rings
    parents: Longs
    is_solid: bool


def outlines(kind: CellKind, nodes: Longs, parents: Longs) -> list[Outline]:
    """Of ordinary cells or facets."""
    faces = kind.faces if kind.dimension == 3 else [tuple(range(kind.size))]
    return [Outline(Rings.of_table(nodes[:, face]), parents, kind.dimension == 3) for face in faces]


def add_outlined(mesh: RawMesh, given: list[Outline]) -> Parts:
    """Add solids and facets. Ordinary ones beside a polyhedron belong among them, so that their faces split alike."""
    parents = np.concatenate([outline.parents for outline in given])
    is_side = np.repeat([outline.is_solid for outline in given], [len(outline.parents) for outline in given])
    sides, facets = np.flatnonzero(is_side), np.flatnonzero(~is_side)
    faces = Rings.joined([outline.faces for outline in given])
    cells, tiles = add_polyhedra(mesh, faces, Sides(parents[sides], sides), facets)
    return Parts.joined([cells, Parts(tiles.elements, parents[facets[tiles.parents]])])


def _ordinary(mesh: RawMesh, tiling: Tiling, cells: Rings, hashes: Longs) -> Iterator[tuple[CellKind, Longs, Longs]]:
    """Each kind with its cells that are not twisted, and their nodes. `cells` lists faces, and `hashes` names them."""
    counts, sizes = cells.sizes, (tiling.sizes * tiling.whole)[cells.nodes]
    corners = cells.sums(sizes) * ~cells.sums(sizes == 0)
    points, node_hashes = np.ascontiguousarray(mesh.points, float), scramble(np.arange(len(mesh.points)))
    for kind in (TETRA, HEXAHEDRON, WEDGE, PYRAMID):
        found, tables = [], []
        for batch in batches(np.flatnonzero((counts == len(kind.faces)) & (corners == sum(map(len, kind.faces))))):
            faces = cells.table(batch, len(kind.faces))
            nodes = _corners(kind, tiling, faces)
            own = node_hashes[nodes.T]
            rebuilt = sum(scramble(own[list(face)].sum(axis=0)) for face in kind.faces)
            untwisted = _topology.orientations(points, nodes, kind.sampled_gradients) != 0
            good = (rebuilt == hashes[faces].sum(axis=1)) & untwisted
            found.append(batch[good])
            tables.append(nodes[good])
        if found:
            yield kind, np.concatenate(found), np.concatenate(tables)


def _corners(kind: CellKind, tiling: Tiling, faces: Longs) -> Longs:
    """The nodes of cells with these faces, if they are of that kind: one face, and then what lies over its corners."""
    size = len(kind.faces[0])
    first = (tiling.sizes[faces] == size).argmax(axis=1)
    base = as_ints(tiling.polygons.table(faces[np.arange(len(faces)), first], size).T)
    rings = as_ints(tiling.polygons.table(faces, 4).T)  # [corner, face, cell]
    at = [rings == corner for corner in base]
    above = np.where(np.any(at, axis=0), 0, rings + 1)
    if kind.size == size + 1:
        return as_ints(np.vstack([base, above.max(axis=(0, 1)) - 1]).clip(0).T)
    beside = np.maximum(np.roll(above, 1, axis=0), np.roll(above, -1, axis=0))
    return as_ints(np.vstack([base, *((beside * here).max(axis=(0, 1)) - 1 for here in at)]).clip(0).T)


def _add_centres(mesh: RawMesh, tiling: Tiling, flipped: Rings, cells: Rings, hashes: Longs, pending: Longs) -> Longs:
    """For each cell the new point that it is split about, or -1.

    Where no point sees all of a cell, its warped quadrilaterals are split too, and then so are the cells beyond them.
    """
    rows, weights, count = np.full(len(cells.sizes), -1), list[csr_matrix](), 0
    while len(pending):
        points, blind = np.asarray(mesh.points, float), []
        rows[pending] = count + np.arange(len(pending))
        count += len(pending)
        for batch in batches(pending):
            found, hidden = _cell_centres(points, tiling, cells.take(batch), flipped.take(batch).nodes)
            weights.append(found)
            blind.append(batch[hidden])
        stuck = cells.take(np.concatenate(blind))
        quads = tiling.whole[stuck.nodes] & (tiling.sizes[stuck.nodes] == 4)
        if (hopeless := ~stuck.sums(quads)).any():
            place = format_point(points[tiling.polygons.take(stuck.take(np.flatnonzero(hopeless)[:1]).nodes).nodes][0])
            raise InputError(f"the polyhedron at {place} is flat, or too concave to be split; mesh that region again")
        if not quads.any():
            break
        changed = np.isin(hashes, hashes[stuck.nodes[quads]])
        tiling.split(mesh, np.flatnonzero(changed))
        pending = np.flatnonzero(cells.sums(changed[cells.nodes]))
    if count:
        for part in weights:
            part.resize(part.shape[0], len(mesh.points))
        rows[rows >= 0] = add_points(mesh, vstack(weights, format="csr")[rows[rows >= 0]])
    return rows


def _cell_centres(points: Floats, tiling: Tiling, cells: Rings, flipped: Mask) -> tuple[csr_matrix, Mask]:
    """For each cell the weights of a point that sees all of its faces from within, and whether none was found."""
    (triangles, places), (quads, quad_places) = tiling.tiles(cells.nodes)
    corners = np.concatenate([triangles, *(np.roll(quads, turn, axis=1)[:, :3] for turn in range(4))])
    sides = np.concatenate([places, *[quad_places] * 4])  # a quadrilateral counts by the triangle at each corner
    owners, count = cells.owners()[sides], len(cells.sizes)
    first, second, third = points[corners.T]
    with np.errstate(all="ignore"):
        normals = np.cross(second - first, third - first)
        normals[len(triangles) :] /= 2
        areas = np.sqrt(np.einsum("sa,sa->s", normals, normals))
        shares = np.repeat(areas / np.bincount(owners, areas, count)[owners] / 3, 3)
        weights = csr_matrix((shares, (np.repeat(owners, 3), corners.ravel())), (count, len(points)))
        centres = weights @ points
        cones = np.einsum("sa,sa->s", first - centres[owners], normals)
    signs = _outward_signs(tiling.polygons, cells, flipped, np.bincount(sides, cones, len(flipped)), centres)
    outwards = normals * signs[sides, None]
    weights = centre_weights(points, weights, owners, first, outwards)
    with np.errstate(all="ignore"):
        cones = np.einsum("sa,sa->s", first - (weights @ points)[owners], outwards)
    at_corners = cones[len(triangles) :].reshape(4, -1)
    at_corners += STRAIGHT * at_corners.mean(axis=0)
    return weights, np.bincount(owners[~(cones > 0)], minlength=count) > 0


def _outward_signs(faces: Rings, cells: Rings, flipped: Mask, cones: Floats, centres: Floats) -> Longs:
    """For each side 1 if its normal points out, or -1. Turned so, a cell's faces run along each edge once each way.

    The file is believed where that holds, and else the `cones`: the volumes between the faces and the `centres`.
    """
    rings, owners = faces.take(cells.nodes), cells.owners()
    here, after = scramble(rings.nodes), scramble(rings.following())
    rims = rings.sums(scramble(here + 3 * after) - scramble(after + 3 * here))
    given = np.where(flipped, -1, 1)
    given *= np.where(cells.sums(given * cones) < 0, -1, 1)[owners]
    signs = np.where((cells.sums(given * rims) == 0)[owners], given, np.where(cones < 0, -1, 1))
    if (gaping := cells.sums(signs * rims) != 0).any():
        place = format_point(centres[gaping.argmax()])
        raise InputError(f"the faces of the cell at {place} do not enclose it; export the mesh again")
    return signs
