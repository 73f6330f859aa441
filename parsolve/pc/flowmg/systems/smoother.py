"""The smoother of a level: block ILU that is probed, and factored again more safely while it diverges."""

from collections.abc import Callable

import numpy as np

from parsolve.core.arrays import Floats, Ints
from parsolve.core.errors import BreakdownError
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems._patterns import relative_sizes
from parsolve.pc.flowmg.systems.matrix import LevelMatrix
from parsolve.pc.flowmg.systems.probe import decay
from parsolve.pc.parts.cycle import Step, Unfused
from parsolve.pc.parts.ilu import IncompleteLU, Patch


def order_by_blocks(patch: Patch) -> Ints:
    """The order that discards least fill, whatever the scaling of the rows."""
    return patch.least_fill_order(relative_sizes(patch.graph, patch.source, patch.rows.values, patch.others))


def order_by_unknown(patch: Patch, scales: Floats, unknown: int) -> Ints:
    """The order that discards least fill from one unknown's couplings with itself. Collective."""
    weights = np.repeat(patch.extended(scales[:, unknown]), np.diff(patch.graph.indptr))
    return patch.least_fill_order(patch.measured(lambda blocks: blocks[:, unknown, unknown]) * weights)


def affordable_fill(patch: Patch) -> int:
    """The level of fill that suits the length of the rows. Collective."""
    blocks, nodes = patch.comm.allreduce(np.array([len(patch.graph.indices), patch.graph.size]))
    fills = [fill for longest, fill in tuning.FILLS if blocks <= longest * nodes]
    return max(fills, default=0) if patch.width <= tuning.WIDEST_FILLED else 0


class BlockSmoother:
    """The factors of a matrix's patch, and after `factor` their `decay`. Every method is collective.

    `compensation` is what IncompleteLU takes. With it, the factors are never tried without compensation.
    """

    def __init__(self, matrix: LevelMatrix, order: Ints, fill: int, compensation: Floats | None = None) -> None:
        self.matrix, self.factors = matrix, IncompleteLU(matrix.patch, order, fill)
        self.shares = [share for share in tuning.COMPENSATIONS if compensation is None or share >= 1]
        self.compensation = np.eye(matrix.patch.width) if compensation is None else compensation
        self.attempt = 0  # the share that last served, from which the next set-up starts

    def factor(self, scales: Floats, units: Floats, *, double: bool = False) -> None:
        """Take the patch's values, and load the matrix with these `scales` in the factors' precision.

        The probe measures a node's unknowns in `units`.
        """
        patch, loaded = self.matrix.patch, None
        for self.attempt in range(self.attempt, len(self.shares)):  # noqa: B020
            share, last = self.shares[self.attempt], self.attempt == len(self.shares) - 1
            try:
                self.factors.factor(
                    single=False if double else None,
                    shift=np.full(patch.width, tuning.LAST_SHIFT) if last else None,
                    compensation=share * self.compensation if share else None,
                )
            except BreakdownError:
                if last:
                    raise
                continue
            if loaded != (single := patch.comm.allreduce(not self.factors.single) == 0):
                self.matrix.load(scales, single=single)
                loaded = single
            self.decay = decay(patch.comm, self.factors.solve, self.matrix.residual, len(scales), units)
            if self.decay.growth < tuning.DIVERGES:
                break

    @property
    def suffices(self) -> bool:
        """Whether it needs no coarse level."""
        return self.decay.left <= tuning.ALONE

    def step(self, damping: float = 1.0) -> Step:
        """One sweep, as a step of a cycle."""
        solve: Callable[[Floats, Floats, bool], None] = self.factors.solve

        def damped(r: Floats, z: Floats, transpose: bool) -> None:
            solve(r, z, transpose)
            z *= damping

        return Unfused(solve if damping == 1 else damped, self.matrix.residual)

    def alone(self) -> list[Step]:
        """The steps of a cycle without a coarse level."""
        return [self.step()] * (2 if self.suffices and self.decay.left > tuning.TWICE and self.decay.growth < 1 else 1)

    def describe(self) -> str:
        again = f", with {self.shares[self.attempt]:g} times the compensation since less diverged" * bool(self.attempt)
        return f"{self.factors.describe()[0]}{again}; a sweep leaves {self.decay.left:.2g} of a smooth error"

    @property
    def nbytes(self) -> int:
        """On this rank, with the matrix."""
        return self.factors.nbytes + self.matrix.nbytes

    def destroy(self) -> None:
        self.factors.destroy()
