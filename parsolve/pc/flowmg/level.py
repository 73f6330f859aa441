"""A level of the hierarchy: a smoother, the coarse spaces beside it, and their cycle."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg import _transfer, tuning
from parsolve.pc.flowmg.aggregation import Aggregation
from parsolve.pc.flowmg.coarse import CoarseSpace
from parsolve.pc.flowmg.domain import Domain
from parsolve.pc.flowmg.exact import Exact, Summary
from parsolve.pc.flowmg.scaling import Scale, split
from parsolve.pc.flowmg.smoothing import heavy_rows, stable_smoothing
from parsolve.pc.parts.cycle import Cycle, Step
from parsolve.pc.parts.direct import MAX_DENSE, Replicated
from parsolve.pc.parts.operator import Inverse


class Level:
    """An Inverse of the domain's matrix before its rows were multiplied by `scale`. Every method is collective.

    `floating` says that the finest matrix is singular, with a null vector near the constants.
    """

    def __init__(self, domain: Domain, scale: Scale, *, floating: bool) -> None:
        self.domain, self.scale, self.floating = domain, scale, floating
        self.aggregation: Aggregation | None = None
        self.bands: CoarseSpace | None = None
        self.b, self.x = domain.vector(), domain.vector()

    @property
    def spaces(self) -> list[CoarseSpace]:
        return [space for space in (self.aggregation, self.bands) if space]

    def factor(self, rule: tuning.Factors) -> float:
        """Build a stable smoother, and return the sweeps in which it flushes a constant error out, or infinity."""
        self.smoothing, sweeps, self.retries = stable_smoothing(self.domain, rule, self.b)
        return sweeps

    def coarsen(self) -> None:
        """Add the levels below, unless the matrix has too few strong couplings to form aggregates."""
        space = Aggregation(self.domain)
        self.domain.forget_mirror()
        if 0 < space.total <= self.domain.unknowns / tuning.LEAST_COARSENING:
            self.aggregation = space
            self.renew_below()
        else:
            space.destroy()

    def renew_below(self) -> None:
        """Build the levels below from this level's values."""
        if space := self.aggregation:
            space.connect(hierarchy(self.domain.comm, space.galerkin(tuning.THINNING), floating=self.floating))

    def compose(self, *, before: int, after: int) -> None:
        """Make the cycle of the parts as they are now, with so many sweeps on each side of the corrections."""
        self.before, self.after = before if self.spaces else 0, after
        heavy = heavy_rows(self.domain, self.scale)
        sweep = replace(self.smoothing, change=self.domain.vector()) if after > 1 or heavy else self.smoothing
        ending = [sweep, heavy] if heavy else [replace(sweep, last=True)]
        steps: list[Step] = [*[sweep] * self.before, *self.spaces, *[sweep] * (after - 1), *ending]
        self.cycle = Cycle(steps, self.domain.residual)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        domain, scale = self.domain, self.scale
        if transpose:
            self.b[domain.ghosts] = 0
            _transfer.scatter(r, None, 1.0, domain.place, self.b)
        else:
            _transfer.scatter(r, *split(scale), domain.place, self.b)
            domain.share(self.b)
        self.cycle.solve(self.b, self.x, transpose)
        _transfer.gather(self.x, domain.place, z)
        if transpose:
            z *= scale

    def summary(self) -> Summary:
        domain, factors = self.domain, self.smoothing.factors
        vectors = (2 + (self.after > 1)) * self.b.nbytes + np.asarray(self.scale).nbytes
        nbytes = domain.nbytes + factors.nbytes + vectors + sum(space.nbytes for space in self.spaces)
        entries, nbytes = domain.comm.allreduce(np.array([factors.entries, nbytes]))
        method = f"ILU with {entries / max(domain.entries, 1):.2f} times the entries"
        if self.retries:
            method += f", and a diagonal {self.smoothing.rule.shift:.0%} larger, since it diverged without"
        return Summary(domain.unknowns, domain.entries, int(nbytes), method)

    def describe(self) -> list[str]:
        return [self.summary().method]

    def destroy(self) -> None:
        for space in self.spaces:
            space.destroy()
        self.domain.destroy()


def hierarchy(comm: MPI.Comm, rows: Rows, *, floating: bool) -> Inverse:
    """A V(1,1) cycle for a coarse matrix, or a direct solve if it is small or its smoother diverges. Collective."""
    unknowns = comm.allreduce(rows.graph.size)
    if comm.size > 1 and unknowns <= max(tuning.REPLICATED_UNKNOWNS, 4 * comm.size):
        return Replicated(comm, rows, lambda whole: hierarchy(MPI.COMM_SELF, whole, floating=floating))
    if unknowns <= MAX_DENSE:
        return Exact(comm, rows, floating=floating)
    domain = Domain(comm, rows, 1.0, finest=False)
    level = Level(domain, 1.0, floating=floating)
    closed = domain.census.forced > tuning.TANGLED * domain.census.rows
    try:
        level.factor(tuning.COARSE_CLOSED if closed else tuning.COARSE_OPEN)
    except BreakdownError:
        level.destroy()
        if unknowns > tuning.MOST_EXACT:
            raise
        return Exact(comm, rows)
    level.coarsen()
    level.compose(before=1, after=1)
    return level


def summaries(inverse: Inverse | None) -> list[Summary]:
    """The levels of a hierarchy, from the finest. Collective."""
    if isinstance(inverse, Level):
        return [inverse.summary(), *summaries(inverse.aggregation.below if inverse.aggregation else None)]
    if isinstance(inverse, Replicated):
        return [
            level._replace(nbytes=level.nbytes * inverse.comm.size, method=f"{level.method}, on every rank")
            for level in summaries(inverse.whole)
        ]
    return [inverse.summary] if isinstance(inverse, Exact) else []
