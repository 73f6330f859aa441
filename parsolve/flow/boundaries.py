"""A [flow] section's boundaries on a mesh, whatever the model."""

from collections.abc import Callable
from functools import partial

import numpy as np
from msgspec import structs

from parsolve.case.expression import Expression, Scope
from parsolve.case.schema import Flow, FlowBoundary
from parsolve.core.arrays import Floats, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize.boundaries import holders
from parsolve.fem.coefficients import FormulaWind
from parsolve.fem.samples import FacetSamples, facet_samples
from parsolve.flow.regions import fluid_cells
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import FacetSets, by_label
from parsolve.mesh.subdomain import subdomain

ALIGNED = 0.1  # the least cosine between the inflow and the free stream
NO_EXIT = "the flow has no way out{where}; give a boundary that it leaves through the type outlet or farfield"
DENSITIES = (1e-50, 1e50)  # beyond which a pressure or a force may not be finite
INTERFACE = "interface"  # the name of the wall between fluid and solid, where the case gives it none
OPEN = ("outlet", "pressure", "farfield")  # the types that set the pressure's level


class FlowBoundaries:
    """The entries of flow.boundary, numbered in the case's order. Construction is collective.

    `mesh` has only the fluid's cells, on all the nodes of `whole`. Facets on an axis are in no entry.
    """

    def __init__(self, mesh: Mesh, section: Flow, scope: Scope) -> None:
        self.whole, self.section, self.scope = mesh, section, scope
        self.entries = {name: _by_pressure(entry) for name, entry in section.boundary.items()}
        self.density = scope.number(section.density, "flow.density")
        if not DENSITIES[0] <= self.density <= DENSITIES[1]:
            limits = " to ".join(f"{limit:g}" for limit in DENSITIES)
            raise InputError(f"{scope.origin}flow.density is {self.density:g}; give a number from {limits}")
        angle = np.radians(scope.number(section.angle, "flow.angle"))
        self.stream = np.array([np.cos(angle), np.sin(angle), 0])[: mesh.dimension]  # the free stream's velocity
        if mesh.axisymmetric and abs(self.stream[1]) > 1e-12:
            raise InputError(f"{scope.origin}flow.angle must be 0 or 180 with mesh.axisymmetric, whose axis is x")
        self.holder = holders(mesh, section.boundary, scope, "flow")  # by facet, or -1
        self.mesh, self.interface = mesh, np.zeros(len(self.holder), bool)
        self.has_moving_interface = False
        if section.regions:
            self.fluid = fluid_cells(mesh, section.regions, scope)  # by cell of the whole mesh
            self.mesh, self.holder, self.interface = subdomain(mesh, self.fluid, self.holder)
            self._wall_off_solid()
        mesh = self.mesh
        self.solid = mesh.piece < 0  # the local nodes that are in no cell of the fluid
        on_axis = mesh.facet_centres()[:, 1] == 0 if mesh.axisymmetric else np.zeros_like(self.interface)
        self.holder[on_axis] = -1
        self.facets = by_label(self.holder, len(self.entries))  # by entry, with those inside the domain
        self.inner = np.where(mesh.facets["interior"], self.holder, -1)  # the same for facets inside the domain
        self.holder[mesh.facets["interior"]] = -1
        self.unlisted = (self.holder < 0) & ~mesh.facets["interior"] & ~on_axis
        self.metered = [k for k, entry in enumerate(self.entries.values()) if entry.flow_rate is not None]
        self.datum = self._least_pressure() if section.model == "incompressible" else 0.0

    def _wall_off_solid(self) -> None:
        """The interface is a wall, which gets an entry of its own where it has none."""
        slots = len(self.entries) + 1
        chosen = (self.holder, self.holder[self.interface])
        counts = self.mesh.comm.allreduce(np.array([np.bincount(holder + 1, minlength=slots) for holder in chosen]))
        for number, entry in enumerate(self.entries.values()):
            anywhere, on_interface = counts[:, number + 1]
            self.has_moving_interface |= bool(on_interface and entry.velocity)
            if entry.type != "wall" and on_interface:
                raise InputError(f"{self.key(number)} lies between fluid and solid, so its type must be wall")
            if entry.type not in ("wall", "slip") and not anywhere:
                raise InputError(f"{self.key(number)} does not touch the fluid; remove it, or change flow.regions")
        if counts[1, 0]:
            name = INTERFACE
            while name in self.entries:
                name += "_rest"
            self.holder[self.interface & (self.holder < 0)] = len(self.entries)
            self.entries[name] = FlowBoundary(type="wall")

    def key(self, number: int) -> str:
        """Where the case gives that entry, for messages."""
        return f"{self.scope.origin}flow.boundary.{list(self.entries)[number]}"

    def pressures(self, time: float) -> dict[int, Expression]:
        """By open entry: the pressure that an incompressible flow has there, which by default is 0."""
        scope, entries = self.scope.at(time), enumerate(self.entries.items())
        return {
            number: scope.parse(entry.pressure or 0.0, f"flow.boundary.{name}.pressure")
            for number, (name, entry) in entries
            if entry.type in OPEN
        }

    def _least_pressure(self) -> float:
        """Of the open entries at the start. Pressures are solved for relative to it, so a large one costs no digits."""
        if all(entry.pressure is None for entry in self.entries.values()):
            return 0.0
        least = np.inf
        with agreed(self.mesh.comm):
            for number, pressure in self.pressures(0.0).items():
                for samples in facet_samples(self.mesh, self.facets[number]):
                    least = min(least, float(pressure(samples.x).min()))
        return float(np.nan_to_num(min(self.mesh.comm.allgather(least)), posinf=0))

    def flow_rates(self, time: float) -> list[float]:
        """What is to enter through each of the `metered` entries."""
        scope, entries = self.scope.at(time), self.entries.items()
        rates = {f"flow.boundary.{name}.flow_rate": entry.flow_rate for name, entry in entries}
        return [scope.number(rate, key) for key, rate in rates.items() if rate is not None]

    def of_type(self, *types: str) -> Mask:
        return np.isin(self.holder, [k for k, entry in enumerate(self.entries.values()) if entry.type in types])

    def solids(self) -> FacetSets:
        """The facets of each wall and slip entry."""
        entries = zip(self.entries.items(), self.facets, strict=True)
        solid = {name: facets for (name, entry), facets in entries if entry.type in ("wall", "slip")}
        return FacetSets(len(self.holder), solid)

    def velocities(self, time: float = 0.0) -> dict[int, FormulaWind]:
        """By entry: the velocity that it gives, which for an inlet or a far field is by default the free stream.

        With a flow rate it is only the profile, and has no default.
        """
        scope, found = self.scope.at(time), {}
        for number, (name, entry) in enumerate(self.entries.items()):
            if entry.velocity or (entry.type in ("inlet", "farfield") and entry.flow_rate is None):
                values = entry.velocity or self.stream.tolist()
                found[number] = FormulaWind.parse(scope, values, f"flow.boundary.{name}.velocity", self.mesh.dimension)
        return found

    def facet_velocities(self, time: float = 0.0) -> dict[int, Callable[[FacetSamples], Floats]]:
        """As `velocities`, at points on facets, and scaled to the flow rates. Collective."""
        found: dict[int, Callable[[FacetSamples], Floats]] = {}
        carried, own = np.zeros(len(self.metered)), self.mesh.own_facets()
        with agreed(self.mesh.comm):
            found |= {number: wind.at for number, wind in self.velocities(time).items()}
            for place, number in enumerate(self.metered):
                profile, facets = found.setdefault(number, lambda samples: -samples.normals), self.facets[number]
                for samples in facet_samples(self.mesh, facets[own[facets]]):
                    carried[place] -= (profile(samples) * samples.areas).sum()
        for number, rate, total in zip(
            self.metered, self.flow_rates(time), self.mesh.comm.allreduce(carried), strict=True
        ):
            if not total:
                raise InputError(f"{self.key(number)}.flow_rate cannot be met: nothing can cross that inlet")
            found[number] = partial(_scaled, found[number], rate / total)
        return found

    def mean_velocity(self, facets: Mask, time: float = 0.0) -> tuple[Floats, float]:
        """Of what the entries give on those facets, and the mean of its components' summed sizes. Collective."""
        sums, chosen = np.zeros(self.mesh.dimension + 2), facets & self.mesh.own_facets()
        velocities = self.facet_velocities(time)
        with agreed(self.mesh.comm):
            for number, velocity in velocities.items():
                held = self.facets[number]
                for samples in facet_samples(self.mesh, held[chosen[held] & (self.holder[held] >= 0)]):
                    weighted = velocity(samples) * samples.measure
                    sums += [*weighted.sum(axis=(1, 2)), abs(weighted).sum(), samples.measure.sum()]
        sums = self.mesh.comm.allreduce(sums)
        means = sums[:-1] / (sums[-1] or 1)
        return means[:-1], float(means[-1])

    def heading(self) -> Floats:
        """The direction of the drag: the free stream's, unless only inlets drive the flow, and across or against it.

        Without inlets, the boundaries' pressures take their place. Collective.
        """
        has_farfield = any(entry.type == "farfield" for entry in self.entries.values())
        if self.section.model == "potential" or has_farfield:
            return self.stream
        mean, speed = self.mean_velocity(self.of_type("inlet"))
        if not speed and self.section.model == "incompressible":
            mean, speed = self._push()
        if self.mesh.axisymmetric:
            mean[1] = 0  # over the full turn
        size = np.linalg.norm(mean)
        return mean / size if size > speed / 2 and mean @ self.stream < ALIGNED * size else self.stream

    def _push(self) -> tuple[Floats, float]:
        """The force of the open entries' pressures on the fluid, and the sum of its parts' sizes. Collective."""
        sums, own = np.zeros(self.mesh.dimension + 1), self.mesh.own_facets()
        with agreed(self.mesh.comm):
            for number, pressure in self.pressures(0.0).items():
                facets = self.facets[number]
                for samples in facet_samples(self.mesh, facets[own[facets]]):
                    pushes = (self.datum - pressure(samples.x)) * samples.areas
                    sums += [*pushes.sum(axis=(1, 2)), abs(pushes).sum()]
        sums = self.mesh.comm.allreduce(sums)
        return sums[:-1], float(sums[-1])

    def crossing(self) -> Floats:
        """By facet: 1 where the free stream leaves through a far field, -1 where it enters, and otherwise 0."""
        cosine = np.zeros(len(self.holder))
        for samples in facet_samples(self.mesh, self.of_type("farfield")):
            cosine[samples.facets] = np.tensordot(self.stream, samples.normals, 1).mean(axis=1)
        return np.sign(cosine) * (abs(cosine) > 1e-6)

    def exits(self) -> Mask:
        """The outlets, and the far field where the free stream leaves."""
        return self.of_type("outlet") | (self.crossing() > 0)

    def require_complete(self) -> None:
        """Refuse a boundary that no entry covers, and an entry inside the domain that cannot act there. Collective."""
        with agreed(self.mesh.comm):
            for number, (name, entry) in enumerate(self.entries.items()):
                inside = self.mesh.facets["interior"][self.facets[number]].any()
                if inside and (self.section.model, entry.type) != ("incompressible", "wall"):
                    raise InputError(
                        f"{self.scope.origin}flow.boundary.{name} has facets inside the domain, where only a wall "
                        "of an incompressible flow can be; remove the entry, or cut the mesh there"
                    )
        mesh, missing = self.mesh, self.unlisted & self.mesh.own_facets()
        counts = mesh.comm.allreduce(np.append(missing.sum(), mesh.boundaries.counts(missing)))
        if not counts[0]:
            return
        place = min(
            point for some in mesh.comm.allgather(sorted(mesh.facet_centres()[missing].tolist())[:1]) for point in some
        )
        names = ", ".join(f"'{name}'" for name, count in zip(mesh.boundaries, counts[1:], strict=True) if count)
        facets = f"{counts[0]:,} boundary facets" + f" of {names}" * bool(names)
        raise InputError(
            f"{self.scope.origin}flow.boundary: {facets} have no type, the first at {format_point(place)}; "
            "add an entry of type wall, slip, inlet, outlet or farfield"
        )


def _by_pressure(entry: FlowBoundary) -> FlowBoundary:
    """An inlet that is given by its pressure is a pressure boundary."""
    return structs.replace(entry, type="pressure") if entry.type == "inlet" and entry.pressure is not None else entry


def _scaled(profile: Callable[[FacetSamples], Floats], factor: float, samples: FacetSamples) -> Floats:
    return factor * profile(samples)
