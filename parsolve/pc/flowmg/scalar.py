"""FlowMG on a scalar matrix: which parts it builds, and why."""

from bisect import bisect
from contextlib import suppress
from math import inf

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError
from parsolve.core.petsc import Rows, local_rows
from parsolve.ordering.clusters import dimension
from parsolve.pc.flowmg import tuning
from parsolve.pc.flowmg.balancing import along_streamlines, balanced, symmetrising
from parsolve.pc.flowmg.bands import Bands, streamline_labels
from parsolve.pc.flowmg.domain import Domain
from parsolve.pc.flowmg.exact import Summary
from parsolve.pc.flowmg.level import Level, hierarchy, summaries
from parsolve.pc.flowmg.nullspace import has_null_space
from parsolve.pc.flowmg.refresh import Renewal, Schedule
from parsolve.pc.flowmg.scaling import row_weights
from parsolve.pc.flowmg.smoothing import Smoothing
from parsolve.pc.parts.direct import MAX_DENSE
from parsolve.pc.parts.operator import Inverse, Operator


class Scalar(Operator):
    """Starts with a factorisation, and adds coarse levels and then bands where the error falls slowly.

    For new values on the same pattern it renews only what a Schedule finds due.
    """

    _root: Inverse | None = None
    _schedule: Schedule | None = None
    _reasons: list[str]  # for what was built

    def factor(self, A: PETSc.Mat) -> None:
        comm, rows = A.comm.tompi4py(), local_rows(A)
        if A.getSize()[0] <= MAX_DENSE:
            self.destroy()
            self._root, self._reasons = hierarchy(comm, rows, floating=False), []
            return
        diagonal = np.empty(rows.graph.size)
        vector = PETSc.Vec().createWithArray(diagonal, A.getSizes()[0], comm=A.comm)
        A.getDiagonal(vector).destroy()
        due = self._schedule.due(rows, diagonal) if self._schedule else Renewal.EVERYTHING
        if due < Renewal.EVERYTHING:
            self._renew(rows, due)
            return
        self.destroy()
        level = self._build(comm, rows, diagonal, singular=has_null_space(A))
        self._schedule = Schedule(comm, rows, diagonal, coarse=bool(level.spaces), closed=bool(level.bands))

    def _build(self, comm: MPI.Comm, rows: Rows, diagonal: Floats, *, singular: bool) -> Level:
        scale, reason, shortcut, sound = row_weights(comm, rows, diagonal, hopeful=True)
        self._reasons = [reason] * bool(reason)
        if shortcut:
            domain = Domain(comm, rows, scale, finest=True, shortcut=shortcut)
            self._root = level = Level(domain, scale, floating=False)
            with suppress(BreakdownError):
                if level.factor(shortcut.rule) < inf:
                    self._alone(level, 1, shortcut.reason)
                    return level
            level.destroy()
            scale, reason, _, sound = row_weights(comm, rows, diagonal, hopeful=False)
            self._reasons = [reason] * bool(reason)
        domain = Domain(comm, rows, scale, finest=True)
        self._root = level = Level(domain, scale, floating=singular or not domain.census.held)
        first = _through_flow_rule(domain.unknowns) if domain.through_flow else tuning.FINEST
        sweeps = level.factor(first)
        if sweeps < inf:
            self._alone(level, sweeps, f"about {sweeps:.0f} sweeps in the order of the flow flush a constant error out")
            return level
        circling = _may_circle(domain, rows)
        rule = tuning.CUT_VORTEX if circling and comm.size > 1 else tuning.FINEST
        if not sound:
            _balance(level, rows, diagonal, circling=circling)
        if not sound or rule != first:
            level.factor(rule)
        self._coarsen(level)
        if level.aggregation and circling:
            self._add_bands(level, rows)
        return level

    def _alone(self, level: Level, sweeps: float, reason: str) -> None:
        """The number of sweeps is odd, since an even number would lose the modes that one sweep overshoots."""
        pairs = bisect(tuning.MORE_SWEEPS, sweeps) if level.domain.through_flow else 0
        level.domain.forget_mirror()
        level.compose(before=0, after=1 + 2 * pairs)
        self._reasons.append(f"no coarse level, since {reason}")

    def _coarsen(self, level: Level) -> None:
        census = level.domain.census
        level.coarsen()
        level.compose(before=int(census.moving < tuning.STILL * census.rows or _much_cut(level)), after=1)
        if level.aggregation:
            self._reasons.append("coarse levels, since sweeps alone are slow on a constant error")
        else:
            self._reasons.append("no coarse level, since too few couplings are strong")

    def _add_bands(self, level: Level, rows: Rows) -> None:
        if (v := streamline_labels(level)) is not None:
            level.bands = Bands(level, rows.graph, v)
            level.compose(before=1, after=1 + _much_cut(level))
            self._reasons.append(f"{level.bands.total:,} pieces of bands, since closed streamlines keep the cycle slow")

    def _renew(self, rows: Rows, due: Renewal) -> None:
        level = self._root
        assert isinstance(level, Level)
        if due == Renewal.NOTHING:
            return
        level.domain.renew(rows, level.scale)
        level.smoothing = Smoothing.of(level.domain, level.smoothing.rule, level.b)
        if isinstance(level.bands, Bands):
            level.bands.destroy()
            level.bands = Bands(level, rows.graph, level.bands.v)
        if due == Renewal.VALUES:
            level.renew_below()
        level.compose(before=level.before, after=level.after)

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._root
        self._root.solve(r, z, transpose)
        if self._schedule:
            self._schedule.applications += 1

    def summaries(self) -> list[Summary]:
        """The levels, from the finest. Collective."""
        return summaries(self._root)

    @property
    def depth(self) -> int:
        """The number of levels. Collective."""
        return len(self.summaries())

    def describe(self) -> list[str]:
        levels, root = self.summaries(), self._root
        rows = [f"{k:>5} {level.unknowns:>12,} {level.entries:>13,}  {level.method}" for k, level in enumerate(levels)]
        entries = max(levels[0].entries, 1)
        memory = sum(level.nbytes for level in levels) / (12 * entries + 4 * max(levels[0].unknowns, 1))
        lines = [*self._reasons, "level     unknowns       entries", *rows]
        if isinstance(root, Level) and self._schedule:
            cycle = f"V({root.before},{root.after}) on the finest level" if root.spaces else f"{root.after} at a time"
            lines += [f"sweeps: {cycle}", self._schedule.describe()]
        return [
            *lines,
            f"operator complexity {sum(level.entries for level in levels) / entries:.2f}",
            f"memory {memory:.2f} times the matrix's",
        ]

    def destroy(self) -> None:
        if self._root:
            self._root.destroy()
        self._root = self._schedule = None


def _much_cut(level: Level) -> bool:
    return level.domain.comm.size >= tuning.MANY_RANKS


def _through_flow_rule(unknowns: int) -> tuning.Factors:
    """A larger mesh has longer paths, along which more dropped entries add up."""
    rule, (small, large) = tuning.THROUGH_FLOW, tuning.SHARPER_BETWEEN
    return rule._replace(drop=rule.drop * (small / min(max(unknowns, small), large)) ** 0.5)


def _balance(level: Level, rows: Rows, diagonal: Floats, *, circling: bool) -> None:
    """Give a level whose rows have a unit diagonal the best weights that can be found. Collective."""
    if circling:
        factor = along_streamlines(level.smoothing)
        scale = None if factor is None else factor / diagonal
    else:
        scale = symmetrising(level.domain, rows, diagonal)
    level.scale = balanced(level.domain.comm, rows, diagonal) if scale is None else scale
    level.domain.reweigh(rows, level.scale)


def _may_circle(domain: Domain, rows: Rows) -> bool:
    """Whether the matrix is of a plane flow that convection rules. Collective."""
    census = domain.census
    if census.convective < tuning.CONVECTION_RULES * (census.convective + census.diffusive):
        return False
    return bool(domain.comm.allreduce(dimension(rows.graph) * domain.owned) < tuning.PLANAR * domain.unknowns)
