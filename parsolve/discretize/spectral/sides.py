"""Boundary conditions on the sides of spectral elements, and the fluxes through them."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, Mask
from parsolve.core.parallel import agreed
from parsolve.discretize.conditions import Conditions
from parsolve.discretize.spectral.reference import gradients, metrics, shrunk, spread
from parsolve.discretize.spectral.space import SpectralSpace
from parsolve.fem.coefficients import Coefficient, sample
from parsolve.fem.samples import Samples


class _Sides(NamedTuple):
    """The same side of some elements, under one entry of the boundary table. Arrays are [element, node of the side]."""

    entry: int
    axis: int
    end: int
    elements: Longs
    outer: Mask  # by element: not a tagged facet inside the domain
    ticks: list[Floats]  # the side as a lattice in the element
    places: Ints  # of its nodes among the rims'
    x: Floats  # moved inwards along the side, for data that jump at its ends
    areas: Floats  # the outward normal times each node's weight
    measure: Floats


class BoundaryTerms:
    """A case's conditions as arrays over the owned rim nodes. Construction and `fluxes` are collective."""

    def __init__(self, space: SpectralSpace, conditions: Conditions) -> None:
        self.space, self.conditions, rims = space, conditions, space.rims
        self.sides = list(self._find_sides())
        entry = np.full(rims.size + 1, -1)
        for number in conditions.values:
            marks = [sides.places.ravel() for sides in self.sides if sides.entry == number]
            entry[rims.gather(rims.add_up(index=np.concatenate([np.empty(0, np.int32), *marks]))) > 0] = number
        self.fixed = entry[: rims.owned] >= 0

        values, counts, supply, robin = (rims.zeros() for _ in range(4))
        self.ends = np.zeros((len(space.cells), space.basis.dimension, 2))  # as for Boxes
        self.even = True  # whether `ends` is exact
        with agreed(rims.comm):
            for sides in self.sides:
                if sides.entry in conditions.values:
                    held = entry[sides.places] == sides.entry
                    x = spread(space.corners[:, sides.elements], sides.ticks)[:, held]
                    values[sides.places[held]], counts[sides.places[held]] = conditions.values[sides.entry](x), 1
                else:
                    g, c = self._natural(sides)
                    np.add.at(supply, sides.places, g)
                    np.add.at(robin, sides.places, c)
                    self.ends[sides.elements, sides.axis, sides.end] += (total := c.sum(axis=1))
                    self.even &= np.allclose(c, total[:, None] * self._weights(), rtol=1e-12, atol=0)
        self.values = rims.collect(values) / rims.collect(counts).clip(1, None)
        self.supply, self.robin = rims.collect(supply), rims.collect(robin)

    def _weights(self) -> Floats:
        return reduce(np.kron, [self.space.basis.line_weights] * (self.space.basis.dimension - 1))

    def _find_sides(self) -> Iterator[_Sides]:
        space, mesh, basis, holder = self.space, self.space.mesh, self.space.basis, self.conditions.holder
        element, d = np.cumsum(mesh.blocks[0].cells[:, 0] < mesh.owned) - 1, basis.dimension
        for _, face, facets in mesh.facet_sets(mesh.own_facets() & (holder >= 0)):
            corners = space.kind.vertices[list(space.kind.faces[face])]
            axis = int(np.ptp(corners, axis=0).argmin())
            end = int(corners[0, axis])
            ticks = [np.array([float(end)]) if a == axis else basis.ticks for a in range(d)]
            for entry in np.unique(holder[facets]).tolist():
                chosen = mesh.facets[facets[holder[facets] == entry]]
                elements = element[chosen["cell"]]
                on_side = (np.arange(2**d) >> d - 1 - axis & 1) == end
                x = spread(shrunk(space.corners[:, elements][:, :, on_side]), [basis.ticks] * (d - 1))
                areas = (2 * end - 1) * metrics(space.corners[:, elements], ticks)[1][axis] * self._weights()
                places, measure = space.rims.index[elements][:, basis.side(axis, end)], np.linalg.norm(areas, axis=0)
                yield _Sides(entry, axis, end, elements, ~chosen["interior"], ticks, places, x, areas, measure)

    def _natural(self, sides: _Sides) -> tuple[Floats, Floats]:
        """g and c in diffusivity du/dn = g - c u, times the nodes' weights."""
        flux, coefficient, ambient = (term(sides.x) for term in self.conditions.natural[sides.entry])
        return (flux + coefficient * ambient) * sides.measure, coefficient * sides.measure

    def fluxes(self, u: Floats, reactions: Floats, diffusivity: Coefficient) -> dict[str, float]:
        """For the solution [element, node], and the residual of the uncut equations at the owned rim nodes.

        That residual is the flux through a value boundary. Where two of those meet, each gets its own gradient's flux,
        and they share the remainder by area.
        """
        space, basis, rims = self.space, self.space.basis, self.space.rims
        totals, direct, area = np.zeros(len(self.conditions.names)), rims.zeros(), rims.zeros()
        with agreed(rims.comm):
            for sides in self.sides:
                if sides.entry in self.conditions.values:
                    corners = space.corners[:, sides.elements]
                    picks = [np.eye(basis.degree + 1)[np.searchsorted(basis.ticks, line)] for line in sides.ticks]
                    slope = gradients(basis, u[sides.elements], picks, *metrics(corners, sides.ticks))
                    shape = space.kind.shape(basis.ticks[basis.steps[basis.rim[basis.side(sides.axis, sides.end)]]])
                    samples = Samples(space.mesh.points, space.cells[sides.elements], *shape, self._weights())
                    samples.x = spread(shrunk(corners), sides.ticks)
                    flux = sample(diffusivity, samples) * (slope * sides.areas).sum(axis=0)
                    flux *= sides.outer[:, None]
                    np.add.at(direct, sides.places, flux)
                    np.add.at(area, sides.places, sides.measure)
                else:
                    g, c = self._natural(sides)
                    flux = g - c * u[sides.elements][:, basis.rim[basis.side(sides.axis, sides.end)]]
                totals[sides.entry] += flux.sum()
        remainder = (reactions - rims.collect(direct)) / np.where(self.fixed, rims.collect(area), 1)
        remainder = rims.gather(remainder)
        for sides in self.sides:
            if sides.entry in self.conditions.values:
                totals[sides.entry] += (remainder[sides.places] * sides.measure).sum()
        return self.conditions.named_fluxes(totals)
