"""Polygons, as cells in 2D or as faces in 3D. All but triangles and convex quadrilaterals are split about a centre."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_matrix, vstack

from parsolve.core.arrays import Floats, Longs, Mask, offsets, ranges
from parsolve.core.errors import InputError
from parsolve.mesh.cells import QUAD, TRIANGLE
from parsolve.mesh.centres import add_points, centre_weights
from parsolve.mesh.labels import scramble
from parsolve.mesh.matching import padded
from parsolve.mesh.raw import RawMesh

BATCH = 1 << 14  # polygons or cells whose work arrays stay in the cache
MAX_CORNERS = 10_000  # of a polygon in a file
MIDWAY = 0.02  # of an edge's length: how far from its middle a hanging node may be
REFLEX = 1e-3  # of a quadrilateral's area: a corner that is bent inwards by less counts as straight


class Rings(NamedTuple):
    """Polygon k runs through ``nodes[starts[k]:starts[k + 1]]``."""

    nodes: Longs
    starts: Longs

    @classmethod
    def of_table(cls, table: Longs) -> "Rings":
        return cls(table.ravel(), np.arange(len(table) + 1) * table.shape[1])

    @classmethod
    def joined(cls, parts: list["Rings"]) -> "Rings":
        sizes = np.concatenate([part.sizes for part in parts])
        return cls(np.concatenate([part.nodes for part in parts]), offsets(sizes, np.int64))

    @property
    def sizes(self) -> Longs:
        return np.diff(self.starts)

    def take(self, chosen: Longs) -> "Rings":
        sizes = self.starts[chosen + 1] - self.starts[chosen]
        return Rings(self.nodes[ranges(self.starts[chosen], sizes)], offsets(sizes, np.int64))

    def table(self, chosen: Longs, width: int) -> Longs:
        """The nodes of some polygons, of which one with fewer than `width` repeats its last."""
        places = self.starts[chosen][..., None] + np.arange(width)
        return self.nodes[np.minimum(places, self.starts[chosen + 1][..., None] - 1)]

    def owners(self) -> Longs:
        """The polygon of each entry of `nodes`."""
        return np.repeat(np.arange(len(self.starts) - 1), self.sizes)

    def following(self) -> Longs:
        """The node after each entry of `nodes`."""
        result, filled = np.roll(self.nodes, -1), self.sizes > 0
        result[self.starts[1:][filled] - 1] = self.nodes[self.starts[:-1][filled]]
        return result

    def sums(self, values: NDArray[Any]) -> NDArray[Any]:
        """Over each polygon, of values that go with `nodes`."""
        result, filled = np.zeros((len(self.starts) - 1, *values.shape[1:]), values.dtype), self.sizes > 0
        if len(values):
            result[filled] = np.add.reduceat(values, self.starts[:-1][filled])
        return result

    def checked(self, points: int) -> "Rings":
        """Without repeats of a node. A polygon that has shrunk to a line or a point keeps its place, with no nodes."""
        if self.starts[0] != 0 or self.starts[-1] != len(self.nodes) or (self.sizes < 0).any():
            raise InputError("the sizes of its faces do not add up to their list of points")
        if not 0 <= self.nodes.min(initial=0) <= self.nodes.max(initial=0) < points:
            raise InputError(f"a face refers to a point that is not among the {points} given")
        if (kept := self.nodes != self.following()).all() and (self.sizes > 2).all():
            return self
        sizes = self.sums(kept.astype(np.int64))
        return Rings(self.nodes[kept & (sizes > 2)[self.owners()]], offsets(sizes * (sizes > 2), np.int64))


class Parts(NamedTuple):
    """Elements that were added to a mesh, each with the polygon or polyhedron that it is, or is a part of."""

    elements: Longs
    parents: Longs

    @classmethod
    def joined(cls, parts: list["Parts"]) -> "Parts":
        empty = cls(np.empty(0, np.int64), np.empty(0, np.int64))
        return cls(*(np.concatenate(arrays) for arrays in zip(empty, *parts, strict=True)))

    def of(self, chosen: Mask) -> Longs:
        """The elements of the chosen parents."""
        return self.elements[chosen[self.parents]]

    def grouped(self, labels: Longs, count: int) -> list["Parts"]:
        """The parts for each label below `count`, where each parent has one."""
        order = np.argsort(own := labels[self.parents], kind="stable")
        starts = np.searchsorted(own[order], np.arange(count + 1))
        return [Parts(self.elements[order[a:b]], self.parents[order[a:b]]) for a, b in pairwise(starts)]


def add_polygons(mesh: RawMesh, polygons: Rings) -> Parts:
    """Add polygons as triangles and quadrilaterals. The mesh's point fields are extended to the new points."""
    polygons = polygons.checked(len(mesh.points))
    tiling = Tiling(mesh, polygons)
    return tiling.add(mesh, np.arange(len(polygons.sizes)))


class Tiling:
    """Triangles and quadrilaterals that cover checked polygons. Their centres are added to the mesh's points.

    Two polygons with the same nodes get the same centre, so cells that each list their own faces still fit.
    """

    def __init__(self, mesh: RawMesh, polygons: Rings) -> None:
        self.polygons, self.sizes = polygons, polygons.sizes
        self.whole = self.sizes == 3  # those that are elements as they stand
        axes, quads = padded(mesh.points).T.copy(), np.flatnonzero(self.sizes == 4)
        for batch in batches(quads):
            self.whole[batch] = _are_convex(axes, polygons.table(batch, 4))
        self.centres = np.full(len(self.sizes), -1)
        self.split(mesh, np.flatnonzero(~self.whole & (self.sizes > 0)))

    def split(self, mesh: RawMesh, chosen: Longs) -> None:
        """Make these polygons fans of triangles about their centres."""
        if not len(chosen):
            return
        rings, points = self.polygons.take(chosen), padded(mesh.points)
        _, firsts, which = np.unique(rings.sums(scramble(rings.nodes)), return_index=True, return_inverse=True)
        order = np.argsort(firsts)  # new points lie near those before them, as the polygons do
        weights = [_centres(points, rings.take(batch)) for batch in batches(firsts[order])]
        self.centres[chosen] = add_points(mesh, vstack(weights, format="csr"))[np.argsort(order)[which]]
        self.whole[chosen] = False

    def tiles(self, chosen: Longs) -> Iterator[tuple[Longs, Longs]]:
        """The triangles and then the quadrilaterals of some polygons, each with its place in `chosen`."""
        whole, sizes = self.whole[chosen], self.sizes[chosen]
        plain, split = np.flatnonzero(whole & (sizes == 3)), np.flatnonzero(~whole)
        rings = self.polygons.take(chosen[split])
        places = split[rings.owners()]
        fans = np.column_stack([rings.nodes, rings.following(), self.centres[chosen[places]]])
        yield np.concatenate([self.polygons.table(chosen[plain], 3), fans]), np.concatenate([plain, places])
        plain = np.flatnonzero(whole & (sizes == 4))
        yield self.polygons.table(chosen[plain], 4), plain

    def add(self, mesh: RawMesh, chosen: Longs) -> Parts:
        """Add some polygons to the mesh. Parents are places in `chosen`."""
        tiles = zip((TRIANGLE, QUAD), self.tiles(chosen), strict=True)
        return Parts.joined([Parts(mesh.add(kind, nodes), places) for kind, (nodes, places) in tiles])


def rings_of_edges(edges: Longs, owners: Longs, count: int) -> Rings:
    """`count` polygons from their edges, which come in any order and run either way."""
    sizes = np.bincount(owners, minlength=count)
    keys = (owners[:, None].astype(np.int64) * (int(edges.max(initial=0)) + 1) + edges).ravel()
    order = np.argsort(keys, kind="stable")
    keys, starts = keys[order], offsets(sizes, np.int64)
    unpaired = keys[::2] != keys[1::2]
    unpaired[1:] |= keys[2::2] == keys[:-2:2]
    if unpaired.any():
        raise InputError(f"the edges of cell {owners[order[2 * unpaired.argmax()] // 2] + 1} do not form one ring")
    mates = np.empty_like(order)  # for each end of an edge, the end of the next edge that is at the same node
    mates[order[::2]], mates[order[1::2]] = order[1::2], order[::2]
    nodes, active = np.empty(len(edges), edges.dtype), np.flatnonzero(sizes)
    firsts = ends = order[2 * starts[active]]
    for step in range(1, sizes.max(initial=0) + 1):
        nodes[starts[active] + step - 1] = edges.ravel()[ends]
        ends, more = mates[ends ^ 1], sizes[active] > step
        if (early := more & (ends == firsts)).any():
            raise InputError(f"the edges of cell {active[early][0] + 1} do not form one ring")
        active, firsts, ends = active[more], firsts[more], ends[more]
    return Rings(nodes, starts)


def with_midpoints(points: Floats, rings: Rings, refined: Rings) -> Rings:
    """The polygons with the hanging nodes on their edges, which are those that halve an edge of a `refined` one."""
    from scipy.spatial import cKDTree

    def keys(polygons: Rings) -> Longs:
        here, after = polygons.nodes.astype(np.int64), polygons.following().astype(np.int64)
        return np.minimum(here, after) * len(points) + np.maximum(here, after)

    edges = np.unique(keys(refined))
    first, second = (points[ends] for ends in np.divmod(edges, len(points)))
    if not np.isfinite(points).all():
        return rings
    gaps, middles = cKDTree(points, balanced_tree=False).query((first + second) / 2)
    halved = gaps < MIDWAY * np.linalg.norm(second - first, axis=1)
    edges, middles = edges[halved], middles[halved]
    while len(edges):  # each round halves the edges of one more level
        places = np.searchsorted(edges, own := keys(rings)).clip(max=len(edges) - 1)
        if not len(split := np.flatnonzero(edges[places] == own)):
            break
        starts = rings.starts + np.searchsorted(split, rings.starts)
        rings = Rings(np.insert(rings.nodes, split + 1, middles[places[split]]), starts)
    return rings


def batches(items: Longs) -> Iterator[Longs]:
    return (items[start : start + BATCH] for start in range(0, len(items), BATCH))


def _are_convex(axes: Floats, quads: Longs) -> Mask:
    """`axes` has a row for each coordinate of the points."""
    first, second, third, fourth = (axes.take(nodes, axis=1) for nodes in quads.T)
    with np.errstate(all="ignore"):
        side, diagonal, other = third - second, third - first, fourth - second
        normal = _cross(diagonal, other)
        square = (normal * normal).sum(axis=0)
        # At the second corner and the third. Opposite corners' turns add up to `square`.
        turns = np.array([(_cross(*pair) * normal).sum(axis=0) for pair in ((diagonal, side), (side, other))])
        return ~((turns < -REFLEX * square) | (turns > (1 + REFLEX) * square)).any(axis=0)


def _cross(u: Floats, v: Floats) -> Floats:
    """Along the first axis, where it is several times quicker than NumPy's."""
    return np.array([u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]])


def _centres(points: Floats, rings: Rings) -> csr_matrix:
    """For each polygon, the weights of its nodes that give a point from which all of it is seen."""
    owners, following, shape = rings.owners(), rings.following(), (len(rings.sizes), len(points))
    here, after = points[rings.nodes], points[following]
    with np.errstate(all="ignore"):
        means = (rings.sums(here) / rings.sizes[:, None])[owners]
        spans = np.cross(here - means, after - means)
        outwards = np.cross(after - here, rings.sums(spans)[owners])
        areas = np.sqrt(np.einsum("ea,ea->e", spans, spans)) + np.finfo(float).tiny
        shares = areas / rings.sums(areas)[owners] / 3  # each triangle about the mean has a centroid of three points
    weights = csr_matrix((shares + 1 / (3 * rings.sizes[owners]), rings.nodes, rings.starts), shape)
    weights += csr_matrix((shares, following, rings.starts), shape)
    return centre_weights(points, weights, owners, here, outwards, flat=True)
