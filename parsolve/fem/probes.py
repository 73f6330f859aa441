"""Values of fields at given points."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Longs, format_point
from parsolve.core.errors import InputError
from parsolve.fem import _sample
from parsolve.mesh.cells import PYRAMID, CellKind
from parsolve.mesh.mesh import Mesh

# A point on a curved wall can lie outside the straight facet. It may do so by this share of the cell's size.
OUTSIDE_MARGIN = 0.05
NEWTON_STEPS = 12


def checked_points(points: list[list[float]], dimension: int, key: str) -> Floats:
    """A case's points, as an array. In 2D they may have a third coordinate of 0."""
    for point in points:
        if len(point) < dimension or any(point[dimension:]) or not np.isfinite(point).all():
            raise InputError(f"{key}: {format_point(point)} is no point of a {dimension}D mesh")
    return np.array([point[:dimension] for point in points], float).reshape(-1, dimension)


class Probes:
    """Finds each point's cell once. Construction and calls are collective.

    A point outside the mesh is refused, unless the caller says that some `may_miss` it. Fields are 0 at those.
    """

    def __init__(self, mesh: Mesh, points: list[list[float]] | Floats, key: str, *, may_miss: bool = False) -> None:
        self.mesh, self.comm, d = mesh, mesh.comm, mesh.dimension
        targets = checked_points(points, d, key) if isinstance(points, list) else np.array(points, float).reshape(-1, d)
        by_x = np.argsort(targets[:, 0])
        distance = np.full(len(points), np.inf)
        self.block, self.cell = np.zeros((2, len(points)), np.int64)  # the cell is counted among the rank's own
        self.xi = np.zeros((len(points), d))
        mesh = mesh.opened()[0]
        for number, block in enumerate(mesh.blocks if len(points) else ()):
            cells = mesh.own_cells(block)
            place, cell = _sample.cells_near(mesh.points, cells, targets[by_x], OUTSIDE_MARGIN)
            xi, gap = _nearest_inside(block.kind, mesh.points[cells[cell]] - targets[by_x[place], None])
            by_gap = np.argsort(gap, kind="stable")
            probe, first = np.unique(by_x[place[by_gap]], return_index=True)
            better = gap[by_gap[first]] < distance[probe]
            probe, best = probe[better], by_gap[first[better]]
            distance[probe], self.block[probe], self.cell[probe], self.xi[probe] = (
                gap[best],
                number,
                cell[best],
                xi[best],
            )
        least = distance.copy()
        self.comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        self.missed = np.isinf(least)
        if self.missed.any() and not may_miss:
            raise InputError(f"{key}: {format_point(targets[self.missed][0])} is outside the mesh")
        holder = np.where(distance == least, self.comm.rank, self.comm.size)
        self.comm.Allreduce(MPI.IN_PLACE, holder, MPI.MIN)
        self.mine = (holder == self.comm.rank) & ~self.missed

    def __call__(self, nodal: Floats) -> Floats:
        """A field over the local nodes, at each point."""
        mesh = self.mesh
        return self.evaluate(CellKind.shape, lambda block, cells: nodal[mesh.own_cells(mesh.blocks[block])[cells]])

    def evaluate(
        self, basis: Callable[[CellKind, Floats], tuple[Floats, Floats]], coefficients: Callable[[int, Longs], Floats]
    ) -> Floats:
        """Any field at each point, given its basis and its coefficients [cell, function] in own cells of a block."""
        values = np.zeros(0)
        for number, block in enumerate(self.mesh.blocks if len(self.mine) else ()):
            here = self.mine & (self.block == number)
            weights = coefficients(number, self.cell[here])
            values = values if number else np.zeros((len(here), *weights.shape[2:]))
            if here.any():
                values[here] = np.einsum("pm,pm...->p...", basis(block.kind, self.xi[here])[0], weights)
        return self.comm.allreduce(values)


def _nearest_inside(kind: CellKind, corners: Floats) -> tuple[Floats, Floats]:
    """For cells [cell, node, axis] around the origin: its reference coordinates, or those of a near point of the
    cell, and the distance to that point, which is infinite beyond the margin."""
    xi = np.tile(kind.vertices.mean(axis=0), (len(corners), 1))
    for _ in range(1 if kind.affine else NEWTON_STEPS):
        values, gradients = kind.shape(xi)
        inverse = np.linalg.pinv(np.einsum("cma,cmb->cab", corners, gradients))
        xi = (xi - np.einsum("cba,cm,cma->cb", inverse, values, corners)).clip(-2, 2)
    if kind == PYRAMID:
        xi[:, 2] = xi[:, 2].clip(0, 1)
        xi[:, :2] = xi[:, :2].clip(xi[:, 2:] - 1, 1 - xi[:, 2:])
    else:
        xi = xi.clip(0, None)
        xi[:, : kind.simplex_axes] /= xi[:, : kind.simplex_axes].sum(axis=1, keepdims=True).clip(1, None)
        xi = xi.clip(0, 1)
    values = kind.shape(xi)[0]
    gap = np.linalg.norm(np.einsum("cm,cma->ca", values, corners), axis=1)
    return xi, np.where(gap <= OUTSIDE_MARGIN * np.ptp(corners, axis=1).max(axis=1), gap, np.inf)
