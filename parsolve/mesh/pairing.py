"""Which outer facets of a whole mesh are periodic: those that a case names, or those that its file declares."""

from contextlib import suppress
from itertools import combinations, permutations

import numpy as np

from parsolve.core.arrays import Floats, Ints, Longs, Mask, format_point
from parsolve.core.errors import InputError, unknown
from parsolve.mesh import _topology
from parsolve.mesh.matching import SINGLE, TEXT, Matcher
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.periodic import side_nodes
from parsolve.mesh.seams import Declaration, Period
from parsolve.mesh.sets import FacetSets, set_name

REMESH = "mesh one side as a copy of the other, moved without turning"
MOST_CANDIDATES = 40  # boundaries among which pairs are sought, each against each

Pair = tuple[Longs, Longs, Floats]  # the facets of two sides, and the shift from the first to the second


def pair_named(mesh: Mesh, pairs: list[tuple[str, str]]) -> None:
    """Give the mesh the periods between the boundaries of each pair. Raises InputError."""
    mesh.periods, mesh.sides = [], FacetSets(len(mesh.facets))
    for labels in pairs:
        names = []
        for label in labels:
            name, facets = _named(mesh, label)
            if mesh.sides.union()[facets].any():
                raise InputError(f"the facets of '{name}' are named twice; a facet can be on only one periodic side")
            if mesh.facets["interior"][facets].any():
                raise InputError(f"'{name}' has facets inside the domain, and a periodic boundary must be an outer one")
            mesh.sides.members[name] = facets
            names.append(name)
        first, second = names
        try:
            shift = _translation(mesh, mesh.sides.members[first], mesh.sides.members[second])
        except InputError as error:
            raise InputError(f"'{first}' and '{second}' do not match periodically: {error}") from None
        mesh.periods.append(Period(first, second, shift))


def pair_declared(mesh: Mesh, declared: Declaration) -> None:
    """Give the mesh the periods that its file declares, if all are translations between facets that match."""
    with suppress(InputError):
        pairs = _copied(mesh, declared.copies) if declared.copies else _among_boundaries(mesh, declared)
        sides = [facets for *both, _ in pairs for facets in both]
        if not sides or np.bincount(np.concatenate(sides)).max() > 1:
            return
        mesh.sides = FacetSets(len(mesh.facets))
        for number, (first, second, shift) in enumerate(pairs, start=1):
            names = _name_of(mesh, first, f"side {number}"), _name_of(mesh, second, f"image {number}")
            mesh.sides.members |= zip(names, (first, second), strict=True)
            mesh.periods.append(Period(*names, shift))


def _named(mesh: Mesh, label: str) -> tuple[str, Longs]:
    for sets, tags in ((mesh.boundaries, mesh.tags), (mesh.node_sets, mesh.node_set_tags)):
        if name := set_name(label, sets, tags):
            return name, sets.members[name]
    raise InputError(unknown("boundary", label, [*mesh.boundaries, *mesh.node_sets]))


def _name_of(mesh: Mesh, facets: Longs, otherwise: str) -> str:
    return next((name for name, own in mesh.boundaries.members.items() if np.array_equal(own, facets)), otherwise)


def _rounding(mesh: Mesh) -> float:
    """How far two points may differ that a file means to be the same."""
    return float(TEXT * np.ptp(mesh.points, axis=0).max() + SINGLE * abs(mesh.points).max())


def _translation(mesh: Mesh, first: Longs, second: Longs) -> Floats:
    """The shift that lays the first facets on the second, back to back. Raises InputError if there is none."""
    sources, images = (mesh.points[side_nodes(mesh, facets)] for facets in (first, second))
    if len(sources) != len(images):
        raise InputError(f"they have {len(sources):,} and {len(images):,} points; {REMESH}")
    shift = images.mean(axis=0) - sources.mean(axis=0)
    partners = Matcher(sources)(images - shift)
    if (lone := partners < 0).any():
        shift = np.median(np.sort(images, axis=0) - np.sort(sources, axis=0), axis=0)  # which a few strays leave alone
        lone = again if (again := Matcher(sources)(images - shift) < 0).any() else lone
        place = images[lone.argmax()]
        raise InputError(f"the point {format_point(place)} has no partner at {format_point(place - shift)}; {REMESH}")
    steps = images - sources[partners]
    shift = np.where(abs(steps.mean(axis=0)) > np.ptp(steps, axis=0), steps.mean(axis=0), 0.0)  # without the rounding
    if not shift.any():
        raise InputError("they lie in the same place; to join them, set mesh.merge = true")
    if len(first) != len(second) or (_twins(mesh, first, second, shift) < 0).any():
        raise InputError(f"their points match, but their facets differ or face the same way; {REMESH}")
    return shift


def _twins(mesh: Mesh, first: Longs, second: Longs, shift: Floats) -> Longs:
    """For each of the second facets, the one of the first that `shift` lays on it back to back, or -1."""
    sources, images = side_nodes(mesh, first), side_nodes(mesh, second)
    found = Matcher(mesh.points[sources])(mesh.points[images] - shift)
    partner = np.full(len(mesh.points) + 1, -1, np.int32)  # the last entry serves the padding
    partner[images] = np.where(found < 0, len(mesh.points) + np.arange(len(images)), sources[found])
    rows = np.concatenate([_rows(mesh, first), partner[_rows(mesh, second)]])
    sense = _topology.windings(rows)
    equal = _topology.first_equal(rows, len(mesh.points) + len(images))[len(first) :]
    is_twin = (equal < len(first)) & (sense[equal] != sense[len(first) :])
    return np.where(is_twin, first[np.minimum(equal, len(first) - 1)], -1)


def _rows(mesh: Mesh, facets: Longs) -> Ints:
    """The nodes of each of some facets, whose numbers ascend, padded with -1."""
    rows = np.full((len(facets), 2 * mesh.dimension - 2), -1, np.int32)
    for chosen, nodes in mesh.facet_nodes(facets):
        rows[np.searchsorted(facets, chosen), : nodes.shape[1]] = nodes
    return rows


def _among_boundaries(mesh: Mesh, declared: Declaration) -> list[Pair]:
    """The pairs of whole boundaries that match: by the shifts, if the file gives those, or else all that it names."""
    names = [name for name in declared.boundaries or mesh.boundaries if name in mesh.boundaries]
    outer = [facets for name in names if not mesh.facets["interior"][facets := mesh.boundaries.members[name]].any()]
    pairs = []
    if (declared.boundaries or declared.shifts) and len(outer) <= MOST_CANDIDATES:
        for first, second in (permutations if declared.shifts else combinations)(outer, 2):
            with suppress(InputError):
                pairs += [(first, second, _translation(mesh, first, second))] if len(first) == len(second) else []
    if not declared.shifts:
        return pairs if 2 * len(pairs) == len(names) else []
    wanted, near = _distinct([shift[: mesh.dimension] for shift in declared.shifts], _rounding(mesh)), _rounding(mesh)
    chosen = [[pair for pair in pairs if abs(pair[2] - shift).max() <= near] for shift in wanted]
    return [pair for some in chosen for pair in some] if all(chosen) else []


def _distinct(shifts: list[Floats], rounding: float) -> list[Floats]:
    """One of each shift and its reverse, without 0, with its largest component positive."""
    found: list[Floats] = []
    for shift in shifts:
        if all(min(abs(shift - other).max(), abs(shift + other).max()) > rounding for other in (0 * shift, *found)):
            found.append(shift * np.sign(shift[abs(shift).argmax()]))
    return found


def _copied(mesh: Mesh, copies: list[tuple[Floats, Floats]]) -> list[Pair]:
    """The pairs of sides that hold some points and their images. The rim of a side may be listed with another."""
    rounding, outer = _rounding(mesh), np.flatnonzero(~mesh.facets["interior"])
    copies = [(sources[:, : mesh.dimension], images[:, : mesh.dimension]) for sources, images in copies]
    shifts = [(images - sources).mean(axis=0) for sources, images in copies]
    if any(np.ptp(images - sources, axis=0).max() > rounding for sources, images in copies):
        return []
    skin, rows = side_nodes(mesh, outer), _rows(mesh, outer)
    find = Matcher(mesh.points[skin])

    def at_corners(parts: list[Floats], padding: bool) -> Mask:
        """Whether each corner of each outer facet is among the points."""
        marked, places = np.append(np.zeros(len(mesh.points), bool), padding), find(np.concatenate(parts))
        marked[skin[places[places >= 0]]] = True
        return marked[rows]

    is_listed, pairs = at_corners([points for both in copies for points in both], True).all(axis=1), []
    for shift in _distinct(shifts, rounding):
        ahead = [both[1] for both, own in zip(copies, shifts, strict=True) if abs(own - shift).max() <= rounding]
        ahead += [both[0] for both, own in zip(copies, shifts, strict=True) if abs(own + shift).max() <= rounding]
        if len(second := outer[is_listed & at_corners(ahead, False).any(axis=1)]):
            twins = _twins(mesh, outer, second, shift)
            if (twins >= 0).any():
                first, second = np.sort(twins[twins >= 0]), second[twins >= 0]
                pairs.append((first, second, _translation(mesh, first, second)))
    return sorted(pairs, key=lambda pair: abs(pair[2]).argmax())
