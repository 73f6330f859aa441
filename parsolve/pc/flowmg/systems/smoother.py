"""The smoother of a level: block ILU that is probed, and factored again more safely while it diverges."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from parsolve.core.arrays import Floats, Ints
from parsolve.core.errors import BreakdownError
from parsolve.ordering._fill import least_fill_order
from parsolve.ordering.couplings import couplings
from parsolve.ordering.downwind import trace_flow
from parsolve.pc.flowmg.scaling import scattered
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems._patterns import relative_sizes, weighted_traces
from parsolve.pc.flowmg.systems.matrix import LevelMatrix
from parsolve.pc.flowmg.systems.probe import decay
from parsolve.pc.parts.cycle import Step, Unfused
from parsolve.pc.parts.ilu import BlockPatch, IncompleteLU


def order_by_blocks(patch: BlockPatch) -> Ints:
    """The order that discards least fill, whatever the scaling of the rows.

    Where nearly every coupling goes one way that is the downwind order, which is found much faster.
    """
    network = couplings(patch.graph, -relative_sizes(patch.graph, patch.source, patch.rows.values, patch.others))
    off_diagonal = -network.values.sum() - patch.width * patch.graph.size
    if network.inflow.sum() > tuning.ONE_WAY_SHARE * off_diagonal:
        return trace_flow(network, ready=tuning.EXACT_READY).order
    return least_fill_order(*network.graph, network.values)


def order_by_wind(patch: BlockPatch, scales: Floats) -> Ints:
    """The downwind order of the blocks' traces, or the numbering itself if that runs with the wind or against it."""
    arrays = patch.graph, patch.source, patch.rows.values, patch.others
    network = couplings(patch.graph, weighted_traces(*arrays, patch.extended(scales)))
    indptr, indices = network.graph
    entries = scattered(min(len(indices), tuning.SURVEYED_ENTRIES), len(indices))
    inflow = np.maximum(network.mirror[entries] - network.values[entries], 0)
    forwards = inflow @ (indices[entries] < np.searchsorted(indptr, entries, "right") - 1)
    if min(forwards, inflow.sum() - forwards) < tuning.CONTRARY * inflow.sum():
        return np.arange(patch.graph.size, dtype=np.int32)
    return trace_flow(network, ready=tuning.SYSTEM_READY).order


def order_by_unknown(patch: BlockPatch, scales: Floats, unknown: int) -> Ints:
    """The order that discards least fill from one unknown's couplings with itself. Collective."""
    weights = np.repeat(patch.extended(scales[:, unknown]), np.diff(patch.graph.indptr))
    return patch.least_fill_order(patch.measured(lambda blocks: blocks[:, unknown, unknown]) * weights)


def affordable_fill(patch: BlockPatch) -> int:
    """The level of fill that suits the length of the rows. Collective."""
    blocks, nodes = patch.comm.allreduce(np.array([len(patch.graph.indices), patch.graph.size]))
    fill = next((fill for longest, fill in tuning.FILLS if blocks <= longest * nodes), 0)
    return fill if patch.width <= tuning.WIDEST_FILLED else 0


def _pattern(patch: BlockPatch, order: Ints, fill: int) -> IncompleteLU:
    """With less fill if it takes too much room, as a high level does in 3D."""
    if fill > tuning.SAFE_FILL:
        with suppress(MemoryError):
            return IncompleteLU(patch, order, fill, int(tuning.MOST_SMOOTHER_FILL * len(patch.graph.indices)))
        fill = tuning.SAFE_FILL
    return IncompleteLU(patch, order, fill)


class BlockSmoother:
    """The factors of a matrix's patch, and after `factor` their `decay`. Every method is collective.

    `compensation` is what IncompleteLU takes. With it, the factors are never tried with less.
    """

    def __init__(self, matrix: LevelMatrix, order: Ints, fill: int, compensation: Floats | None = None) -> None:
        self.matrix, self.factors = matrix, _pattern(matrix.patch, order, fill)
        fill = self.factors.fill
        self.attempts = [(fill + more, share) for more, share in tuning.SAFER if compensation is None or share >= 1]
        self.compensation = np.eye(matrix.patch.width) if compensation is None else compensation
        self._probed = False
        self.attempt = 0  # the one that last served, from which the next set-up starts

    def factor(self, scales: Floats, units: Floats, *, double: bool = False, trusted: bool = False) -> None:
        """Take the patch's values, and load the matrix with these `scales` in the factors' precision.

        The probe measures a node's unknowns in `units`. If every attempt diverges, the mildest stays. New
        values that are `trusted` keep the last verdict.
        """
        patch, growths = self.matrix.patch, {}
        self._scales, self._units, self._double = scales, units, double
        self._loaded: bool | None = None  # whether the matrix holds these values in single precision
        self._trusted = trusted and self._probed
        for attempt in range(self.attempt, len(self.attempts)):
            with suppress(BreakdownError):
                growths[attempt] = self._try(attempt)
                if growths[attempt] < tuning.DIVERGES or self._trusted:
                    return
        if not growths:
            self._try(len(self.attempts) - 1, np.full(patch.width, tuning.LAST_SHIFT))
        elif (best := min(growths, key=growths.__getitem__)) != self.attempt:
            self._try(best)

    def _try(self, attempt: int, shift: Floats | None = None) -> float:
        """Factor and probe. Returns the growth."""
        patch, (fill, share), self.attempt = self.matrix.patch, self.attempts[attempt], attempt
        if fill != self.factors.fill:
            self.factors.destroy()
            self.factors = IncompleteLU(patch, self.factors.order, fill)
        compensation = share * self.compensation if share else None
        self.factors.factor(single=False if self._double else None, shift=shift, compensation=compensation)
        single = patch.comm.allreduce(not self.factors.single) == 0
        if single != self._loaded:
            self.matrix.load(self._scales, single=single)
            self._loaded = single
        if not self._trusted:
            self.decay = decay(patch.comm, self.factors.solve, self.matrix.residual, len(self._scales), self._units)
            self._probed = True
        return self.decay.growth

    @property
    def suffices(self) -> bool:
        """Whether it needs no coarse level."""
        return self.decay.left <= tuning.ALONE and self.decay.growth <= tuning.ALONE_ROUGH

    def step(self, damping: float = 1.0) -> Step:
        """One sweep, as a step of a cycle."""
        solve: Callable[[Floats, Floats, bool], None] = self.factors.solve

        def damped(r: Floats, z: Floats, transpose: bool) -> None:
            solve(r, z, transpose)
            z *= damping

        return Unfused(solve if damping == 1 else damped, self.matrix.residual)

    def alone(self) -> list[Step]:
        """The steps of a cycle without a coarse level."""
        sweeps = next((count for most, count in tuning.SWEEPS_ALONE if self.decay.left <= most), 1)
        return [self.step()] * (sweeps if self.decay.growth < 1 else 1)

    def describe(self) -> str:
        share = self.attempts[self.attempt][1]
        again = f" and {share:g} of the compensation, since cheaper factors diverged" if self.attempt else ""
        return f"{self.factors.describe()[0]}{again}; a sweep leaves {self.decay.left:.2g} of a smooth error"

    @property
    def nbytes(self) -> int:
        """On this rank, with the matrix."""
        return self.factors.nbytes + self.matrix.nbytes

    def destroy(self) -> None:
        self.factors.destroy()
