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

    left: float  # the share that is left of its smooth part, in the slowest of a node's unknowns
    growth: float  # of the sweeps' corrections, which hold its rough part


def decay(comm: MPI.Comm, solve: Solve, residual: ResidualOf, nodes: int, units: Floats) -> Decay:
    """Smooth an error that is a constant with noise on it, in the `units` of a node's unknowns. Collective."""
    width = len(units)
    error = np.resize(np.tile(NOISE, width) * np.tile(units, len(NOISE)), nodes * width)
    zero, step = np.zeros_like(error), np.empty_like(error)
    sizes = [np.full(width + 1, comm.allreduce(nodes) or 1.0)]  # squared: of each unknown's error, and of the step
    for count in range(1, PROBE_SWEEPS + min(comm.size - 1, MOST_RANK_SWEEPS) + 1):
        solve(residual(zero, error, False), step, False)
        with np.errstate(all="ignore"):
            error += step
            errors, steps = (_squares(vector, width) / units**2 for vector in (error, step))
        sizes.append(comm.allreduce(np.append(errors, steps.sum())))
        if not np.isfinite(sizes[-1]).all():
            return Decay(np.inf, np.inf)
        if (share := np.sqrt(sizes[-1][:-1].max() / sizes[0][0])) < GONE:
            return Decay(share ** (1 / count), 0.0)
    present = sizes[-1][:-1] > GONE**2 * sizes[0][0]
    with np.errstate(all="ignore"):
        left, growth = (sizes[-1] / sizes[-3])[:-1][present].max() ** 0.25, np.sqrt(sizes[-1] / sizes[-2])[-1]
    settled = sizes[-1][-1] < GONE**4 * sizes[-1][:-1].sum()  # on a null vector, and the steps are rounding
    return Decay(float(left), 0.0 if settled else float(growth))


def _squares(vector: Floats, width: int) -> Floats:
    return np.array([part @ part for part in vector.reshape(-1, width).T])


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
