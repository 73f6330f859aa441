"""The uniform velocities that no boundary of a periodic flow resists, as in a box that has no wall.

The steady equations do not set the mean velocity in such a direction. It keeps its initial value, as it would in time.
"""

import numpy as np

from parsolve.core.arrays import Floats, format_point
from parsolve.core.errors import InputError
from parsolve.flow.incompressible.constraints import Constraints

UNRESISTED = 1e-12  # the mean square of a direction's held part, up to which that is rounding
NET_FORCE = 0.02  # of the force's size: the most of a net force that is put down to the mesh


class Drift:
    """Arrays have a row for each owned node, and start with a vector. Every method is collective."""

    def __init__(self, constraints: Constraints) -> None:
        self.mesh, self.origin = constraints.mesh, constraints.boundaries.scope.origin
        comm, d = self.mesh.comm, self.mesh.dimension
        self.directions = np.empty((d, 0))  # orthonormal columns
        if not self.mesh.periods or comm.allreduce(int(constraints.open.sum())):
            return
        count, throughput = len(constraints.nodes), constraints.throughput
        held = comm.allreduce(count * np.eye(d) - constraints.projectors[:count].sum(axis=0))
        if throughput.is_given:
            held += np.outer(throughput.direction, throughput.direction)
        sizes, axes = np.linalg.eigh(held)
        self.directions = axes[:, sizes <= UNRESISTED * sizes[-1]]

    def _mean(self, totals: Floats, volumes: Floats) -> Floats:
        """The free part of a sum over the nodes, per unit volume."""
        sums = self.mesh.comm.allreduce(np.append(totals.sum(axis=0), volumes.sum()))
        return self.directions @ (sums[:-1] @ self.directions) / sums[-1]

    def balance(self, residual: Floats, volumes: Floats) -> None:
        """Spread evenly the small net force that the discretisation leaves."""
        if self.directions.size:
            momentum = residual[:, : self.mesh.dimension]
            momentum -= volumes[:, None] * self._mean(momentum, volumes)

    def remove(self, step: Floats, volumes: Floats) -> None:
        """Make a step keep the mean velocity."""
        if self.directions.size:
            change = step[:, : self.mesh.dimension]
            change -= self._mean(volumes[:, None] * change, volumes)

    def require_balance(self, force: Floats | None, volumes: Floats) -> None:
        """Refuse a force that would speed the flow up for ever."""
        if force is None or not self.directions.size:
            return
        loads = volumes[:, None] * force[: len(volumes)]
        net = self._mean(loads, volumes)
        size, volume = self.mesh.comm.allreduce(np.array([np.linalg.norm(loads, axis=1).sum(), volumes.sum()]))
        if np.linalg.norm(net) > NET_FORCE * size / volume:
            raise InputError(
                f"{self.origin}the flow has no steady state: no wall resists the mean of flow.force, "
                f"{format_point(net)}; add a wall, or a [time] section"
            )
