"""The volume that crosses each boundary of a flow."""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.fem.samples import facet_samples
from parsolve.fem.shares import BoundaryShares
from parsolve.flow.boundaries import FlowBoundaries


class Meter:
    """Integrates a nodal velocity over the outer facets of each entry, exactly."""

    def __init__(self, boundaries: FlowBoundaries) -> None:
        self.boundaries, mesh = boundaries, boundaries.mesh
        self.shares = BoundaryShares(mesh, boundaries.holder)
        self.entries, self.nodes = self.shares.parts, self.shares.nodes  # of each share
        areas = np.zeros((mesh.dimension, len(self.nodes)))
        for samples in facet_samples(mesh, boundaries.holder >= 0):
            for normal, total in zip(samples.normals, areas, strict=True):
                self.shares.add_load(samples, normal, total)
        self.areas = areas.T  # outward

    def outflows(self, velocity: Floats) -> Floats:
        """By share, of a velocity that has a row for each owned node."""
        return (self.areas * velocity[self.nodes]).sum(axis=1)

    def totals(self, outflows: Floats) -> Floats:
        """The sums by entry, of values by share. Collective."""
        return self.boundaries.mesh.comm.allreduce(self.shares.by_part(outflows, len(self.boundaries.entries)))

    def rates(self, outflows: Floats) -> dict[str, float]:
        """As `totals`, by name."""
        return dict(zip(self.boundaries.entries, self.totals(outflows).tolist(), strict=True))
