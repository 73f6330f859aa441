"""Structured grids, whose nodes are numbered with the first index running fastest."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Longs
from parsolve.mesh.cells import HEXAHEDRON, LINE, QUAD
from parsolve.mesh.mesh import Block


def node_numbers(shape: Sequence[int]) -> Longs:
    """The number of the node [i, j, k]."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def grid_cells(shape: Sequence[int]) -> Block:
    """The cells, in the order of their first nodes. An axis with one node is no dimension of theirs."""
    long_axes = [size for size in shape if size > 1]
    if not long_axes or 0 in shape:
        return Block(LINE, np.empty((0, 2), np.int64))
    kind = (LINE, QUAD, HEXAHEDRON)[len(long_axes) - 1]
    firsts = node_numbers(long_axes)[(slice(-1),) * len(long_axes)].ravel(order="F")
    strides = np.cumprod([1, *long_axes[:-1]])
    return Block(kind, firsts[:, None] + np.array(kind.corners) @ strides)


def grid_points(axes: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The nodes of a grid that has these coordinates along its axes."""
    coordinates = np.meshgrid(*axes, indexing="ij", copy=False)
    return np.column_stack([values.ravel(order="F") for values in coordinates])
