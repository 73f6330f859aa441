"""Which entry of a case's boundary table holds on each facet."""

from collections.abc import Mapping

import numpy as np

from parsolve.case.expression import Scope
from parsolve.case.schema import FlowBoundary, TransportBoundary
from parsolve.core.arrays import Ints, Longs
from parsolve.core.errors import InputError, unknown
from parsolve.core.parallel import agreed
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import set_name

Entries = Mapping[str, TransportBoundary | FlowBoundary]


def check_names(mesh: Mesh, entries: Entries, key: str) -> None:
    for name, entry in entries.items():
        if entry.where is None:
            _named(mesh, name, key)


def holders(mesh: Mesh, entries: Entries, scope: Scope, section: str) -> Ints:
    """For each facet the last of the entries that covers it, or -1. Collective."""
    key, outer = f"{section}.boundary", np.flatnonzero(~mesh.facets["interior"])
    holder, centres, counts = np.full(len(mesh.facets), -1, np.int32), mesh.facet_centres().T, []
    with agreed(mesh.comm):
        for number, (name, entry) in enumerate(entries.items()):
            facets = outer if entry.where is not None else _named(mesh, name, scope.origin + key)
            if entry.where not in (None, "all"):
                chosen = scope.parse(entry.where or "", f"{key}.{name}.where")(centres) != 0
                facets = outer[np.broadcast_to(chosen, holder.shape)[outer]]
            holder[facets] = number
            counts.append(len(facets))
    for (name, entry), count in zip(entries.items(), mesh.comm.allreduce(np.array(counts)), strict=True):
        if not count:
            raise InputError(f"{scope.origin}{key}.{name}: no boundary facet's centre satisfies '{entry.where}'")
    return holder


def _named(mesh: Mesh, name: str, key: str) -> Longs:
    found = set_name(name, mesh.boundaries, mesh.tags)
    if found is None:
        advice = "" if mesh.boundaries else "; the mesh names no boundaries, so select facets with `where`"
        raise InputError(f"{key}: {unknown('boundary', name, [*mesh.boundaries, *mesh.node_sets])}{advice}")
    return mesh.boundaries.members[found]
