"""A continuous piecewise polynomial of high degree, evaluated by tensor products."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats, Ints, as_ints
from parsolve.core.parallel import agreed, ownership
from parsolve.discretize.spectral.reference import batches, gradients, interpolation, metrics, spread, transform
from parsolve.discretize.spectral.space import SpectralSpace
from parsolve.fem.fields import combine_errors
from parsolve.fem.probes import Probes
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import Samples
from parsolve.mesh.cells import LINE, CellKind
from parsolve.mesh.mesh import Block, Mesh
from parsolve.mesh.sets import FacetSets

EXTRA_POINTS = {2: 10, 3: 5}  # Gauss points beyond the degree in each direction, for norms, by dimension
GRID_DIGITS = 14  # to which points on one line of a grid agree


@dataclass
class SpectralField:
    """Collective methods, as for any Field. It holds no PETSc object, and so outlives its system."""

    space: SpectralSpace
    values: Floats  # [element, node]
    ghosts: Ints  # the global numbers of other ranks' rim nodes, when each rank's interiors follow its rim nodes

    def probe(self, probes: Probes) -> Floats:
        def shape(kind: CellKind, xi: Floats) -> tuple[Floats, Floats]:
            lines = [interpolation(self.space.basis, column) for column in xi.T]
            return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(xi), -1), lines), np.empty(0)

        return probes.evaluate(shape, lambda block, elements: self.values[elements])

    def at(self, samples: Samples) -> Floats:
        """The points of a Gauss rule lie on a grid, in a cell and on a face."""
        xi = (samples.basis @ self.space.kind.vertices).round(GRID_DIGITS)
        ticks, steps = zip(*(np.unique(column, return_inverse=True) for column in xi.T), strict=True)
        u = self.values[self.space.mesh.own_places(samples.cells)[1]]
        grid = transform(u, [interpolation(self.space.basis, line) for line in ticks])
        return grid[:, np.ravel_multi_index(steps, [len(line) for line in ticks])]

    def errors(self, exact: Expression) -> dict[str, float]:
        basis, d, squares, largest = self.space.basis, self.space.basis.dimension, np.zeros(2), 0.0
        rule = gauss_rule(LINE, basis.degree + EXTRA_POINTS[d])
        ticks, weights = [rule.points[:, 0]] * d, reduce(np.kron, [rule.weights] * d)
        matrices = [interpolation(basis, ticks[0])] * d
        with agreed(self.space.mesh.comm):
            for run in batches(len(self.values), len(weights)):
                corners, u = self.space.corners[:, run], self.values[run]
                largest = max(largest, abs(u - exact(spread(corners, [basis.ticks] * d))).max())
                x, (det, normals) = spread(corners, ticks), metrics(corners, ticks)
                error = transform(u, matrices) - exact(x)
                slope = gradients(basis, u, matrices, det, normals) - exact.gradient(x)
                squares += (error**2 * det @ weights).sum(), (slope**2 * det @ weights).sum()
        return combine_errors(self.space.mesh.comm, squares, largest)

    def view(self, nodal: Mapping[str, Floats]) -> tuple[Mesh, dict[str, Floats]]:
        """Every node once, joined into a lattice of linear cells in each element."""
        space, basis, rims, mesh = self.space, self.space.basis, self.space.rims, self.space.mesh
        inside = len(self.values) * len(basis.inner)
        owned, index = rims.owned + inside, np.empty(self.values.shape, np.int32)
        index[:, basis.rim] = rims.index + inside * (rims.index >= rims.owned)
        index[:, basis.inner] = np.arange(rims.owned, owned).reshape(-1, len(basis.inner))

        def at_nodes(values: Floats) -> Floats:
            result = np.empty((owned + len(self.ghosts), *values.shape[:-2]))
            result[index] = np.moveaxis(values, (-2, -1), (0, 1))
            return result

        ticks = [basis.ticks] * basis.dimension
        shown = replace(
            mesh,
            points=at_nodes(spread(space.corners, ticks)),
            blocks=[Block(space.kind, index[:, self._lattice()].reshape(-1, space.kind.size))],
            facets=mesh.facets[:0],
            boundaries=FacetSets(),
            fields={},
            piece=np.zeros(owned + len(self.ghosts), np.int32),
            origin=np.append(ownership(mesh.comm, owned)[mesh.comm.rank] + np.arange(owned), self.ghosts),
            owned=owned,
            ghosts=self.ghosts,
        )
        fields = {name: at_nodes(spread(space.at_corners(values), ticks)) for name, values in nodal.items()}
        return shown, {"u": at_nodes(self.values), **fields}

    def _lattice(self) -> Ints:
        """An element's small cells, each turned to start at an interior node, which makes it the rank's own."""
        basis, vertices = self.space.basis, self.space.kind.vertices.astype(int)
        lowest = basis.steps[(basis.steps < basis.degree).all(axis=1), None]
        flipped = lowest == 0
        swapped = vertices[:, [1, 0, 2][: basis.dimension]]
        corners = np.where(flipped.sum(axis=2, keepdims=True) % 2, swapped, vertices) ^ flipped
        return as_ints(np.ravel_multi_index(tuple(np.moveaxis(lowest + corners, 2, 0)), basis.shape))
