"""A level's matrix in downwind order, and its smoother."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parsolve.core.arrays import Floats, Ints, inverse_permutation
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of, ownership
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import couplings
from parsolve.ordering.downwind import trace_flow
from parsolve.pc.flowmg import _transfer
from parsolve.pc.flowmg._arrange import permute
from parsolve.pc.flowmg._smoother import Smoother
from parsolve.pc.flowmg.overlap import extend

K = dict(cap=1, filt=0.3, drop=0.02, cdrop=np.inf, shift=0.03, cshift=0.03, strength=0.3, cstrength=0.25, dom=0.2, damp=1.34, cut=0.1, solo=0.0, coarsest=120, bands=40, steps=4, closed=0.1, sweeps=2)


class Matrix(NamedTuple):
    """Rows of quads without the diagonal; see quads.h."""

    starts: Ints
    quads: Ints
    diagonal: Floats


class Domain:
    """The rank's rows and one layer of overlap, in downwind order, with their incomplete factorisation.

    A vector holds those `size` nodes, then the outer ghosts, then a spare zero. Every method is collective.
    """

    def __init__(self, comm: MPI.Comm, rows: Rows, scale: Floats | float, *, finest: bool) -> None:
        self.comm, self.owned = comm, rows.graph.size
        self.entries = len(rows.values) + len(rows.ghost_values)
        starts = ownership(comm, self.owned)
        patch = extend(comm, starts, rows, scale)
        network = couplings(patch.graph, patch.values)
        order, self.forced = trace_flow(network)
        self.size, self.spare = len(order), self.owned + len(patch.ghosts)
        self.place = inverse_permutation(order, self.spare)  # of the own nodes, then of the ghosts
        self.place[self.size :] = np.arange(self.size, self.spare)
        *arrays, self.symmetric = permute(network, order, self.place, patch.sums, patch.outer, self.spare)
        self.matrix, inflow = Matrix(*arrays), network.inflow[order]
        self.halo: Halo | None = None
        if comm.size > 1:
            self.halo = Halo(comm, starts, patch.ghosts)
            self.halo.rearrange(self.place, self.spare + 1)
            self.post = Post(comm, owner_of(starts, patch.ghosts))
            self.shared = self.place[self.post.send(patch.ghosts) - starts[comm.rank]]
        del network, patch
        self.smoother = Smoother(self.matrix, self.spare, K["drop" if finest else "cdrop"], K["shift" if finest else "cshift"], inflow * np.float32(K["cap"]))

    @property
    def own(self) -> Ints:
        return self.place[: self.owned]

    @property
    def ghosts(self) -> Ints:
        return self.place[self.owned :]

    def vector(self) -> Floats:
        return np.zeros(self.spare + 1)

    def share(self, vector: Floats) -> None:
        """Overwrite the ghosts' entries with their owners'."""
        if self.halo:
            self.halo.copy(vector, vector)

    def share_transpose(self, vector: Floats) -> None:
        if self.halo:
            self.halo.add_back(vector, vector)
            vector[self.ghosts] = 0

    def from_owners(self, rows: NDArray[np.generic]) -> NDArray[np.generic]:
        """Given a row for each node in `shared`, the row for each of the `ghosts`."""
        return self.post.answer(rows)

    def times(self, x: Floats) -> Floats:
        """A x at the own nodes, and 0 elsewhere."""
        product = self.vector()
        self.share(x)
        _transfer.residual(self.matrix, product, x, product)
        product[self.ghosts] = 0
        return np.negative(product, out=product)

    def destroy(self) -> None:
        if self.halo:
            self.halo.destroy()
