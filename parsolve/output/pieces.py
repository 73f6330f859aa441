"""A distributed mesh and its fields as arrays that a file holds one rank after another."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parsolve.core.arrays import Floats
from parsolve.core.parallel import Post, agreed, channel, owner_of, ownership
from parsolve.mesh.cells import CellKind
from parsolve.mesh.mesh import Mesh

Cells = dict[CellKind, NDArray[Any]]


class Shares:
    """Each rank's share of some named arrays, for a writer that only rank 0 can run. Construction is collective."""

    def __init__(self, comm: MPI.Comm, arrays: dict[str, NDArray[Any]]) -> None:
        self.comm, self._line, self._arrays = comm, channel(comm), arrays

    def write(self, writer: Callable[[Self], None]) -> None:
        """Run `writer` on rank 0 while the others serve its `stream` calls. Collective."""
        with agreed(self.comm):
            if self.comm.rank:
                while (name := self._line.recv(source=0)) is not None:
                    self._line.send(self._arrays[name], dest=0)
                return
            try:
                writer(self)
            finally:
                for rank in range(1, self.comm.size):
                    self._line.send(None, dest=rank)

    def stream(self, name: str) -> Iterator[NDArray[Any]]:
        """Each rank's part in turn of an array, whatever its size."""
        yield self._arrays[name]
        for rank in range(1, self.comm.size):
            self._line.send(name, dest=rank)
            yield self._line.recv(source=rank)


class Pieces:
    """This rank's share of the points, of the fields, and of the cells of each kind.

    Construction is collective. The counts are those of all ranks together.
    """

    def __init__(self, comm: MPI.Comm, points: Floats, cells: Cells, fields: Mapping[str, Floats]) -> None:
        self.comm = comm
        self.point_count = comm.allreduce(len(points))
        self.cell_counts = {kind: comm.allreduce(len(rows)) for kind, rows in cells.items()}
        index = np.int32 if self.point_count < 2**31 else np.int64
        self.cells = {kind: rows.astype(index, copy=False) for kind, rows in cells.items()}
        self.points = _in_space(points)
        self.fields = {name: _in_space(values) for name, values in fields.items()}


def in_file_order(mesh: Mesh, fields: Mapping[str, Floats]) -> Pieces:
    """The whole mesh, with its points in the order of the mesh file. Collective."""
    comm, origin = mesh.comm, mesh.origin[: mesh.owned]
    starts = ownership(comm, mesh.owned)
    post = Post(comm, owner_of(starts, origin))
    places = post.send(origin) - starts[comm.rank]

    def moved(values: Floats) -> Floats:
        arrived = post.send(values[: mesh.owned])
        result = np.empty_like(arrived)
        result[places] = arrived
        return result

    numbers = mesh.origin.astype(np.int32) if starts[-1] < 2**31 else mesh.origin
    cells = {block.kind: numbers[mesh.own_cells(block)] for block in mesh.blocks}
    return Pieces(comm, moved(mesh.points), cells, {name: moved(values) for name, values in fields.items()})


def own_part(comm: MPI.Comm, mesh: Mesh, fields: Mapping[str, Floats], *, empty: bool = False) -> Pieces:
    """This rank's own cells as a mesh of their own. Collective on `comm`, in which all other ranks are `empty`."""
    cells = {block.kind: block.cells[:0] if empty else mesh.own_cells(block) for block in mesh.blocks}
    used = np.zeros(len(mesh.points), bool)
    for rows in cells.values():
        used[rows] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    cells = {kind: numbers[rows] for kind, rows in cells.items()}
    return Pieces(comm, mesh.points[used], cells, {name: values[used] for name, values in fields.items()})


def _in_space(values: Floats) -> Floats:
    """Vectors get three components, which viewers need."""
    values = np.asarray(values, float)
    if values.ndim == 1 or values.shape[1] == 3:
        return values
    return np.pad(values, [(0, 0), (0, 3 - values.shape[1])])
