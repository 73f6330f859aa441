"""Quadrature points in batches of cells or facets. Arrays over them are [cell, point], with any axis first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, Mask
from parsolve.fem import _sample
from parsolve.fem.quadrature import Rule, open_rule
from parsolve.mesh.cells import FACE_KINDS, CellKind
from parsolve.mesh.mesh import Block, Mesh

BATCH_POINTS = 24_000  # so that the temporaries of an expression stay in cache

RuleOf = Callable[[CellKind], Rule]


@dataclass
class Samples:
    """The same reference points in each of some cells."""

    points: Floats  # the mesh's
    cells: Ints
    basis: Floats  # [point, node]
    reference_gradients: Floats  # [point, node, axis]
    weights: Floats

    @cached_property
    def x(self) -> Floats:
        return self.interpolate(self.points)

    @cached_property
    def measure(self) -> Floats:
        """Each point's weight in an integral."""
        return self._differentiate(np.broadcast_to(0.0, self.cells.shape))[0] * self.weights

    def interpolate(self, nodal: Floats) -> Floats:
        values = _sample.interpolate(nodal.reshape(len(nodal), -1), self.cells, self.basis)
        return values[0] if nodal.ndim == 1 else values

    def gradient(self, corner_values: Floats) -> Floats:
        """The gradient of the function with the values [cell, node]."""
        return self._differentiate(corner_values)[1]

    def add_load(self, density: Floats | float, nodal: Floats) -> None:
        """Add to each node the integral of `density` times its basis function."""
        _sample.accumulate(self.cells, (density * self.measure) @ self.basis, nodal)

    def _differentiate(self, corner_values: Floats) -> tuple[Floats, Floats]:
        return _sample.differentiate(self.points, self.cells, self.reference_gradients, corner_values)


@dataclass
class FacetSamples(Samples):
    """Points on the same face of each of some cells."""

    facets: Longs  # places in the mesh's facets
    face: tuple[int, ...]  # the cell's nodes on that face
    areas: Floats  # the outward normal times each point's weight

    @cached_property
    def measure(self) -> Floats:
        return np.linalg.norm(self.areas, axis=0)

    @cached_property
    def normals(self) -> Floats:
        return self.areas / self.measure


def cell_samples(mesh: Mesh, block: Block, rule_of: RuleOf = open_rule) -> Iterator[Samples]:
    rule = rule_of(block.kind)
    basis, gradients = block.kind.shape(rule.points)
    step = BATCH_POINTS // len(rule.weights)
    for start in range(0, len(block.cells), step):
        yield Samples(mesh.points, block.cells[start : start + step], basis, gradients, rule.weights)


def local_samples(mesh: Mesh, rule_of: RuleOf = open_rule) -> Iterator[Samples]:
    """Over every local cell, so that integrals against the basis are complete at owned nodes."""
    for block in mesh.blocks:
        yield from cell_samples(mesh, block, rule_of)


def own_samples(mesh: Mesh, rule_of: RuleOf = open_rule) -> Iterator[Samples]:
    """Over the rank's own cells, so that the ranks together cover the domain once."""
    for block in mesh.blocks:
        yield from cell_samples(mesh, Block(block.kind, mesh.own_cells(block)), rule_of)


def facet_samples(mesh: Mesh, mask: Mask | Longs, rule_of: RuleOf = open_rule) -> Iterator[FacetSamples]:
    """Over the marked or listed facets."""
    for block, number, facets in mesh.facet_sets(mask):
        face = block.kind.faces[number]
        rule = rule_of(FACE_KINDS[len(face)])
        face_basis, face_gradients = FACE_KINDS[len(face)].shape(rule.points)
        basis, gradients = block.kind.shape(face_basis @ block.kind.vertices[list(face)])
        cells = block.cells[mesh.facets["cell"][facets]]
        corners = mesh.points[cells[:, face]]
        tangents = np.einsum("cma,qmb->bacq", corners - corners[:, :1], face_gradients)
        if mesh.dimension == 2:
            areas = np.stack([tangents[0, 1], -tangents[0, 0]])
        else:
            areas = np.cross(tangents[0], tangents[1], axis=0)
        yield FacetSamples(mesh.points, cells, basis, gradients, rule.weights, facets, face, areas * rule.weights)


def nodal_normals(mesh: Mesh, mask: Mask) -> Floats:
    """The sum of the outward area vectors around each node, [node, axis]. Complete at owned nodes."""
    normals = np.zeros((mesh.dimension, len(mesh.points)))
    for samples in facet_samples(mesh, mask):
        for component, total in zip(samples.normals, normals, strict=True):
            samples.add_load(component, total)
    return normals.T
