"""The reference element, and multilinear maps from it. Arrays over an element's nodes have axis 0 slowest."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from parsolve.core.arrays import Floats, Longs
from parsolve.mesh.cells import CellKind
from parsolve.pc.substructuring.elements import Basis

BATCH_POINTS = 12_000


@cache
def lobatto_basis(dimension: int, degree: int) -> Basis:
    k = np.arange(1, degree - 1)
    inner = np.linalg.eigvalsh(np.diag(np.sqrt(k * (k + 2) / ((2 * k + 1) * (2 * k + 3))), -1))  # the zeros of P'
    nodes = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    values = legendre.legval(nodes, np.eye(degree + 1)[-1])
    derivative = 2 * values[:, None] / (values * (nodes[:, None] - nodes + np.diag(np.full(degree + 1, np.inf))))
    derivative -= np.diag(derivative.sum(axis=1))
    return Basis(dimension, (nodes + 1) / 2, 1 / (degree * (degree + 1) * values**2), derivative)


def interpolation(basis: Basis, points: Floats) -> Floats:
    """The one-dimensional basis at points of [0, 1], [point, function]."""
    at_nodes, at_points = (legendre.legvander(2 * x - 1, basis.degree) for x in (basis.ticks, points))
    return np.linalg.solve(at_nodes.T, at_points.T).T


def tensor_order(kind: CellKind) -> Longs:
    """A cell's corners in the order of a tensor's entries."""
    return np.lexsort(kind.vertices.T[::-1])


def batches(count: int, points: int) -> Iterator[slice]:
    """Runs of elements whose temporaries stay in cache."""
    step = 1 + BATCH_POINTS // points
    return (slice(start, start + step) for start in range(0, count, step))


def transform(values: Floats, matrices: Sequence[Floats]) -> Floats:
    """Multiply [..., node] by a matrix along each of the element's axes."""
    lead, rest = values.shape[:-1], values.shape[-1]
    for matrix in matrices:
        rest //= matrix.shape[1]
        values = values.reshape(*lead, matrix.shape[1], rest).swapaxes(-1, -2).reshape(-1, matrix.shape[1]) @ matrix.T
        rest *= len(matrix)
    return values.reshape(*lead, rest)


def spread(corners: Floats, ticks: Sequence[Floats]) -> Floats:
    """Values at the corners [..., corner], interpolated to a lattice. One that is constant on a side stays exact."""
    lead, rest = corners.shape[:-1], corners.shape[-1]
    for line in ticks:
        rest //= 2
        low, high = np.moveaxis(corners.reshape(*lead, 2, rest, 1), -3, 0)
        corners = np.where(line < 1, low + (high - low) * line, high)
        rest *= len(line)
    return corners.reshape(*lead, rest)


def shrunk(corners: Floats) -> Floats:
    """Corners [axis, element, corner], moved inwards by a few roundings. A coefficient that jumps between two
    elements then has each one's own value at their common nodes."""
    inwards = corners.mean(axis=2, keepdims=True) - corners
    step = 32 * np.finfo(float).eps * abs(corners).max(axis=2, keepdims=True)
    reach = abs(inwards).max(axis=2, keepdims=True)
    return corners + inwards * np.divide(step, reach, out=np.zeros_like(step), where=reach > step).max(axis=0).clip(
        0, 1e-6
    )


def metrics(corners: Floats, ticks: Sequence[Floats]) -> tuple[Floats, Floats]:
    """For corners [axis, element, corner]: the Jacobian's determinant [element, point] on a lattice, and that times
    the gradient of each reference coordinate, [reference axis, axis, element, point]."""
    lines = [np.column_stack([1 - line, line]) for line in ticks]
    slopes = [np.tile([-1.0, 1.0], (len(line), 1)) for line in ticks]
    corners = corners - corners[:, :, :1]
    tangents = [transform(corners, [*lines[:a], slopes[a], *lines[a + 1 :]]) for a in range(len(ticks))]
    if len(ticks) == 2:
        normals = np.array([[tangents[1][1], -tangents[1][0]], [-tangents[0][1], tangents[0][0]]])
    else:
        normals = np.array([np.cross(tangents[a - 2], tangents[a - 1], axis=0) for a in range(3)])
    return (normals[0] * tangents[0]).sum(axis=0), normals


def gradients(basis: Basis, values: Floats, matrices: Sequence[Floats], det: Floats, normals: Floats) -> Floats:
    """The gradient [axis, element, point] of nodal values, on the lattice that `matrices` interpolate to."""
    slopes = [
        transform(values, [*matrices[:a], matrices[a] @ basis.derivative, *matrices[a + 1 :]]) / det
        for a in range(basis.dimension)
    ]
    return (normals * np.array(slopes)[:, None]).sum(axis=0)
