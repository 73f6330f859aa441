"""An element's basis at its quadrature points, in the cell and on each face."""

from functools import cache
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, as_ints
from parsolve.fem.lagrange import lagrange
from parsolve.fem.quadrature import Rule, gauss_rule, open_rule
from parsolve.fem.samples import Samples
from parsolve.mesh.cells import FACE_KINDS, TRIANGLE, CellKind


class Tabulation(NamedTuple):
    """At some reference points. The basis is padded with zeros to the matrix's block size."""

    points: Floats
    weights: Floats
    basis: Floats  # [point, value or derivative by each axis, function]
    map_values: Floats  # of the cell's corners, as CellKind.shape gives them
    map_gradients: Floats

    def samples(self, points: Floats, cells: Ints) -> Samples:
        return Samples(points, cells, self.map_values, self.map_gradients, self.weights)


def tabulate(kind: CellKind, degree: int, width: int, rule: Rule) -> Tabulation:
    values, gradients = lagrange(kind, degree).shape(rule.points)
    basis = np.zeros((len(values), 1 + kind.dimension, width))
    basis[:, 0, : values.shape[1]], basis[:, 1:, : values.shape[1]] = values, gradients.swapaxes(1, 2)
    return Tabulation(*rule, basis, *kind.shape(rule.points))


def cell_rule(kind: CellKind, degree: int) -> Rule:
    """Exact for the mass matrix."""
    return open_rule(kind) if degree == 1 else gauss_rule(kind, degree + 1)


def data_rule(kind: CellKind, degree: int) -> Rule:
    """For sources and boundary data, which may have layers."""
    return gauss_rule(kind, degree + (2 if kind.dimension == 3 else 3))


@cache
def symmetric_rule(kind: CellKind, degree: int) -> Rule:
    """A rule for a face that has the same points whichever of its two cells lays it out."""
    rule = cell_rule(kind, degree)
    if kind != TRIANGLE or degree == 1:
        return rule
    shares = kind.shape(rule.points)[0]
    return Rule(np.vstack([np.roll(shares, turn, axis=1)[:, 1:] for turn in range(3)]), np.tile(rule.weights, 3) / 3)


def face_rule(kind: CellKind, face: int, degree: int) -> Rule:
    """The symmetric rule of a face, in the cell's coordinates."""
    corners = kind.vertices[list(kind.faces[face])]
    points, weights = symmetric_rule(FACE_KINDS[len(corners)], degree)
    return Rule(FACE_KINDS[len(corners)].shape(points)[0] @ corners, weights)


def reference_normal(kind: CellKind, face: int) -> Floats:
    """The outward normal, as long as the face is large beside its own reference cell."""
    corners = kind.vertices[list(kind.faces[face])]
    first, last = corners[1] - corners[0], corners[-1] - corners[0]
    return np.array([first[1], -first[0]]) if kind.dimension == 2 else np.cross(first, last)


@cache
def twisted_points(corners: int, degree: int) -> Ints:
    """[twist, point]: the number that the cell across gives to each point of a face."""
    kind = FACE_KINDS[corners]
    shares = kind.shape(symmetric_rule(kind, degree).points)[0]
    seen = [shares[:, (twist - np.arange(corners)) % corners] for twist in range(corners)]
    return as_ints([abs(theirs[:, None] - shares).sum(axis=2).argmin(axis=1) for theirs in seen])


@cache
def trace_constant(kind: CellKind, degree: int) -> float:
    """The largest ratio, for a derivative of a basis function, of its mean squares on the faces, summed, to its mean
    square in the cell."""

    def weighted_derivatives(rule: Rule) -> Floats:
        gradients = lagrange(kind, degree).shape(rule.points)[1].reshape(len(rule.weights), -1)
        return gradients * np.sqrt(rule.weights / rule.weights.sum())[:, None]

    _, sizes, modes = np.linalg.svd(weighted_derivatives(gauss_rule(kind, degree + 1)), full_matrices=False)
    kept = sizes > 1e-8 * sizes[0]
    traces = np.vstack([weighted_derivatives(face_rule(kind, face, degree)) for face in range(len(kind.faces))])
    return float(np.linalg.norm(traces @ modes[kept].T / sizes[kept], 2) ** 2)
