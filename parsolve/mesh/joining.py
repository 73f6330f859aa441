"""Pieces of a mesh that a file stores apart: their outer faces, and one mesh from them all."""

from functools import cached_property

import numpy as np

from parsolve.core.arrays import Ints, Longs, Mask, offsets
from parsolve.mesh import _topology
from parsolve.mesh.cells import FACE_KINDS
from parsolve.mesh.merge import NO_LENGTH
from parsolve.mesh.raw import RawMesh

WIDTH = 4  # of a table of faces; one with fewer nodes is padded with -1


class Skin:
    """The outer faces of a piece. They are found when first needed, by which time the piece must have its cells."""

    def __init__(self, mesh: RawMesh) -> None:
        self.mesh = mesh

    @cached_property
    def faces(self) -> Ints:
        self.mesh.check()
        dimension = self.mesh.dimension
        sides = [
            (cells, face) for kind, cells in self.mesh.blocks if kind.dimension == dimension for face in kind.faces
        ]
        starts = offsets([len(cells) for cells, _ in sides], np.int64)
        keys = np.full((starts[-1], WIDTH), -1, np.int32)
        for (cells, face), start in zip(sides, starts, strict=False):
            keys[start : start + len(cells), : len(face)] = cells[:, face]
        return keys[_alone(keys, len(self.mesh.points))]

    def add_spanned(self, nodes: Longs) -> Longs:
        """Add as elements the outer faces that have all their corners among the nodes. Returns their numbers."""
        marked = np.zeros(len(self.mesh.points) + 1, bool)
        marked[nodes] = marked[-1] = True
        faces = self.faces[marked[self.faces].all(axis=1)]
        sizes = (faces >= 0).sum(axis=1)
        return np.concatenate([self.mesh.add(kind, faces[sizes == size]) for size, kind in FACE_KINDS.items()])

    def open_nodes(self, walls: Longs) -> Mask:
        """The nodes of the outer faces that are not among the elements `walls`, or that have an edge of no length."""
        points, faces = self.mesh.points, self.faces
        keys = np.concatenate([faces, facet_table(self.mesh, walls)])
        first = _topology.first_equal(keys, len(points))
        closed = np.zeros(len(keys), bool)
        closed[first[len(faces) :]] = True
        corners = points[np.where(faces < 0, faces[:, :1], faces)]
        edges = abs(np.roll(corners, -1, axis=1) - corners).max(axis=2)
        collapsed = ((edges <= NO_LENGTH * abs(points).max()) & (faces >= 0)).any(axis=1)
        marked = np.zeros(len(points) + 1, bool)
        marked[faces[collapsed | ~closed[: len(faces)]]] = True
        return marked[:-1]


def facet_table(mesh: RawMesh, elements: Longs) -> Ints:
    """The nodes of those of the elements that are facets, in the order of their numbers."""
    starts, dimension = offsets([len(cells) for _, cells in mesh.blocks], np.int64), mesh.dimension
    elements = np.sort(elements)
    bounds, tables = np.searchsorted(elements, starts), [np.empty((0, WIDTH), np.int32)]
    for number in np.flatnonzero(np.diff(bounds)):
        kind, cells = mesh.blocks[number]
        if kind.dimension == dimension - 1:
            rows = cells[elements[bounds[number] : bounds[number + 1]] - starts[number]].astype(np.int32)
            tables.append(np.pad(rows, ((0, 0), (0, WIDTH - kind.size)), constant_values=-1))
    return np.concatenate(tables)


def side_by_side(pieces: list[RawMesh]) -> RawMesh:
    """One mesh in which the pieces share no node yet. A field is NaN in a piece that lacks it."""
    if len(pieces) == 1:
        return pieces[0]
    whole = RawMesh(np.concatenate([piece.points for piece in pieces]))
    starts = offsets([len(piece.points) for piece in pieces], np.int64)
    for piece, start in zip(pieces, starts, strict=False):
        piece.check()
        whole.groups += [group._replace(members=group.members + whole.size) for group in piece.groups]
        whole.node_sets += [group._replace(members=group.members + start) for group in piece.node_sets]
        for name, parts in piece.element_fields.items():
            for elements, values in parts:
                whole.add_values(name, elements + whole.size, values)
        for name, values in piece.fields.items():
            if name not in whole.fields:
                whole.fields[name] = np.full((starts[-1], *values.shape[1:]), np.nan)
            whole.fields[name][start : start + len(values)] = values
        for kind, cells in piece.blocks:
            whole.add(kind, cells + start)
        whole.series |= piece.series
    whole.notes = list(dict.fromkeys(note for piece in pieces for note in piece.notes))
    return whole


def _alone(keys: Ints, nodes: int) -> Mask:
    """The rows whose set of nodes no other row has."""
    first = _topology.first_equal(keys.copy(), nodes)
    return np.bincount(first, minlength=len(keys)) == 1
