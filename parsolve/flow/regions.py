"""The cells that flow.regions makes fluid."""

import re

import numpy as np

from parsolve.case.expression import Scope
from parsolve.core.arrays import Mask
from parsolve.core.errors import InputError, unknown
from parsolve.core.parallel import agreed
from parsolve.discretize.boundaries import set_name
from parsolve.fem.transfer import cell_centres
from parsolve.mesh.mesh import Mesh


def fluid_cells(mesh: Mesh, regions: list[str | int], scope: Scope) -> Mask:
    """By local cell. A region is one of the mesh's, or a comparison that its cells' centres satisfy. Collective."""
    fluid, counts = np.zeros(mesh.cell_count, bool), []
    with agreed(mesh.comm):
        for label in map(str, regions):
            if (name := set_name(label, mesh.regions, mesh.region_tags)) is not None:
                cells = mesh.regions[name]
            elif re.search("[<>]", label):
                cells = np.flatnonzero(scope.parse(label, "flow.regions")(cell_centres(mesh).T))
            else:
                advice = "" if mesh.regions else '; the mesh names no regions, so give a comparison such as "y < 1"'
                raise InputError(f"{scope.origin}flow.regions: {unknown('region', label, mesh.regions)}{advice}")
            fluid[cells] = True
            counts.append(len(cells))
    for region, count in zip(regions, mesh.comm.allreduce(np.array(counts)), strict=True):
        if not count:
            raise InputError(f"{scope.origin}flow.regions: no cell is in '{region}'")
    return fluid
