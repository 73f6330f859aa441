"""The side sets of Exodus, whose members are each an element and the number of one of its sides.

The edges of a triangle or a quadrilateral are its sides 1, 2, ... But a shell's sides 1 and 2 are its two faces, and
its edges start at 3. Programs differ in what they take for a shell, so a file's side sets are judged as a whole.
"""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Longs, offsets
from parsolve.mesh.cells import FACE_KINDS, KINDS, TRIANGLE, CellKind
from parsolve.mesh.formats.text import truncated
from parsolve.mesh.raw import Group, RawMesh
from parsolve.mesh.sets import by_label

# The corners of sides 1, 2, ...
_SIDES = {
    "triangle": KINDS["triangle"].faces,
    "quad": KINDS["quad"].faces,
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": ((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
}
SHELL_FACES = 2  # the sides that come before a shell's edges


class ElementBlock(NamedTuple):
    kind: CellKind | None
    is_shell: bool  # by the name of its type
    nodes: Longs


class SideSet(NamedTuple):
    name: str
    tag: int
    elements: Longs
    sides: Longs


class _Members(NamedTuple):
    """Those of all side sets, on the elements of one type."""

    sets: Longs
    blocks: Longs
    corners: Longs
    sides: Longs


def add_side_sets(mesh: RawMesh, blocks: list[ElementBlock], side_sets: list[SideSet]) -> None:
    """Each becomes a group of facets."""
    for (kind, is_shell), members in _by_type(blocks, side_sets).items():
        faces, whole = _SIDES.get(kind.name, ()), tuple(range(kind.size))
        if kind.dimension == 1:  # a shell in 2D is a line, and the sides of another line are its ends
            faces = (whole, whole) if is_shell else ()
            members = _Members(*(array[members.sides <= len(faces)] for array in members))
        elif kind.dimension == 2 and _numbered_as_shell(mesh, blocks, kind, is_shell, members):
            faces = (whole,) * SHELL_FACES + faces
        for side in np.unique(members.sides).tolist():
            if not 1 <= side <= len(faces):
                raise truncated(f"a side set names side {side} of a {kind.name}")
            chosen, face = members.sides == side, faces[side - 1]
            facets = mesh.add(FACE_KINDS[len(face)], members.corners[chosen][:, face])
            for side_set, own in zip(side_sets, by_label(members.sets[chosen], len(side_sets)), strict=True):
                mesh.groups.append(Group(side_set.name, side_set.tag, facets[own]))
    order = {side_set.name: place for place, side_set in enumerate(side_sets)}
    mesh.groups.sort(key=lambda group: order.get(group.name, -1))


def _by_type(blocks: list[ElementBlock], side_sets: list[SideSet]) -> dict[tuple[CellKind, bool], _Members]:
    starts = offsets([len(block.nodes) for block in blocks], np.int64)
    for name, _, elements, sides in side_sets:
        if elements.shape != sides.shape or not ((elements >= 0) & (elements < starts[-1])).all():
            raise truncated(f"the side set '{name}' refers to an element that is not among the {starts[-1]} given")
    if not side_sets:
        return {}
    elements = np.concatenate([side_set.elements for side_set in side_sets])
    sides = np.concatenate([side_set.sides for side_set in side_sets])
    sets = np.repeat(np.arange(len(side_sets)), [len(side_set.sides) for side_set in side_sets])
    owners = np.searchsorted(starts, elements, side="right") - 1
    parts: dict[tuple[CellKind, bool], list[_Members]] = {}
    for (kind, is_shell, nodes), start, own in zip(blocks, starts, by_label(owners, len(blocks)), strict=False):
        if kind and len(own):
            members = _Members(sets[own], owners[own], nodes[elements[own] - start, : kind.size], sides[own])
            parts.setdefault((kind, is_shell), []).append(members)
    return {key: _Members(*map(np.concatenate, zip(*same, strict=True))) for key, same in parts.items()}


def _numbered_as_shell(
    mesh: RawMesh, blocks: list[ElementBlock], kind: CellKind, is_shell: bool, members: _Members
) -> bool:
    """Where the numbers allow both, the numbering that puts more members on the rims of the blocks holds."""
    in_space, on_faces = mesh.points.shape[1] == 3, members.sides <= SHELL_FACES
    if members.sides.max() > kind.size:
        return is_shell or in_space or not on_faces.any()
    if is_shell:  # some programs call any plane element a shell
        return in_space or not on_faces.any() or not _on_rims(blocks, members, members.sides).all()
    if kind is not TRIANGLE or not in_space:
        return False
    if mesh.dimension == 3:
        return True
    plain = _on_rims(blocks, members, members.sides).sum()
    shell = (_on_rims(blocks, members, members.sides - SHELL_FACES) & ~on_faces).sum()
    shell += _whole_blocks(blocks, members, on_faces)
    as_shell = shell > plain or (shell == plain and not on_faces.any())
    if shell == plain:
        mesh.notes.append(
            "the side sets of its triangles fit two numberings of the edges; "
            f"they are read with the edges as sides {'3 to 5' if as_shell else '1 to 3'}, so check the boundaries"
        )
    return bool(as_shell)


def _on_rims(blocks: list[ElementBlock], members: _Members, edges: Longs) -> Longs:
    """Whether each member's edge, counted from 1, belongs to just one element of its block."""
    rows, size = np.arange(len(edges)), members.corners.shape[1]
    wanted = _edge_codes(members.corners[rows, (edges - 1) % size], members.corners[rows, edges % size])
    on_rim = np.zeros(len(edges), bool)
    for block, own in zip(blocks, by_label(members.blocks, len(blocks)), strict=True):
        if len(own):
            corners = block.nodes[:, :size]
            codes = np.sort(_edge_codes(corners, np.roll(corners, 1, axis=1)), axis=None)
            on_rim[own] = np.searchsorted(codes, wanted[own], "right") - np.searchsorted(codes, wanted[own]) == 1
    return on_rim


def _edge_codes(first: Longs, second: Longs) -> Longs:
    return (np.minimum(first, second) << 32) + np.maximum(first, second)


def _whole_blocks(blocks: list[ElementBlock], members: _Members, on_faces: Longs) -> int:
    """The members of sets that name one face of every element of a block, as a load on a shell does."""
    keys = (members.sets * SHELL_FACES + members.sides - 1) * len(blocks) + members.blocks
    found, counts = np.unique(keys[on_faces], return_counts=True)
    sizes = np.array([len(block.nodes) for block in blocks])
    return int(counts[counts == sizes[found % len(blocks)]].sum())
