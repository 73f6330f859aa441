"""The median dual of a mesh: a control volume around each node, and a face across each edge."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, Longs, Mask, as_ints, offsets
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.flow.euler import _dual
from parsolve.mesh.cells import CellKind
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.seams import TOO_FEW_CELLS, Seams


class Patches(NamedTuple):
    """Pieces of the boundary. Each adds the flux of the state at its `source` to the balance of an owned `target`."""

    target: Ints
    source: Ints
    label: Ints
    areas: Floats  # outward, [patch, axis]
    flatness: Floats  # the least cosine between the area and one of its parts


class Dual:
    """Complete around each owned node. An edge runs from its lower local node, which is owned, to its higher.

    `spans` has the ends of each edge as rows of `points`, which differ from the nodes where it crosses a periodic seam.
    Construction is collective.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, nodes, owned = mesh, mesh.graph(), mesh.owned
        areas, is_edge = np.zeros((len(nodes.indices), mesh.dimension)), np.zeros(len(nodes.indices), np.uint8)
        volumes = np.zeros(len(mesh.points))
        for kind, cells in mesh.blocks:
            for points, chosen in mesh.charts(cells):
                _dual.add_cells(points, cells[chosen], *_edge_table(kind), *nodes, areas, is_edge, volumes)
        entries = np.flatnonzero(is_edge)
        self.ends = np.column_stack([nodes.rows()[entries], nodes.indices[entries]])
        self.areas, self.volumes = areas[entries], volumes[:owned]
        self.points, self.spans = mesh.points, self.ends
        if mesh.seams:
            with agreed(mesh.comm):
                self.points, self.spans = mesh.seams.points, self._spans_across(mesh.seams)

        inner, diagonal = self.ends[self.ends[:, 1] < owned], np.arange(owned, dtype=np.int32)
        rows = np.concatenate([inner[:, 1], diagonal, self.ends[:, 0]])
        by_row = np.argsort(rows, kind="stable")
        columns = np.concatenate([inner[:, 0], diagonal, self.ends[:, 1]])[by_row]
        self.graph = Graph(offsets(np.bincount(rows, minlength=owned)), columns)  # along the edges, with the diagonal
        self._keys = self._key(rows[by_row], columns)
        sizes = np.linalg.norm(self.areas, axis=1)
        self.surfaces = np.bincount(self.ends.ravel(), sizes.repeat(2), len(mesh.points))[:owned]
        self._shares = np.concatenate([sizes[self.ends[:, 1] < owned], np.zeros(owned), sizes])[by_row]

    def _spans_across(self, seams: Seams) -> Ints:
        """Refuses a mesh in which two edges have the same nodes, as they do if a period has two cells."""
        pairs = [seams.corners(cells)[:, _edge_table(kind)[0]].reshape(-1, 2) for kind, cells in self.mesh.blocks]
        listed = np.concatenate(pairs)
        listed = np.take_along_axis(listed, np.argsort(seams.node[listed], axis=1), axis=1)
        listed = listed[seams.node[listed[:, 0]] < self.mesh.owned]
        edge = np.searchsorted(self._key(*self.ends.T), self._key(*seams.node[listed].T))
        spans = np.empty_like(self.ends)
        spans[edge] = listed
        steps = [np.diff(seams.points[rows], axis=1)[:, 0] for rows in (listed, spans[edge])]
        shortest = min(np.linalg.norm(period.shift) for period in self.mesh.periods)
        if (np.linalg.norm(steps[0] - steps[1], axis=1) > shortest / 2).any():
            raise InputError(TOO_FEW_CELLS)
        return spans

    def _key(self, rows: Ints, columns: Ints) -> Longs:
        return rows.astype(np.int64) * len(self.mesh.points) + columns

    def entries(self, rows: Ints, columns: Ints) -> Longs:
        """The places in `graph`. A ghost's row gives the place after the last."""
        return np.searchsorted(self._keys, self._key(rows, columns))

    def _steps(self, rows: Ints) -> Floats:
        """From the row's node to the column's, for each entry of `graph`."""
        if not self.mesh.seams:
            return self.points[self.graph.indices] - self.points[rows]
        along = self.points[self.spans[:, 1]] - self.points[self.spans[:, 0]]
        steps = np.zeros((len(rows) + 1, self.mesh.dimension))
        steps[self.entries(*self.ends.T)], steps[self.entries(*self.ends.T[::-1])] = along, -along
        return steps[:-1]

    def stencil(self) -> Floats:
        """For each entry of `graph`: the weights of that difference in the node's least-squares gradient, and then the
        share of the node's surface that its face has."""
        rows, starts = self.graph.rows(), self.graph.indptr[:-1]
        steps = self._steps(rows).T
        lengths = np.linalg.norm(steps, axis=0)
        weighted = steps / np.where(lengths > 0, lengths, 1)
        moments = np.array([[np.add.reduceat(a * b, starts) for b in steps] for a in weighted])
        stencil = np.empty((len(rows), len(steps) + 1))
        for axis, inverse in enumerate(np.linalg.inv(moments.T).T):
            stencil[:, axis] = sum(factor[rows] * step for factor, step in zip(inverse, weighted, strict=True))
        stencil[:, -1] = self._shares / self.surfaces[rows]
        return stencil

    def patches(self, mask: Mask, labels: Ints) -> Patches:
        """The facets in `mask`, merged where they have the same nodes and the same one of `labels`.

        On a simplex a corner takes some of its flux from the facet's other corners, which makes the balance of a
        boundary node exact for a linear flux, as that of an inner node is.
        """
        mesh, d = self.mesh, self.mesh.dimension
        keys, areas = [np.empty((0, 3), np.int32)], [np.empty((0, d))]
        for block, face, chosen in mesh.facet_sets(mask):
            cells, on_face = block.cells[mesh.facets["cell"][chosen]], block.kind.faces[face]
            nodes, corners, size = cells[:, on_face], _corner_areas(mesh.corners(cells)[:, on_face]), len(on_face)
            weights = np.eye(size)
            if block.kind.affine:
                weights = (1 + (d + 2) * weights) / (2 * d + 2)
            for target, source in zip(*np.nonzero(weights), strict=True):
                own = nodes[:, target] < mesh.owned
                keys.append(np.column_stack([nodes[:, target], nodes[:, source], labels[chosen]])[own])
                areas.append(weights[target, source] * corners[own, target])
        listed = np.concatenate(keys)
        codes = self.entries(listed[:, 0], listed[:, 1]) * (listed[:, 2].max(initial=0) + 1) + listed[:, 2]
        _, first, patch = np.unique(codes, return_index=True, return_inverse=True)
        parts, merged, flatness = np.concatenate(areas), np.zeros((len(first), d)), np.ones(len(first))
        np.add.at(merged, patch, parts)
        np.minimum.at(flatness, patch, (directions(parts) * directions(merged)[patch]).sum(axis=1))
        target, source, label = map(as_ints, listed[first].T)
        return Patches(target, source, label, merged, flatness)


def directions(vectors: Floats) -> Floats:
    """Of length 1, or 0."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def _edge_table(kind: CellKind) -> tuple[Ints, Floats]:
    """The `ends` and `sides` of the kernel."""

    def mean(nodes: tuple[int, ...]) -> Floats:
        return np.bincount(nodes, minlength=kind.size) / len(nodes)

    if kind.dimension == 2:
        return as_ints(kind.faces), np.array([[mean(face), mean(tuple(range(kind.size)))] for face in kind.faces])
    along = {(face[k - 1], face[k]): mean(face) for face in kind.faces for k in range(len(face))}
    return as_ints(kind.edges), np.array([[along[a, b], along[b, a]] for a, b in kind.edges])


def _corner_areas(x: Floats) -> Floats:
    """Each corner's part of the outward area of facets with the corners x, [facet, corner, axis]."""
    x = x - x[:, :1]
    if x.shape[2] == 2:
        return np.repeat(x[:, 1:, ::-1] * (0.5, -0.5), 2, axis=1)
    return np.cross(x.mean(axis=1, keepdims=True) - x, np.roll(x, 1, axis=1) - np.roll(x, -1, axis=1)) / 4
