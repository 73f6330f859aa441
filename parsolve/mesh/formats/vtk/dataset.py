"""One of VTK's data sets, of whatever type and from whatever form of file, as points and typed cells."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Longs, offsets
from parsolve.core.errors import InputError
from parsolve.core.memory import machine_memory
from parsolve.mesh.cells import VTK_TYPES
from parsolve.mesh.formats.text import counted_lists, integers, truncated
from parsolve.mesh.polygons import Rings
from parsolve.mesh.structured import grid_cells, grid_points

Arrays = dict[str, NDArray[Any]]

EMPTY, VERTICES, POLYLINE, STRIP, POLYGON, POLYHEDRON = 0, 2, 4, 6, 7, 42  # types of cell
POLY_TYPES = (VERTICES, POLYLINE, POLYGON, STRIP)  # in the order in which poly data number their cells
BYTES_PER_NODE = 1000  # of a structured grid, by the time that it is a checked mesh


class Member(NamedTuple):
    """A file that another one lists."""

    file: str
    name: str  # of its block
    is_series: bool  # whether it is one of several times


class Polyhedra(NamedTuple):
    faces: Rings  # the nodes of each face
    cells: Rings  # the faces of each cell; none for a cell that is no polyhedron

    @classmethod
    def none(cls, count: int) -> "Polyhedra":
        """For `count` other cells."""
        nothing = np.empty(0, np.int64)
        return cls(Rings(nothing, np.zeros(1, np.int64)), Rings(nothing, np.zeros(count + 1, np.int64)))

    @classmethod
    def of_streams(cls, streams: Rings) -> "Polyhedra":
        """Each stream is empty, or holds the number of faces, and then for each its size and its nodes."""
        filled = streams.sizes > 0
        heads = streams.starts[:-1][filled]
        counts = np.zeros(len(filled), np.int64)
        counts[filled] = streams.nodes[heads]
        faces = Rings(*counted_lists(np.delete(streams.nodes, heads), "the faces of the polyhedra"))
        cells = rings(np.arange(len(faces.sizes)), offsets(counts, np.int64), "the faces of the polyhedra")
        if (cells.sums(faces.sizes + 1) + filled != streams.sizes).any():
            raise truncated("a polyhedron does not have the faces that it announces")
        return cls(faces, cells)


@dataclass
class DataSet:
    points: NDArray[Any]
    types: Longs
    cells: Rings
    polyhedra: Polyhedra | None = None
    point_data: Arrays = field(default_factory=dict)
    cell_data: Arrays = field(default_factory=dict)
    field_data: Arrays = field(default_factory=dict)
    name: str = ""  # of its block
    series: set[str] = field(default_factory=set)  # the arrays that have other times too

    @classmethod
    def structured(cls, shape: Sequence[int], points: NDArray[Any]) -> "DataSet":
        if len(points) != math.prod(shape):
            raise truncated(f"a grid of {' x '.join(map(str, shape))} nodes has {len(points)} points")
        kind, cells = grid_cells(shape)
        return cls(points, np.full(len(cells), VTK_TYPES[kind.name]), Rings.of_table(cells))

    @classmethod
    def rectilinear(cls, shape: Sequence[int], axes: Sequence[NDArray[Any]]) -> "DataSet":
        if [axis.size for axis in axes] != list(shape):
            raise truncated(f"its coordinates do not fit a grid of {' x '.join(map(str, shape))} nodes")
        _check_room(shape)
        return cls.structured(shape, grid_points([axis.ravel() for axis in axes]))

    @classmethod
    def image(cls, extent: Sequence[int], placement: Mapping[str, Any]) -> "DataSet":
        """`placement` may give an Origin, a Spacing and a Direction, which is a matrix row by row."""
        _check_room(shape := extent_shape(extent))
        indices = grid_points([first + np.arange(size) for first, size in zip(extent[::2], shape, strict=True)])
        steps = indices * np.reshape(placement.get("Spacing", np.ones(3)), 3)
        direction = np.reshape(placement.get("Direction", np.eye(3)), (3, 3))
        origin = np.reshape(placement.get("Origin", np.zeros(3)), 3)
        return cls.structured(shape, origin + steps @ direction.T)

    @classmethod
    def poly(cls, points: NDArray[Any], lists: Sequence[Rings]) -> "DataSet":
        """From the cells of each of the POLY_TYPES."""
        return cls(points, np.repeat(POLY_TYPES, [len(cells.sizes) for cells in lists]), Rings.joined(list(lists)))

    def check(self) -> None:
        """That its arrays fit one another."""
        points, cells = len(self.points), len(self.types)
        if self.points.shape[1:] not in ((2,), (3,)):
            raise truncated("its points do not have 3 coordinates")
        if len(self.cells.sizes) != cells or (self.polyhedra and len(self.polyhedra.cells.sizes) != cells):
            raise truncated(f"its offsets do not fit its {cells} types of cell")
        _check_range(self.cells, points, "a cell refers to a point")
        if self.polyhedra:
            _check_range(self.polyhedra.faces, points, "a face refers to a point")
            _check_range(self.polyhedra.cells, len(self.polyhedra.faces.sizes), "a cell refers to a face")
        has_faces = self.polyhedra.cells.sizes > 0 if self.polyhedra else np.zeros(cells, bool)
        if not has_faces[self.types == POLYHEDRON].all():
            raise truncated("a polyhedron has no faces")
        for arrays, count, what in ((self.point_data, points, "points"), (self.cell_data, cells, "cells")):
            for name, values in arrays.items():
                if len(values) != count:
                    raise truncated(f"the field '{name}' has {len(values)} values for {count} {what}")


def rings(nodes: NDArray[Any], starts: NDArray[Any], what: str = "its cells") -> Rings:
    """Lists from their offsets, which begin with 0."""
    nodes, starts = integers(nodes.ravel()), integers(starts.ravel() if starts.size else np.zeros(1))
    if starts[0] != 0 or starts[-1] > len(nodes) or (np.diff(starts) < 0).any():
        raise truncated(f"the offsets of {what} do not fit their list")
    return Rings(nodes[: starts[-1]], starts)


def extent_shape(extent: Sequence[int]) -> list[int]:
    """The nodes along each axis, from the first and last index of each."""
    if len(extent) != 6:
        raise truncated("an extent needs 6 numbers")
    return [max(last - first + 1, 0) for first, last in zip(extent[::2], extent[1::2], strict=True)]


def unsupported(what: str) -> InputError:
    return InputError(f"VTK's data type {what[:60]} is not supported; save it as an unstructured grid")


def _check_room(shape: Sequence[int]) -> None:
    """A few numbers in a file describe a grid of any size."""
    nodes, limit = math.prod(max(size, 1) for size in shape), machine_memory() // BYTES_PER_NODE
    if nodes > limit:
        raise InputError(f"it announces a grid of {nodes:,} nodes, and the memory holds {limit:,}; use a coarser one")


def _check_range(lists: Rings, count: int, what: str) -> None:
    if len(lists.nodes) and not 0 <= lists.nodes.min() <= lists.nodes.max() < count:
        raise InputError(f"{what} that is not among the {count} given")
