"""Whether a case takes the periodic boundaries of its mesh, given its methods and its boundary conditions."""

import numpy as np

from parsolve.case.expression import Scope
from parsolve.case.schema import Case, key_of
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.discretize.boundaries import holders
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import FacetSets


def settle_periods(case: Case, mesh: Mesh, scope: Scope, progress: Progress) -> None:
    """Refuse a condition that names a side of mesh.periodic. Collective.

    A file may declare periods only so that two sides are meshed alike. They are therefore dropped from the open
    `mesh` if the case has a condition there, or a method that cannot take them.
    """
    if not mesh.periods:
        return
    obstacle, is_asked = case.against_periods(), case.mesh.periodic is not None
    for key, section in (("flow", case.flow), *((key_of(name), own) for name, own in case.scalars.items())):
        given = section.boundary if section else {}
        entries = {name: entry for name, entry in given.items() if not is_asked or entry.where is None}
        held = np.unique(holders(mesh, entries, scope, key)[mesh.sides.union()])
        if (last := max([-1, *mesh.comm.allreduce(held.tolist())])) >= 0:
            obstacle = f"{key}.boundary.{list(entries)[last]} gives a condition on a periodic boundary"
    if is_asked and obstacle:
        raise InputError(f"{scope.origin}{obstacle}; remove it, or take that pair out of mesh.periodic")
    if is_asked or not mesh.declared:
        return
    if obstacle:
        mesh.periods, mesh.sides = [], FacetSets(len(mesh.facets))
        progress.warn(f"{mesh.declared.warning}; the reason is that {obstacle}")
    else:
        pairs = " and ".join(f"'{first}' to '{second}'" for first, second, _ in mesh.periods)
        progress.warn(
            f"the mesh file declares periodic boundaries ({mesh.declared.where}), which join {pairs}; "
            "to keep them apart, set mesh.periodic = []"
        )
