"""The error of a solution, as a preconditioner B shows it.

For the residual r, B r is the error itself if B is good, however the rows are scaled. A weaker B shows less than
there is. Two things tell how much less: the pace of the Krylov method, and what B recovers of a known error.
"""

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from parsolve.core.petsc import MODIFIED_GRAM_SCHMIDT
from parsolve.linear.krylov import Krylov, Watcher, petsc_errors_as_input
from parsolve.linear.options import overridden
from parsolve.linear.patience import STALL_WINDOW
from parsolve.linear.target import Gauge
from parsolve.linear.vectors import EPSILON, is_ordinary, largest, scratch, shift_exponents

LEAST_GAIN = 4.0  # a multigrid cycle shows about a quarter of the error at worst
MOST_GAIN = 1e6  # beyond which the pace says nothing
CLEARANCE = 3.0  # by which an estimate must clear its limit
STRONG_CONTRAST = 1e4  # of the rows, above which the gain is worth a solve of its own
CALIBRATION = 1e-2  # the tolerance of that solve
# B may find a constant error and still miss that of one material. The clearance grows with the contrast for that.
DOUBT_POWER, MOST_DOUBT = 0.25, 100.0
LOOSE = 0.1  # the tolerance of a preconditioner that iterates inside, while it only estimates
BIAS = EPSILON / 4  # the mean rounding of a row's largest entry; on a regular mesh all rows are rounded alike
SCATTER = EPSILON  # and how far the rounding of one row may differ from that
_PREFIX = "correction_"
_GMRES = {"ksp_gmres_restart": 60, **MODIFIED_GRAM_SCHMIDT}  # for corrections, in which the slow modes are left


def gain_of_pace(reduction: float, iterations: int) -> float:
    """The condition number for which Chebyshev's bound gives this reduction of the residual in so many steps."""
    rate = min(reduction, 1.0) ** (1 / iterations)
    return min(((1 + rate) / max(1 - rate, 1 / MOST_GAIN)) ** 2, MOST_GAIN)


class Estimator:
    """Borrows the preconditioner of `krylov`, which must be set up. Every method is collective."""

    def __init__(self, krylov: Krylov, gauge: Gauge) -> None:
        self.krylov, self.gauge = krylov, gauge
        self.gain = LEAST_GAIN  # the error over what the preconditioner shows of it
        self.paced = False  # whether the gain rests on a solve
        self._calibrated = False
        self._blindness: float | None = None
        self._methods: dict[str, PETSc.KSP] = {}

    def note_pace(self, reduction: float, iterations: int) -> None:
        """Learn from a solve with this preconditioner."""
        if iterations and math.isfinite(reduction):
            self.gain, self.paced = max(self.gain, gain_of_pace(reduction, iterations)), True

    def _method(self, kind: str) -> PETSc.KSP:
        if kind not in self._methods:
            self._methods[kind] = ksp = PETSc.KSP().create(self.krylov.ksp.comm)
            ksp.setType(kind)
            if kind == "gmres":  # before it has the preconditioner, which would read its options again
                ksp.setOptionsPrefix(_PREFIX)
                with overridden({_PREFIX + name: value for name, value in _GMRES.items()}):
                    ksp.setFromOptions()
            ksp.setPC(self.krylov.ksp.pc)
            ksp.setPCSide(PETSc.PC.Side.LEFT)
            ksp.setTolerances(rtol=LOOSE, atol=0, divtol=1e12)
        return self._methods[kind]

    def _apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if not (size := largest(r)):
            z.zeroEntries()
        elif is_ordinary(size) or size == math.inf:
            with petsc_errors_as_input():
                self._method("preonly").solve(r, z)
        else:
            with scratch(r, 1) as (scaled,):
                power = math.frexp(size)[1]
                shift_exponents(r, -power, scaled)
                self._apply(scaled, z)
                shift_exponents(z, power, z)

    def shown(self, r: PETSc.Vec) -> float:
        """The largest entry of B r."""
        with scratch(r, 1) as (z,):
            self._apply(r, z)
            return largest(z)

    def margin(self, room: float, overlooked: Callable[[], float]) -> float:
        """By how much the error could exceed what is shown. Any number below `room` serves the caller.

        The pace speaks only for the rows that weigh in the residual, and `overlooked` says by how much the others may
        lag. Where that matters, B is tried on an error of 1 everywhere, the kind that a weak preconditioner misses.
        """
        worst = max(CLEARANCE, self.gauge.contrast) * (self.gain if self.paced else MOST_GAIN)
        if worst > room and self.paced:
            worst = max(CLEARANCE, overlooked()) * self.gain
        if worst <= room:
            return worst
        if self._blindness is None:
            self._blindness = self._probe()
        doubt = min(max(CLEARANCE, self.gauge.contrast**DOUBT_POWER), MOST_DOUBT)
        return min(worst, max(doubt * self.gain, self._blindness))

    def _probe(self) -> float:
        load, found = self.krylov.matrix.createVecs()
        try:
            load.array[:] = self.gauge.sums
            self._apply(load, found)
            least, _ = self.gauge.extremes(found.array_r)
        finally:
            load.destroy()
            found.destroy()
        return CLEARANCE / least if least > 0 else math.inf

    def calibrate(self, limit: int) -> int:
        """Where the rows differ greatly, learn the gain from a solve for a source everywhere. Returns its iterations.

        A good conductor inside a poor one floats, and B may miss its level. A source raises that level most of all.
        """
        traits = self.krylov.traits
        if self._calibrated or traits.nested or traits.exact or self.gauge.contrast <= STRONG_CONTRAST:
            return 0
        self._calibrated = True
        load, found = self.krylov.matrix.createVecs()
        try:
            load.array[self.gauge.used] = self.gauge.sizes[self.gauge.used]
            if not 0 < (shown := self.shown(load)) < math.inf:
                return 0
            return self.correct(load, shown, found, CALIBRATION, min(limit, STALL_WINDOW), lambda *state: None)[0]
        finally:
            load.destroy()
            found.destroy()

    def rounding(self, x: PETSc.Vec, *, closely: bool) -> float:
        """The error that comes of rounding the matrix, which no iteration removes."""
        with scratch(x, 1) as (load,), np.errstate(over="ignore"):
            scatter = np.random.default_rng(self.gauge.comm.rank).uniform(-SCATTER, SCATTER, x.getLocalSize())
            load.array[:] = (BIAS + scatter) * self.gauge.row_terms(x, closely=closely)
            return self.shown(load) * self.gain / LEAST_GAIN

    def correct(
        self, r: PETSc.Vec, shown: float, e: PETSc.Vec, rtol: float, limit: int, watcher: Watcher
    ) -> tuple[int, bool]:
        """Solve A e = r until B times the residual has fallen by `rtol`. Returns the iterations, and whether it has.

        The preconditioner stands on the left, so that each row weighs as much as the error that it leaves.
        """
        ksp, power, norms = self._method("gmres"), math.frexp(shown)[1], []

        def monitor(ksp: PETSc.KSP, count: int, size: float) -> None:
            norms.append(size)
            if watcher(count, size / (norms[0] or 1.0)):
                ksp.setTolerances(max_it=max(count, 1))

        ksp.setTolerances(rtol=rtol, max_it=limit)
        ksp.setMonitor(monitor)
        try:
            with scratch(r, 1) as (scaled,), petsc_errors_as_input():
                shift_exponents(r, -power, scaled)
                ksp.solve(scaled, e)
        finally:
            ksp.monitorCancel()
        shift_exponents(e, power, e)
        iterations, size = ksp.getIterationNumber(), largest(e)
        if converged := ksp.getConvergedReason() > 0 and size < math.inf:
            self.note_pace(norms[-1] / (norms[0] or 1.0), iterations)
            self.gain = max(self.gain, min(size / shown, MOST_GAIN))
        return iterations, converged

    def destroy(self) -> None:
        for ksp in self._methods.values():
            ksp.destroy()
        self._methods = {}
