"""The reference cells: corners in Gmsh's order, faces, and the map from reference to real coordinates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsolve.core.arrays import Floats

Nodes = tuple[int, ...]

FEW_POINTS, MOST_RULES = 64, 256  # the basis is kept for this many quadrature rules, which each assembly asks for anew


@dataclass(frozen=True)
class CellKind:
    name: str
    corners: tuple[tuple[float, ...], ...]
    faces: tuple[Nodes, ...]  # each ordered so that its normal points out
    mirror: Nodes  # the node order that turns the cell inside out
    simplex_axes: int  # the cell is a simplex in this many leading axes, times an interval in each other

    @property
    def dimension(self) -> int:
        return len(self.corners[0])

    @property
    def size(self) -> int:
        return len(self.corners)

    @property
    def affine(self) -> bool:
        return self.simplex_axes == self.dimension

    @cached_property
    def vertices(self) -> Floats:
        return np.array(self.corners, dtype=float)

    @cached_property
    def edges(self) -> tuple[Nodes, ...]:
        pairs = {tuple(sorted((face[k - 1], face[k]))) for face in self.faces for k in range(len(face))}
        return tuple(sorted(pairs))

    @cached_property
    def sampled_gradients(self) -> Floats:
        """Of the nodal basis, at the points where a cell's orientation is checked: [point, node, one of 3 axes]."""
        centre = self.vertices.mean(axis=0, keepdims=True)
        samples = centre if self.affine else centre + (self.vertices - centre) / np.sqrt(3)
        return np.pad(self.shape(samples)[1], ((0, 0), (0, 0), (0, 3 - self.dimension)))

    def shape(self, xi: Floats) -> tuple[Floats, Floats]:
        """The nodal basis at reference points: values [point, node] and gradients [point, node, axis]."""
        if len(xi) > FEW_POINTS:
            return self._shape(xi)
        if (key := xi.astype(float).tobytes()) not in self._shapes and len(self._shapes) >= MOST_RULES:
            self._shapes.clear()
        values, gradients = self._shapes[key] = self._shapes.get(key) or self._shape(xi)
        return values.copy(), gradients.copy()

    @cached_property
    def _shapes(self) -> dict[bytes, tuple[Floats, Floats]]:
        return {}

    def _shape(self, xi: Floats) -> tuple[Floats, Floats]:
        if self.name == "pyramid":
            return _pyramid_shape(xi)
        s, count = self.simplex_axes, len(xi)
        values, gradients = np.empty((count, self.size)), np.empty((count, self.size, self.dimension))
        for node, corner in enumerate(self.vertices):
            # A product of affine factors, each given by its constant term and its slope.
            in_simplex = np.arange(self.dimension) < s
            factors = [(0.0, corner * in_simplex) if corner[:s].any() else (1.0, -1.0 * in_simplex)]
            factors += [(1 - corner[a], (2 * corner[a] - 1) * np.eye(self.dimension)[a]) for a in range(s, len(corner))]
            terms = np.array([constant + xi @ slope for constant, slope in factors])
            values[:, node] = terms.prod(axis=0)
            gradients[:, node] = sum(
                np.outer(np.delete(terms, k, axis=0).prod(axis=0), slope) for k, (_, slope) in enumerate(factors)
            )
        return values, gradients


def _pyramid_shape(xi: Floats) -> tuple[Floats, Floats]:
    """The rational basis. At the apex its gradient is the limit along the axis."""
    rest = 1 - xi[:, 2:]
    u, v = (np.divide(xi[:, a : a + 1], rest, out=np.zeros_like(rest), where=abs(rest) > 1e-14) for a in (0, 1))
    s, t = PYRAMID.vertices[:4, :2].T
    values = np.column_stack([rest * (1 + s * u) * (1 + t * v) / 4, xi[:, 2]])
    gradients = np.zeros((len(xi), 5, 3))
    gradients[:, :4] = np.stack([s * (1 + t * v), t * (1 + s * u), s * t * u * v - 1], axis=-1) / 4
    gradients[:, 4, 2] = 1
    return values, gradients


LINE = CellKind("line", ((0,), (1,)), ((0,), (1,)), (1, 0), 1)
TRIANGLE = CellKind("triangle", ((0, 0), (1, 0), (0, 1)), ((0, 1), (1, 2), (2, 0)), (0, 2, 1), 2)
QUAD = CellKind("quad", ((0, 0), (1, 0), (1, 1), (0, 1)), ((0, 1), (1, 2), (2, 3), (3, 0)), (0, 3, 2, 1), 1)
TETRA = CellKind(
    "tetra",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    ((0, 2, 1), (0, 1, 3), (0, 3, 2), (1, 2, 3)),
    (0, 2, 1, 3),
    3,
)
HEXAHEDRON = CellKind(
    "hexahedron",
    tuple((*corner, z) for z in (0, 1) for corner in QUAD.corners),
    ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
    (0, 3, 2, 1, 4, 7, 6, 5),
    1,
)
WEDGE = CellKind(
    "wedge",
    tuple((*corner, z) for z in (0, 1) for corner in TRIANGLE.corners),
    ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
    (0, 2, 1, 3, 5, 4),
    2,
)
PYRAMID = CellKind(
    "pyramid",
    ((-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0), (0, 0, 1)),
    ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
    (0, 3, 2, 1, 4),
    0,
)

KINDS = {kind.name: kind for kind in (LINE, TRIANGLE, QUAD, TETRA, HEXAHEDRON, WEDGE, PYRAMID)}
FACE_KINDS = {2: LINE, 3: TRIANGLE, 4: QUAD}  # by number of nodes
VTK_TYPES = {"line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14}
