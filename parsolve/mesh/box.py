"""Boxes of triangles, quadrilaterals, tetrahedra or hexahedra, numbered with x running fastest."""

import math

import numpy as np
from mpi4py import MPI

from parsolve.case.schema import Box
from parsolve.core.arrays import Floats, Ints, Longs, as_ints, offsets
from parsolve.core.errors import InputError
from parsolve.mesh.cells import HEXAHEDRON, KINDS, QUAD, CellKind
from parsolve.mesh.mesh import FACET, Block, Mesh
from parsolve.mesh.partition import grid_windows
from parsolve.mesh.sets import FacetSets

SIDES = (("left", "right"), ("bottom", "top"), ("front", "back"))
# Simplices share the diagonal from the lowest corner to the highest.
SPLITS = {
    "triangle": ((0, 1, 2), (0, 2, 3)),
    "tetra": ((0, 1, 2, 6), (0, 2, 3, 6), (0, 3, 7, 6), (0, 7, 4, 6), (0, 4, 5, 6), (0, 5, 1, 6)),
}


def box_mesh(box: Box, comm: MPI.Comm = MPI.COMM_SELF) -> Mesh:
    """The rank's part of the box, which it builds without a message. Its own nodes are a window of the grid."""
    axes = box_axes(box)
    shape, brick = np.array([len(axis) for axis in axes]), QUAD if len(axes) == 2 else HEXAHEDRON
    kind = KINDS[box.cell or brick.name]
    split = np.array(SPLITS.get(kind.name, [range(brick.size)]))
    windows = grid_windows(axes, comm.size)
    low, high = windows[comm.rank]
    owned = math.prod((high - low).tolist())
    around = np.array([np.maximum(low - 1, 0), np.minimum(high + 1, shape)]) if owned else np.array([low, low])
    table, ghosts = _number_nodes(windows, comm.rank, around)

    corners = as_ints(brick.vertices)[split]  # by cell of a brick, node and axis
    counts = np.maximum(around[1] - around[0] - 1, 0)  # of bricks
    rows = np.empty((*counts[::-1], *split.shape), np.int32)
    for cell, node in np.ndindex(split.shape):
        rows[..., cell, node] = table[_slices(corners[cell, node], corners[cell, node] + counts)]
    cells = rows.reshape(-1, kind.size)
    facets, sides = _facets(kind, corners, counts, np.stack([around[0] == 0, around[1] == shape], axis=1))

    outside = np.argwhere(table >= owned)
    ghost_places = outside[np.argsort(table[tuple(outside.T)]), ::-1] + around[0]
    if len(ghosts) and len(split) > 1:  # a brick's simplices do not all touch its own corners
        cells, facets, sides, used = _drop_foreign(cells, facets, sides, owned)
        ghosts, ghost_places = ghosts[used], ghost_places[used]

    points, origin = np.empty((owned + len(ghosts), len(axes))), np.zeros(owned + len(ghosts), np.int64)
    for a, along in enumerate(np.ix_(*map(np.arange, low[::-1], high[::-1]))[::-1]):
        stride = math.prod(shape[:a].tolist())
        points[:owned].reshape(*(high - low)[::-1], len(axes))[..., a] = axes[a][along]
        origin[:owned].reshape((high - low)[::-1])[...] += stride * along
        points[owned:, a] = axes[a][ghost_places[:, a]]
        origin[owned:] += stride * ghost_places[:, a]
    names = [name for pair in SIDES[: len(axes)] for name in pair]
    return Mesh(
        points=points,
        blocks=[Block(kind, cells)],
        facets=facets,
        boundaries=FacetSets(len(facets), {name: np.flatnonzero(sides == k) for k, name in enumerate(names)}),
        tags={},
        fields={},
        piece=np.zeros(len(points), np.int32),
        origin=origin,
        owned=owned,
        ghosts=ghosts,
        comm=comm,
    )


def _slices(low: Longs, high: Longs) -> tuple[slice, ...]:
    """For a table with x as its last index."""
    return tuple(map(slice, low[::-1], high[::-1]))


def _number_nodes(windows: Longs, rank: int, around: Longs) -> tuple[Ints, Longs]:
    """The local number of each node in the window `around` the rank's own, and the ghosts' global numbers."""
    sizes = windows[:, 1] - windows[:, 0]
    starts, table = offsets(sizes.prod(axis=1), np.int64), np.empty((around[1] - around[0])[::-1], np.int32)
    lows, highs = np.maximum(windows[:, 0], around[0]), np.minimum(windows[:, 1], around[1])
    count, ghosts = 0, [np.empty(0, np.int64)]
    for other in sorted(np.flatnonzero((lows < highs).all(axis=1)), key=lambda other: other != rank):
        part = table[_slices(lows[other] - around[0], highs[other] - around[0])]
        part[...] = np.arange(count, count + part.size, dtype=np.int32).reshape(part.shape)
        count += part.size
        if other != rank:
            inside = np.ix_(*map(np.arange, *(np.array([lows[other], highs[other]]) - windows[other, 0])[:, ::-1]))
            ghosts.append(starts[other] + np.ravel_multi_index(inside, sizes[other][::-1]).ravel())
    return table, np.concatenate(ghosts)


def _facets(kind: CellKind, corners: Ints, counts: Longs, reached: Ints) -> tuple[Ints, Ints]:
    """The faces on those sides of the box that are `reached`, by axis and end, and each one's side."""
    keys, sides = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for a, end in zip(*np.nonzero(reached & counts.all()), strict=True):
        layer = [np.arange(count) for count in counts]
        layer[a] = layer[a][[-end]]
        bricks = np.ravel_multi_index(np.ix_(*layer[::-1]), tuple(counts[::-1])).ravel()
        faces = np.flatnonzero((corners[:, np.array(kind.faces), a] == end).all(axis=2))
        keys.append((bricks[:, None] * len(corners) * len(kind.faces) + faces).ravel())
        sides.append(np.full(len(keys[-1]), 2 * a + end))
    order = np.argsort(joined := np.concatenate(keys))
    facets = np.zeros(len(order), FACET)
    facets["cell"], facets["face"] = np.divmod(joined[order], len(kind.faces))
    return facets, np.concatenate(sides)[order]


def _drop_foreign(cells: Ints, facets: Ints, sides: Ints, owned: int) -> tuple[Ints, Ints, Ints, Longs]:
    """Without the cells that have no own node, and their facets. Also returns which ghosts are still in use."""
    foreign = np.flatnonzero(cells[:, 0] >= owned)
    foreign = foreign[cells[foreign].min(axis=1) >= owned]
    cells, kept = np.delete(cells, foreign, axis=0), ~np.isin(facets["cell"], foreign)
    facets = facets[kept]
    facets["cell"] -= np.searchsorted(foreign, facets["cell"])
    entries = np.flatnonzero(cells >= owned)
    used, numbers = np.unique(cells.ravel()[entries], return_inverse=True)
    cells.ravel()[entries] = owned + numbers
    return cells, facets, sides[kept], used - owned


def box_axes(box: Box, refinements: int = 0) -> list[Floats]:
    """The coordinates of the grid lines along each axis."""
    gradings = box.grading or [1.0] * len(box.cells)
    axes = [_axis(*side) for side in zip(*box.corners, box.cells, gradings, strict=True)]
    for _ in range(refinements):
        axes = [np.insert(lines, np.arange(1, len(lines)), (lines[:-1] + lines[1:]) / 2) for lines in axes]
    return axes


def _axis(lower: float, upper: float, cells: int, grading: float) -> Floats:
    """Grid lines whose spacing grows geometrically, by the factor `grading` from the first cell to the last."""
    if grading == 1:
        lines = np.linspace(lower, upper, cells + 1)
    else:
        ends = np.cumsum(np.geomspace(1, grading, cells))
        lines = np.concatenate([[lower], lower + (upper - lower) * ends[:-1] / ends[-1], [upper]])
    if not (np.diff(lines) > 0).all():
        raise InputError("mesh.box has degenerate cells, thinner than rounding error; use fewer or grade them less")
    return lines
