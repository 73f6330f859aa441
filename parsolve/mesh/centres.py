"""New points inside polygons and polyhedra. Each is a weighted sum of old ones, so a linear field stays exact."""

import numpy as np
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Floats, Longs, offsets
from parsolve.mesh.raw import RawMesh

MARGIN = 1e-3  # of the mean part of a shape: a centre that leaves a smaller part is moved
STEPS = 150  # of the search for a better centre


def add_points(mesh: RawMesh, weights: csr_matrix) -> Longs:
    """Add a point for each row of weights, with its values of the point fields. Returns the new numbers."""

    def extended(values: Floats) -> Floats:
        rows = np.asarray(values).reshape(len(values), -1)
        with np.errstate(all="ignore"):
            added = (weights @ rows).reshape(-1, *values.shape[1:])
            return np.concatenate([values, added.astype(values.dtype) if values.dtype.kind == "f" else added])

    mesh.check()
    count = len(mesh.points)
    mesh.points = extended(mesh.points)
    mesh.fields = {name: extended(values) for name, values in mesh.fields.items()}
    return np.arange(count, len(mesh.points))


def centre_weights(
    points: Floats, weights: csr_matrix, owners: Longs, anchors: Floats, outwards: Floats, *, flat: bool = False
) -> csr_matrix:
    """The weights, changed for each shape whose centre does not see all of its sides from within.

    A side has the shape that owns it, a point on it, and a normal as long as it is large.
    `flat` says that the shapes are polygons.
    """
    with np.errstate(all="ignore"):
        cones = np.einsum("sa,sa->s", anchors - (weights @ points)[owners], outwards)
        lengths = np.sqrt(np.einsum("sa,sa->s", outwards, outwards))
        heights = cones / lengths
    sound, count = np.isfinite(heights), weights.shape[0]  # a side with no area has no normal
    means = np.bincount(owners[sound], cones[sound], count) / np.bincount(owners, minlength=count).clip(1)
    poor = np.zeros(count, bool)
    poor[owners[sound & (cones < MARGIN * means[owners])]] = True
    if not poor.any():
        return weights
    sides = np.flatnonzero(poor[owners] & sound)
    sides = sides[np.argsort(owners[sides], kind="stable")]
    shapes, which = np.unique(owners[sides], return_inverse=True)
    moves = _moves(points, weights[shapes], which, heights[sides], outwards[sides] / lengths[sides, None], flat)
    lift = csr_matrix((np.ones(len(shapes)), (shapes, np.arange(len(shapes)))), (count, len(shapes)))
    return weights + lift @ moves


def _moves(
    points: Floats, weights: csr_matrix, owners: Longs, heights: Floats, normals: Floats, flat: bool
) -> csr_matrix:
    """The change of weights that takes each centre as far as it can get from its nearest side.

    The search runs in coordinates in which the shape's nodes spread evenly, so that a thin shape is no harder.
    """
    shapes = np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr))
    spread = points[weights.indices] - (weights @ points)[shapes]
    moments = np.add.reduceat(weights.data[:, None, None] * spread[:, :, None] * spread[:, None], weights.indptr[:-1])
    squares, axes = np.linalg.eigh(moments)
    radii = np.sqrt(squares.clip(0))
    radii[:, 0] *= not flat
    slopes = np.einsum("sa,sab->sb", normals, (axes * radii[:, None])[owners])
    lengths = np.linalg.norm(slopes, axis=1).clip(1e-300)
    shifts = _deepest(heights / lengths, slopes / lengths[:, None], owners)
    gradients = np.einsum("cab,cb->ca", axes, np.divide(shifts, radii, out=np.zeros_like(shifts), where=radii > 0))
    changes = weights.data * np.einsum("na,na->n", spread, gradients[shapes])
    return csr_matrix((changes, weights.indices, weights.indptr), weights.shape)


def _deepest(heights: Floats, normals: Floats, owners: Longs) -> Floats:
    """For each shape, the shift with the largest least height, by ever shorter steps away from the nearest sides."""
    starts = offsets(np.bincount(owners), np.int64)[:-1]
    shifts, best, depths = np.zeros((len(starts), 3)), np.zeros((len(starts), 3)), np.full(len(starts), -np.inf)
    for step in np.geomspace(0.3, 1e-3, STEPS):
        gaps = heights - np.einsum("sa,sa->s", normals, shifts[owners])
        least = np.minimum.reduceat(gaps, starts)
        better = least > depths
        best[better], depths[better] = shifts[better], least[better]
        push = np.add.reduceat(np.exp((least[owners] - gaps) / step)[:, None] * normals, starts)
        shifts -= step * push / np.linalg.norm(push, axis=1, keepdims=True).clip(1e-300)
    return best
