"""Integrals over numbered parts of the boundary, kept apart for each part at each of its nodes."""

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs
from parsolve.fem.samples import FacetSamples
from parsolve.mesh.mesh import Mesh

MOST_CORNERS = 4  # of a facet


class BoundaryShares:
    """The pairs of a part and an owned node of its facets. `part` has each facet's part, or -1.

    Values that go with the pairs take memory in proportion to the facets, however many parts there are.
    """

    def __init__(self, mesh: Mesh, part: Ints) -> None:
        self.mesh, self.part = mesh, part.astype(np.int64)
        codes = [self._codes(facets, nodes)[nodes < mesh.owned] for facets, nodes in mesh.facet_nodes(part >= 0)]
        self.codes = np.unique(np.concatenate([np.empty(0, np.int64), *codes]))
        self.parts, self.nodes = np.divmod(self.codes, max(len(mesh.points), 1))

    def _codes(self, facets: Longs, nodes: Ints) -> Longs:
        return self.part[facets, None] * len(self.mesh.points) + nodes

    def add_load(self, samples: FacetSamples, density: Floats | float, totals: Floats) -> None:
        """Add to each pair the integral of `density` times its node's basis function."""
        nodes = samples.cells[:, samples.face]
        loads, own = (density * samples.measure) @ samples.basis[:, samples.face], nodes < self.mesh.owned
        np.add.at(totals, np.searchsorted(self.codes, self._codes(samples.facets, nodes)[own]), loads[own])

    def by_corner(self, values: Floats) -> Floats:
        """The pairs' values at each facet's nodes, [facet, corner]. They are 0 at ghosts and outside the parts."""
        corners = np.zeros((len(self.part), MOST_CORNERS))
        for facets, nodes in self.mesh.facet_nodes(self.part >= 0):
            rows, columns = np.nonzero(nodes < self.mesh.owned)
            places = np.searchsorted(self.codes, self._codes(facets, nodes)[rows, columns])
            corners[facets[rows], columns] = values[places]
        return corners

    def by_node(self, values: Floats) -> Floats:
        """The sum over the pairs of each owned node."""
        return _sums(self.nodes, values, self.mesh.owned)

    def by_part(self, values: Floats, count: int) -> Floats:
        """The sum over the pairs of each of `count` parts."""
        return _sums(self.parts, values, count)


def _sums(places: Longs, values: Floats, count: int) -> Floats:
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, places, values)
    return sums
