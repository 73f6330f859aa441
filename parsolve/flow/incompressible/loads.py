"""Forces and shear stresses on the boundaries, from the residual of the momentum equations."""

import numpy as np

from parsolve.core.arrays import Floats, Mask
from parsolve.fem.samples import facet_samples
from parsolve.fem.shares import BoundaryShares
from parsolve.flow.incompressible.constraints import Constraints


class Loads:
    """The forces balance the discrete equations exactly. At a node between boundaries each takes what the pressure
    and the velocity gradient give on its own facets, and those that hold the velocity share the rest by area.
    """

    def __init__(self, constraints: Constraints, viscosity: float, state: Floats, reactions: Floats) -> None:
        self.constraints, mesh, d = constraints, constraints.mesh, constraints.mesh.dimension
        loaded = constraints.held | constraints.slip
        self.shares = shares = BoundaryShares(mesh, np.where(loaded, constraints.holder, -1))
        sums = np.zeros((3 * d + 2, len(shares.nodes)))
        for s in facet_samples(mesh, loaded):
            held = constraints.held[s.facets, None]
            normals = s.normals * ~mesh.facets["interior"][s.facets, None]
            slopes = [(s.gradient(state[s.cells, axis]) * normals).sum(axis=0) for axis in range(d)]
            stresses = [*(s.interpolate(state)[-1] * normals), *(-viscosity * held * np.array(slopes))]
            for density, total in zip([*stresses, *s.normals, 1.0, held * 1.0], sums, strict=True):
                shares.add_load(s, density, total)
        self.pressure, self.viscous, self.normal = np.split(sums[: 3 * d].T, 3, axis=1)
        self.area, gripping = sums[3 * d :]
        nodes = shares.nodes
        weights = np.where(shares.by_node(gripping)[nodes] != 0, gripping, self.area)
        rest = -reactions[nodes] - shares.by_node(self.pressure + self.viscous)[nodes]
        self.viscous += (weights / shares.by_node(weights)[nodes])[:, None] * rest

    def forces(self) -> dict[str, Floats]:
        """Collective."""
        boundaries = self.constraints.boundaries
        return self._totals(boundaries.density * (self.pressure + self.viscous) + boundaries.datum * self.normal)

    def friction_forces(self) -> dict[str, Floats]:
        """The integrals of `shear`. Collective."""
        return self._totals(self._friction())

    def _totals(self, forces: Floats) -> dict[str, Floats]:
        boundaries = self.constraints.boundaries
        totals = self.shares.by_part(forces, len(boundaries.entries))
        if boundaries.mesh.axisymmetric:
            totals[:, 1] = 0  # radial forces cancel over the turn
        totals, solids = boundaries.mesh.comm.allreduce(totals), boundaries.solids()
        return {name: total for name, total in zip(boundaries.entries, totals, strict=True) if name in solids}

    def _on_walls(self) -> Mask:
        entries = self.constraints.boundaries.entries
        return np.array([entry.type == "wall" for entry in entries.values()], bool)[self.shares.parts]

    def _friction(self) -> Floats:
        """The viscous force along the walls. Across a wall there is none, so that part counts as pressure."""
        normals = self.normal / np.maximum(np.linalg.norm(self.normal, axis=1, keepdims=True), 1e-300)
        force = self.viscous - normals * (self.viscous * normals).sum(axis=1, keepdims=True)
        return self.constraints.boundaries.density * force * self._on_walls()[:, None]

    def shear(self) -> Floats:
        """At the owned nodes; zero off the walls."""
        area = self.shares.by_node(self.area * self._on_walls())
        return self.shares.by_node(self._friction()) / np.maximum(area, 1e-300)[:, None]
