"""How each reference cell splits under uniform refinement."""

from functools import cache
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, as_ints
from parsolve.mesh.cells import HEXAHEDRON, PYRAMID, QUAD, TETRA, CellKind, Nodes

# A child is a list of points, and a point is the mean of the corners that its digits name.
_TETRA_CORNERS = ["0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"]
_DIAGONALS = (("01", "23", "02 03 13 12"), ("02", "13", "01 03 23 12"), ("03", "12", "01 02 23 13"))
_PYRAMIDS = ["0 01 0123 03 04", "01 1 12 0123 14", "0123 12 2 23 24", "03 0123 23 3 34"]
_PYRAMIDS += ["04 14 24 34 4", "04 34 24 14 0123"]
_PYRAMID_GAPS = ["01 04 14 0123", "12 14 24 0123", "23 24 34 0123", "03 34 04 0123"]
_TRIANGLES = ["0 01 02", "01 1 12", "02 12 2", "12 02 01"]


class Subdivision(NamedTuple):
    points: list[Nodes]  # the corners that each point is the mean of
    children: dict[CellKind, Ints]  # [variant, child, node], as numbers of points
    faces: dict[CellKind, Ints]  # [variant, child, face]: the parent's face that it lies in, or -1


@cache
def subdivision(kind: CellKind) -> Subdivision:
    variants = _children(kind)
    points = sorted({point for group in variants.values() for cells in group for cell in cells for point in cell})
    children, faces = {}, {}
    for child, group in variants.items():
        oriented = [[_oriented(kind, child, cell) for cell in cells] for cells in group]
        children[child] = as_ints([[[points.index(point) for point in cell] for cell in cells] for cells in oriented])
        faces[child] = as_ints([[_parent_faces(kind, child, cell) for cell in cells] for cells in oriented])
    return Subdivision(points, children, faces)


def variants(kind: CellKind, points: Floats, cells: Ints) -> Ints:
    """Which variant splits each cell. A tetrahedron's inner octahedron is cut along its shortest diagonal."""
    if kind != TETRA:
        return np.zeros(len(cells), np.int32)
    a, b, c, d = (points[cells[:, corner]] for corner in range(4))
    lengths = [np.einsum("ij,ij->i", span, span) for span in (a + b - c - d, a + c - b - d, a + d - b - c)]
    return as_ints(np.argmin(lengths, axis=0))


def _children(kind: CellKind) -> dict[CellKind, list[list[list[Nodes]]]]:
    if kind in (QUAD, HEXAHEDRON):
        x = kind.vertices
        between = [[((x == a) | (x == b)).all(axis=1) for b in x] for a in x]
        return {kind: [[[tuple(np.flatnonzero(mask).tolist()) for mask in child] for child in between]]}
    if kind == TETRA:
        rings = [(f"{a} {b}", ring.split()) for a, b, ring in _DIAGONALS]
        inner = [[f"{diagonal} {ring[k - 1]} {ring[k]}" for k in range(4)] for diagonal, ring in rings]
        return {kind: [_parse(_TETRA_CORNERS + cells) for cells in inner]}
    if kind == PYRAMID:
        return {TETRA: [_parse(_PYRAMID_GAPS)], PYRAMID: [_parse(_PYRAMIDS)]}
    bottom = _parse(_TRIANGLES)
    if kind.dimension == 2:
        return {kind: [bottom]}
    top = [[tuple(corner + 3 for corner in point) for point in cell] for cell in bottom]
    middle = [[a + b for a, b in zip(*pair, strict=True)] for pair in zip(bottom, top, strict=True)]
    return {kind: [[low + high for low, high in zip(bottom + middle, middle + top, strict=True)]]}


def _parse(cells: list[str]) -> list[list[Nodes]]:
    return [[tuple(map(int, point)) for point in cell.split()] for cell in cells]


def _oriented(kind: CellKind, child: CellKind, cell: list[Nodes]) -> list[Nodes]:
    corners = np.array([kind.vertices[list(point)].mean(axis=0) for point in cell])
    jacobian = corners.T @ child.shape(child.vertices.mean(axis=0, keepdims=True))[1][0]
    return cell if np.linalg.det(jacobian) > 0 else [cell[node] for node in child.mirror]


def _parent_faces(kind: CellKind, child: CellKind, cell: list[Nodes]) -> list[int]:
    spans = [{corner for node in face for corner in cell[node]} for face in child.faces]
    return [next((k for k, face in enumerate(kind.faces) if span <= set(face)), -1) for span in spans]
