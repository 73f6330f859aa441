"""Assigning nodes to ranks, so that no anisotropy linelet is cut."""

import numpy as np

from parsolve.core.arrays import Floats, Graph, Ints, Longs
from parsolve.mesh.seams import lowest_linked
from parsolve.ordering.anisotropy import DEFAULT_ASPECT, anisotropy_linelets
from parsolve.ordering.partition import equal_runs, metis_parts

STRIP_AXES = {"vertical": 0, "horizontal": 1}
FEWEST_LINES = 16  # to halve a window with fewer would unbalance the ranks, which costs more than a cut linelet


def partition(graph: Graph, points: Floats, parts: int, *, method: str = "metis", homes: Ints | None = None) -> Ints:
    """The part of each node, which is that of its home if `homes` are given.

    Strips have equal node counts and cut whatever crosses them, as in the thesis.
    """
    if method in STRIP_AXES:
        part = equal_runs(np.argsort(points[:, STRIP_AXES[method]], kind="stable"), np.ones(graph.size), parts)
        return part if homes is None else part[homes]
    leaders = anisotropy_linelets(graph, points).leaders(graph.size)
    if homes is not None:
        nodes = np.arange(graph.size)
        leaders = lowest_linked(np.hstack([[nodes, leaders], [nodes, homes]]), nodes)
    return metis_parts(graph, parts, leaders=leaders)


def grid_windows(axes: list[Floats], parts: int) -> Longs:
    """Cut a grid into windows of about equal size. Returns, by part, the first line on each axis and one past the last.

    Each cut is across the longest axis on which it meets no linelet, or failing that where the cells are least flat.
    """
    widths = [np.diff(axis) for axis in axes]

    def cut(low: list[int], high: list[int], parts: int) -> list[list[list[int]]]:
        sizes = [b - a for a, b in zip(low, high, strict=True)]
        if parts == 1 or max(sizes) == 1:
            return [[low, high]] + [[low, low]] * (parts - 1)
        longest = [width[max(a - 1, 0) : b].max() for width, a, b in zip(widths, low, high, strict=True)]
        choices = []
        for axis, size in enumerate(sizes):
            if size > 1:
                lines = max(round(size * (parts // 2) / parts), 1)
                flatness = max(longest[:axis] + longest[axis + 1 :]) / widths[axis][low[axis] + lines - 1]
                too_few = size < min(FEWEST_LINES, max(sizes))
                choices.append((too_few, max(flatness, DEFAULT_ASPECT), -size, -axis, low[axis] + lines))
        *_, axis, line = min(choices)
        lower, upper = high.copy(), low.copy()
        lower[-axis] = upper[-axis] = line
        return cut(low, lower, parts // 2) + cut(upper, high, parts - parts // 2)

    return np.array(cut([0] * len(axes), [len(axis) for axis in axes], parts), np.int64)
