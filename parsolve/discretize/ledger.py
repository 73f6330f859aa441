"""What engineers read off a scalar: what enters at each boundary, the mean there, and the balance of the whole."""

from functools import partial
from typing import Any

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.parallel import agreed
from parsolve.discretize.boundaries import holders
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.crossing import open_facets, outflow
from parsolve.discretize.protocol import Discretisation, TransportProblem, degree_of
from parsolve.fem.coefficients import sample
from parsolve.fem.fields import Field
from parsolve.fem.integrals import across_periods
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import FacetSamples, facet_samples, own_samples
from parsolve.mesh.sets import by_label

Amounts = dict[str, dict[str, float]]  # linear in the solution, so that those of two time steps can be continued
_Batch = tuple[FacetSamples, Floats, Floats]  # points on facets, and there capacity times velocity, and u
UNNAMED = "unnamed"  # what the totals call the outer facets that are in no entry and no boundary
# Of the speed: a flow through a boundary that is slower than this only comes from cutting a curved wall into facets.
GRAZING = 0.02
ONE_WAY = 0.5  # the least share of the flow through a boundary that is not undone by flow the other way


class Ledger:
    """The integrals of one scalar's equation, as a `system` discretises it. Everything is collective."""

    def __init__(self, problem: TransportProblem, system: Discretisation) -> None:
        self.problem, self.mesh, self.known = problem, problem.mesh, system.known()
        self.equation = equation_of(problem, self.known.wind)
        self.conditions, self.crossed = Conditions(problem), open_facets(problem)
        self.own, self.rule = self.mesh.own_facets(), self.equation.rule
        if problem.section.method not in ("supg", "galerkin"):  # an even count keeps off the centre of a cell
            self.rule = partial(gauss_rule, count=degree_of(problem.section) // 2 * 2 + 2)
        self.sets = self._named_facets()
        self._sampled: tuple[Field, list[_Batch]] | None = None

    def _batches(self, field: Field) -> list[_Batch]:
        """Over the rank's own facets. They are kept, since the totals and the means are mostly of one field."""
        if not self._sampled or self._sampled[0] is not field:
            facets = facet_samples(self.mesh, self.own, self.rule)
            self._sampled = field, [(samples, self.equation.carried(samples), field.at(samples)) for samples in facets]
        return self._sampled[1]

    def _named_facets(self) -> dict[str, Longs]:
        """The scalar's entries, then the mesh's boundaries, and then the labels that only the flow gives."""
        sets, flow = dict(zip(self.conditions.names, self.conditions.facets, strict=True)), self.problem.case.flow
        further = dict(self.mesh.boundaries.members)
        if flow and any(entry.where is not None for entry in flow.boundary.values()):
            held = by_label(holders(self.mesh, flow.boundary, self.problem.scope, "flow"), len(flow.boundary))
            labels = zip(flow.boundary.items(), held, strict=True)
            further = further | {name: facets for (name, entry), facets in labels if entry.where is not None} | further
        return sets | {name: facets for name, facets in further.items() if name not in sets}

    def amounts(self, field: Field, fluxes: dict[str, float], rate: Field | None = None) -> Amounts:
        """From a solution and its diffusive fluxes. In a time step, `rate` is du/dt."""
        with agreed(self.mesh.comm):
            carried, inside = self._carried(field), self._inside(field, rate)
        source, reaction, storage = self.mesh.comm.allreduce(inside).tolist()
        source += float(self.conditions.point_rates.sum())
        totals = self._totals(carried, fluxes)
        for name, total in across_periods(self.mesh, partial(self._brought, field), self.rule).items():
            totals[name] = totals.get(name, 0.0) + total
        return {
            "totals": totals,
            "inside": {"source": source, "reaction": reaction, "storage": storage},
        }

    def _carried(self, field: Field) -> Floats:
        """What the flow brings in through each facet."""
        carried = np.zeros(len(self.own))
        for samples, wind, u in self._batches(field) if self.equation.wind else ():
            outward = (wind * samples.areas).sum(axis=0) * self.crossed[samples.facets, None]
            carried[samples.facets] = -(outward * self._convected(samples, u)).sum(axis=1)
        return carried

    def _brought(self, field: Field, samples: FacetSamples) -> Floats:
        """The density of what the flow brings in."""
        return -outflow(self.equation, samples) * field.at(samples)

    def _convected(self, samples: FacetSamples, u: Floats) -> Floats:
        """u on the boundary. The fluxes of dg are stated for the prescribed value, which it meets only weakly."""
        u, holder = u.copy(), self.conditions.holder[samples.facets]
        for number in np.unique(holder).tolist() if self.problem.section.method == "dg" else ():
            if value := self.conditions.values.get(number):
                u[holder == number] = value(samples.x[:, holder == number])
        return u

    def _inside(self, field: Field, rate: Field | None) -> Floats:
        """This rank's share of the source, the reaction and the storage."""
        equation, sums = self.equation, np.array([self.known.source or 0.0, 0.0, 0.0])
        has_source = self.known.source is None and equation.source.constant != 0
        has_reaction = equation.reaction.constant != 0
        for samples in own_samples(self.mesh, self.rule) if has_source or has_reaction or rate else ():
            if has_source:
                sums[0] += (sample(equation.source, samples) * samples.measure).sum()
            if has_reaction:
                sums[1] += (sample(equation.reaction, samples) * field.at(samples) * samples.measure).sum()
            if rate:
                sums[2] += (sample(equation.capacity, samples) * rate.at(samples) * samples.measure).sum()
        return sums

    def _totals(self, carried: Floats, fluxes: dict[str, float]) -> dict[str, float]:
        """Each facet counts once, for the first name that covers it."""
        names, label = [*self.sets, UNNAMED], np.full(len(carried), len(self.sets))
        for number, facets in reversed(list(enumerate(self.sets.values()))):
            label[facets] = number
        outer = self.own & ~self.mesh.facets["interior"]
        sums, counts = self.mesh.comm.allreduce(np.array([np.bincount(label, x, len(names)) for x in (carried, outer)]))
        totals = dict(fluxes)
        for name, total, count in zip(names, sums.tolist(), counts, strict=True):
            if count:
                totals[name] = totals.get(name, 0.0) + total
        return totals

    def means(self, field: Field) -> dict[str, float]:
        """By boundary: weighted by the flow through it, or by area where there is none."""
        columns = np.zeros((len(self.own), 9))
        with agreed(self.mesh.comm):
            for samples, carried, u in self._batches(field):
                columns[samples.facets] = self._moments(samples, carried, u)
        sums = np.array([columns[facets].sum(axis=0) for facets in self.sets.values()]).reshape(-1, 9)
        found = zip(self.sets, self.mesh.comm.allreduce(sums).tolist(), strict=True)
        return {name: _mean(*row) for name, row in found if row[3]}

    def _moments(self, samples: FacetSamples, carried: Floats, u: Floats) -> Floats:
        """By facet: the integrals of four weights, those of u times each, and that of the speed."""
        inner = self.mesh.facets["interior"][samples.facets, None]
        net = (carried * samples.areas).sum(axis=0) * (self.crossed[samples.facets, None] | inner)
        weights = np.array([np.where(inner, abs(net), net), abs(net), samples.measure, samples.plain_measure])
        speed = np.linalg.norm(carried, axis=0) * samples.measure
        return np.concatenate([weights, weights * u, speed[None]]).sum(axis=2).T


def _mean(*moments: float) -> float:
    """With the first weight that is fit: the net flow, its size, the area, or on an axis the length."""
    (net, gross, area, _), speed = moments[:4], moments[8]
    flows = gross > GRAZING * speed
    which = (0 if abs(net) > ONE_WAY * gross else 1) if flows else (2 if area else 3)
    return moments[4 + which] / moments[which]


def statement(amounts: Amounts, means: dict[str, float]) -> dict[str, Any]:
    """The report's totals, means and balance."""
    totals, inside = amounts["totals"], amounts["inside"]
    balance = {"boundaries": sum(totals.values(), 0.0), **inside}
    balance["imbalance"] = balance["boundaries"] + inside["source"] - inside["reaction"] - inside["storage"]
    return {"totals": totals, "means": means, "balance": balance}
