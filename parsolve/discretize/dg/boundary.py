"""The terms of the boundary conditions, and the fluxes that they define."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.discretize.conditions import Conditions
from parsolve.discretize.dg._assemble import stiffness
from parsolve.discretize.dg.reference import data_rule
from parsolve.discretize.dg.space import BrokenSpace, Penalty, diffusivity_on_face, reference_components, wind_at
from parsolve.discretize.supg import Equation
from parsolve.fem.coefficients import sample
from parsolve.fem.samples import FacetSamples, facet_samples
from parsolve.mesh.cells import FACE_KINDS
from parsolve.mesh.mesh import FACET

BATCH_VALUES = 1 << 16  # facets times the block size
INFLOW_WEIGHT = 4.0  # makes the inflow term of a derivative about as large as the upwind term of a value


@dataclass
class BoundaryFaces:
    """The same face of some own cells, under one entry of the case. Arrays are [cell, point]."""

    entry: int  # -1 where the case has none
    cells: Longs
    inner: Floats  # whether another cell lies across
    samples: FacetSamples
    values: Floats  # of the basis, [point, function]
    slopes: Floats  # its outward derivatives, [cell, point, function]
    diffusivity: Floats
    through: Floats  # the outward velocity


@dataclass
class Term:
    """The integral of `test` times (`trial` applied to u, minus `datum`). `test` holds the weights."""

    test: Floats  # [cell, point, function]
    trial: Floats
    datum: Floats  # [cell, point]


class Boundary:
    """Every condition is weak. An inner facet with a value is a wall to both its cells. Construction is collective."""

    def __init__(
        self, space: BrokenSpace, equation: Equation, conditions: Conditions, penalty: Penalty, bounds: Floats
    ) -> None:
        self.space, self.equation, self.conditions = space, equation, conditions
        self._kept: list[BoundaryFaces] = []
        self.penalty, self.bounds, neighbours = penalty, bounds, space.neighbours
        holder = neighbours.spread_facets(conditions.holder, -1)
        outer = neighbours.spread_facets(~space.mesh.facets["interior"], False)
        self.across = neighbours.cell  # -1 where the cells are not coupled
        if space.mesh.comm.allreduce(int((holder[~outer] >= 0).sum())):
            theirs = neighbours.extend(holder)[neighbours.cell, neighbours.face]
            holder = np.where(neighbours.cell < 0, holder, np.maximum(holder, theirs))
            self.across = np.where(np.isin(holder, list(conditions.values)), np.int32(-1), neighbours.cell)
        self.cell, face = np.nonzero(outer | (holder >= 0))
        self.holder, self.facets = holder[self.cell, face], np.zeros(len(face), FACET)
        block = np.searchsorted(neighbours.starts, self.cell, side="right") - 1
        self.facets["block"], self.facets["cell"] = block, self.cell - neighbours.starts[block]
        self.facets["face"], self.facets["interior"] = face, ~outer[self.cell, face]

    def _faces(self) -> Iterator[BoundaryFaces]:
        space, step = self.space, max(BATCH_VALUES // self.space.width, 1)
        for entry in np.unique(self.holder).tolist():
            held = np.flatnonzero(self.holder == entry)
            for chosen in np.split(held, range(step, len(held), step)):
                mesh = replace(space.mesh, blocks=space.blocks, facets=self.facets[chosen])
                for samples in facet_samples(mesh, np.ones(len(chosen), bool), lambda k: data_rule(k, space.degree)):
                    yield self._describe(entry, chosen[samples.facets], samples)

    def _describe(self, entry: int, facets: Longs, samples: FacetSamples) -> BoundaryFaces:
        element = self.space.elements[self.facets["block"][facets[0]]]
        kind, normals = element.kind, samples.normals
        values, gradients = element.shape(samples.basis @ kind.vertices)
        slopes = np.einsum("acq,qia->cqi", reference_components(kind, samples, normals), gradients)
        through = (wind_at(self.equation, samples) * normals).sum(axis=0)
        diffusivity = diffusivity_on_face(self.equation, kind, samples)
        inner = self.facets["interior"][facets, None]
        return BoundaryFaces(entry, self.cell[facets], inner, samples, values, slopes, diffusivity, through)

    def _jump_cost(self, faces: BoundaryFaces) -> Floats:
        samples, k = faces.samples, faces.diffusivity
        area = samples.measure.sum(axis=1, keepdims=True)
        if self.penalty.safe:
            return self.penalty.at(samples) * k * area * stiffness(k, self.bounds[faces.cells])
        width = (area / samples.weights.sum()) ** (1 / FACE_KINDS[len(samples.face)].dimension)
        return self.penalty.at(samples) * k / width

    def _exchange(self, faces: BoundaryFaces) -> tuple[Floats, Floats]:
        """g and c in diffusivity du/dn = g - c u. The two sides of an inner facet take half each."""
        if faces.entry < 0:
            return np.zeros_like(faces.through), np.zeros_like(faces.through)
        flux, coefficient, ambient = (sample(term, faces.samples) for term in self.conditions.natural[faces.entry])
        share = np.where(faces.inner, 0.5, 1.0)
        return share * (flux + coefficient * ambient), share * coefficient

    def _terms(self, faces: BoundaryFaces) -> Iterator[Term]:
        measure, k, values, slopes = faces.samples.measure, faces.diffusivity, faces.values, faces.slopes
        inflow, traces = np.maximum(-faces.through, 0), np.broadcast_to(values, slopes.shape)
        tested, conducted = measure[..., None] * values, k[..., None] * slopes
        if faces.entry in self.conditions.values:
            cost = self._jump_cost(faces) + inflow
            given = sample(self.conditions.values[faces.entry], faces.samples)
            yield Term(cost[..., None] * tested - measure[..., None] * conducted, traces, given)
            yield Term(tested, -conducted, np.zeros_like(k))
            return
        supply, coefficient = self._exchange(faces)
        if faces.entry >= 0:
            yield Term(tested, coefficient[..., None] * values, supply)
        # Where the flow enters without a value, diffusion alone is too weak to impose the condition, and the cells
        # would extrapolate. This term imposes it at the scale of convection. It is zero for the exact solution and
        # for a constant test function, so order and conservation stand.
        inflow = inflow * ~faces.inner * (k > 0)
        if inflow.any():
            depth = 1 / abs(slopes).sum(axis=2).mean(axis=1, keepdims=True)
            resistance = 1 / np.where(inflow > 0, k + depth * abs(coefficient), np.inf)
            weight = INFLOW_WEIGHT * inflow * measure * (depth * resistance) ** 2
            trial = conducted + coefficient[..., None] * values
            yield Term(weight[..., None] * conducted, trial, supply)

    def add(self, blocks: Floats, diagonal: Longs, load: Floats) -> None:
        """`blocks` are [entry, column, row], and `diagonal` is each own cell's place among them."""
        for faces in self._faces():
            size = faces.values.shape[1]
            for term in self._terms(faces):
                blocks[diagonal[faces.cells], :size, :size] += term.trial.swapaxes(1, 2) @ term.test
                load[faces.cells, :size] += np.einsum("cq,cqi->ci", term.datum, term.test)

    def reload(self, conditions: Conditions, load: Floats) -> None:
        """As `add` for the load alone, with new data. The faces are kept for the next call."""
        self.conditions, self._kept = conditions, self._kept or list(self._faces())
        for faces in (faces for faces in self._kept if faces.entry >= 0):
            for term in self._terms(faces):
                load[faces.cells, : faces.values.shape[1]] += np.einsum("cq,cqi->ci", term.datum, term.test)

    def fluxes(self, coefficients: list[Floats]) -> Floats:
        """This rank's share of each entry's flux.

        On a value boundary it is the scheme's total flux, less the convection of the prescribed value. So it holds
        the flux through an outflow layer that the cells do not resolve.
        """
        totals, starts = np.zeros(len(self.conditions.names)), self.space.neighbours.starts
        for faces in (faces for faces in self._faces() if faces.entry >= 0):
            block = np.searchsorted(starts, faces.cells[0], side="right") - 1
            weights = coefficients[block][faces.cells - starts[block]]
            u = weights @ faces.values.T
            if faces.entry in self.conditions.values:
                excess = u - sample(self.conditions.values[faces.entry], faces.samples)
                flux = faces.diffusivity * np.einsum("cqi,ci->cq", faces.slopes, weights)
                flux -= (self._jump_cost(faces) + np.maximum(faces.through, 0)) * excess
            else:
                supply, coefficient = self._exchange(faces)
                flux = supply - coefficient * u
            totals[faces.entry] += (flux * faces.samples.measure).sum()
        return totals
