"""The fluxes through the boundary. All are weak: none fixes a nodal value."""

import numpy as np

from parsolve.core.arrays import Floats, Longs, Mask, format_point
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
_TOTALS = ("total_pressure", "total_temperature")
_FASTEST_START = 0.7  # the Mach number of a first guess from total conditions, which a throat may not pass
_NUDGE = 3e-8  # the relative step of a difference quotient


def free_stream(boundaries: FlowBoundaries) -> Floats:
    mach = boundaries.scope.number(boundaries.section.mach or 0.0, "flow.mach")
    if not MACH_RANGE[0] <= mach <= MACH_RANGE[1]:
        advice = ", or use model = 'incompressible' or 'potential'" * (mach < MACH_RANGE[0])
        raise InputError(
            f"{boundaries.scope.origin}flow.mach is {mach:g}; give a number from {MACH_RANGE[0]:g} to "
            f"{MACH_RANGE[1]:g}{advice}"
        )
    return np.array([boundaries.density, *boundaries.stream, boundaries.density / (gas.GAMMA * mach**2)])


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
        self.types = np.array([entry.type for entry in boundaries.entries.values()], str)[self.open.label]
        # Each wall node resists the flow along its own normal. A sharp edge has no normal, and resists little.
        flatness = np.where(self.walls.target == self.walls.source, self.walls.flatness.clip(0), 0)
        self.resistance = directions(self.walls.areas) * flatness[:, None] ** 2
        facets = (flatness > _CORNER) & (flatness < _FLAT)
        self.has_curved_wall = bool(boundaries.mesh.comm.allreduce(int(facets.sum())))
        entries = boundaries.entries.values()
        by_totals = np.array(
            [(entry.total_pressure, entry.total_temperature) != (None, None) for entry in entries], bool
        )
        self.fed, self.has_totals = np.flatnonzero(by_totals[self.open.label]), by_totals.any()  # from a reservoir
        self.time = 0.0
        self.has_formulas = self.has_totals or any(entry.velocity or entry.pressure is not None for entry in entries)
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
            self._fill("pressure", self.outer[:, -1])
            if self.has_totals:
                self._set_reservoirs()
        self.free = np.zeros(self.outer.shape, bool)
        self.free[self.types == "outlet", :-1] = True
        self.free[:, -1] = inlet & (gas.flow_speed(self.outer) < gas.sound_speed(self.outer))

    def _fill(self, key: str, values: Floats) -> None:
        """Put in what the entries give under that key. `values` are by open patch."""
        boundaries, scope = self.boundaries, self.boundaries.scope.at(self.time)
        for number, (name, entry) in enumerate(boundaries.entries.items()):
            if (given := getattr(entry, key)) is not None:
                chosen = self.open.label == number
                points = boundaries.mesh.points[self.open.source[chosen]]
                values[chosen] = found = scope.parse(given, f"flow.boundary.{name}.{key}")(points.T)
                for bad in np.flatnonzero(found <= 0):
                    place = format_point(points[bad])
                    raise InputError(
                        f"{boundaries.key(number)}.{key} is {found[bad]:g} at {place}; it must be positive"
                    )

    def _set_reservoirs(self) -> None:
        """The gas enters along the entry's velocity, or else at flow.angle if that is not 0, or else the normal."""
        boundaries, fed = self.boundaries, self.fed
        totals = np.tile(gas.totals(self.stream[None]), (len(self.outer), 1))
        for key, column in zip(_TOTALS, totals.T, strict=True):
            self._fill(key, column)
        aimed = np.array([bool(entry.velocity) or boundaries.stream[0] != 1 for entry in boundaries.entries.values()])
        inward = -self.open.areas[fed]
        self.totals = totals[fed]
        self.headings = directions(np.where(aimed[self.open.label[fed], None], self.outer[fed, 1:-1], inward))
        for number in self.open.label[fed][(self.headings * inward).sum(axis=1) <= 0]:
            raise InputError(f"{boundaries.key(number)}: its direction does not lead in; change velocity or flow.angle")

    def _mean(self, values: Floats, patches: Mask | Longs) -> Floats:
        """By area, of a row for each of those open patches. Collective."""
        comm, sizes = self.boundaries.mesh.comm, np.linalg.norm(self.open.areas[patches], axis=1)
        return comm.allreduce(sizes @ values) / (comm.allreduce(sizes.sum()) or 1.0)

    def inflow(self) -> Floats:
        """A state that is typical of what enters. Collective.

        It is the free stream, with the inlets' mean velocity if there is no far field. Total conditions expand towards
        the pressure at the way out.
        """
        state, inlet = self.stream.copy(), self.types == "inlet"
        if self.has_totals:
            totals, back = self._mean(self.totals, self.fed)[None], self._mean(self.outer[~inlet, -1], ~inlet)
            cooling = max(totals[0, 0] / back, 1.0) ** (1 / gas.HEAT_CAPACITY)
            mach = min(np.sqrt(2 * (cooling - 1) / (gas.GAMMA - 1)), _FASTEST_START)
            return gas.expanded(totals, gas.expanded_speed(totals, mach) * self._mean(self.headings, self.fed)[None])[0]
        if {entry.type for entry in self.boundaries.entries.values()} & {"inlet", "farfield"} == {"inlet"}:
            state[1:-1] = self._mean(self.outer[inlet, 1:-1], inlet)
        return state

    def _wall_pressures(self, state: Floats) -> Floats:
        """With the acoustic pressure that stops a flow into the wall. A column."""
        near = state[self.walls.source]
        return (near[:, -1] + near[:, 0] * gas.sound_speed(near) * (near[:, 1:-1] * self.resistance).sum(axis=1))[
            :, None
        ]

    def _outside(self, inner: Floats) -> Floats:
        """A reservoir's gas has expanded to the speed inside, but at most to that of sound."""
        outer = np.where(self.free, inner, self.outer)
        if self.has_totals:
            speeds = (inner[self.fed, 1:-1] * self.headings).sum(axis=1).clip(0, gas.expanded_speed(self.totals, 1.0))
            outer[self.fed] = gas.expanded(self.totals, speeds[:, None] * self.headings)
        return outer

    def _open_fluxes(self, inner: Floats) -> Floats:
        return face_fluxes(inner, self._outside(inner), self.open.areas)

    def rates(self, state: Floats) -> dict[str, dict[str, float]]:
        """The volume and the mass that leave through each entry in unit time. Collective."""
        inner, entries = state[self.open.source], self.boundaries.entries
        mass = self._open_fluxes(inner)[:, 0]
        sums = np.array(
            [np.bincount(self.open.label, flux, len(entries)) for flux in (mass / inner[:, 0], mass)], float
        )
        volumes, masses = (
            dict(zip(entries, row, strict=True)) for row in self.boundaries.mesh.comm.allreduce(sums).tolist()
        )
        return {"rates": volumes, "mass_rates": masses}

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
    state = np.tile(conditions.inflow(), (len(mesh.points), 1))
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
