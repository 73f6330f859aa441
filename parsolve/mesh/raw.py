"""A mesh as a file gives it: elements of every dimension, sets and fields, all unchecked."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.mesh.cells import CellKind
from parsolve.mesh.mesh import Block
from parsolve.mesh.seams import Declaration

MAX_NAMES = 10_000  # of boundaries and node sets together; each is a mask over the facets


class Group(NamedTuple):
    """Some of the members of a named set."""

    name: str
    tag: int | None
    members: Longs


@dataclass
class RawMesh:
    """Elements are numbered in the order in which they were added. One may be added more than once."""

    points: Floats
    blocks: list[Block] = field(default_factory=list)
    size: int = 0  # elements
    groups: list[Group] = field(default_factory=list)  # of elements: cells make a region, and facets a boundary
    node_sets: list[Group] = field(default_factory=list)
    fields: dict[str, Floats] = field(default_factory=dict)  # by point
    element_fields: dict[str, list[tuple[Longs, NDArray[Any]]]] = field(default_factory=dict)  # elements, and values
    notes: list[str] = field(default_factory=list)
    empty_sides: list[str] = field(default_factory=list)  # the boundaries by which a 3D file says that it means 2D
    series: set[str] = field(default_factory=set)  # the fields that have several times, of which the last was read
    declared: Declaration | None = None  # what it says is periodic
    strict: bool = False  # whether its groups of facets are meant as boundaries, and cannot be beams or shells
    cure_if_empty: str = "export the domain, and not only its points or edges"

    def add(self, kind: CellKind, nodes: NDArray[Any]) -> Longs:
        """Add elements, of which only the corners are kept. Returns their numbers."""
        if nodes.ndim != 2 or nodes.shape[1] < kind.size:
            raise InputError(f"a {kind.name} has fewer than {kind.size} nodes")
        if len(nodes):
            self.blocks.append(Block(kind, nodes[:, : kind.size]))
        self.size += len(nodes)
        return np.arange(self.size - len(nodes), self.size)

    def add_values(self, name: str, elements: Longs, values: NDArray[Any]) -> None:
        if len(values) != len(elements):
            raise InputError(f"the field '{name}' has {len(values)} values for {len(elements)} cells")
        if len(values):
            self.element_fields.setdefault(name, []).append((elements, flat_rows(values)))

    def note_periodic(self, where: str, **known: Any) -> None:
        """Note that the part of the file that `where` names pairs boundaries, with what a Declaration can hold of it.

        The warning stands unless they are then paired.
        """
        self.declared = Declaration(where, **known)
        self.notes.append(self.declared.warning)

    def note_axisymmetric(self) -> None:
        """Warn that a 2D mesh stands for a body of revolution."""
        self.notes.append("the mesh file declares an axis of symmetry, but the mesh is solved as a plane one")

    @property
    def dimension(self) -> int:
        return max((block.kind.dimension for block in self.blocks), default=0)

    def dimensions(self) -> NDArray[Any]:
        """Of each element."""
        each = np.array([kind.dimension for kind, _ in self.blocks], np.int8)
        return np.repeat(each, np.array([len(cells) for _, cells in self.blocks], np.int64))

    def check(self) -> None:
        for kind, cells in self.blocks:
            if not 0 <= cells.min() <= cells.max() < len(self.points):
                raise InputError(f"a {kind.name} refers to a point that is not among the {len(self.points)} given")
        size = len(self.points)
        for name, _, members in self.node_sets:
            if len(members) and not 0 <= members.min() <= members.max() < size:
                raise InputError(f"the node set '{name}' refers to a point that is not among the {size} given")
        for name, values in self.fields.items():
            if len(values) != len(self.points):
                raise InputError(f"the field '{name}' has {len(values)} values for {len(self.points)} points")


def flat_rows(values: NDArray[Any]) -> NDArray[Any]:
    """A number for each item, or else a row of components."""
    rows = values.reshape(len(values), int(np.prod(values.shape[1:])))
    return rows[:, 0] if rows.shape[1] == 1 else rows


class Numbering:
    """From the labels that a file gives its nodes or elements to their places; -1 for a label that none has.

    Of two with the same label, the later one holds.
    """

    def __init__(self, labels: Longs) -> None:
        self.size = len(labels)
        self.consecutive = np.array_equal(labels, np.arange(1, len(labels) + 1))
        if not self.consecutive:
            self.order = np.argsort(labels, kind="stable")
            self.labels = labels[self.order]

    def __call__(self, labels: Longs) -> Longs:
        if self.consecutive:
            return np.where((labels > 0) & (labels <= self.size), labels - 1, -1)
        places = np.searchsorted(self.labels, labels, side="right") - 1
        return np.where(self.labels[places] == labels, self.order[places], -1)

    def check_repeats(self, points: Floats) -> None:
        """Refuse a label that nodes in two places have."""
        if not self.consecutive:
            again = np.flatnonzero(self.labels[1:] == self.labels[:-1])
            differ = (points[self.order[again]] != points[self.order[again + 1]]).any(axis=1)
            if differ.any():
                label = self.labels[again[differ][0]]
                raise InputError(f"it puts the node {label} in two places; number the nodes anew")
