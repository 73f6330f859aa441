"""The coarse space for closed streamlines: hat functions across the flow, cut into short pieces along it.

The error that a cycle leaves on closed streamlines is nearly constant along each, and so is a rough solution v of
A v = 1. Hat functions of v therefore hold that error. Cutting them by small patches of the graph keeps different
vortices apart, and lets the error vary slowly along a streamline.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Graph, Ints, as_ints
from parsolve.ordering._clusters import grow_clusters

LIMIT_SAMPLES = 20_000  # values of v from which the bands' limits are taken


class Hats(NamedTuple):
    """Each node lies under two of the rank's `count` hats, with the weights 1 - `rise` and `rise`."""

    lower: Ints
    upper: Ints
    rise: Floats
    count: int


def hats(comm: MPI.Comm, graph: Graph, v: Floats, bands: int, length: int) -> Hats:
    """Hats over `bands` ranges of v that hold equally many nodes. Collective.

    They are cut by clusters of `length` nodes in the rank's own `graph`.
    """
    sample = np.sort(np.concatenate(comm.allgather(v[:: comm.allreduce(len(v)) // LIMIT_SAMPLES + 1])))
    limits = np.unique(sample[np.linspace(0, len(sample) - 1, bands + 1).astype(int)])
    height = np.interp(v, limits, np.arange(len(limits)))
    band = as_ints(height).clip(max=max(len(limits) - 2, 0))
    patch = grow_clusters(*graph, length)
    key = _numbered(patch)[patch] * np.int64(bands + 2) + band
    number = _numbered(key, key + 1)
    return Hats(number[key], number[key] + 1, height - band, int(number[-1]) + 1)


def _numbered(*labels: Ints) -> Ints:
    """A table that numbers the labels in use from 0, in their order."""
    used = np.zeros(max(array.max(initial=0) for array in labels) + 1, bool)
    for array in labels:
        used[array] = True
    return np.cumsum(used, dtype=np.int32) - 1
