"""Quadrature rules on the reference cells."""

from functools import cache
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.mesh.cells import PYRAMID, CellKind


class Rule(NamedTuple):
    points: Floats  # [point, axis]
    weights: Floats


@cache
def gauss_rule(kind: CellKind, count: int) -> Rule:
    """`count` points in each direction, exact to degree 2 count - 1. Simplices and pyramids are collapsed cubes."""
    if kind == PYRAMID:
        points, weights = _product([_gauss_jacobi(count, power) for power in (0, 0, 2)])
        points[:, :2] = (2 * points[:, :2] - 1) * (1 - points[:, 2:])
        return Rule(points, 4 * weights)
    points, weights = _product([_gauss_jacobi(count, a if a < kind.simplex_axes else 0) for a in range(kind.dimension)])
    for axis in range(1, kind.simplex_axes):
        points[:, :axis] *= 1 - points[:, axis : axis + 1]
    return Rule(points, weights)


@cache
def open_rule(kind: CellKind) -> Rule:
    """The usual Gauss rule of a linear cell: as symmetric as the cell, and exact for its mass matrix."""
    s = kind.simplex_axes
    if s < 2:
        return gauss_rule(kind, 2)
    near = (1 - 1 / np.sqrt(s + 2)) / (s + 1)
    simplex = Rule(near + (1 - (s + 1) * near) * np.eye(s + 1, s, -1), np.full(s + 1, 1 / 6 if s == 2 else 1 / 24))
    return _product([simplex] + [_gauss_jacobi(2, 0)] * (kind.dimension - s))


@cache
def closed_rule(kind: CellKind) -> Rule:
    """A point at each node, weighted by the integral of that node's basis function."""
    points, weights = gauss_rule(kind, 2)
    return Rule(kind.vertices, weights @ kind.shape(points)[0])


def _gauss_jacobi(count: int, power: int) -> Rule:
    """The Gauss rule on [0, 1] for the weight (1 - x)**power, by Golub and Welsch's method."""
    k = np.arange(count)
    s = 2.0 * k + power
    diagonal = -(power**2) / np.maximum(s * (s + 2), 1)
    beside = 2 * k[1:] * (k[1:] + power) / (s[1:] * np.sqrt(s[1:] ** 2 - 1))
    roots, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return Rule((roots[:, None] + 1) / 2, vectors[0] ** 2 / (power + 1))


def _product(rules: list[Rule]) -> Rule:
    picks = np.indices([len(rule.weights) for rule in rules]).reshape(len(rules), -1)
    points = np.hstack([rule.points[pick] for rule, pick in zip(rules, picks, strict=True)])
    return Rule(points, np.prod([rule.weights[pick] for rule, pick in zip(rules, picks, strict=True)], axis=0))
