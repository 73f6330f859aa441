"""From VTK's data sets to one mesh: blanked cells are dropped, pieces joined, and other cells made ordinary ones."""

from collections.abc import Iterator

import numpy as np

from parsolve.core.arrays import Longs, Mask, offsets, ranges
from parsolve.core.errors import InputError
from parsolve.mesh.cells import KINDS, LINE, TRIANGLE, VTK_TYPES, CellKind
from parsolve.mesh.formats.tags import add_tag_groups
from parsolve.mesh.formats.text import gather, truncated
from parsolve.mesh.formats.vtk.dataset import EMPTY, POLYGON, POLYHEDRON, POLYLINE, STRIP, Arrays, DataSet, Polyhedra
from parsolve.mesh.merge import coincident
from parsolve.mesh.mesh import Block
from parsolve.mesh.polygons import Parts, Rings, add_polygons
from parsolve.mesh.polyhedra import Outline, add_outlined, outlines
from parsolve.mesh.raw import Group, RawMesh

# Linear, quadratic, Lagrange and Bézier cells. All list their corners first.
_TYPES = {
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (9, 8, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (12, 11, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {number: KINDS[name] for name, numbers in _TYPES.items() for number in numbers}
_AXIS_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_PRISMS = {15: 5, 16: 6}  # the corners of the base, for the prisms that are none of our cells
_DIMENSIONS = {EMPTY: 0, 1: 0, 2: 0, POLYLINE: 1, STRIP: 2, POLYGON: 2, POLYHEDRON: 3} | dict.fromkeys(_PRISMS, 3)
_DIMENSIONS |= {number: kind.dimension for number, kind in _KINDS.items()}
# The bits of the array vtkGhostType.
COPIED_CELL, REFINED_CELL, HIDDEN_CELL, HIDDEN_POINT = 1, 8, 32, 2


def assembled(data_sets: list[DataSet]) -> RawMesh:
    """The name of a block is that of a region, or of a boundary if its cells have one dimension less."""
    for data_set in data_sets:
        data_set.check()
    if not (parts := [data_set for data_set in data_sets if len(data_set.types)]):
        return RawMesh(np.empty((0, 3)))
    copies = sum(_drop_blanked(part) for part in parts)
    parts.sort(key=_dimension, reverse=True)  # so that a shared node keeps the values of the cells' block
    whole = parts[0] if len(parts) == 1 else _fused(parts)
    top = _dimension(parts[0])
    if has_named_facets := any(part.name and _dimension(part) == top - 1 for part in parts):
        own = {name for part in parts if _dimension(part) == top for name in part.cell_data}
        whole.cell_data = {name: values for name, values in whole.cell_data.items() if name in own}
    mesh = RawMesh(whole.points, fields=whole.point_data, series=whole.series)
    if copies and len(parts) == 1:
        mesh.notes.append(f"{copies:,} ghost cells are left out; the file may be one piece of a split mesh")
    added = _add_cells(mesh, whole)
    for name, values in whole.cell_data.items():
        mesh.add_values(name, added.elements, values[added.parents])
    if not has_named_facets:
        add_tag_groups(mesh, whole.field_data)
    if any(part.name for part in parts):
        owners = np.repeat(np.arange(len(parts)), [len(part.types) for part in parts])
        blocks = zip(parts, added.grouped(owners, len(parts)), strict=True)
        mesh.groups += [Group(part.name, None, own.elements) for part, own in blocks if part.name]
        _note_loose(mesh)
    return mesh


def _note_loose(mesh: RawMesh) -> None:
    """Warn of a block of facets that does not lie on the cells' nodes, or lies on a wall with two in each place."""
    used, top = np.zeros(len(mesh.points), bool), mesh.dimension
    for kind, cells in mesh.blocks:
        used[cells] |= kind.dimension == top
    each = [(kind.dimension == top - 1) & ~used[cells].all(axis=1) for kind, cells in mesh.blocks]
    loose = np.concatenate([np.empty(0, bool), *each])
    if names := [name for name, _, members in mesh.groups if loose[members].any()]:
        mesh.notes.append(f"the block '{names[0]}' has facets that match no one face of a cell, and they are left out")


def _types_in(data_set: DataSet) -> list[int]:
    types = np.unique(data_set.types).tolist()
    if unknown := [number for number in types if number not in _DIMENSIONS]:
        raise InputError(f"it has cells of VTK type {unknown[0]}; split them into triangles or tetrahedra")
    return types


def _dimension(data_set: DataSet) -> int:
    return max(_DIMENSIONS[number] for number in _types_in(data_set))


def _drop_blanked(data_set: DataSet) -> int:
    """Empty the cells that are hidden, or are copies of another piece's. Returns the number of copies."""
    cell_data, none = data_set.cell_data, np.zeros(len(data_set.types), np.uint8)
    flags = cell_data.pop("vtkGhostType", none).astype(np.int64).reshape(none.shape)
    copied = flags & COPIED_CELL > 0
    for older in ("vtkGhostLevels", "avtGhostZones"):
        copied |= cell_data.pop(older, none).reshape(none.shape) > 0
    dropped = copied | (flags & (REFINED_CELL | HIDDEN_CELL) > 0)
    if (point_flags := data_set.point_data.pop("vtkGhostType", None)) is not None:
        hidden = point_flags.astype(np.int64).reshape(len(data_set.points)) & HIDDEN_POINT > 0
        dropped |= data_set.cells.sums(hidden[data_set.cells.nodes])
    data_set.types = np.where(dropped, EMPTY, data_set.types)
    return int(copied.sum())


def _fused(parts: list[DataSet]) -> DataSet:
    """One data set, in which the parts share the nodes where they meet."""
    whole = _concatenated(parts)
    blocks = [block for block, _ in _simple_cells(whole)]  # the edges say how far a node may move
    blocks += [Block(LINE, np.column_stack([faces.nodes, faces.following()])) for faces, *_ in _outlines(whole)]
    pieces = np.repeat(np.arange(len(parts)), [len(part.points) for part in parts])
    top = _dimension(parts[0])
    on_rim = np.array([_dimension(part) < top for part in parts])[pieces]
    pieces[on_rim] = len(parts) + np.arange(on_rim.sum())  # a boundary may repeat a node that the cells share
    number = coincident(whole.points, [block for block in blocks if len(block.cells)], pieces=pieces)
    whole.cells = Rings(number[whole.cells.nodes], whole.cells.starts)
    if whole.polyhedra:
        faces, cells = whole.polyhedra
        whole.polyhedra = Polyhedra(Rings(number[faces.nodes], faces.starts), cells)
    return whole


def _concatenated(parts: list[DataSet]) -> DataSet:
    point_counts, cell_counts = [len(part.points) for part in parts], [len(part.types) for part in parts]
    whole = DataSet(
        np.concatenate([part.points for part in parts]),
        np.concatenate([part.types for part in parts]),
        _shifted([part.cells for part in parts], point_counts),
        point_data=_joined_arrays([part.point_data for part in parts], point_counts),
        cell_data=_joined_arrays([part.cell_data for part in parts], cell_counts),
        field_data=parts[0].field_data,
        series={name for part in parts for name in part.series},
    )
    if any(part.polyhedra for part in parts):
        each = [part.polyhedra or Polyhedra.none(len(part.types)) for part in parts]
        whole.polyhedra = Polyhedra(
            _shifted([faces for faces, _ in each], point_counts),
            _shifted([cells for _, cells in each], [len(faces.sizes) for faces, _ in each]),
        )
    return whole


def _shifted(lists: list[Rings], counts: list[int]) -> Rings:
    """Lists that each number their own `counts` items, with one numbering for all."""
    firsts = offsets(counts, np.int64)
    return Rings.joined([Rings(own.nodes + first, own.starts) for own, first in zip(lists, firsts, strict=False)])


def _joined_arrays(parts: list[Arrays], counts: list[int]) -> Arrays:
    """A part that lacks an array gets NaN."""
    joined = {}
    for name in dict.fromkeys(name for arrays in parts for name in arrays):
        row = next(arrays[name].shape[1:] for arrays in parts if name in arrays)
        pieces = [
            arrays[name] if name in arrays and arrays[name].shape[1:] == row else np.full((count, *row), np.nan)
            for arrays, count in zip(parts, counts, strict=True)
        ]
        joined[name] = np.concatenate(pieces)
    return joined


def _add_cells(mesh: RawMesh, data_set: DataSet) -> Parts:
    """Returns the elements, each with its cell in the data set."""
    types, sizes = data_set.types, data_set.cells.sizes
    types[(types == POLYGON) & (sizes == 3)] = VTK_TYPES["triangle"]
    if _dimension(data_set) == 3:
        types[(types == POLYGON) & (sizes == 4)] = VTK_TYPES["quad"]
    parts, others = [], list(_outlines(data_set))
    has_polyhedra = any(outline.is_solid for outline in others)
    for (kind, nodes), parents in _simple_cells(data_set):
        if has_polyhedra and kind.dimension > 1:
            others += outlines(kind, nodes, parents)
        else:
            parts.append(Parts(mesh.add(kind, nodes), parents))
    if has_polyhedra:
        parts.append(add_outlined(mesh, others))
    elif others:
        ((polygons, parents, _),) = others
        tiles = add_polygons(mesh, polygons)
        parts.append(Parts(tiles.elements, parents[tiles.parents]))
    return Parts.joined(parts)


def _simple_cells(data_set: DataSet) -> Iterator[tuple[Block, Longs]]:
    """The cells that are of our kinds or are chains of those, each with its number in the data set."""
    for number in _types_in(data_set):
        chosen = data_set.types == number
        if kind := _KINDS.get(number):
            corners = _first_nodes(data_set.cells, chosen, kind.size, kind.name)
            yield Block(kind, corners[:, _AXIS_ORDER.get(number, slice(None))]), np.flatnonzero(chosen)
        elif number in (POLYLINE, STRIP):
            yield _links(data_set.cells, chosen, LINE if number == POLYLINE else TRIANGLE)


def _first_nodes(cells: Rings, chosen: Mask, count: int, name: str) -> Longs:
    if cells.sizes[chosen].min() < count:
        raise truncated(f"a {name} has fewer than {count} nodes")
    return gather(cells.nodes, cells.starts[:-1][chosen], count)


def _links(cells: Rings, chosen: Mask, kind: CellKind) -> tuple[Block, Longs]:
    """The cells that successive nodes of a chain make. A strip turns a corner by repeating a node."""
    counts = np.maximum(cells.sizes[chosen] - kind.size + 1, 0)
    nodes = gather(cells.nodes, ranges(cells.starts[:-1][chosen], counts), kind.size)
    proper = (nodes != np.roll(nodes, 1, axis=1)).all(axis=1)
    return Block(kind, nodes[proper]), np.repeat(np.flatnonzero(chosen), counts)[proper]


def _outlines(data_set: DataSet) -> Iterator[Outline]:
    """Of the polygons, and of the solids that are not simple."""
    types = data_set.types
    if len(polygons := np.flatnonzero(types == POLYGON)):
        yield Outline(data_set.cells.take(polygons), polygons, False)
    if data_set.polyhedra and len(polyhedra := np.flatnonzero(types == POLYHEDRON)):
        sides = data_set.polyhedra.cells.take(polyhedra)
        yield Outline(data_set.polyhedra.faces.take(sides.nodes), polyhedra[sides.owners()], True)
    for number, n in _PRISMS.items():
        if (chosen := types == number).any():
            nodes = _first_nodes(data_set.cells, chosen, 2 * n, "prism")
            walls = [(k, (k + 1) % n, (k + 1) % n + n, k + n) for k in range(n)]
            for face in (tuple(reversed(range(n))), tuple(range(n, 2 * n)), *walls):
                yield Outline(Rings.of_table(nodes[:, face]), np.flatnonzero(chosen), True)
