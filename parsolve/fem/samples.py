"""Quadrature points in batches of cells or facets. Arrays over them are [cell, point], with any axis first."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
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

    points: Floats  # the places of the mesh's nodes, as these cells see them
    cells: Ints
    basis: Floats  # [point, node]
    reference_gradients: Floats  # [point, node, axis]
    weights: Floats
    axisymmetric: bool = field(default=False, kw_only=True)

    @cached_property
    def x(self) -> Floats:
        return self.interpolate(self.points)

    @cached_property
    def measure(self) -> Floats:
        """Each point's weight in an integral."""
        return self.turned(self._differentiate(np.broadcast_to(0.0, self.cells.shape))[0] * self.weights)

    def turned(self, density: Floats) -> Floats:
        """A density times the circumference 2 pi y if the mesh is axisymmetric, and else as it is."""
        return density * (2 * np.pi * self.x[1]) if self.axisymmetric else density

    @cached_property
    def basis_gradients(self) -> Floats:
        """[node, axis, cell, point]"""
        return np.array(
            [self.gradient(np.broadcast_to(unit, self.cells.shape)) for unit in np.eye(self.cells.shape[1])]
        )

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
    plain_areas: Floats  # as `areas`, but without the turn about an axis, on which those vanish

    @cached_property
    def areas(self) -> Floats:
        """The outward normal times each point's weight."""
        return self.turned(self.plain_areas)

    @cached_property
    def plain_measure(self) -> Floats:
        return np.linalg.norm(self.plain_areas, axis=0)

    @cached_property
    def measure(self) -> Floats:
        return self.turned(self.plain_measure)

    @cached_property
    def normals(self) -> Floats:
        return self.plain_areas / self.plain_measure


def cell_samples(mesh: Mesh, block: Block, rule_of: RuleOf = open_rule) -> Iterator[Samples]:
    rule = rule_of(block.kind)
    basis, gradients = block.kind.shape(rule.points)
    step = max(BATCH_POINTS // len(rule.weights), 1)
    for points, chosen in mesh.charts(block.cells):
        charted = block.cells[chosen]
        for start in range(0, len(charted), step):
            cells = charted[start : start + step]
            yield Samples(points, cells, basis, gradients, rule.weights, axisymmetric=mesh.axisymmetric)


def local_samples(mesh: Mesh, rule_of: RuleOf = open_rule) -> Iterator[Samples]:
    """Over every local cell, so that integrals against the basis are complete at owned nodes."""
    for block in mesh.blocks:
        yield from cell_samples(mesh, block, rule_of)


class KeptSamples:
    """`local_samples` that keep their measures and gradients, for a Jacobian that is assembled many times."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, RuleOf], list[Samples]] = {}

    def of(self, mesh: Mesh, rule_of: RuleOf = open_rule) -> list[Samples]:
        """The mesh must outlive this object."""
        if (key := (id(mesh), rule_of)) not in self._kept:
            self._kept[key] = list(local_samples(mesh, rule_of))
        return self._kept[key]


def own_samples(mesh: Mesh, rule_of: RuleOf = open_rule) -> Iterator[Samples]:
    """Over the rank's own cells, so that the ranks together cover the domain once."""
    for block in mesh.blocks:
        yield from cell_samples(mesh, Block(block.kind, mesh.own_cells(block)), rule_of)


def facet_samples(mesh: Mesh, mask: Mask | Longs, rule_of: RuleOf = open_rule) -> Iterator[FacetSamples]:
    """Over the marked or listed facets."""
    for block, number, facets, points in _charted_facets(mesh, mask):
        face = block.kind.faces[number]
        rule = rule_of(FACE_KINDS[len(face)])
        face_basis, face_gradients = FACE_KINDS[len(face)].shape(rule.points)
        basis, gradients = block.kind.shape(face_basis @ block.kind.vertices[list(face)])
        cells = block.cells[mesh.facets["cell"][facets]]
        corners = points[cells[:, face]]
        tangents = np.einsum("cma,qmb->bacq", corners - corners[:, :1], face_gradients)
        if mesh.dimension == 2:
            areas = np.stack([tangents[0, 1], -tangents[0, 0]])
        else:
            areas = np.cross(tangents[0], tangents[1], axis=0)
        on_face = facets, face, areas * rule.weights
        yield FacetSamples(points, cells, basis, gradients, rule.weights, *on_face, axisymmetric=mesh.axisymmetric)


def _charted_facets(mesh: Mesh, mask: Mask | Longs) -> Iterator[tuple[Block, int, Longs, Floats]]:
    for block, number, facets in mesh.facet_sets(mask):
        for points, chosen in mesh.charts(block.cells[mesh.facets["cell"][facets]]):
            yield block, number, facets[chosen], points


def nodal_normals(mesh: Mesh, mask: Mask) -> Floats:
    """The sum of the outward area vectors around each node, [node, axis]. Complete at owned nodes."""
    normals = np.zeros((mesh.dimension, len(mesh.points)))
    for samples in facet_samples(mesh, mask):
        for component, total in zip(samples.normals, normals, strict=True):
            samples.add_load(component, total)
    return normals.T
