"""The extra coarse space for closed streamlines.

The error that a cycle leaves there is constant along each streamline, and so is a rough solution v of A v = 1.
Hat functions of v, split into their connected pieces, therefore hold that error.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints, Longs, as_ints
from parsolve.core.parallel import ownership
from parsolve.pc.flowmg import _bands
from parsolve.pc.flowmg.domain import Domain

BANDS = 250  # at most
THICKNESS = 2.5  # the square root of the unknowns over the number of bands
STEPS, SWEEPS = 5, 8
# The cycle's second step over its first, from which bands pay. Where diffusion matters the cycle catches up by itself.
SLOW_CONVECTIVE, SLOW_DIFFUSIVE = 0.4, 0.65
CONVECTION_RULES = 0.97  # the share of convective rows that tells the two apart
SAMPLES = 20_000  # values of v from which the bands' limits are taken
PIECES = 600  # a piece with less than this part of a rank's nodes is a fragment, and joins its hat's other fragments


def slow_mode(domain: Domain, cycle: Callable[[Floats], Floats]) -> Floats | None:
    """A few minimal-residual steps on A v = 1, then sweeps on A v = 0 that even v out along the flow.

    None if the cycle needs no help: if its second step is much shorter than its first.
    """
    comm, residual, v = domain.comm, domain.vector(), domain.vector()
    residual[domain.own] = 1
    slow = SLOW_CONVECTIVE if domain.convective_share > CONVECTION_RULES else SLOW_DIFFUSIVE
    steps: list[tuple[Floats, Floats]] = []
    lengths, plain = [], residual  # plain: the residual that the cycle alone would leave
    for count in range(STEPS):
        step = cycle(plain if count == 1 else residual.copy()).copy()
        lengths.append(comm.allreduce(abs(step[domain.own]).sum()))
        if count == 1 and lengths[1] < slow * lengths[0]:
            return None
        image = domain.times(step)
        plain = residual - image
        for earlier, earlier_image in steps:
            overlap = comm.allreduce(image @ earlier_image)
            step -= overlap * earlier
            image -= overlap * earlier_image
        square, along = comm.allreduce(np.array([image @ image, image @ residual]))
        if not 0 < square < np.inf:
            return None
        v += along / square * step
        residual -= along / square * image
        steps.append((step / np.sqrt(square), image / np.sqrt(square)))
    domain.share(v)
    for _ in range(SWEEPS):
        domain.relax(v, residual)
    return v


class Bands:
    """Corrects by B E⁻¹ Bᵀ, with E = Bᵀ A B solved on every rank. Every method is collective.

    Local hats are numbered: an unused one, the rank's own, then other ranks'.
    """

    def __init__(self, domain: Domain, v: Floats) -> None:
        self.domain, comm = domain, domain.comm
        unknowns = comm.allreduce(domain.owned)
        sample = np.concatenate(comm.allgather(v[domain.own[:: unknowns // SAMPLES + 1]]))
        limits = np.unique(np.quantile(sample, np.linspace(0, 1, min(BANDS, int(unknowns**0.5 / THICKNESS) + 1) + 1)))
        height = np.interp(v, limits, np.arange(len(limits)))
        band = as_ints(height).clip(max=max(len(limits) - 2, 0))
        odd = band & 1
        rise = (height - band).astype(np.float32)
        self.rise = np.where(odd, 1 - rise, rise)  # the weight of the odd hat

        self.hats, self.owned = np.zeros((len(v), 2), np.uint16), 0
        for parity in (0, 1):
            self.hats[domain.own, parity] = self._number_pieces(band + (odd ^ parity))
        starts = ownership(comm, self.owned)
        self.counts, self.numbers = np.diff(starts), np.arange(starts[comm.rank], starts[comm.rank + 1])
        if domain.halo:
            ghosts, local = np.unique(
                domain.from_owners(self.numbers[self.hats[domain.shared] - 1]), return_inverse=True
            )
            self.hats[domain.ghosts] = 1 + self.owned + local.reshape(-1, 2)
            self.numbers = np.concatenate([self.numbers, ghosts])
        self.local, self.whole = np.zeros(1 + len(self.numbers)), np.zeros(starts[-1])
        self.own = slice(1, 1 + self.owned)
        rows = _bands.project(domain.matrix, self.hats, self.rise, len(self.local))[self.own, 1:]
        self.solve, self.solve_transpose = _factor(comm, rows, self.numbers, len(self.whole))

    def _number_pieces(self, label: Ints) -> Longs:
        """Local numbers for the connected pieces of the hats with these labels, at each own node."""
        domain = self.domain
        label[domain.ghosts] = -1
        root = _bands.connected_pieces(domain.matrix, label)[domain.own]
        large = np.bincount(root)[root] * PIECES >= domain.owned
        keys = np.where(large, label.max() + 1 + root, label[domain.own])
        numbers = self.owned + np.cumsum(np.bincount(keys) > 0)
        self.owned = int(numbers[-1]) if len(numbers) else self.owned
        return numbers[keys]

    def correct(self, b: Floats, x: Floats) -> None:
        """x += B E⁻¹ Bᵀ (b - A x), at the ghosts too."""
        _bands.restrict_residual(self.domain.matrix, self.hats, self.rise, b, x, self.local)
        self.domain.comm.Allgatherv([self.local[self.own], MPI.DOUBLE], [self.whole, self.counts, MPI.DOUBLE])
        self.local[0], self.local[1:] = 0, self.solve(self.whole)[self.numbers]
        _bands.prolong(self.hats, self.rise, self.local, x)

    def transposed(self, g: Floats) -> Floats:
        """The transpose of the map from the residual to the correction."""
        _bands.restrict(self.hats, self.rise, g, self.local)
        whole = self.domain.comm.allreduce(np.bincount(self.numbers, self.local[1:], len(self.whole)).astype(float))
        self.local.fill(0)
        self.local[self.own] = self.solve_transpose(whole)[self.numbers[: self.owned]]
        result = self.domain.vector()
        _bands.prolong(self.hats, self.rise, self.local, result)
        return result

    @property
    def nbytes(self) -> int:
        return self.hats.nbytes + self.rise.nbytes


def _factor(comm: MPI.Comm, rows: Floats, numbers: Longs, size: int) -> tuple[Callable[[Floats], Floats], ...]:
    """Solvers for E and its transpose, given the rank's rows of E in the columns `numbers`."""
    from scipy.sparse import csc_matrix, diags
    from scipy.sparse.linalg import splu

    i, j = np.nonzero(rows)
    i, j, values = map(np.concatenate, zip(*comm.allgather((numbers[i], numbers[j], rows[i, j])), strict=True))
    E = csc_matrix((values, (i, j)), (size, size))
    diagonal = abs(E.diagonal())
    # Hats can be dependent, as on a piece where v takes one value only. The shift keeps E regular.
    factors = splu(csc_matrix(E + diags(1e-10 * diagonal + (diagonal.max(initial=0) or 1.0) * (diagonal == 0))))
    return factors.solve, lambda r: factors.solve(r, "T")
