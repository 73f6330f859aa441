"""Measuring a solver before it is trusted: a few sweeps of a smoother, or a few steps of a Krylov method."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.pc.flowmg.systems.tuning import GONE, MOST_RANK_SWEEPS, PROBE_SWEEPS
from parsolve.pc.parts.cycle import ResidualOf, Solve

NOISE = np.random.default_rng(0).uniform(0.5, 1.5, 4999)  # of prime length, so that it repeats in step with no grid


class Decay(NamedTuple):
    """What one sweep does to an error."""

    left: float  # the share that is left of its smooth part
    growth: float  # of the sweeps' corrections, which hold its rough part


def decay(comm: MPI.Comm, solve: Solve, residual: ResidualOf, nodes: int, units: Floats) -> Decay:
    """Smooth an error that is a constant with noise on it, in the `units` of a node's unknowns. Collective."""
    sizes = np.tile(units, nodes)
    error, zero, step = np.resize(NOISE, len(sizes)) * sizes, np.zeros_like(sizes), np.empty_like(sizes)
    weights, lengths = 1 / sizes, [np.full(2, np.sqrt(comm.allreduce(len(sizes)) or 1))]  # of the error and the step
    for count in range(1, PROBE_SWEEPS + min(comm.size - 1, MOST_RANK_SWEEPS) + 1):
        solve(residual(zero, error, False), step, False)
        with np.errstate(all="ignore"):
            error += step
            squares = [part @ part for part in (error * weights, np.multiply(step, weights, out=step))]
        lengths.append(np.sqrt(comm.allreduce(np.array(squares))))
        if not np.isfinite(lengths[-1]).all():
            return Decay(np.inf, np.inf)
        if (share := lengths[-1][0] / lengths[0][0]) < GONE:
            return Decay(share ** (1 / count), 0.0)
    (first, _), (_, before), (last, latest) = lengths[-3:]
    settled = latest < GONE**2 * last  # on a null vector, and the steps are rounding
    return Decay(float(np.sqrt(last / first)), 0.0 if settled else float(latest / before))


class Trial(NamedTuple):
    solution: Floats
    left: float  # the share of the residual
    steps: int


def trial(comm: MPI.Comm, solve: Solve, residual: ResidualOf, sizes: Floats, most: int, goal: float) -> Trial:
    """Minimal-residual steps for a smooth source, until they reach the goal. Collective.

    The source has the `sizes` of the rows, which also weigh the residual. A negative size marks a row with no source.
    """
    weights, zero = 1 / abs(sizes), np.zeros_like(sizes)
    rest, solution = (sizes > 0) * 1.0, np.zeros_like(sizes)
    steps, images = np.empty((2, most, len(sizes)))  # unwritten pages take no memory
    first = square = comm.allreduce(float(rest @ rest))
    count = 0
    while count < most and square > goal**2 * first:
        step, image = steps[count], images[count]
        solve(rest / weights, step, False)
        with np.errstate(all="ignore"):
            np.multiply(residual(zero, step, False), weights, out=image)
            if count:
                overlaps = comm.allreduce(images[:count] @ image)
                step -= overlaps @ steps[:count]
                image -= overlaps @ images[:count]
            length = np.sqrt(comm.allreduce(float(image @ image)))
        if not 0 < length < np.inf:
            break
        step /= length
        image /= length
        along = comm.allreduce(float(image @ rest))
        solution -= along * step
        rest -= along * image
        square, count = comm.allreduce(float(rest @ rest)), count + 1
    return Trial(solution, float(np.sqrt(square / first)) if first else 0.0, count)
