"""The outer and the tagged faces of a whole mesh's cells, and the named sets of them."""

from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, format_point, offsets, ranges
from parsolve.core.errors import InputError
from parsolve.mesh import _topology
from parsolve.mesh.mesh import FACET, Block, Mesh
from parsolve.mesh.raw import Group
from parsolve.mesh.sets import FacetSets


class Tagged(NamedTuple):
    """The elements that a file puts in boundaries, once for each boundary."""

    names: list[str]
    boundary: Ints  # of each element, as a place in `names`
    nodes: Ints  # a row for each, padded with -1


UNTAGGED = Tagged([], np.empty(0, np.int32), np.empty((0, 2), np.int32))


def find_facets(points: Floats, blocks: list[Block], tagged: Tagged, notes: list[str] | None) -> tuple[Ints, FacetSets]:
    """Match every face of every cell, and every tagged element, by their sets of nodes.

    An element that is no face of a cell is refused, unless there are `notes` in which to say that it was left out.
    """
    starts = offsets([len(cells) * len(kind.faces) for kind, cells in blocks], np.int64)
    count = starts[-1]
    if count + len(tagged.nodes) > np.iinfo(np.int32).max:
        raise InputError(f"its cells have {count:,} faces, too many for one file; use a coarser one, and mesh.refine")
    width = max(tagged.nodes.shape[1], *(len(face) for kind, _ in blocks for face in kind.faces))
    keys = np.full((count + len(tagged.nodes), width), -1, np.int32)
    for (kind, cells), start, end in zip(blocks, starts, starts[1:], strict=False):
        faces = keys[start:end].reshape(len(cells), len(kind.faces), -1)
        for number, face in enumerate(kind.faces):
            faces[:, number, : len(face)] = cells[:, face]
    keys[count:, : tagged.nodes.shape[1]] = tagged.nodes

    def place(row: int) -> str:
        return format_point(points[keys[row][keys[row] >= 0]].mean(axis=0))

    sense = _topology.windings(keys[:count])
    first = _topology.first_equal(keys, len(points))
    alone = first[:count] == np.arange(count, dtype=np.int32)
    seconds = np.flatnonzero(~alone)
    alone[first[seconds]] = False
    if len(folded := seconds[sense[seconds] == sense[first[seconds]]]) or alone.sum() + 2 * len(seconds) != count:
        at = place(int(folded[0] if len(folded) else np.bincount(first[seconds]).argmax()))
        raise InputError(f"cells overlap at {at}: one is inverted, or three share a face; mesh that region again")

    faces, boundary = first[count:], tagged.boundary
    if len(stray := np.flatnonzero(faces >= count)):
        name, at = tagged.names[boundary[stray[0]]], place(count + stray[0])
        if notes is None:
            raise InputError(f"the boundary '{name}' has a facet at {at} that is no face of any cell")
        notes.append(f"{len(stray)} tagged element(s) are no face of any cell, and are left out; one is at {at}")
        faces, boundary = np.delete(faces, stray), np.delete(boundary, stray)
    if "0" in tagged.names:
        default = boundary == tagged.names.index("0")
        if not alone[faces[default]].all():  # a tag on every face, 0 by default
            faces, boundary = faces[~default], boundary[~default]
    chosen = np.union1d(np.flatnonzero(alone), faces)
    facets = np.zeros(len(chosen), FACET)
    facets["block"] = np.searchsorted(starts, chosen, side="right") - 1
    sizes = np.array([len(kind.faces) for kind, _ in blocks])[facets["block"]]
    facets["cell"], facets["face"] = np.divmod(chosen - starts[facets["block"]], sizes)
    facets["interior"] = ~alone[chosen]
    return facets, _sets(tagged.names, boundary, np.searchsorted(chosen, faces), len(chosen))


def spanned_facets(mesh: Mesh, node_sets: list[Group], number: Ints) -> FacetSets:
    """For each node set that is not a boundary too, the outer facets that have all their corners in it.

    `number` has the mesh's number for each node of the file, or -1.
    """
    node_sets = [group for group in node_sets if group.name not in mesh.boundaries]
    if not node_sets:
        return FacetSets(len(mesh.facets))
    names = {name: place for place, name in enumerate(dict.fromkeys(group.name for group in node_sets))}
    nodes = number[np.concatenate([group.members for group in node_sets])]
    owners = np.repeat([names[group.name] for group in node_sets], [len(group.members) for group in node_sets])
    pairs = np.unique((nodes.astype(np.int64) * len(names) + owners)[nodes >= 0])
    found_sets, found_facets = [], []
    for chosen, corners in mesh.facet_nodes(~mesh.facets["interior"]):
        codes = corners.astype(np.int64) * len(names)
        first, last = np.searchsorted(pairs, [codes[:, 0], codes[:, 0] + len(names)])
        rows = np.repeat(np.arange(len(chosen)), last - first)  # each facet, once for each set of its first corner
        sets = pairs[ranges(first, last - first)] % len(names)
        wanted = codes[rows] + sets[:, None]
        inside = (pairs[np.searchsorted(pairs, wanted).clip(max=len(pairs) - 1)] == wanted).all(axis=1)
        found_sets.append(sets[inside])
        found_facets.append(chosen[rows[inside]])
    return _sets(list(names), np.concatenate(found_sets), np.concatenate(found_facets), len(mesh.facets))


def _sets(names: list[str], sets: Longs, facets: Longs, size: int) -> FacetSets:
    """From pairs of a set and a facet. A set with no facet is left out."""
    sets, facets = np.divmod(np.unique(sets.astype(np.int64) * size + facets), size)
    parts = np.split(facets, np.searchsorted(sets, np.arange(1, len(names))))
    return FacetSets(size, {name: part for name, part in zip(names, parts, strict=False) if len(part)})
