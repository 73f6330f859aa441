"""The bands of pc/parts/bands.py as a coarse space of the scalar form."""

import numpy as np

from parsolve.core.arrays import Floats, Graph
from parsolve.pc.flowmg import tuning
from parsolve.pc.flowmg.coarse import FIRST, WEIGHT_BITS, CoarseSpace
from parsolve.pc.flowmg.exact import Exact
from parsolve.pc.flowmg.level import Level
from parsolve.pc.parts.bands import hats, slow_mode


def streamline_labels(level: Level) -> Floats | None:
    """A function v that is constant along the streamlines, or None if the level's cycle needs no help. Collective."""
    domain = level.domain

    def cycle(residual: Floats) -> Floats:
        b, x = residual.copy(), domain.vector()
        domain.share(b)
        level.cycle.solve(b, x)
        domain.share(x)
        return x

    ones = domain.vector()
    ones[domain.own] = 1
    fast = tuning.SLOW_RESIDUAL * min(domain.unknowns / tuning.SLOW_FROM, 1) ** 0.25
    return slow_mode(domain.comm, ones, cycle, domain.times, tuning.SLOW_MODE_STEPS, fast)


class Bands(CoarseSpace):
    """Hats of `v`, whose Galerkin matrix is solved directly. `graph` is the rank's own block. Collective."""

    def __init__(self, level: Level, graph: Graph, v: Floats) -> None:
        domain, self.v = level.domain, v
        zero = domain.vector()
        for _ in range(tuning.EVENING_SWEEPS):
            level.smoothing.improve(zero, v)
        count = int(domain.unknowns**0.5 / tuning.BAND_WIDTH) + 1
        found = hats(domain.comm, graph, v[domain.own], count, tuning.BAND_LENGTH)
        super().__init__(domain, found.total)

        whole = (1 << WEIGHT_BITS) - 1
        rise = (whole * found.rise + 0.5).astype(np.int32)
        P = np.zeros((domain.spare + 1, 2), np.uint32)
        P[domain.own, 0] = (FIRST + found.lower) << WEIGHT_BITS | whole - rise
        P[domain.own, 1] = (FIRST + found.upper) << WEIGHT_BITS | rise
        assert level.aggregation
        # Rows that belong to no aggregate stay out. A penalty would magnify even the rounding of a correction there.
        P[level.aggregation.P[:, 0] & whole == 0] &= ~np.uint32(whole)
        self.adopt(P)

        rows = self.galerkin()
        middle = np.flatnonzero(rows.graph.rows() == rows.graph.indices)
        sizes = abs(rows.values[middle])
        shift = np.where(sizes > 0, tuning.BANDS_SHIFT * sizes, 1.0)  # a hat may have no weight at any node
        if level.floating and self.first == 0 and self.owned:
            shift[sizes.argmax()] = sizes.max()
        rows.values[middle] += shift
        self.solver = Exact(domain.comm, rows)
        self.connect(self.solver)

    @property
    def nbytes(self) -> int:
        return super().nbytes + self.v.nbytes + self.solver.nbytes
