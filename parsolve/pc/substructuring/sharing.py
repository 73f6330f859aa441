"""Nodes that several subdomains share, on one rank or on several."""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, Mask, as_ints, offsets, ranges
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of, ownership


class SharedNodes:
    """A numbering by rank, and the nodes of it that this rank's subdomains touch.

    A local array has the owned nodes, then the ghosts, then one spare place, `size`, which stands for every node that
    was left out and reads as 0. `index` gives the subdomains' places in it. Construction, and every method that moves
    values, is collective.
    """

    def __init__(self, comm: MPI.Comm, index: Ints, owned: int, ghosts: Longs) -> None:
        self.comm, self.index, self.owned, self.ghosts = comm, index, owned, ghosts
        self.size, self.starts = owned + len(ghosts), ownership(comm, owned)
        self.halo = Halo(comm, self.starts, ghosts)

    @classmethod
    def from_numbers(cls, comm: MPI.Comm, numbers: Longs, owned: int) -> "SharedNodes":
        """From global numbers, of which negative ones are left out."""
        first = ownership(comm, owned)[comm.rank]
        remote = (numbers >= 0) & ((numbers < first) | (numbers >= first + owned))
        ghosts, places = np.unique(numbers[remote], return_inverse=True)
        index = as_ints(numbers - first)
        index[remote], index[numbers < 0] = owned + places, owned + len(ghosts)
        return cls(comm, index, owned, ghosts)

    def numbers(self) -> Longs:
        """The global number of each local node, and -1 in the spare place."""
        return np.concatenate([self.starts[self.comm.rank] + np.arange(self.owned), self.ghosts, [-1]])

    def renumbered(self, keep: Mask) -> Longs:
        """As `numbers`, when only the owned nodes in `keep` are counted."""
        first = ownership(self.comm, int(keep.sum()))[self.comm.rank]
        return np.append(self.halo.extend(np.where(keep, first + np.cumsum(keep) - 1, -1)), -1)

    def restricted(self, keep: Mask) -> "SharedNodes":
        return self.from_numbers(self.comm, self.renumbered(keep)[self.index], int(keep.sum()))

    def zeros(self) -> Floats:
        return np.zeros(self.size + 1)

    def gather(self, owned: Floats) -> Floats:
        local = np.empty(self.size + 1)
        local[: self.owned], local[-1] = owned, 0
        self.halo.copy(local[: self.owned], local[self.owned : -1])
        return local

    def collect(self, local: Floats) -> Floats:
        """Sum a local array over the ranks, in place, and return its owned part."""
        self.halo.add_back(local[self.owned : -1], local[: self.owned])
        return local[: self.owned]

    def add_up(self, values: Floats | None = None, index: Ints | None = None) -> Floats:
        """At each owned node the sum of `values`, by default ones, which lie at `index`, by default the whole."""
        places = (self.index if index is None else index).ravel()
        weights = None if values is None else values.ravel()
        return self.collect(np.bincount(places, weights, self.size + 1).astype(float, copy=False))

    def other_holders(self, places: Ints) -> tuple[Longs, Ints]:
        """Pairs of a position in `places` and another rank that has the same node among its local ones."""
        post = Post(self.comm, owner_of(self.starts, self.ghosts))
        wanted = post.send(self.ghosts)
        shared = np.unique(wanted)
        numbers = np.concatenate([wanted, shared])
        ranks = np.append(np.repeat(np.arange(self.comm.size), post.received), np.full(len(shared), self.comm.rank))
        one, other = _matches(numbers, numbers)
        one, other = one[one != other], other[one != other]
        pairs = Post(self.comm, as_ints(ranks[one])).send(np.column_stack([numbers[one], ranks[other]]))
        nodes = self.places(pairs[:, 0])
        counts = np.bincount(nodes, minlength=self.size + 1)
        positions = np.flatnonzero(counts[places])
        position, pair = _matches(places[positions], nodes)
        return positions[position], as_ints(pairs[pair, 1])

    def places(self, numbers: Longs) -> Ints:
        """Where the nodes with these global numbers are in a local array."""
        own = numbers - self.starts[self.comm.rank]
        remote = self.owned + np.searchsorted(self.ghosts, numbers)
        return as_ints(np.where((own >= 0) & (own < self.owned), own, remote))

    def destroy(self) -> None:
        self.halo.destroy()


def _matches(left: Longs, right: Longs) -> tuple[Longs, Longs]:
    """Every pair of positions at which the two arrays hold the same value."""
    order = np.argsort(right, kind="stable")
    first, last = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    return np.repeat(np.arange(len(left)), last - first), order[ranges(first, last - first)]


def groups(*keys: Longs) -> tuple[Longs, Ints]:
    """The order that sorts by the keys, of which the last counts most, and where in it each distinct row starts."""
    order = np.lexsort(keys)
    new = np.arange(len(order)) == 0
    for key in keys:
        new[1:] |= key[order[1:]] != key[order[:-1]]
    return order, offsets(np.diff(np.flatnonzero(new), append=len(order)))
