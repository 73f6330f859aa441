"""Values at the nodes from values on cells and facets, as a finite-volume program stores them."""

from collections.abc import Iterator, Sequence

import numpy as np

from parsolve.core.arrays import Floats, Longs, offsets
from parsolve.mesh.raw import RawMesh

Layer = Sequence[tuple[Longs, Floats]]  # elements, and a vector on each


class NodeMeans:
    """Means over the elements around each node, weighted by the inverse distance to their centres."""

    def __init__(self, mesh: RawMesh) -> None:
        self.points, self.blocks = np.asarray(mesh.points, float), mesh.blocks
        self.starts = offsets([len(block.cells) for block in mesh.blocks], np.int64)

    def __call__(self, layers: Sequence[Layer]) -> Floats:
        """A vector for each node, from the last layer that touches it."""
        size = len(self.points)
        result = np.full((size, layers[0][0][1].shape[1]), np.nan)
        for layer in filter(None, layers):
            elements, values = (np.concatenate(arrays) for arrays in zip(*layer, strict=True))
            sums, total = np.zeros_like(result), np.zeros(size)
            for places, table in self._tables(elements):
                centres = sum(self.points.take(nodes, axis=0) for nodes in table.T) / table.shape[1]
                components = np.ascontiguousarray(values[places].T)
                for nodes in table.T:
                    gaps = self.points.take(nodes, axis=0) - centres
                    weights = 1 / np.sqrt(np.einsum("ea,ea->e", gaps, gaps))
                    total += np.bincount(nodes, weights, size)
                    for axis, component in enumerate(components):
                        sums[:, axis] += np.bincount(nodes, weights * component, size)
            touched = total > 0
            result[touched] = sums[touched] / total[touched, None]
        return result

    def normals(self, facets: Longs) -> Floats:
        """Of unit length, for triangles and quadrilaterals."""
        normals = np.empty((len(facets), 3))
        for places, table in self._tables(facets):
            corners = self.points[table.T]
            normals[places] = np.cross(corners[2] - corners[0], corners[-1] - corners[1])
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _tables(self, elements: Longs) -> Iterator[tuple[Longs, Longs]]:
        """The elements of each block, as their places in `elements` and their rows of nodes."""
        for block, start, end in zip(self.blocks, self.starts, self.starts[1:], strict=False):
            if len(places := np.flatnonzero((elements >= start) & (elements < end))):
                yield places, block.cells[elements[places] - start]
