"""The tractions on the boundaries that hold no velocity: their pressures, and what bounds the fluid that comes in."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, Mask
from parsolve.core.parallel import agreed
from parsolve.fem.samples import facet_samples, nodal_normals
from parsolve.flow.incompressible.constraints import Constraints


class _Brake(NamedTuple):
    """Where fluid enters, the force -inflow weights (u - ambient)."""

    nodes: Longs  # owned
    areas: Floats
    weights: Floats  # [node, axis, axis], symmetric
    ambient: Floats


class Openings:
    """Outlets, pressure boundaries, and a far field where it does not enter. Every method is collective.

    What enters through an outlet comes from rest, and loses the kinetic energy that it would bring. What enters
    through a pressure boundary comes along the normal, and keeps its speed: so any parallel flow passes unchanged.
    """

    def __init__(self, constraints: Constraints) -> None:
        self.boundaries, self.mesh, self.facets = constraints.boundaries, constraints.mesh, constraints.open
        boundaries, unit = self.boundaries, np.eye(self.mesh.dimension)
        given = boundaries.of_type("pressure")
        self.nodes = self._areas(self.facets)[0]
        nodes, areas = self._areas(self.facets & ~given)
        far = np.isin(nodes, self._areas(self.facets & boundaries.of_type("farfield"))[0])
        exits = _Brake(nodes, areas, np.tile(unit / 2, (len(nodes), 1, 1)), far[:, None] * boundaries.stream)
        nodes, areas = self._areas(given)
        normals = areas / np.linalg.norm(areas, axis=1, keepdims=True)
        free = _Brake(nodes, areas, unit - normals[:, :, None] * normals[:, None], np.zeros_like(areas))
        self.brakes = [brake for brake in (exits, free) if len(brake.nodes)]
        self.has_pressures = any(entry.pressure is not None for entry in boundaries.entries.values())
        self.time, self.load, self.drop = np.nan, np.zeros((len(self.nodes), len(unit))), 0.0
        self._set_time(0.0)

    def _areas(self, facets: Mask) -> tuple[Longs, Floats]:
        areas = nodal_normals(self.mesh, facets)[: self.mesh.owned]
        nodes = np.flatnonzero(areas.any(axis=1))
        return nodes, areas[nodes]

    def _set_time(self, time: float) -> None:
        if time == self.time or not self.has_pressures:
            return
        boundaries, mesh = self.boundaries, self.mesh
        load, extremes = np.zeros((mesh.dimension, len(mesh.points))), np.full(2, -np.inf)
        with agreed(mesh.comm):
            for number, pressure in boundaries.pressures(time).items():
                facets = boundaries.facets[number]
                for samples in facet_samples(mesh, facets[self.facets[facets]]):
                    values = (pressure(samples.x) - boundaries.datum) / boundaries.density
                    extremes = np.maximum(extremes, [values.max(), -values.min()])
                    for normal, total in zip(samples.normals, load, strict=True):
                        samples.add_load(values * normal, total)
        mesh.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        self.time, self.load, self.drop = time, load.T[self.nodes], max(float(extremes.sum()), 0.0)

    def pressure_drop(self, time: float) -> float:
        """From the highest pressure on these boundaries to the lowest, over the density."""
        self._set_time(time)
        return self.drop

    def add_residual(self, state: Floats, time: float, residual: Floats) -> None:
        """To the momentum equations of the owned nodes."""
        self._set_time(time)
        d = self.mesh.dimension
        residual[self.nodes, :d] += self.load
        for brake in self.brakes:
            inflow, excess = _entering(brake, state[:, :d])
            residual[brake.nodes, :d] += inflow * excess

    def add_jacobian(self, state: Floats, newton: float, blocks: Floats, diagonal: Ints) -> None:
        """`diagonal` has each owned node's place in the blocks [block, column, row]. `newton` is 0 for Picard's."""
        d = self.mesh.dimension
        for brake in self.brakes:
            inflow, excess = _entering(brake, state[:, :d])
            slope = newton * (inflow > 0) * brake.areas
            change = inflow[:, None] * brake.weights - slope[:, :, None] * excess[:, None]
            blocks[diagonal[brake.nodes], :d, :d] += change


def _entering(brake: _Brake, velocity: Floats) -> tuple[Floats, Floats]:
    """The volume that enters at each node, as a column, and the velocity that it has to lose."""
    near = velocity[brake.nodes]
    inflow = np.maximum(-(near * brake.areas).sum(axis=1, keepdims=True), 0)
    return inflow, np.einsum("nab,nb->na", brake.weights, near - brake.ambient)
