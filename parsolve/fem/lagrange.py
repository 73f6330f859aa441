"""Lagrange elements of any degree on every kind of cell, with evenly spaced nodes."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from parsolve.core.arrays import Floats
from parsolve.mesh.cells import PYRAMID, CellKind


class Lagrange:
    """Total degree in the simplex axes, times the full degree in each other axis.

    A pyramid has the rational space of Bergot, Cohen and Duruflé, which holds the polynomials of the degree and
    has the traces of its neighbours.
    """

    def __init__(self, kind: CellKind, degree: int) -> None:
        self.kind, self.degree, d = kind, degree, kind.dimension
        powers = np.indices((degree + 1,) * d).reshape(d, -1).T[:, ::-1]
        if kind == PYRAMID:
            self._powers = powers = powers[powers[:, :2].max(axis=1) + powers[:, 2] <= degree]
            self.nodes = np.column_stack([2 * powers[:, :2] + powers[:, 2:] - degree, powers[:, 2]]) / degree
        else:
            self._powers = powers = powers[powers[:, : kind.simplex_axes].sum(axis=1) <= degree]
            self.nodes = powers / degree
        self.size = len(powers)
        self._to_nodal = np.linalg.inv(self._modes(self.nodes)[0])

    def shape(self, xi: Floats) -> tuple[Floats, Floats]:
        """Values [point, node] and gradients [point, node, axis] at reference points."""
        values, gradients = self._modes(xi)
        return values @ self._to_nodal, (gradients.swapaxes(1, 2) @ self._to_nodal).swapaxes(1, 2)

    def _modes(self, xi: Floats) -> tuple[Floats, Floats]:
        if self.kind != PYRAMID:
            values, gradients = self._products(2 * xi - 1)
            return values, 2 * gradients
        rest = 1 - xi[:, 2:]
        across = np.divide(xi[:, :2], rest, out=np.zeros((len(xi), 2)), where=abs(rest) > 1e-14)
        values, slopes = self._products(np.column_stack([across, 2 * xi[:, 2] - 1]))
        power = self._powers[:, :2].max(axis=1)
        lowered = rest ** np.maximum(power - 1, 0)
        outward = np.einsum("pma,pa->pm", slopes[..., :2], across)
        upward = 2 * rest**power * slopes[..., 2] + lowered * (outward - power * values)
        return values * rest**power, np.dstack([slopes[..., :2] * lowered[..., None], upward])

    def _products(self, t: Floats) -> tuple[Floats, Floats]:
        """Products of Legendre polynomials at points of [-1, 1] in each axis, and their gradients."""
        axes = np.arange(t.shape[1])
        factors = legendre.legvander(t, self.degree)[:, axes, self._powers]
        slopes = (legendre.legvander(t, self.degree - 1) @ legendre.legder(np.eye(self.degree + 1)))[
            :, axes, self._powers
        ]
        return factors.prod(axis=2), np.dstack([np.where(axes == a, slopes, factors).prod(axis=2) for a in axes])


@cache
def lagrange(kind: CellKind, degree: int) -> Lagrange:
    return Lagrange(kind, degree)
