"""Ghost values: copies of entries that other ranks own."""

from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Ints, Longs
from parsolve.core.parallel import owner_of

_UNITS = {"d": MPI.DOUBLE, "f": MPI.FLOAT, "i": MPI.INT32_T, "l": MPI.INT64_T}


class Halo:
    """A PETSc star forest from the owned entries of a numbering by rank to chosen ghosts.

    Every method is collective, `destroy` included.
    """

    def __init__(self, comm: MPI.Comm, starts: Longs, ghosts: Longs) -> None:
        self.owned = int(starts[comm.rank + 1] - starts[comm.rank])
        self.size = len(ghosts)
        owners = owner_of(starts, ghosts)
        self.remote = np.column_stack([owners, ghosts - starts[owners]]).astype(PETSc.IntType)
        self.forest = PETSc.SF().create(comm)
        self.forest.setGraph(self.owned, None, self.remote.ravel())

    def rearrange(self, place: Ints, size: int) -> None:
        """From now on serve one array of `size` entries, in which the owned entries and then the ghosts are at
        `place`. `copy` and `add_back` take that array as both arguments."""
        self.remote[:, 1] = self.fetch(place[: self.owned])
        self.forest.setGraph(size, place[self.owned :].astype(PETSc.IntType), self.remote.ravel())

    def fetch(self, owned: NDArray[Any]) -> NDArray[Any]:
        """The ghosts' rows of an array with a row for each owned entry."""
        columns = owned.reshape(len(owned), int(np.prod(owned.shape[1:]))).T
        result = np.empty((len(columns), self.size), owned.dtype)
        for column, ghosts in zip(columns, result, strict=True):
            self.copy(np.ascontiguousarray(column), ghosts)
        return np.ascontiguousarray(result.T).reshape(self.size, *owned.shape[1:])

    def extend(self, owned: NDArray[Any]) -> NDArray[Any]:
        """The owned rows followed by the ghosts'."""
        return np.concatenate([owned, self.fetch(owned)])

    def copy(self, owned: NDArray[Any], ghosts: NDArray[Any]) -> None:
        unit = _UNITS[owned.dtype.char]
        self.forest.bcastBegin(unit, owned, ghosts, MPI.REPLACE)
        self.forest.bcastEnd(unit, owned, ghosts, MPI.REPLACE)

    def add_back(self, ghosts: Floats, owned: Floats) -> None:
        """The transpose of `copy`: add each ghost's value to its owner's."""
        self.forest.reduceBegin(MPI.DOUBLE, ghosts, owned, MPI.SUM)
        self.forest.reduceEnd(MPI.DOUBLE, ghosts, owned, MPI.SUM)

    def destroy(self) -> None:
        self.forest.destroy()
