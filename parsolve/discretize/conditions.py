"""A [transport] section's coefficients and boundary conditions on a mesh, whatever the method."""

from collections.abc import Iterator

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats, Ints, Longs
from parsolve.discretize.boundaries import holders
from parsolve.discretize.crossing import needs_projection
from parsolve.discretize.diffusion import Dispersion, with_eddies
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.points import point_rates
from parsolve.discretize.protocol import FloatingError, TransportProblem
from parsolve.discretize.supg import ONE, ZERO, Equation
from parsolve.discretize.system import require_anchors
from parsolve.fem.coefficients import Coefficient, Wind, sample
from parsolve.fem.quadrature import closed_rule, open_rule
from parsolve.fem.samples import FacetSamples, RuleOf, facet_samples
from parsolve.mesh.sets import by_label

SINGULAR = (
    "the problem is singular: with no value, no Robin boundary and no reaction{where}, any constant can be added "
    "to {name}; give a boundary a value"
)


def equation_of(problem: TransportProblem, wind: Wind | None = None) -> Equation:
    """With another `wind` than the problem's own, if one is given."""
    section, capacity = problem.section, coefficient_of(problem, "capacity")
    return Equation(
        diffusivity=_diffusivity(problem, capacity),
        wind=wind or problem.wind,
        reaction=coefficient_of(problem, "reaction"),
        source=coefficient_of(problem, "source"),
        stabilised=section.method != "galerkin",
        rule=closed_rule if section.quadrature == "closed" else open_rule,
        critical=section.tau == "critical",
        inertia=problem.inertia,
        capacity=capacity,
        storage=capacity if problem.is_stored else ONE,
        dispersion=_dispersion(problem),
        conservative=section.conservative,
        solenoidal=needs_projection(problem),
    )


def _diffusivity(problem: TransportProblem, capacity: Coefficient) -> Coefficient:
    given = coefficient_of(problem, "diffusivity")
    if problem.eddy_viscosity is None:
        return given
    prandtl = problem.scope.parse(problem.section.turbulent_prandtl, f"{problem.key}.turbulent_prandtl")
    return with_eddies(given, capacity, problem.eddy_viscosity, prandtl)


def _dispersion(problem: TransportProblem) -> Dispersion | None:
    if not (lengths := problem.section.dispersion):
        return None
    along = problem.scope.parse(lengths.longitudinal, f"{problem.key}.dispersion.longitudinal")
    return Dispersion(along, problem.scope.parse(lengths.transverse, f"{problem.key}.dispersion.transverse"))


class Conditions:
    """The entries of transport.boundary, numbered in the case's order. Construction is collective."""

    def __init__(self, problem: TransportProblem) -> None:
        scope, entries = problem.scope, problem.section.boundary
        self.mesh, self.origin, self.names = problem.mesh, scope.origin, list(entries)
        self.scalar, self.is_frozen = problem.name, problem.is_frozen
        self.holder = holders(self.mesh, entries, scope, problem.key)  # by facet, or -1
        self.facets = by_label(self.holder, len(entries))  # by entry
        self.point_rates = point_rates(problem)
        self.values: dict[int, Expression] = {}
        # On the other entries, diffusivity du/dn = flux + coefficient (ambient - u).
        self.natural: dict[int, tuple[Expression, Expression, Expression]] = {}
        for number, (name, entry) in enumerate(entries.items()):
            key = f"{problem.key}.boundary.{name}"
            if entry.value is not None:
                self.values[number] = scope.parse(entry.value, f"{key}.value")
            elif entry.robin:
                coefficient = scope.parse(entry.robin.coefficient, f"{key}.robin.coefficient")
                self.natural[number] = ZERO, coefficient, scope.parse(entry.robin.ambient, f"{key}.robin.ambient")
            else:
                self.natural[number] = scope.parse(entry.flux or 0.0, f"{key}.flux"), ZERO, ZERO

    def valued_nodes(self) -> Iterator[tuple[Longs, Expression]]:
        """The owned nodes at which each value holds, with that value."""
        entry = np.full(len(self.mesh.points), -1, np.int32)
        for facets, nodes in self.mesh.facet_nodes(np.isin(self.holder, list(self.values))):
            np.maximum.at(entry, nodes, self.holder[facets, None])
        fixed = np.flatnonzero(entry[: self.mesh.owned] >= 0)
        places = by_label(entry[fixed], len(self.names))
        return ((fixed[places[number]], value) for number, value in self.values.items())

    def natural_samples(self, rule: RuleOf) -> Iterator[tuple[int, FacetSamples, Floats, Floats]]:
        """Each flux or Robin entry's local facets, with g and c in diffusivity du/dn = g - c u."""
        for number, terms in self.natural.items():
            for samples in facet_samples(self.mesh, self.facets[number], rule):
                flux, coefficient, ambient = (sample(term, samples) for term in terms)
                yield number, samples, flux + coefficient * ambient, coefficient

    def anchored_pieces(self, rule: RuleOf = open_rule) -> Ints:
        """The connected pieces of the mesh that a value or a Robin term holds on this rank."""
        nodes = [rows[:, 0] for _, rows in self.mesh.facet_nodes(np.isin(self.holder, list(self.values)))]
        nodes += [samples.cells[robin.any(axis=1), 0] for _, samples, _, robin in self.natural_samples(rule)]
        return self.mesh.piece[np.concatenate([np.empty(0, np.int32), *nodes])]

    def require_unique(self, anchored: Ints) -> None:
        """Refuse the problem if no rank has anchored some piece of the mesh. Collective."""
        if self.is_frozen:
            return
        complaint = SINGULAR.replace("{name}", self.scalar)
        if not self.mesh.comm.allreduce(len(anchored) + np.count_nonzero(self.mesh.piece)):
            raise FloatingError(self.origin + complaint.format(where=""))
        require_anchors(self.mesh, anchored, self.origin, complaint)

    def named_fluxes(self, totals: Floats) -> dict[str, float]:
        """From this rank's share of each entry's flux: the entries, then 0 for unlisted boundaries. Collective."""
        mesh = self.mesh
        free = mesh.comm.allreduce(mesh.boundaries.counts(self.holder < 0))
        fluxes = dict(zip(self.names, mesh.comm.allreduce(totals).tolist(), strict=True))
        return fluxes | {name: 0.0 for name, n in zip(mesh.boundaries, free, strict=True) if n and name not in fluxes}
