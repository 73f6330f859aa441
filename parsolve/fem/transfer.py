"""The fields of a mesh that rank 0 holds, on another mesh of the same domain."""

from functools import cached_property
from hashlib import sha1

import numpy as np

from parsolve.core.arrays import Floats, Longs, Mask, offsets
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed, channel
from parsolve.fem.probes import Probes
from parsolve.mesh.matching import Matcher
from parsolve.mesh.mesh import Mesh

LOCATED_AT_ONCE = 100_000  # points that are located at once


class Donor:
    """A whole mesh, whose fields are wanted elsewhere."""

    def __init__(self, mesh: Mesh, earlier: "Donor | None" = None) -> None:
        """An `earlier` frame of a series passes on where points lie, unless its mesh was another."""
        self.mesh = mesh
        self.found: dict[tuple[bool, bytes], tuple[Longs, list[tuple[Longs, Probes]]]] = {}
        if earlier and _same_cells(mesh, earlier.mesh):
            self.found = earlier.found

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
        if (wanted := (nodal, sha1(points.tobytes()).digest())) not in self.found:
            self.found[wanted] = self._locate(points, nodal, key)
        places, located = self.found[wanted]
        values, starts = given[places], offsets([len(block.cells) for block in mesh.blocks])
        for chosen, probes in located:
            values[chosen] = probes(given) if nodal else given[starts[probes.block] + probes.cell]
        return values

    def _locate(self, points: Floats, nodal: bool, key: str) -> tuple[Longs, list[tuple[Longs, Probes]]]:
        """The node or the cell at each point, and in batches the points that have none."""
        places = (self._nodes if nodal else self._cells)(points)
        missing = np.flatnonzero(places < 0)
        batches = (missing[start : start + LOCATED_AT_ONCE] for start in range(0, len(missing), LOCATED_AT_ONCE))
        try:
            return places, [(chosen, Probes(self.mesh, points[chosen], key)) for chosen in batches]
        except InputError as error:
            raise InputError(f"{error} of that file, which must cover the domain in the same unit") from None


def _same_cells(first: Mesh, second: Mesh) -> bool:
    arrays = ([mesh.points, *(block.cells for block in mesh.blocks)] for mesh in (first, second))
    return len(first.blocks) == len(second.blocks) and all(map(np.array_equal, *arrays))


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
    mesh = mesh.opened()[0]
    return np.concatenate([sum(mesh.points[nodes] for nodes in cells.T) / kind.size for kind, cells in mesh.blocks])
