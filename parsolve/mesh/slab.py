"""A 3D mesh that is one cell thick, as the 2D mesh that it stands for."""

import numpy as np

from parsolve.core.arrays import Floats, Longs, Mask, offsets
from parsolve.core.errors import InputError
from parsolve.mesh.cells import FACE_KINDS, HEXAHEDRON, LINE, WEDGE
from parsolve.mesh.matching import Matcher
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.raw import Group, RawMesh
from parsolve.mesh.repair import repair

LEVEL = 1e-3  # of the thickness: how far a node may be from the side that it lies on
MIDDLE = 0.25  # and how far from the middle the centre of a split polyhedron may be


def flattened(mesh: Mesh) -> Mesh:
    """The lower side of the slab, with its boundaries, regions and fields. Raises InputError if it is no slab.

    The slab lies between two planes across z, y or x. A field at the nodes is the mean of its two sides.
    """
    if not (sides := _sides(mesh)):
        raise InputError("its mesh is 3D, and serves a 2D case only if it is one cell thick along x, y or z")
    return _lower_side(mesh, *sides)


def is_slab(mesh: Mesh) -> bool:
    """Whether a 3D mesh is one cell thick."""
    return _sides(mesh) is not None


def _sides(mesh: Mesh) -> tuple[Floats, Mask, Longs] | None:
    """The points without their heights, those of the lower side, and the point above each of them."""
    for axis in (2, 1, 0):
        heights = mesh.points[:, axis] - mesh.points[:, axis].min()
        heights /= heights.max()
        low, high = heights < LEVEL, heights > 1 - LEVEL
        if _is_one_layer(mesh, low | high, abs(heights - 0.5) < MIDDLE) and low.sum() == high.sum():
            flat = mesh.points * (np.arange(3) != axis)
            above = Matcher(flat[high])(flat[low])
            if (above >= 0).all():
                return flat, low, np.flatnonzero(high)[above]
    return None


def _is_one_layer(mesh: Mesh, on_sides: Mask, in_middle: Mask) -> bool:
    """Only tetrahedra and pyramids may have a node between the sides, and then none has more than two."""
    if not (on_sides | in_middle).all():
        return False
    most = {kind.name: 0 if kind in (HEXAHEDRON, WEDGE) else 2 for kind, _ in mesh.blocks}
    return all(in_middle[cells].sum(axis=1).max() <= most[kind.name] for kind, cells in mesh.blocks)


def _lower_side(mesh: Mesh, flat: Floats, low: Mask, above: Longs) -> Mesh:
    raw = RawMesh(flat[low], notes=list(mesh.notes), series=set(mesh.series), declared=mesh.declared)
    raw.fields = {name: values[low] / 2 + values[above] / 2 for name, values in mesh.fields.items()}
    number, starts = np.cumsum(low) - 1, offsets([len(block.cells) for block in mesh.blocks], np.int64)
    under = np.full(len(mesh.facets), -1)  # the element of each facet: itself, or its edge on the lower side
    is_base = np.zeros(len(mesh.facets), bool)
    for chosen, nodes in mesh.facet_nodes():
        on_low = low[nodes]
        base, upright = on_low.all(axis=1), on_low.sum(axis=1) == 2
        under[chosen[base]] = raw.add(FACE_KINDS[nodes.shape[1]], number[nodes[base]])
        under[chosen[upright]] = raw.add(LINE, number[nodes[upright][on_low[upright]]].reshape(-1, 2))
        is_base[chosen[base]] = True
    cells = (starts[mesh.facets["block"]] + mesh.facets["cell"])[is_base]
    for name, values in mesh.cell_fields.items():
        raw.add_values(name, under[is_base], values[cells])
    tags = {name: int(tag) for tag, name in mesh.tags.items() if tag.isdigit()}
    for name, members in (mesh.node_sets.members | mesh.boundaries.members).items():
        raw.groups.append(Group(name, tags.get(name), under[members[(under[members] >= 0) & ~is_base[members]]]))
    tags = {name: int(tag) for tag, name in mesh.region_tags.items() if tag.isdigit()}
    for name, members in mesh.regions.items():
        raw.groups.append(Group(name, tags.get(name), under[is_base][np.isin(cells, members)]))
    return repair(raw)
