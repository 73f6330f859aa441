"""A structured CGNS zone: a grid of points, whose patches are given by their indices along each axis."""

import numpy as np

from parsolve.core.arrays import Longs
from parsolve.core.errors import InputError
from parsolve.mesh.cells import LINE, QUAD
from parsolve.mesh.formats.cgns.patches import Patch
from parsolve.mesh.joining import Skin
from parsolve.mesh.polygons import Parts
from parsolve.mesh.raw import Group, RawMesh
from parsolve.mesh.structured import grid_cells

_FACETS = {1: LINE, 2: QUAD}  # by their number of axes
_NORMALS = {"IFaceCenter": 0, "JFaceCenter": 1, "KFaceCenter": 2}


class StructuredZone:
    """Adds its cells to a mesh that has its points."""

    def __init__(self, mesh: RawMesh, shape: list[int]) -> None:
        self.mesh, self.shape, self.skin = mesh, np.array(shape), Skin(mesh)
        self.strides = np.cumprod([1, *shape[:-1]])
        self.cell_shape = [size - 1 for size in shape]
        self.sections: list[Group] = []
        self.cell_strides = np.cumprod([1, *self.cell_shape[:-1]])
        elements = mesh.add(*grid_cells(shape))
        self.cells = Parts(elements, elements)

    def elements(self, patch: Patch) -> Longs:
        """The patch's facets, or a subregion's cells."""
        rank, location = len(self.shape), patch.location
        if len(patch.indices) % rank or (patch.is_range and len(patch.indices) != 2 * rank):
            raise patch.node.damaged(f"does not give {rank} indices for each point")
        indices = patch.indices.reshape(-1, rank) - 1
        if (indices < 0).any() or (indices >= self.shape).any():
            raise patch.node.damaged("lies outside its zone")
        if not len(indices) or (location == "EdgeCenter" and rank == 3):
            return np.empty(0, np.int64)
        low, high = indices.min(axis=0), indices.max(axis=0)
        if location == "Vertex" and not patch.is_range:
            return self.skin.add_spanned(indices @ self.strides)
        if location == "Vertex":
            return self._spanned(low, high)
        if location == "CellCenter" and patch.node.label == "ZoneSubRegion_t":
            return self._listed(patch, indices, None)
        normal = _NORMALS[location] if _NORMALS.get(location, rank) < rank else self._normal(patch, low, high)
        if location == "CellCenter" and low[normal]:
            indices[:, normal] = self.shape[normal] - 1
        return self._listed(patch, indices, normal)

    def _spanned(self, low: Longs, high: Longs) -> Longs:
        """Between two vertices. An edge or a corner has no facets."""
        axes = np.flatnonzero(high > low).tolist()
        if len(axes) == len(self.shape):
            return self._box(low, high, self.cell_strides)
        if len(axes) < len(self.shape) - 1:
            return np.empty(0, np.int64)
        return self._add(self._box(low, np.maximum(high, low + 1), self.strides), axes)

    def _listed(self, patch: Patch, indices: Longs, normal: int | None) -> Longs:
        """The faces across the axis `normal`, or else the cells. Some programs end a range at the last vertex."""
        axes = [axis for axis in range(len(self.shape)) if axis != normal]
        along = np.isin(np.arange(len(self.shape)), axes)
        if patch.is_range:
            return self._spanned(indices.min(axis=0), np.minimum(indices.max(axis=0) + along, self.shape - 1))
        if (indices + along >= self.shape).any():
            raise patch.node.damaged("lies outside its zone")
        if normal is None:
            return indices @ self.cell_strides
        return self._add(indices @ self.strides, axes)

    def _normal(self, patch: Patch, low: Longs, high: Longs) -> int:
        """The axis across a patch of faces or cells that does not name one."""
        flat, last = low == high, self.shape - 1 - (patch.location == "CellCenter")
        on_side = flat & ((low == 0) | (low == last))
        guesses = [flat & (low == self.shape - 1), on_side & (self.shape > 2), on_side, flat]
        if inward := patch.node.children.get("InwardNormalIndex"):
            guesses.insert(0, inward.integers(len(flat))[: len(flat)] != 0)
        candidates = next((guess for guess in guesses if guess.any()), flat)
        if candidates.sum() != 1:
            raise InputError(
                f"its patch '{patch.node.name}' does not say on which side of the zone it lies; "
                "export it with its boundaries at the vertices"
            )
        return int(candidates.argmax())

    def _add(self, first_nodes: Longs, axes: list[int]) -> Longs:
        """The facets that reach from each of these nodes along the axes."""
        kind = _FACETS[len(axes)]
        return self.mesh.add(kind, first_nodes[:, None] + np.array(kind.corners) @ self.strides[axes])

    @staticmethod
    def _box(low: Longs, end: Longs, strides: Longs) -> Longs:
        """The numbers of the items from `low` up to `end`, with the first axis running fastest."""
        steps = [stride * np.arange(first, last) for first, last, stride in zip(low, end, strides, strict=True)]
        return np.ravel(sum(np.ix_(*steps[::-1])))
