"""Inlets that are given by their flow rate."""

import numpy as np

from parsolve.core.arrays import Floats, Ints
from parsolve.core.errors import InputError
from parsolve.fem.samples import nodal_normals
from parsolve.flow.rates import Meter

GRAZING = 1e-9  # the share of a profile that must cross its inlet, if it is not to be rounding


class MeteredInlets:
    """Scales the velocity at the nodes that each inlet holds, so that with its rim it carries its rate.

    The profile is the entry's velocity, or else uniform along the normal. Every method is collective.
    """

    def __init__(self, meter: Meter, entry: Ints) -> None:
        """`entry` says whose velocity each owned node takes."""
        self.meter, self.boundaries = meter, meter.boundaries
        boundaries, mesh = self.boundaries, meter.boundaries.mesh
        self.numbers = np.array(boundaries.metered)
        self.shares = np.flatnonzero(np.isin(meter.entries, self.numbers) & np.isin(entry[meter.nodes], self.numbers))
        own = self.shares[meter.entries[self.shares] == entry[meter.nodes[self.shares]]]
        self.nodes, self.inlet = meter.nodes[own], np.searchsorted(self.numbers, meter.entries[own])
        self.holders = np.searchsorted(self.numbers, entry[meter.nodes[self.shares]])
        self.inward = -_directions(meter.areas[own])
        self.is_plain = np.array([e.velocity is None for e in boundaries.entries.values()])[meter.entries[own]]
        self.slip = _directions(nodal_normals(mesh, boundaries.of_type("slip"))[self.nodes])
        if mesh.axisymmetric:
            self.slip[mesh.points[self.nodes, 1] == 0] = 0, 1

    def impose(self, velocity: Floats, time: float) -> None:
        """On the owned nodes' velocity, in which all that the entries give by formulas is in place."""
        meter, count = self.meter, len(self.numbers)
        profile = np.where(self.is_plain[:, None], self.inward, velocity[self.nodes])
        profile -= self.slip * (profile * self.slip).sum(axis=1, keepdims=True)  # or it would leak at the rim
        velocity[self.nodes] = 0
        missing = -np.array(self.boundaries.flow_rates(time)) - meter.totals(meter.outflows(velocity))[self.numbers]
        velocity[self.nodes] = profile
        areas, near = meter.areas[self.shares], velocity[meter.nodes[self.shares]]
        carried = np.zeros((2, count, count))  # through each inlet by each profile, and the most that could be
        places = np.searchsorted(self.numbers, meter.entries[self.shares]), self.holders
        np.add.at(carried[0], places, (areas * near).sum(axis=1))
        np.add.at(carried[1], places, np.linalg.norm(areas, axis=1) * np.linalg.norm(near, axis=1))
        crossing, most = self.boundaries.mesh.comm.allreduce(carried)
        for number in self.numbers[abs(crossing.diagonal()) <= GRAZING * most.diagonal()]:
            raise InputError(
                f"{self.boundaries.key(number)}.flow_rate cannot be met: the inlet has no node off its rim, or its "
                "velocity carries nothing through it; refine the mesh there, or remove the velocity"
            )
        velocity[self.nodes] *= np.linalg.solve(crossing, missing)[self.inlet, None]


def _directions(vectors: Floats) -> Floats:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
