"""Whether the first cells on the walls are thin enough for a turbulence model, as y+ tells."""

from typing import Any

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.fem.samples import facet_samples
from parsolve.fem.shares import BoundaryShares
from parsolve.flow.boundaries import FlowBoundaries

TOO_HIGH = 3.0  # the y+ beyond which the first node has left the layer in which the velocity is linear
SPARED = 0.1  # the share of a wall's area that may be higher, since the friction is infinite at a leading edge
KAPPA, INTERCEPT = 0.41, 5.0  # of the logarithmic law of the wall
COARSE = (
    "y+ is {y_plus:.3g} or more on a tenth of the wall '{name}', where the turbulence model needs about 1, "
    "so the friction is not reliable; make the first cells there {height:.1e} high"
)


class WallResolution:
    """y+ is the first cell's height times the friction velocity, over the viscosity.

    `velocity` is by local node, and `shear` is the walls' stress at the owned nodes. Everything is collective.
    """

    def __init__(self, boundaries: FlowBoundaries, velocity: Floats, shear: Floats) -> None:
        self.boundaries, mesh = boundaries, boundaries.mesh
        self.viscosity = boundaries.scope.number(boundaries.section.viscosity or 0.0, "flow.viscosity")
        wall = np.where(boundaries.of_type("wall"), boundaries.holder, boundaries.inner)
        self.shares = shares = BoundaryShares(mesh, wall)
        sums = np.zeros((3, len(shares.nodes)))
        for samples in facet_samples(mesh, wall >= 0):
            on_face = np.isin(np.arange(samples.cells.shape[1]), samples.face)
            across = on_face / on_face.sum() - ~on_face / (~on_face).sum()  # from the other nodes to the facet's
            height = abs((across @ samples.points[samples.cells] * samples.normals.mean(axis=2).T).sum(axis=1))
            slip = np.linalg.norm(across @ velocity[samples.cells], axis=1)
            for density, total in zip((1.0, height[:, None], slip[:, None]), sums, strict=True):
                shares.add_load(samples, density, total)
        self.area = sums[0]
        self.height, self.slip = sums[1:] / self.area
        friction_velocity = np.sqrt(np.linalg.norm(shear[shares.nodes], axis=1) / boundaries.density)
        self.y_plus = self.height * friction_velocity / self.viscosity

    def at_nodes(self) -> Floats:
        """At the owned nodes, and 0 off the walls."""
        area = self.shares.by_node(self.area)
        return np.divide(self.shares.by_node(self.area * self.y_plus), area, out=area, where=area > 0)

    def judge(self) -> tuple[dict[str, Any], list[str]]:
        """The mean and the largest y+ of each wall, and a warning for each on which it is too high."""
        likely = np.maximum(self.y_plus, _by_the_law(self.slip * self.height / self.viscosity))
        own = np.column_stack([self.shares.parts, self.area, self.y_plus, likely / self.height])
        table, names = np.concatenate(self.boundaries.mesh.comm.allgather(own)), list(self.boundaries.entries)
        figures, warnings = {}, []
        for part in np.unique(table[:, 0]):
            name, (area, y_plus, per_height) = names[int(part)], table[table[:, 0] == part, 1:].T
            figures[name] = {"mean": float(area @ y_plus / area.sum()), "max": float(y_plus.max())}
            if (high := _exceeded(y_plus, area)) > TOO_HIGH:
                warnings.append(COARSE.format(y_plus=high, name=name, height=1 / _exceeded(per_height, area)))
        return figures, warnings


def _exceeded(values: Floats, areas: Floats) -> float:
    """The value that is reached on the share SPARED of the area."""
    order = np.argsort(-values)
    return float(values[order[np.searchsorted(np.cumsum(areas[order]), SPARED * areas.sum())]])


def _by_the_law(reynolds: Floats) -> Floats:
    """y+ from the first node's speed times its height over the viscosity, by Spalding's law of the wall.

    Cells that are too high give too little friction, and so too low a y+ to choose a better height by.
    """
    speed = np.geomspace(1e-3, 60, 200)
    k = KAPPA * speed
    height = speed + np.exp(-KAPPA * INTERCEPT) * (np.expm1(k) - k - k**2 / 2 - k**3 / 6)
    return np.interp(reynolds, speed * height, height, left=0)
