"""The coarse space for closed streamlines: hat functions across the flow, cut into short pieces along it.

The error that a cycle leaves on closed streamlines is nearly constant along each, and so is a rough solution v of
A v = 1. Hat functions of v therefore hold that error. Cutting them by small patches of the graph keeps different
vortices apart, and lets the error vary slowly along a streamline.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Graph, Ints, as_ints
from parsolve.core.errors import BreakdownError
from parsolve.ordering.clusters import basins, clusters

LIMIT_SAMPLES = 20_000  # values of v from which the bands' limits are taken
THINNEST = 1e-14  # of v's size; a narrower band is rounding, as among value rows
HILLS = 200  # a hill of v with less than this part of a rank's nodes is noise, and no vortex
Map = Callable[[Floats], Floats]  # returns a new array


class Hats(NamedTuple):
    """Each node lies under two of the rank's `total` hats, with the weights 1 - `rise` and `rise`."""

    lower: Ints
    upper: Ints
    rise: Floats
    total: int


def slow_mode(comm: MPI.Comm, ones: Floats, cycle: Map, times: Map, steps: int, fast: float = 0) -> Floats | None:
    """v from a few minimal-residual steps on A v = 1. The caller then smooths A v = 0, which evens it out.

    None if the steps break down, or if the cycle needs no help: if alone it leaves less than `fast` times the residual.
    Collective.
    """
    v, residual = np.zeros_like(ones), ones
    taken: list[tuple[Floats, Floats]] = []
    for _ in range(steps):
        step = cycle(residual)
        image = times(step)
        if not taken and comm.allreduce(np.square(ones - image).sum() - fast**2 * ones.sum()) < 0:
            return None
        for earlier, earlier_image in taken:
            overlap = comm.allreduce(image @ earlier_image) / comm.allreduce(earlier_image @ earlier_image)
            step -= overlap * earlier
            image -= overlap * earlier_image
        square, along = comm.allreduce(np.array([image @ image, image @ residual]))
        if not 0 < square < np.inf:
            return None
        v += along / square * step
        residual = residual - along / square * image
        taken.append((step, image))
    return v


def hats(comm: MPI.Comm, graph: Graph, v: Floats, bands: int, length: int) -> Hats:
    """Hats over `bands` ranges of v that hold equally many nodes. Collective.

    They are cut by clusters of `length` nodes in the rank's own `graph`. They are also cut along the valleys and the
    ridges of v, where equal values lie on different streamlines. Each vortex so gets bands of its own.
    v may have several values at each node of the graph.
    """
    if not comm.allreduce(bool(np.isfinite(v).all()), MPI.LAND):
        raise BreakdownError("the labels of the streamlines are not finite")
    sample = np.sort(np.concatenate(comm.allgather(v[:: comm.allreduce(len(v)) // LIMIT_SAMPLES + 1])))
    limits = sample[np.linspace(0, len(sample) - 1, bands + 1).astype(int)]
    limits = limits[np.append(True, np.diff(limits) > THINNEST * abs(limits).max())]
    height = np.interp(v, limits, np.arange(len(limits)))
    band = as_ints(height).clip(max=max(len(limits) - 2, 0))
    least, width = graph.size // HILLS + 2, len(v) // graph.size if graph.size else 1
    level = height.reshape(-1, width) @ np.full(width, 1 / (width * len(limits)))
    hill, dale = (basins(graph, side, least) + 1 for side in (level, 1 - level))
    slope = _numbered(hill)[hill] * (HILLS + 2) + _numbered(dale)[dale]
    patch = np.where(hill > 0, 1 + clusters(graph, length, slope), 0).repeat(width)
    key = _numbered(patch)[patch] * np.int64(bands + 2) + band
    number = _numbered(key, key + 1)
    return Hats(number[key], number[key] + 1, height - band, int(number[-1]) + 1)


def _numbered(*labels: Ints) -> Ints:
    """A table that numbers the labels in use from 0, in their order."""
    used = np.zeros(max(array.max(initial=0) for array in labels) + 1, bool)
    for array in labels:
        used[array] = True
    return np.cumsum(used, dtype=np.int32) - 1
