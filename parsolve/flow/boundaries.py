"""A [flow] section's boundaries on a mesh, whatever the model."""

import numpy as np

from parsolve.case.expression import Scope
from parsolve.case.schema import Flow
from parsolve.core.arrays import Floats, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize.boundaries import holders
from parsolve.fem.coefficients import FormulaWind
from parsolve.fem.samples import facet_samples
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import FacetSets, by_label

ALIGNED = 0.1  # the least cosine between the inflow and the free stream
NO_EXIT = "the flow has no way out{where}; give a boundary that it leaves through the type outlet or farfield"


class FlowBoundaries:
    """The entries of flow.boundary, numbered in the case's order. Construction is collective."""

    def __init__(self, mesh: Mesh, section: Flow, scope: Scope) -> None:
        self.mesh, self.section, self.scope, self.entries = mesh, section, scope, section.boundary
        angle = np.radians(scope.number(section.angle, "flow.angle"))
        self.stream = np.array([np.cos(angle), np.sin(angle), 0])[: mesh.dimension]  # the free stream's velocity
        self.holder = holders(mesh, section.boundary, scope, "flow")  # by facet, or -1
        self.facets = by_label(self.holder, len(self.entries))  # by entry, with those inside the domain
        self.inner = np.where(mesh.facets["interior"], self.holder, -1)  # the same for facets inside the domain
        self.holder[mesh.facets["interior"]] = -1
        self.unlisted = (self.holder < 0) & ~mesh.facets["interior"]

    def of_type(self, *types: str) -> Mask:
        return np.isin(self.holder, [k for k, entry in enumerate(self.entries.values()) if entry.type in types])

    def solids(self) -> FacetSets:
        """The facets of each wall and slip entry."""
        entries = zip(self.entries.items(), self.facets, strict=True)
        solid = {name: facets for (name, entry), facets in entries if entry.type in ("wall", "slip")}
        return FacetSets(len(self.holder), solid)

    def velocities(self, time: float = 0.0) -> dict[int, FormulaWind]:
        """By entry: the velocity that it gives, which for an inlet or a far field is by default the free stream."""
        scope, found = self.scope.at(time), {}
        for number, (name, entry) in enumerate(self.entries.items()):
            if entry.velocity or entry.type in ("inlet", "farfield"):
                values = entry.velocity or self.stream.tolist()
                found[number] = FormulaWind.parse(scope, values, f"flow.boundary.{name}.velocity", self.mesh.dimension)
        return found

    def mean_velocity(self, facets: Mask, time: float = 0.0) -> tuple[Floats, float]:
        """Of what the entries give on those facets, and the mean of its components' summed sizes. Collective."""
        sums, chosen = np.zeros(self.mesh.dimension + 2), facets & self.mesh.own_facets()
        with agreed(self.mesh.comm):
            for number, wind in self.velocities(time).items():
                held = self.facets[number]
                for samples in facet_samples(self.mesh, held[chosen[held] & (self.holder[held] >= 0)]):
                    weighted = wind.at(samples) * samples.measure
                    sums += [*weighted.sum(axis=(1, 2)), abs(weighted).sum(), samples.measure.sum()]
        sums = self.mesh.comm.allreduce(sums)
        means = sums[:-1] / (sums[-1] or 1)
        return means[:-1], float(means[-1])

    def heading(self) -> Floats:
        """The direction of the drag: the free stream's, unless only inlets drive the flow, and across or against it.

        Collective.
        """
        if self.section.model == "potential" or any(entry.type == "farfield" for entry in self.entries.values()):
            return self.stream
        mean, speed = self.mean_velocity(self.of_type("inlet"))
        size = np.linalg.norm(mean)
        return mean / size if size > speed / 2 and mean @ self.stream < ALIGNED * size else self.stream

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
