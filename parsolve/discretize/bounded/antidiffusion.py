"""The fluxes between nodes that turn a monotone scheme into the accurate one.

The monotone scheme is never assembled. It is the accurate one less all these fluxes: its mass, reaction and source
are lumped, each edge has the least diffusion that leaves no positive coupling, and its time step is backward Euler.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats, Mask
from parsolve.discretize._supg import Assembler
from parsolve.discretize.bounded.edges import Edges
from parsolve.discretize.supg import Equation, add_cells
from parsolve.mesh.mesh import Mesh

# An edge's cap over its nodes' room, in units of its coupling. Any positive value keeps the bounds. Layers get no
# sharper above this one, and the equations get harder to solve.
REACH = 16.0


class Antidiffusion:
    """`nodes`, `weights` and `places` as the limiter takes them. Nothing here communicates.

    In a time step the unknown is the new state, and the equations are divided by theta. What the theta scheme adds
    to a node's reaction and outflow is then no exchange with a neighbour; it is a flux from one further node, which
    comes after the local ones, is not free and has the value 0.
    """

    def __init__(
        self, mesh: Mesh, equation: Equation, add_facets: Callable[[Assembler], None], free: Mask, theta: float
    ) -> None:
        edges, steady = Edges(mesh), replace(equation, inertia=0.0)
        add_cells(assembler := edges.assembler(), mesh, steady)
        add_facets(assembler)
        operator, lag = edges.entries() / theta, 1 - theta
        drain = lag / theta * edges.column_sums() * free[: mesh.owned] if lag else np.zeros(0)
        lumping = edges.shift(steady, equation.reaction) / (2 * theta)
        implicit = operator
        if equation.inertia:
            mass = equation.inertia * edges.mass(steady, equation.storage)
            implicit, lumping = operator + mass, lumping + (mass[0] - mass[1]) / 2
            self._memory = mass - lag * operator
        diffusion = np.maximum(np.maximum(implicit[0] - lumping, implicit[1] + lumping), 0)

        count, drained = len(diffusion), np.flatnonzero(drain).astype(np.int32)
        self.weights = weights = np.zeros((count + len(drained), 4))
        weights[:count, 0] = diffusion - lumping - lag * operator[1]
        weights[:count, 1] = diffusion + lumping - lag * operator[0]
        weights[:count, 3] = REACH * np.maximum(diffusion, abs(implicit).max(axis=0, initial=0))
        weights[count:, 0], weights[count:, 3] = drain[drained], REACH * abs(drain[drained])
        self.nodes = np.vstack([edges.nodes, np.column_stack([drained, np.full_like(drained, len(mesh.points))])])
        self.places = np.full(self.nodes.shape, -1, np.int32)
        np.copyto(self.places[:count], edges.places, where=free[edges.nodes].all(axis=1)[:, None])
        self._edges, self._theta, self._count = edges, theta, count
        self.take_source(equation)
        if not equation.inertia:
            self._drop_idle()

    def take_source(self, equation: Equation) -> None:
        self._source = self._edges.shift(equation, equation.source) / self._theta
        self.weights[: self._count, 2] = self._source

    def take_past(self, past: Floats) -> None:
        """The state at the local nodes that a step starts from."""
        count, (forward, backward) = self._count, self._memory
        first, second = past[self.nodes[:, 0]], past[self.nodes[:count, 1]]
        self.weights[:count, 2] = self._source + forward * second - backward * first[:count]
        self.weights[count:, 2] = -self.weights[count:, 0] * first[count:]

    def _drop_idle(self) -> None:
        """Where diffusion rules on a good mesh, a steady scheme is monotone as it is."""
        busy = np.flatnonzero(self.weights[:, :3].any(axis=1))
        self.nodes, self.weights, self.places = self.nodes[busy], self.weights[busy], self.places[busy]
        del self._edges, self._source
