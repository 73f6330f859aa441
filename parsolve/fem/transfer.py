"""The fields of a mesh that rank 0 holds, on another mesh of the same domain."""

from functools import cached_property

import numpy as np

from parsolve.core.arrays import Floats, Mask, offsets
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed, channel
from parsolve.fem.probes import Probes
from parsolve.mesh.matching import Matcher
from parsolve.mesh.mesh import Mesh

LOCATED_AT_ONCE = 100_000  # points that are located at once


class Donor:
    """A whole mesh, whose fields are wanted elsewhere."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh

    @cached_property
    def _nodes(self) -> Matcher:
        return Matcher(self.mesh.points)

    @cached_property
    def _cells(self) -> Matcher:
        return Matcher(cell_centres(self.mesh))

    def values(self, name: str, points: Floats, key: str) -> Floats:
        """A field at the points: copied where they are its nodes or its cells' centres, and else interpolated."""
        mesh, nodal = self.mesh, name in self.mesh.fields
        given = mesh.fields[name] if nodal else mesh.cell_fields[name]
        places = (self._nodes if nodal else self._cells)(points)
        values, missing = given[places], np.flatnonzero(places < 0)
        starts = offsets([len(block.cells) for block in mesh.blocks])
        for start in range(0, len(missing), LOCATED_AT_ONCE):
            chosen = missing[start : start + LOCATED_AT_ONCE]
            try:
                probes = Probes(mesh, points[chosen], key)
            except InputError as error:
                raise InputError(f"{error} of that file, which must cover the domain in the same unit") from None
            values[chosen] = probes(given) if nodal else given[starts[probes.block] + probes.cell]
        return values


def transfer(donor: Donor | None, name: str, mesh: Mesh, used: Mask, key: str, *, nodal: bool) -> Floats:
    """A field of rank 0's donor at the local nodes or cells that are `used`, and 0 at the others.

    Rank 0 serves one rank at a time. Collective.
    """
    comm, points = mesh.comm, (mesh.points if nodal else cell_centres(mesh))[used]

    def answer(wanted: Floats) -> Floats | InputError:
        assert donor
        try:
            return donor.values(name, wanted, key)
        except InputError as error:
            return error

    line = channel(comm)
    if comm.rank == 0:
        for rank in range(1, comm.size):
            line.send(answer(line.recv(source=rank)), dest=rank)
    else:
        line.ssend(points, dest=0)
    values = line.recv(source=0) if comm.rank else answer(points)
    with agreed(comm):
        if isinstance(values, InputError):
            raise values
    result = np.zeros((len(used), *values.shape[1:]))
    result[used] = values
    return result


def cell_centres(mesh: Mesh) -> Floats:
    return np.concatenate([sum(mesh.points[nodes] for nodes in cells.T) / kind.size for kind, cells in mesh.blocks])
