"""The volume that crosses each periodic boundary, and the key flow.flow_rate, which gives that of the first pair."""

from collections.abc import Callable

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.fem.samples import nodal_normals
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.mesh.matching import TEXT

BLOCKED = 1e-9  # of a boundary's area: what rounding leaves open of one whose nodes are all held


class Throughput:
    """Every method is collective."""

    def __init__(self, boundaries: FlowBoundaries, project: Callable[[Floats], None]) -> None:
        """`project` keeps of each owned node's vector what the other boundaries leave free."""
        self.boundaries, self.mesh = boundaries, boundaries.mesh
        mesh = self.mesh
        self.gates: list[tuple[Longs, Floats]] = []  # by period: the owned nodes of its second side, and their areas
        for period in mesh.periods:
            areas = nodal_normals(mesh, mesh.sides[period.second] & mesh.facets["interior"])[: mesh.owned]
            self.gates.append((nodes := np.flatnonzero(areas.any(axis=1)), areas[nodes]))
        self.is_given = boundaries.section.flow_rate is not None
        if not self.is_given:
            return
        key = f"{boundaries.scope.origin}flow.flow_rate"
        if not mesh.periods:
            raise InputError(f"{key} needs periodic boundaries; set mesh.periodic, or give an inlet its flow_rate")
        self.direction = _driving_direction([period.shift for period in mesh.periods])
        self.uniform = np.tile(self.direction, (mesh.owned, 1))  # a flow that way, wherever the nodes are free
        project(self.uniform)
        if not self.rate(self.uniform) > BLOCKED * mesh.comm.allreduce(abs(self.gates[0][1]).sum()):
            raise InputError(f"{key} cannot be met: no node of '{mesh.periods[0].second}' is free to let fluid through")

    def rate(self, velocity: Floats, period: int = 0) -> float:
        """What leaves through the second boundary of a pair in unit time."""
        nodes, areas = self.gates[period]
        return float(self.mesh.comm.allreduce((areas * velocity[nodes, : self.mesh.dimension]).sum()))

    def rates(self, velocity: Floats) -> dict[str, float]:
        """What leaves through each periodic boundary, by its name."""
        found: dict[str, float] = {}
        for number, (first, second, _) in enumerate(self.mesh.periods):
            rate = self.rate(velocity, number)
            found |= {first: -rate, second: rate}
        return found

    def impose(self, velocity: Floats, time: float) -> None:
        """Add a uniform flow to the owned nodes' velocity, so that it has the given rate of that time."""
        if (given := self.boundaries.section.flow_rate) is None:
            return
        with agreed(self.mesh.comm):
            wanted = self.boundaries.scope.at(time).number(given, "flow.flow_rate")
        velocity += (wanted - self.rate(velocity)) / self.rate(self.uniform) * self.uniform


def _driving_direction(shifts: list[Floats]) -> Floats:
    """That in which a pressure falls over the first period, and over none that is independent of it."""
    independent = shifts[:1]
    for shift in shifts[1:]:
        if np.linalg.matrix_rank([*independent, shift], TEXT * np.linalg.norm(shift)) > len(independent):
            independent.append(shift)
    direction = np.linalg.pinv(independent)[:, 0]
    return direction / np.linalg.norm(direction)
