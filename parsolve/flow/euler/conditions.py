"""The fluxes through the boundary. All are weak: none fixes a nodal value."""

import numpy as np

from parsolve.core.arrays import Floats, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize.system import require_anchors
from parsolve.fem.coefficients import FormulaWind
from parsolve.flow.boundaries import NO_EXIT, FlowBoundaries
from parsolve.flow.euler import gas
from parsolve.flow.euler._edges import face_fluxes
from parsolve.flow.euler.dual import Dual, directions

MACH_RANGE = (1e-3, 30.0)
_CORNER, _FLAT = 0.8, 1 - 1e-8  # between these, a wall's flatness is that of facets that stand for a curve
_NUDGE = 3e-8  # the relative step of a difference quotient


def free_stream(boundaries: FlowBoundaries) -> Floats:
    mach = boundaries.scope.number(boundaries.section.mach or 0.0, "flow.mach")
    if not MACH_RANGE[0] <= mach <= MACH_RANGE[1]:
        advice = ", or use model = 'incompressible' or 'potential'" * (mach < MACH_RANGE[0])
        raise InputError(
            f"{boundaries.scope.origin}flow.mach is {mach:g}; give a number from {MACH_RANGE[0]:g} to "
            f"{MACH_RANGE[1]:g}{advice}"
        )
    return np.array([1, *boundaries.stream, 1 / (gas.GAMMA * mach**2)])


def require_way_out(boundaries: FlowBoundaries) -> None:
    """Refuse a connected piece that the flow enters and cannot leave. A closed one is fine. Collective."""
    mesh, entering = boundaries.mesh, boundaries.crossing() < 0
    entries, exits = boundaries.of_type("inlet") | entering, boundaries.of_type("outlet", "farfield") & ~entering

    def pieces(facets: Mask) -> list[int]:
        own = {piece for _, nodes in mesh.facet_nodes(facets) for piece in np.unique(mesh.piece[nodes]).tolist()}
        return mesh.comm.allreduce(list(own))

    closed = np.setdiff1d(mesh.piece, pieces(entries))
    require_anchors(mesh, np.append(closed, pieces(exits)), boundaries.scope.origin, NO_EXIT)


def _check_entries(boundaries: FlowBoundaries) -> None:
    inner = boundaries.inner[boundaries.inner >= 0]
    inside = boundaries.mesh.comm.allreduce(np.bincount(inner, minlength=len(boundaries.entries)))
    for number, (name, entry) in enumerate(boundaries.entries.items()):
        key = f"{boundaries.scope.origin}flow.boundary.{name}"
        if entry.type == "wall" and entry.velocity:
            raise InputError(f"{key}.velocity: an Euler flow slips along its walls; remove it, or use type = 'inlet'")
        if inside[number]:
            raise InputError(
                f"{key} has facets inside the domain, and an Euler flow can jump only across the mesh's edge; "
                "remove the entry, or split the mesh there"
            )


class GasConditions:
    """A wall passes only its pressure. Any other boundary has Roe's flux against an outer state, which takes from the
    node whatever the boundary leaves free. Construction and `set_time` are collective."""

    def __init__(self, boundaries: FlowBoundaries, dual: Dual, stream: Floats) -> None:
        self.boundaries, self.stream = boundaries, stream
        _check_entries(boundaries)
        solid = boundaries.of_type("wall", "slip")
        self.walls = dual.patches(solid, boundaries.holder)
        self.open = dual.patches((boundaries.holder >= 0) & ~solid, boundaries.holder)
        self.target = np.concatenate([self.walls.target, self.open.target])
        self.source = np.concatenate([self.walls.source, self.open.source])
        self.types = np.array([entry.type for entry in boundaries.entries.values()])[self.open.label]
        # Each wall node resists the flow along its own normal. A sharp edge has no normal, and resists little.
        flatness = np.where(self.walls.target == self.walls.source, self.walls.flatness.clip(0), 0)
        self.resistance = directions(self.walls.areas) * flatness[:, None] ** 2
        facets = (flatness > _CORNER) & (flatness < _FLAT)
        self.has_curved_wall = bool(boundaries.mesh.comm.allreduce(int(facets.sum())))
        self.time, self.has_formulas = 0.0, any(entry.velocity for entry in boundaries.entries.values())
        self._set_outer_states()

    def set_time(self, time: float) -> bool:
        """True if the fluxes may have changed."""
        if time == self.time or not self.has_formulas:
            return False
        self.time = time
        self._set_outer_states()
        return True

    def _set_outer_states(self) -> None:
        mesh, inlet = self.boundaries.mesh, self.types == "inlet"
        self.outer = np.tile(self.stream, (len(inlet), 1))
        with agreed(mesh.comm):
            for number, wind in self.boundaries.velocities(self.time).items():
                chosen = inlet & (self.open.label == number)
                for axis, component in enumerate(wind.components):
                    self.outer[chosen, 1 + axis] = component(mesh.points[self.open.source[chosen]].T)
        self.free = np.zeros(self.outer.shape, bool)
        self.free[self.types == "outlet", :-1] = True
        self.free[:, -1] = inlet & (gas.flow_speed(self.outer) < gas.sound_speed(self.outer))

    def inflow(self) -> Floats:
        """The free stream's velocity or, where there are inlets and no far field, their mean. Collective."""
        comm, sizes = self.boundaries.mesh.comm, np.linalg.norm(self.open.areas, axis=1) * (self.types == "inlet")
        if {entry.type for entry in self.boundaries.entries.values()} & {"inlet", "farfield"} != {"inlet"}:
            return self.stream[1:-1]
        return comm.allreduce(sizes @ self.outer[:, 1:-1]) / (comm.allreduce(sizes.sum()) or 1.0)

    def _wall_pressures(self, state: Floats) -> Floats:
        """With the acoustic pressure that stops a flow into the wall. A column."""
        near = state[self.walls.source]
        return (near[:, -1] + near[:, 0] * gas.sound_speed(near) * (near[:, 1:-1] * self.resistance).sum(axis=1))[
            :, None
        ]

    def _open_fluxes(self, inner: Floats) -> Floats:
        return face_fluxes(inner, np.where(self.free, inner, self.outer), self.open.areas)

    def fluxes(self, state: Floats) -> Floats:
        """Out of each `target`."""
        pushes = np.zeros((len(self.walls.source), state.shape[1]))
        pushes[:, 1:-1] = self._wall_pressures(state) * self.walls.areas
        return np.concatenate([pushes, self._open_fluxes(state[self.open.source])])

    def linearise(self, state: Floats, speed: float, blocks: Floats) -> None:
        """Write the derivatives of `fluxes` by the unknowns at each `source`, [patch, unknown, equation].
        The zeros of the walls are not written."""
        walls, width = len(self.walls.source), state.shape[1]
        near = state[self.walls.source]
        by_velocity = (near[:, 0] * gas.sound_speed(near))[:, None] * self.resistance
        half = (by_velocity * near[:, 1:-1]).sum(axis=1) / 2
        by_unknowns = np.column_stack([half, by_velocity, near[:, -1] + half])
        blocks[:walls, :, 1:-1] = by_unknowns[:, :, None] * self.walls.areas[:, None]
        inner = state[self.open.source]
        base = self._open_fluxes(inner)
        for column, size in enumerate(_NUDGE * np.array([1, *[speed] * (width - 2), 1])):
            nudged = inner.copy()
            nudged[:, column] += size if 0 < column < width - 1 else size * inner[:, column]
            blocks[walls:, column] = (self._open_fluxes(nudged) - base) / size

    def forces(self, state: Floats) -> dict[str, Floats]:
        """What the walls take from the momentum, less the push of the free stream's pressure. Collective."""
        pushes = (self._wall_pressures(state) - self.stream[-1]) * self.walls.areas
        entries = self.boundaries.entries
        totals = np.column_stack([np.bincount(self.walls.label, push, len(entries)) for push in pushes.T])
        totals, solids = self.boundaries.mesh.comm.allreduce(totals.astype(float)), self.boundaries.solids()
        return {name: total for name, total in zip(entries, totals, strict=True) if name in solids}


def initial_state(boundaries: FlowBoundaries, conditions: GasConditions) -> Floats:
    """At the local nodes: flow.initial, and the inflow for whatever that leaves out. Collective."""
    mesh, scope, given = boundaries.mesh, boundaries.scope, boundaries.section.initial
    state = np.tile(conditions.stream, (len(mesh.points), 1))
    state[:, 1:-1] = conditions.inflow()
    with agreed(mesh.comm):
        if given and given.velocity is not None:
            wind = FormulaWind.parse(scope, given.velocity, "flow.initial.velocity", mesh.dimension)
            state[:, 1:-1] = wind.at_nodes(mesh)
        scalars = ((0, "density", given.density), (-1, "pressure", given.pressure)) if given else ()
        for column, name, value in scalars:
            if value is not None:
                expression = scope.parse(value, f"flow.initial.{name}")
                state[:, column] = expression(mesh.points.T)
                if len(bad := np.flatnonzero(state[:, column] <= 0)):
                    raise InputError(
                        f"{expression.key} is {state[bad[0], column]:g} at {format_point(mesh.points[bad[0]])}; it "
                        f"must be positive, and the free stream's is {conditions.stream[column]:g}"
                    )
    return state
