"""A small coarse space for closed streamlines, at the resolution of the DG nodes.

Above degree 1, errors can be constant along the streamlines and vary across them faster than a linear function
can. A rough solution v of A v = 1 labels the streamlines, so hat functions of v hold those errors.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats

STEPS, SWEEPS = 4, 3
SAMPLES = 4000
MOST_BANDS = 64
SLOW = 0.9  # the share of the residual that the steps must leave, for the space to pay for its set-up

Operator = Callable[[Floats], Floats]


def streamline_labels(comm: MPI.Comm, size: int, times: Operator, cycle: Operator, relax: Operator) -> Floats | None:
    """v, or None if a few cycles show that nothing is slow. `relax` smooths A v = 0. Collective."""
    v, rest, images, steps = np.zeros(size), np.ones(size), [], []
    total = comm.allreduce(size)
    for _ in range(STEPS):
        steps.append(cycle(rest))
        images.append(times(steps[-1]))
        gram = comm.allreduce(np.array([[a @ b for b in (*images, np.ones(size))] for a in images]))
        if not np.isfinite(gram).all():
            return None
        weights = np.linalg.lstsq(gram[:, :-1], gram[:, -1], rcond=None)[0]
        v, rest = weights @ np.array(steps), 1 - weights @ np.array(images)
        if comm.allreduce(rest @ rest) < SLOW**2 * total:
            return None
    for _ in range(SWEEPS):
        v = relax(v)
    return v


class StreamlineCorrection:
    """H E⁻¹ Hᵀ for the hats H. Smoothing follows it, so E is Hᵀ A times the smoothed hats. Collective."""

    def __init__(self, comm: MPI.Comm, v: Floats, times: Operator, relax: Operator) -> None:
        from scipy.sparse import csr_matrix

        self.comm, total = comm, comm.allreduce(len(v))
        sample = np.concatenate(comm.allgather(np.sort(v)[:: total // SAMPLES + 1]))
        limits = np.unique(np.quantile(sample, np.linspace(0, 1, min(int(total**0.5 / 3) + 1, MOST_BANDS) + 1)))
        height = np.interp(v, limits, np.arange(len(limits)))
        below = height.astype(np.int32)
        arrays = (
            np.column_stack([1 + below - height, height - below]).ravel(),
            np.column_stack([below, below + 1]).ravel(),
        )
        self.hats: Any = csr_matrix((*arrays, 2 * np.arange(len(v) + 1)), (len(v), len(limits) + 1))[:, :-1]
        E = comm.allreduce(np.array([self.hats.T @ times(relax(self.hats @ unit)) for unit in np.eye(len(limits))]).T)
        self.inverse = np.linalg.pinv(E, 1e-12)

    def solve(self, r: Floats, z: Floats, transpose: bool) -> None:
        z[:] = self.hats @ ((self.inverse.T if transpose else self.inverse) @ self.comm.allreduce(self.hats.T @ r))
