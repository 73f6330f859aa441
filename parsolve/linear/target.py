"""What an error is measured against: the range of the solution, its fluxes, and the rounding in the matrix."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask
from parsolve.core.petsc import largest_in_rows
from parsolve.linear.accuracy import BALANCE, TOLERANCE, Accuracy
from parsolve.linear.shell import magnitudes, matrix_free
from parsolve.linear.vectors import EPSILON, UNDERFLOW, largest, norm, scratch

FLAT = 1e-2  # a range below this share of the size may be nothing but the error in a constant
CONSTANT = 100 * EPSILON  # of a row's terms: what a constant may leave in it, and still be the exact solution
# A time step may err by this share of TOLERANCE, times its change. Crank-Nicolson doubles the error, and keeps it.
STEP_SHARE = 0.2
SEEN = 1e-2  # of the range: if no larger error can hide in the residual, the iteration has met all that matter
LAG_CLEARANCE = 3.0  # times the lag of the small rows, whose slow modes hardly show in the pace
MILD_CONTRAST = 1e3  # beyond it, an island of large rows among small ones can be wrong and show no lag
LEAST_CHANGE = 0.05  # of the range: a step that changes less is allowed the error of one that changes so much

# Given a solution and its range: sizes of its boundary fluxes, of which the largest counts. The cheapest comes first.
FluxScales = Callable[[PETSc.Vec, float], Iterable[float]]


class Gauge:
    """Facts about a system, each found when it is first asked for. Everything is collective.

    `used` marks the unknowns that do not just pad a block. Without `flux_scales` no fluxes are checked.
    """

    def __init__(self, A: PETSc.Mat, used: Mask | None = None, flux_scales: FluxScales | None = None) -> None:
        self.matrix, self.comm, self.flux_scales = A, A.comm.tompi4py(), flux_scales
        self.used: Mask | slice = slice(None) if used is None or used.all() else used

    def extremes(self, values: Floats) -> tuple[float, float]:
        """The least and the greatest over all the unknowns that are used."""
        values = values[self.used]
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        ends[np.isnan(ends)] = np.inf
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return -float(ends[0]), float(ends[1])

    @cached_property
    def sizes(self) -> Floats:
        """The largest magnitude in each row."""
        context = matrix_free(self.matrix)
        sizes = context.row_sizes() if context else largest_in_rows(self.matrix)
        return np.maximum(sizes, np.finfo(float).tiny, out=sizes)

    @cached_property
    def size_range(self) -> tuple[float, float]:
        return self.extremes(self.sizes)

    @property
    def contrast(self) -> float:
        """The size of the largest row over that of the smallest: the most that a residual's norm can overlook."""
        least, most = self.size_range
        return most / least

    def even_norm(self, r: PETSc.Vec) -> float:
        """With each row divided by its size, so that all count alike."""
        with scratch(r, 1) as (evened,), np.errstate(over="ignore"):
            np.divide(r.array_r, self.sizes, out=evened.array)
            return norm(evened)

    @cached_property
    def sums(self) -> Floats:
        """The matrix times the constant 1."""
        one, sums = self.matrix.createVecs()
        one.array[self.used] = 1
        self.matrix.mult(one, sums)
        found = sums.array_r.copy()
        one.destroy()
        sums.destroy()
        return found

    @cached_property
    def _masses(self) -> Floats:
        """The rows' sums. Those of a block are evened out, since a basis function of high degree may have no mass."""
        width = self.matrix.getBlockSize()
        sums = abs(self.sums) if width == 1 else abs(self.sums.reshape(-1, width).mean(axis=1)).repeat(width)
        return np.maximum(sums, np.finfo(float).tiny, out=sums)

    @cached_property
    def stiffness(self) -> float:
        """How far a time step can magnify the rounding in its state: the largest quotient of a row's size and mass."""
        with np.errstate(over="ignore"):
            return max(self.extremes(self.sizes / self._masses)[1], 1.0)

    def step_error(self, r: PETSc.Vec) -> float:
        """About the most error that this residual can leave in a time step.

        A step's matrix times 1 is at least the mass over the step's length. If the inverse has no negative entry,
        no error exceeds the largest quotient of residual and mass. Other schemes come close to that.
        """
        with scratch(r, 1) as (quotients,), np.errstate(over="ignore"):
            np.divide(r.array_r, self._masses, out=quotients.array)
            return largest(quotients)

    def row_terms(self, x: PETSc.Vec, *, closely: bool = False) -> Floats:
        """About the largest term in each row of A x.

        The quick way takes neighbouring unknowns to be of one size, which they are not if their units differ.
        """
        with np.errstate(over="ignore"):
            quick = abs(x.array_r) * self.sizes
        if not closely or matrix_free(self.matrix):
            return quick
        entries = magnitudes(self.matrix)
        with scratch(x, 2) as (values, sums):
            values.array[:] = abs(x.array_r)
            entries.mult(values, sums)
            entries.destroy()
            return np.minimum(quick, sums.array_r)

    def terms(self, x: PETSc.Vec) -> float:
        """About the norm that A x would have if nothing cancelled in it."""
        with scratch(x, 1) as (products,):
            products.array[:] = self.row_terms(x)
            return norm(products)

    def has_constant_solution(self, b: PETSc.Vec) -> bool:
        """Whether the constant that fits best meets every equation, to rounding."""
        with np.errstate(all="ignore"):
            sums, loads = self.sums / self.sizes, b.array_r / self.sizes
            product, square = self.comm.allreduce(np.array([(sums * loads).sum(), (sums * sums).sum()]))
            level = product / square
            fits = (abs(loads - level * sums) <= CONSTANT * abs(level)).all()
        return self.comm.allreduce(bool(fits), MPI.LAND)


class Target:
    """The accuracy that is asked for one right-hand side. In a time step, `past` is the state before it."""

    def __init__(self, gauge: Gauge, b: PETSc.Vec, past: PETSc.Vec | None = None) -> None:
        self.gauge, self.b, self.past = gauge, b, past

    @cached_property
    def _constant(self) -> bool:
        return self.gauge.has_constant_solution(self.b)

    def span(self, x: PETSc.Vec) -> float:
        """The range of `x`. A constant has none, so its size stands in, or its change in a time step."""
        return self._span_and_size(x)[0]

    def _span_and_size(self, x: PETSc.Vec) -> tuple[float, float]:
        low, high = self.gauge.extremes(x.array_r)
        size = max(-low, high)
        if high - low >= FLAT * size:
            return high - low, size
        return size if self._constant else max(high - low, self._change(x)), size

    def _change(self, x: PETSc.Vec) -> float:
        """The most that a time step has changed an unknown."""
        if self.past is None:
            return 0.0
        with scratch(x, 1) as (change,):
            change.waxpy(-1, self.past, x)
            return largest(change)

    def allowed(self, x: PETSc.Vec, span: float) -> float:
        """The error that `x` may have. The errors of time steps add up, so a step that changes little gets less."""
        if self.past is None:
            return TOLERANCE * span
        return STEP_SHARE * TOLERANCE * min(max(self._change(x), LEAST_CHANGE * span), span)

    def overlooked(self, r: PETSc.Vec, span: float) -> float:
        """The factor by which the norm of `r` may understate the small rows, after an iteration from zero.

        A smooth error leaves a residual of about its size times that of its rows, over the root of their number.
        If that would show even in the smallest rows, the iteration has had to deal with every part of the error,
        and it is enough to see how far the small rows lag behind. Otherwise it may not have touched them.
        """
        gauge, size = self.gauge, norm(r)
        unseen = size * math.sqrt(r.getSize()) / gauge.size_range[0]
        if self.past is not None or not 0 < unseen <= SEEN * span or not (load := gauge.even_norm(self.b)):
            return gauge.contrast
        lag = (gauge.even_norm(r) / load) * (norm(self.b) / size)
        return min(max(LAG_CLEARANCE * lag, gauge.contrast / MILD_CONTRAST), gauge.contrast)

    def of_step(self, r: PETSc.Vec, x: PETSc.Vec, *, enforced: bool) -> Accuracy | None:
        """The accuracy of a time step, if the residual alone shows it to be enough. That takes no preconditioner."""
        if self.past is None:
            return None
        span, size = self._span_and_size(x)
        error = self.gauge.step_error(r) + EPSILON * self.gauge.stiffness * size
        if not error <= max(self.allowed(x, span) if enforced else TOLERANCE * span, UNDERFLOW):
            return None
        imbalance = self.imbalance(self.lack(r), x, span)
        return Accuracy(error, span, imbalance, enforced) if imbalance <= BALANCE else None

    def imbalance(self, lack: float, x: PETSc.Vec, span: float, margin: float = 1.0) -> float:
        """A flux that is lacking, relative to the largest. It is only a bound if below BALANCE over the `margin`."""
        if self.gauge.flux_scales is None or not lack or not 0 < span < math.inf:
            return 0.0
        scale = 0.0
        for found in self.gauge.flux_scales(x, span):
            scale = max(scale, found)
            if margin * lack <= BALANCE * scale:
                break
        return lack / scale if scale else 0.0

    def lack(self, r: PETSc.Vec) -> float:
        """What this residual takes from the fluxes. Its sum is their imbalance, and its norm allows for luck."""
        return abs(r.sum()) + norm(r) if self.gauge.flux_scales else 0.0
