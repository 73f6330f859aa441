"""From what a file holds to a sound mesh on one rank, or to the reason why there is none."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Mask, as_ints, format_point, inverse_permutation, offsets
from parsolve.core.errors import InputError
from parsolve.mesh import _topology
from parsolve.mesh.cells import KINDS
from parsolve.mesh.mesh import FACET, Block, Group, Mesh, RawMesh


def repair(raw: RawMesh) -> Mesh:
    """Keep the cells of the highest dimension and their points, orient them, and find the boundaries."""
    dimension = max((block.kind.dimension for block in raw.blocks if len(block.cells)), default=0)
    if dimension < 2:
        raise InputError("it has no cells in 2 or 3 dimensions; in Gmsh, put the domain in a physical group too")
    for block in (*raw.blocks, *(group.elements for group in raw.groups)):
        if len(block.cells) and not 0 <= block.cells.min() <= block.cells.max() < len(raw.points):
            raise InputError(f"a {block.kind.name} refers to a point that is not among the {len(raw.points)} given")
    blocks = _merge([block for block in raw.blocks if block.kind.dimension == dimension], len(raw.points))
    used = np.sort(_topology.first_use([block.cells for block in blocks], len(raw.points)))
    number = inverse_permutation(used, len(raw.points))
    points = _flatten(np.asarray(raw.points[used], dtype=float), dimension)
    blocks = [_orient(points, Block(kind, number[cells])) for kind, cells in blocks]
    groups = [
        group._replace(elements=Block(group.elements.kind, number[group.elements.cells]))
        for group in raw.groups
        if group.elements.kind.dimension == dimension - 1
    ]
    mesh = whole_mesh(points, blocks, groups)
    mesh.fields = {name: np.asarray(values[used], dtype=float) for name, values in raw.fields.items()}
    return mesh


def whole_mesh(points: Floats, blocks: list[Block], groups: list[Group]) -> Mesh:
    """A mesh on one rank, from oriented cells that use every point."""
    facets, boundaries = _find_facets(points, blocks, groups)
    size = len(points)
    return Mesh(
        points=points,
        blocks=blocks,
        facets=facets,
        boundaries=boundaries,
        tags={str(group.tag): group.name for group in groups if group.tag is not None and group.name in boundaries},
        fields={},
        piece=np.zeros(size, np.int32),
        origin=np.arange(size),
        owned=size,
        ghosts=np.empty(0, np.int64),
        comm=MPI.COMM_SELF,
    )


def _merge(blocks: list[Block], nodes: int) -> list[Block]:
    """One block for each kind. A cell that is written once for each of its groups is kept once."""
    merged = []
    for kind in KINDS.values():
        if parts := [block.cells for block in blocks if block.kind == kind and len(block.cells)]:
            cells = as_ints(np.concatenate(parts))
            merged.append(Block(kind, cells[_topology.first_equal(cells.copy(), nodes) == np.arange(len(cells))]))
    return merged


def _flatten(points: Floats, dimension: int) -> Floats:
    if not np.isfinite(points).all():
        raise InputError(f"the point {format_point(points[~np.isfinite(points).all(axis=1)][0])} is not finite")
    if points.shape[1] < dimension:
        raise InputError("it has 3D cells, but its points have only 2 coordinates")
    if points.shape[1] > dimension and np.ptp(points[:, 2]) > 1e-9 * np.ptp(points, axis=0).max():
        raise InputError(
            "its cells form a surface that is not in a plane z = constant; for a 3D domain, save the volume cells too"
        )
    return np.ascontiguousarray(points[:, :dimension])


def _orient(points: Floats, block: Block) -> Block:
    kind, cells = block
    centre = kind.vertices.mean(axis=0, keepdims=True)
    samples = centre if kind.affine else centre + (kind.vertices - centre) / np.sqrt(3)
    signs = _topology.orientations(points, cells, kind.shape(samples)[1])
    if len(bad := np.flatnonzero(signs == 0)):
        corners = ", ".join(format_point(point) for point in points[cells[bad[0]]])
        raise InputError(
            f"{len(bad)} degenerate cell(s), flat or twisted; the first is the {kind.name} with corners {corners}; "
            "mesh that region again"
        )
    cells[signs < 0] = cells[signs < 0][:, kind.mirror]
    return block


def _find_facets(points: Floats, blocks: list[Block], groups: list[Group]) -> tuple[Ints, dict[str, Mask]]:
    """Match every face of every cell, and every element of a group, by their sets of nodes."""
    groups = [group._replace(elements=_attached(group.elements)) for group in groups]
    starts = offsets([len(cells) * len(kind.faces) for kind, cells in blocks], np.int64)
    group_starts = starts[-1] + offsets([len(group.elements.cells) for group in groups], np.int64)
    shapes = [face for kind, _ in blocks for face in kind.faces] + [group.elements.kind.corners for group in groups]
    keys = np.full((group_starts[-1], max(map(len, shapes))), -1, np.int32)
    for (kind, cells), start, end in zip(blocks, starts, starts[1:], strict=False):
        faces = keys[start:end].reshape(len(cells), len(kind.faces), -1)
        for number, face in enumerate(kind.faces):
            faces[:, number, : len(face)] = cells[:, face]
    for group, start, end in zip(groups, group_starts, group_starts[1:], strict=False):
        keys[start:end, : group.elements.kind.size] = group.elements.cells

    count = starts[-1]
    sense = _topology.windings(keys[:count])
    first = _topology.first_equal(keys, len(points))
    alone = first[:count] == np.arange(count, dtype=np.int32)
    seconds = np.flatnonzero(~alone)
    alone[first[seconds]] = False
    if len(folded := seconds[sense[seconds] == sense[first[seconds]]]) or alone.sum() + 2 * len(seconds) != count:
        face = keys[folded[0] if len(folded) else np.bincount(first[seconds]).argmax()]
        place = format_point(points[face[face >= 0]].mean(axis=0))
        raise InputError(f"cells overlap at {place}: one is inverted, or three share a face; mesh that region again")

    if len(stray := np.flatnonzero(first[count:] >= count)):
        name = groups[np.searchsorted(group_starts, count + stray[0], side="right") - 1].name
        face = keys[count + stray[0]]
        place = format_point(points[face[face >= 0]].mean(axis=0))
        raise InputError(f"the boundary '{name}' has a facet at {place} that is no face of any cell")
    chosen = np.union1d(np.flatnonzero(alone), first[count:])
    facets = np.zeros(len(chosen), FACET)
    facets["block"] = np.searchsorted(starts, chosen, side="right") - 1
    sizes = np.array([len(kind.faces) for kind, _ in blocks])[facets["block"]]
    facets["cell"], facets["face"] = np.divmod(chosen - starts[facets["block"]], sizes)
    facets["interior"] = ~alone[chosen]
    boundaries: dict[str, Mask] = {}
    for group, start, end in zip(groups, group_starts, group_starts[1:], strict=False):
        if end > start:
            mask = boundaries.setdefault(group.name, np.zeros(len(chosen), bool))
            mask[np.searchsorted(chosen, first[start:end])] = True
    return facets, boundaries


def _attached(elements: Block) -> Block:
    """Without the elements that hang on points of no cell, as those of an unsaved region do."""
    return Block(elements.kind, elements.cells[(elements.cells >= 0).all(axis=1)])
