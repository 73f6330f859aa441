"""Bodies with a sharp trailing edge, in two dimensions."""

from dataclasses import dataclass

import numpy as np

from parsolve.core.arrays import Floats, Graph, Longs, Mask, as_ints
from parsolve.core.parallel import ownership
from parsolve.mesh.mesh import Mesh
from parsolve.ordering.traverse import breadth_first

SHARP = np.radians(75)  # the widest wedge that counts as a trailing edge


@dataclass(frozen=True)
class TrailingEdge:
    nodes: Longs  # global numbers: the wall node before the tip, the tip, and the one after
    points: Floats  # of those nodes
    centre: Floats  # inside the body, a quarter of the chord from its nose

    def turns(self, x: Floats) -> Floats:
        """The anticlockwise angle about the centre, in turns. It jumps by 1 ahead of the nose. `x` is [..., axis]."""
        chord, offset = self.points[1] - self.centre, x - self.centre
        return np.arctan2(offset @ (-chord[1], chord[0]), offset @ chord) / (2 * np.pi)

    def vortex(self, x: Floats) -> Floats:
        """The gradient of `turns`, with the axis first."""
        dx, dy = x[0] - self.centre[0], x[1] - self.centre[1]
        return np.stack([-dy, dx]) / (2 * np.pi * (dx * dx + dy * dy))

    def imbalance(self, potential: Floats) -> float:
        """Given the potential at `nodes`: the speed towards the tip on one side, less that on the other."""
        speeds = (potential[1] - potential[::2]) / np.linalg.norm(self.points[::2] - self.points[1], axis=1)
        return float(speeds[0] - speeds[1])


def trailing_edges(mesh: Mesh, walls: Mask, stream: Floats) -> list[TrailingEdge]:
    """One for each closed wall with a sharp corner that points along `stream`. Collective; the same on every rank."""
    comm = mesh.comm
    number = np.concatenate([ownership(comm, mesh.owned)[comm.rank] + np.arange(mesh.owned), mesh.ghosts])
    own = np.concatenate([np.empty((0, 2), int), *(nodes for _, nodes in mesh.facet_nodes(walls & mesh.own_facets()))])
    edges, ends = (np.concatenate(comm.allgather(array)) for array in (number[own], mesh.points[own]))
    if not len(edges):
        return []
    # Each edge runs with the fluid on its left. In an open wall some edge has no successor.
    by_start = np.argsort(edges[:, 0])
    edges, ends, count = edges[by_start], ends[by_start], len(edges)
    after = np.searchsorted(edges[:, 0], edges[:, 1]).clip(max=count - 1)
    joined = edges[after, 0] == edges[:, 1]
    after = np.where(joined, after, np.arange(count))
    before = np.arange(count)
    before[after[joined]] = np.flatnonzero(joined)
    neighbours = Graph(as_ints(2 * np.arange(count + 1)), as_ints(np.column_stack([before, after]).ravel()))
    wall = breadth_first(neighbours)[1]

    arriving = ends[:, 1] - ends[:, 0]
    arriving /= np.linalg.norm(arriving, axis=1, keepdims=True)
    leaving = arriving[after]
    turns_right = arriving[:, 0] * leaving[:, 1] < arriving[:, 1] * leaving[:, 0]
    sharp = turns_right & (-(arriving * leaving).sum(axis=1) > np.cos(SHARP)) & ((arriving - leaving) @ stream > 0)
    found = []
    for label in np.unique(wall[sharp]):
        outline = ends[wall == label]
        twice_area = (outline[:, 0, 0] * outline[:, 1, 1] - outline[:, 0, 1] * outline[:, 1, 0]).sum()
        if joined[wall == label].all() and twice_area < 0:
            tips = np.flatnonzero(sharp & (wall == label))
            edge = tips[np.argmax(ends[tips, 1] @ stream)]
            nodes, points = np.append(edges[edge], edges[after[edge], 1]), np.vstack([ends[edge], ends[after[edge], 1]])
            found.append(TrailingEdge(nodes, points, _quarter_chord(outline, points[1])))
    return sorted(found, key=lambda edge: tuple(edge.points[1]))


def _quarter_chord(outline: Floats, tip: Floats) -> Floats:
    """Midway between the first two points where the outline crosses the normal to the chord."""
    nose = outline[np.argmax(np.linalg.norm(outline[:, 0] - tip, axis=1)), 0]
    chord = tip - nose
    along = (outline - nose) @ chord / (chord @ chord) - 0.25
    crossing = (along[:, 0] < 0) != (along[:, 1] < 0)
    share = along[crossing, :1] / (along[crossing, :1] - along[crossing, 1:])
    points = outline[crossing, 0] + share * (outline[crossing, 1] - outline[crossing, 0])
    return points[np.argsort(points @ (-chord[1], chord[0]))[:2]].mean(axis=0)
