"""The Crouzeix-Raviart basis, and batches of cells with their coefficients."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, format_point
from parsolve.core.errors import InputError
from parsolve.discretize.supg import Equation
from parsolve.fem.coefficients import sample
from parsolve.fem.quadrature import Rule
from parsolve.fem.samples import Samples, local_samples
from parsolve.mesh.cells import TRIANGLE, CellKind
from parsolve.mesh.mesh import Mesh

OPPOSITE = [2, 0, 1]  # the corner across from each face
MIDPOINTS = Rule(TRIANGLE.vertices[np.array(TRIANGLE.faces)].mean(axis=1), np.full(3, 1 / 6))


def basis(kind: CellKind, xi: Floats) -> tuple[Floats, Floats]:
    """As CellKind.shape. Function i is 1 on face i, and 0 at the other faces' midpoints."""
    values, gradients = kind.shape(xi)
    return 1 - 2 * values[:, OPPOSITE], -2 * gradients[:, OPPOSITE]


class Cells(NamedTuple):
    """A batch of cells, with the coefficients at their midpoints. Arrays end in the indices [edge, cell]."""

    samples: Samples
    weight: Floats  # a third of the area
    gradients: Floats  # [axis, basis function, cell]
    diffusivity: Floats
    wind: Floats
    reaction: Floats

    def along(self, vectors: Floats) -> Floats:
        """Each basis function's slope along a vector at each point, [point, function, cell]."""
        return np.einsum("aqc,ajc->qjc", vectors, self.gradients)

    def optimal_delta(self) -> Floats:
        """As SUPG's parameter, for the cell's mean wind. It is of order h² where diffusion dominates."""
        wind, diffusivity = self.wind.mean(axis=1), self.diffusivity.mean(axis=0)
        spread = abs(self.along(wind[:, None])[0]).sum(axis=0) / 2  # twice the speed over the length along the wind
        with np.errstate(all="ignore"):
            peclet = (wind**2).sum(axis=0) / (spread * diffusivity)
            upwinding = np.where(peclet > 1e-3, 1 / np.tanh(peclet) - 1 / peclet, peclet / 3)
            return np.where(spread > 0, upwinding / spread, 0)


def by_edge(values: Floats) -> Floats:
    return np.ascontiguousarray(np.swapaxes(values, -1, -2))


def batches(mesh: Mesh, equation: Equation) -> Iterator[tuple[slice, Cells]]:
    done = 0
    for samples in local_samples(mesh, lambda kind: MIDPOINTS):
        x = samples.x.transpose(0, 2, 1)
        side = x[:, [2, 0, 1]] - x[:, [1, 2, 0]]  # half of each face, backward
        weight = (side[0, 0] * side[1, 1] - side[1, 0] * side[0, 1]) * (2 / 3)
        gradients = np.stack([-side[1], side[0]]) * (2 / 3 / weight)
        diffusivity = sample(equation.diffusivity, samples)
        if diffusivity.min() < 0:
            place = format_point(samples.x[:, diffusivity < 0][:, 0])
            raise InputError(f"{equation.diffusivity.key} is negative at {place}; it must be 0 or more")
        wind = equation.wind.at(samples) if equation.wind else np.zeros(samples.x.shape)
        coefficients = map(by_edge, (diffusivity, wind, sample(equation.reaction, samples)))
        yield slice(done, done := done + len(weight)), Cells(samples, weight, gradients, *coefficients)
