"""Fields that are a polynomial in each cell, whether or not they are continuous between cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats, Ints, as_ints, offsets
from parsolve.core.parallel import agreed, ownership
from parsolve.fem.fields import combine_errors
from parsolve.fem.probes import Probes
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import Samples, cell_samples
from parsolve.mesh.box import SPLITS
from parsolve.mesh.cells import HEXAHEDRON, PYRAMID, QUAD, CellKind
from parsolve.mesh.mesh import Block, Mesh
from parsolve.mesh.sets import FacetSets

_SPLITS = {
    **SPLITS,
    "wedge": ((0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)),
    "pyramid": ((0, 1, 2, 3, 6), (0, 4, 5, 1, 6), (0, 3, 7, 4, 6)),
}


class Lattice(NamedTuple):
    """A reference cell cut into smaller ones of its own kind."""

    points: Floats
    cells: Ints


def lattice(kind: CellKind, ticks: Floats) -> Lattice:
    """Cut a cell at `ticks`, which run from 0 to 1 and are even unless it is a quadrilateral or a hexahedron."""
    d, steps = kind.dimension, len(ticks) - 1
    brick = QUAD if d == 2 else HEXAHEDRON
    lowest = np.indices((steps,) * d).reshape(d, -1).T
    corners = lowest[:, None, None] + brick.vertices.astype(int)[np.array(_SPLITS.get(kind.name, [range(brick.size)]))]
    corners = corners.reshape(-1, kind.size, d)
    if (s := kind.simplex_axes) > 1:  # keep the cube's simplices with x >= y >= z, and shear those onto the cell
        corners[..., :s] = -np.diff(corners[..., :s], axis=2, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    if kind == PYRAMID:  # the cube's top shrinks to the apex, which flattens the pyramids whose base reaches it
        corners = corners[(corners[:, :4, 2] < steps).all(axis=1)]
        corners[corners[..., 2] == steps] = steps
    indices, cells = np.unique(corners.reshape(-1, d), axis=0, return_inverse=True)
    points = ticks[indices]
    if kind == PYRAMID:
        points[:, :2] = (2 * points[:, :2] - 1) * (1 - points[:, 2:])
    return Lattice(points, as_ints(cells.reshape(-1, kind.size)))


@dataclass
class BrokenField:
    """Collective methods, as for any Field."""

    mesh: Mesh
    coefficients: list[Floats]  # for each block, [own cell, basis function]
    basis: Callable[[CellKind, Floats], tuple[Floats, Floats]]  # as CellKind.shape
    ticks: Floats  # where the view cuts each cell's edges
    error_points: int  # Gauss points in each direction, for norms

    def probe(self, probes: Probes) -> Floats:
        return probes.evaluate(self.basis, lambda block, cells: self.coefficients[block][cells])

    def at(self, samples: Samples) -> Floats:
        block, places = self.mesh.own_places(samples.cells)
        kind = self.mesh.blocks[block].kind
        return self.coefficients[block][places] @ self.basis(kind, samples.basis @ kind.vertices)[0].T

    def errors(self, exact: Expression) -> dict[str, float]:
        mesh, squares = self.mesh, np.zeros(2)
        shown, fields = self.view({})
        with agreed(mesh.comm):
            largest = abs(fields["u"] - exact(shown.points.T)).max(initial=0)
            for block, coefficients in zip(mesh.blocks, self.coefficients, strict=True):
                rule, done = gauss_rule(block.kind, self.error_points), 0
                values, gradients = self.basis(block.kind, rule.points)
                own = Block(block.kind, mesh.own_cells(block))
                for samples in cell_samples(mesh, own, lambda kind: gauss_rule(kind, self.error_points)):
                    weights, done = coefficients[done : done + len(samples.cells)], done + len(samples.cells)
                    slope = -exact.gradient(samples.x)
                    for axis, corners in enumerate(block.kind.vertices.T):
                        xi_slope = samples.gradient(np.broadcast_to(corners, samples.cells.shape))
                        slope += xi_slope * (weights @ gradients[:, :, axis].T)
                    error = weights @ values.T - exact(samples.x)
                    squares += (error**2 * samples.measure).sum(), (slope**2 * samples.measure).sum()
        return combine_errors(mesh.comm, squares, largest)

    def view(self, nodal: Mapping[str, Floats]) -> tuple[Mesh, dict[str, Floats]]:
        """Each own cell becomes a lattice with nodes of its own, so that jumps show."""
        mesh = self.mesh
        grids = [lattice(block.kind, self.ticks) for block in mesh.blocks]
        own = [mesh.own_cells(block) for block in mesh.blocks]
        starts = offsets([len(cells) * len(grid.points) for cells, grid in zip(own, grids, strict=True)])

        def spread(values: Floats) -> Floats:
            parts = [
                np.einsum("pm,cm...->cp...", block.kind.shape(grid.points)[0], values[cells], optimize=True)
                for block, grid, cells in zip(mesh.blocks, grids, own, strict=True)
            ]
            return np.concatenate([part.reshape(-1, *values.shape[1:]) for part in parts])

        blocks, u = [], []
        for (kind, _), grid, start, end, weights in zip(
            mesh.blocks, grids, starts, starts[1:], self.coefficients, strict=False
        ):
            firsts = np.arange(start, end, len(grid.points), dtype=np.int32)
            blocks.append(Block(kind, (firsts[:, None, None] + grid.cells).reshape(-1, kind.size)))
            u.append((weights @ self.basis(kind, grid.points)[0].T).ravel())
        size = int(starts[-1])
        shown = replace(
            mesh,
            points=spread(mesh.points),
            blocks=blocks,
            facets=mesh.facets[:0],
            boundaries=FacetSets(),
            fields={},
            piece=np.zeros(size, np.int32),
            origin=ownership(mesh.comm, size)[mesh.comm.rank] + np.arange(size),
            owned=size,
            ghosts=mesh.ghosts[:0],
        )
        return shown, {"u": np.concatenate(u), **{name: spread(values) for name, values in nodal.items()}}
