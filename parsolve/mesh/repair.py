"""From what a file holds to a sound mesh on one rank, or to the reason why there is none."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, as_ints, format_point, inverse_permutation, offsets
from parsolve.core.errors import InputError
from parsolve.mesh import _topology
from parsolve.mesh.cells import KINDS
from parsolve.mesh.collapse import true_kinds
from parsolve.mesh.facets import UNTAGGED, Tagged, find_facets, spanned_facets
from parsolve.mesh.mesh import Block, Mesh
from parsolve.mesh.plane import describe_plane, in_plane, plane_axes
from parsolve.mesh.raw import MAX_NAMES, Group, RawMesh, flat_rows
from parsolve.mesh.sets import FacetSets

MAX_COORDINATE = 1e50  # so that products of volumes stay finite


def repair(raw: RawMesh) -> Mesh:
    """Keep the cells of the highest dimension and their points, orient them, and find the boundaries and regions."""
    if (dimension := raw.dimension) < 2:
        raise InputError(f"it has no cells in 2 or 3 dimensions; {raw.cure_if_empty}")
    raw.check()
    dimensions = raw.dimensions()
    blocks, cell_of = _merge(raw)
    used = np.sort(_topology.first_use([block.cells for block in blocks], len(raw.points)))
    number = inverse_permutation(used, len(raw.points))
    points, axes = _coordinates(raw.points[used], dimension)
    blocks = [_orient(points, Block(kind, number[cells])) for kind, cells in blocks]

    rims, bodies = (_of_dimension(raw.groups, dimensions, d) for d in (dimension - 1, dimension))
    if (count := len({group.name for group in rims + raw.node_sets})) > MAX_NAMES:
        raise InputError(f"it names {count:,} boundaries and node sets, above the limit of {MAX_NAMES:,}; join some")
    notes = list(raw.notes)
    mesh = whole_mesh(points, blocks, _tagged(raw, rims, number), None if raw.strict else notes)
    mesh.tags, mesh.notes = _tags(rims, mesh.boundaries), notes
    parts: dict[str, list[Longs]] = {}
    for name, _, members in bodies:
        parts.setdefault(name, []).append(cell_of[members])
    mesh.regions = {name: np.unique(np.concatenate(cells)) for name, cells in parts.items()}
    mesh.region_tags = _tags(bodies, mesh.regions)
    mesh.node_sets = spanned_facets(mesh, raw.node_sets, number)
    mesh.node_set_tags = _tags(raw.node_sets, mesh.node_sets)

    with np.errstate(invalid="ignore"):  # a signalling NaN is refused only if its field is used
        mesh.fields = {name: np.asarray(flat_rows(values[used]), float) for name, values in raw.fields.items()}
        mesh.cell_fields = _cell_fields(raw, cell_of, mesh.cell_count)
    for fields in (mesh.fields, mesh.cell_fields):
        fields |= _joined_components(fields)
    mesh.empty_sides, mesh.declared = raw.empty_sides, raw.declared
    mesh.series = raw.series | set(_joined_components({name: np.empty(0) for name in raw.series}))
    if axes is not None and not np.array_equal(axes, np.eye(2, 3)):
        mesh.notes.append(describe_plane(axes))
        for fields in (mesh.fields, mesh.cell_fields):
            fields |= {name: in_plane(values, axes) for name, values in fields.items() if values.shape[1:] == (3,)}
    return mesh


def whole_mesh(points: Floats, blocks: list[Block], tagged: Tagged = UNTAGGED, notes: list[str] | None = None) -> Mesh:
    """A mesh on one rank, from oriented cells that use every point. A facet that is no face of a cell is refused,
    unless there are `notes` in which to say that it was left out."""
    facets, boundaries = find_facets(points, blocks, tagged, notes)
    size = len(points)
    return Mesh(
        points=points,
        blocks=blocks,
        facets=facets,
        boundaries=boundaries,
        tags={},
        fields={},
        piece=np.zeros(size, np.int32),
        origin=np.arange(size),
        owned=size,
        ghosts=np.empty(0, np.int64),
        comm=MPI.COMM_SELF,
        node_sets=FacetSets(len(facets)),
    )


def _merge(raw: RawMesh) -> tuple[list[Block], Ints]:
    """One block for each kind of cell, and each element's cell or -1. A cell that is written twice is kept once."""
    merged: list[Block] = []
    starts, cell_of = offsets([len(cells) for _, cells in raw.blocks], np.int64), np.full(raw.size, -1, np.int32)
    dimension = raw.dimension
    parts = [
        (start + rows, part)
        for start, block in zip(starts, raw.blocks, strict=False)
        if block.kind.dimension == dimension
        for rows, part in true_kinds(block)
    ]
    for kind in KINDS.values():
        if chosen := [(elements, part.cells) for elements, part in parts if part.kind is kind]:
            elements, cells = (np.concatenate(arrays) for arrays in zip(*chosen, strict=True))
            cells = as_ints(cells)
            first = _topology.first_equal(cells.copy(), len(raw.points))
            new = first == np.arange(len(cells))
            cell_of[elements] = offsets(new)[first] + sum(len(block.cells) for block in merged)
            merged.append(Block(kind, cells[new]))
    return merged, cell_of


def _of_dimension(groups: list[Group], dimensions: Ints, dimension: int) -> list[Group]:
    chosen = (group._replace(members=group.members[dimensions[group.members] == dimension]) for group in groups)
    return [group for group in chosen if len(group.members)]


def _tagged(raw: RawMesh, groups: list[Group], number: Ints) -> Tagged:
    """The groups' elements. Left out are those that hang on points of no cell, as those of an unsaved region do, and
    those that repeated nodes leave without area, as on the axis of a grid."""
    names = {name: place for place, name in enumerate(dict.fromkeys(group.name for group in groups))}
    members = np.concatenate([np.empty(0, np.int64), *(group.members for group in groups)])
    boundary = np.repeat(as_ints([names[group.name] for group in groups]), [len(group.members) for group in groups])
    dimension, starts = raw.dimension, offsets([len(cells) for _, cells in raw.blocks], np.int64)
    rims = [k for k, block in enumerate(raw.blocks) if block.kind.dimension == dimension - 1]
    places = np.zeros(len(raw.blocks), np.int64)
    places[rims] = offsets([len(raw.blocks[k].cells) for k in rims], np.int64)[:-1]
    width = max((raw.blocks[k].kind.size for k in rims), default=dimension)
    table = np.empty((sum(len(raw.blocks[k].cells) for k in rims), width), np.int32)
    for k in rims:  # a triangle among quadrilaterals repeats its last node
        kind, cells = raw.blocks[k]
        table[places[k] : places[k] + len(cells)] = cells[:, np.minimum(np.arange(width), kind.size - 1)]
    within = np.searchsorted(starts, members, side="right") - 1
    nodes = number[table[members - starts[within] + places[within]]]
    attached = (nodes >= 0).all(axis=1)
    nodes.sort(axis=1)
    nodes[:, 1:][nodes[:, 1:] == nodes[:, :-1]] = -1
    kept = attached & ((nodes >= 0).sum(axis=1) >= dimension)
    return Tagged(list(names), boundary[kept], nodes[kept])


def _tags(groups: list[Group], kept: Iterable[str]) -> dict[str, str]:
    """The name for each numeric tag that only one set has."""
    names = set(kept)
    pairs = dict.fromkeys((str(tag), name) for name, tag, _ in groups if tag is not None and name in names)
    uses = Counter(tag for tag, _ in pairs)
    return {tag: name for tag, name in pairs if uses[tag] == 1}


def _cell_fields(raw: RawMesh, cell_of: Ints, count: int) -> dict[str, Floats]:
    """A cell that a field leaves out gets NaN."""
    fields: dict[str, Floats] = {}
    for name, parts in raw.element_fields.items():
        for elements, values in parts:
            if (chosen := cell_of[elements] >= 0).any():
                if name not in fields or fields[name].shape[1:] != values.shape[1:]:
                    fields[name] = np.full((count, *values.shape[1:]), np.nan)
                fields[name][cell_of[elements[chosen]]] = values[chosen]
    return fields


def _joined_components(fields: dict[str, Floats]) -> dict[str, Floats]:
    """The vector `v` for the scalars `v_x`, `v_y` and perhaps `v_z`, which is how some formats store one."""
    vectors, scalars = {}, {name for name, values in fields.items() if values.ndim == 1}
    for name in fields:
        if (match := re.fullmatch(r"(.+?)[_:. -]?[xX]", name)) and match[1] not in fields:
            x, y, z = (name[:-1] + axis for axis in ("xyz" if name[-1] == "x" else "XYZ"))
            if {x, y} <= scalars:
                vectors[match[1]] = np.column_stack([fields[part] for part in (x, y, z) if part in scalars])
    return vectors


def _coordinates(stored: Floats, dimension: int) -> tuple[Floats, Floats | None]:
    """The points with one coordinate for each dimension, and the axes that a flat mesh was projected on."""
    if stored.ndim != 2 or not dimension <= stored.shape[1] <= 3:
        raise InputError(f"it has {dimension}D cells, but its points have {stored[0].size} coordinate(s)")
    with np.errstate(invalid="ignore"):
        points = np.ascontiguousarray(stored, float)
    if not abs(points).max() < MAX_COORDINATE:
        place = format_point(points[~(abs(points) < MAX_COORDINATE).all(axis=1)][0])
        raise InputError(f"the point {place} is not finite, or is beyond {MAX_COORDINATE:g}")
    if points.shape[1] == dimension:
        return points, None
    axes = plane_axes(stored)
    return in_plane(points, axes), axes


def _orient(points: Floats, block: Block) -> Block:
    kind, cells = block
    signs = _topology.orientations(points, cells, kind.sampled_gradients)
    if len(bad := np.flatnonzero(signs == 0)):
        corners = ", ".join(format_point(point) for point in points[cells[bad[0]]])
        raise InputError(
            f"{len(bad)} degenerate cell(s), flat or twisted; the first is the {kind.name} with corners {corners}; "
            "mesh that region again"
        )
    cells[signs < 0] = cells[signs < 0][:, kind.mirror]
    return block
