"""Coarser meshes for multigrid. A coarse node is also a fine one, and belongs to the same rank."""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, Mask, as_ints, offsets
from parsolve.core.parallel import Post, ownership
from parsolve.mesh._transfer import interpolation
from parsolve.mesh.cells import HEXAHEDRON, QUAD
from parsolve.mesh.mesh import Block, Mesh, bare_mesh
from parsolve.ordering.grid import Grid

ELONGATED = 1.8  # an axis whose cells are this much longer than another's waits for that one to catch up


class Coarsening(NamedTuple):
    mesh: Mesh
    twins: Ints  # the fine node at each owned coarse one
    interpolation: tuple[Ints, Longs, Floats]  # CSR rows of the owned fine nodes, with global coarse columns
    grid: Grid | None = None


def unrefine(fine: Mesh, coarse: Mesh) -> Coarsening:
    """The step back to the mesh that `fine` was refined from. Collective."""
    assert fine.lineage
    tables, rows = fine.lineage
    numbers = np.concatenate(
        [ownership(coarse.comm, coarse.owned)[coarse.comm.rank] + np.arange(coarse.owned), coarse.ghosts]
    )
    starts = offsets([len(table) for table in tables])
    which = np.searchsorted(starts, rows, side="right") - 1
    widths = np.array([table.shape[1] for table in tables])[which]
    indptr = offsets(widths)
    columns, twins = np.empty(indptr[-1], np.int64), np.empty(coarse.owned, np.int32)
    for number, table in enumerate(tables):
        nodes = np.flatnonzero(which == number)
        columns[indptr[nodes, None] + np.arange(table.shape[1])] = np.sort(numbers[table[rows[nodes] - starts[number]]])
    twins[rows[which == 0]] = np.flatnonzero(which == 0)
    return Coarsening(coarse, twins, (indptr, columns, np.repeat(1 / widths, widths)))


def coarse_lines(axes: list[Floats]) -> list[Longs] | None:
    """The lines of each axis that the next grid keeps, or None if no axis has more than two cells."""
    spacings = [np.ptp(lines) / (len(lines) - 1) if len(lines) > 3 else np.inf for lines in axes]
    if min(spacings) == np.inf:
        return None
    kept = []
    for lines, spacing in zip(axes, spacings, strict=True):
        chosen = np.arange(len(lines))
        if spacing < ELONGATED * min(spacings):
            # Cells merge in pairs. Of an odd number the widest stays single, so that no sliver is left behind.
            single = len(lines) if len(lines) % 2 else 2 * np.diff(lines)[::2].argmax()
            chosen = chosen[(chosen - (chosen > single)) % 2 == 0]
        kept.append(chosen)
    return kept


def coarsen_grid(comm: MPI.Comm, grid: Grid, lines: list[Longs]) -> Coarsening:
    """A mesh of quadrilaterals or hexahedra on the chosen lines. Collective."""
    picked, d = grid.select(lines), grid.dimension
    twins = picked.table[picked.table >= 0]
    # The window grows by a line each way, to hold the cells around the owned nodes and every fine node's parents.
    pads = [
        (int(low > 0), int(low + size < len(axis)))
        for low, size, axis in zip(picked.corner, picked.table.shape[::-1], picked.axes, strict=True)
    ]
    own = np.pad(picked.table >= 0, pads[::-1])
    table = np.full(own.shape, -1, np.int32)
    table[own] = np.arange(len(twins), dtype=np.int32)
    coarse = Grid(picked.axes, [low - pad[0] for low, pad in zip(picked.corner, pads, strict=True)], table)

    brick = QUAD if d == 2 else HEXAHEDRON
    corners = [tuple(slice(1, None) if high else slice(-1) for high in corner[::-1]) for corner in brick.corners]
    touching = np.logical_or.reduce([own[corner] for corner in corners])
    used = np.zeros_like(own)
    for corner in corners:
        used[corner] |= touching
    numbers = _global_numbers(comm, coarse, own) if comm.size > 1 else table
    ghosts = numbers[used & ~own].astype(np.int64)
    local = table.copy()
    local[used & ~own] = len(twins) + np.argsort(np.argsort(ghosts))
    points, nodes = np.empty((len(twins) + len(ghosts), d)), local[used]
    for a, coordinates in enumerate(np.ix_(*(coarse.axes[a][coarse.window(a)] for a in range(d)[::-1]))[::-1]):
        points[nodes, a] = np.broadcast_to(coordinates, used.shape)[used]
    cells = np.column_stack([local[corner][touching] for corner in corners])
    mesh = bare_mesh(comm, points, Block(brick, cells), np.sort(ghosts))
    return Coarsening(mesh, twins, _interpolation(grid, coarse, lines, numbers), coarse)


def _interpolation(fine: Grid, coarse: Grid, lines: list[Longs], numbers: Longs) -> tuple[Ints, Longs, Floats]:
    flat = 3 - fine.dimension
    lows, weights = [np.zeros(1, np.int32)] * flat, [np.zeros(1)] * flat
    for a in range(fine.dimension)[::-1]:
        window, axis = fine.window(a), coarse.axes[a]
        low = np.searchsorted(lines[a], window, side="right") - 1
        lows.append(as_ints(low - coarse.corner[a]))
        weights.append((fine.axes[a][window] - axis[low]) / np.append(np.diff(axis), 1)[low])
    table, size = np.ascontiguousarray(fine.table[(None,) * flat]), int(fine.table.max(initial=-1)) + 1
    places = np.arange(numbers.size, dtype=np.int32).reshape(numbers[(None,) * flat].shape)
    indptr, columns, values = interpolation(table, size, places, lows, weights)
    return indptr, numbers.ravel()[columns], values


def _global_numbers(comm: MPI.Comm, grid: Grid, own: Mask) -> Longs:
    """The number of every node in the window. Owners leave theirs with a rank that the node's place decides."""
    shape = [len(axis) for axis in grid.axes][::-1]
    places = np.ravel_multi_index(np.ix_(*(grid.window(a) for a in range(grid.dimension)[::-1])), shape)
    share = -(-math.prod(shape) // comm.size)
    numbers, directory = np.empty(own.shape, np.int64), np.empty(share, np.int64)
    numbers[own] = ownership(comm, int(own.sum()))[comm.rank] + np.arange(own.sum())
    post = Post(comm, as_ints(places[own] // share))
    directory[post.send(places[own] % share)] = post.send(numbers[own])
    post = Post(comm, as_ints(places[~own] // share))
    numbers[~own] = post.answer(directory[post.send(places[~own] % share)])
    return numbers
