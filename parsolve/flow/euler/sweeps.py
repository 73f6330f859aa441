"""The quick start of a steady flow: defect correction under Anderson's acceleration.

Newton's method moves a shock by about a cell in each step. A sweep here does as much at a tenth of the cost, since it
needs only a residual and one application of the preconditioner. After Walker and Ni, Anderson acceleration for
fixed-point iterations.
"""

import math

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.flow.euler import gas
from parsolve.flow.euler.newton import Newton

SWEEPS = 10  # with one set-up of the preconditioner, which costs as much as four of them
DAMPING = 0.7  # of a correction: the first-order Jacobian overshoots on the second-order scheme's shortest waves
LONGEST = 0.5  # the largest relative change of a node in one sweep
REGULARISATION = 1e-6  # of the least squares, whose columns are in single precision


class Anderson:
    """Mixes each correction with the earlier ones, so that the next is as small as they can make it."""

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self.comm, self.count = comm, 0
        self.differences = np.empty((SWEEPS, size), np.float32)  # between one correction and the next
        self.moves = np.empty((SWEEPS, size), np.float32)  # between the states to which they lead
        self.products = np.zeros((SWEEPS, SWEEPS))
        self.last: Floats | None = None

    def step(self, correction: Floats, taken: Floats) -> Floats:
        """`taken` is the step that led to the state of this correction. Collective."""
        last, self.last = self.last, correction
        if last is None:
            return correction.copy()
        new, self.count = self.count, self.count + 1
        differences, moves = self.differences[: self.count], self.moves[: self.count]
        differences[new] = correction - last
        moves[new] = taken + differences[new]
        sums = self.comm.allreduce(np.array([differences @ differences[new], differences @ np.float32(correction)]))
        products = self.products[: self.count, : self.count]
        products[new], products[:, new] = sums[0], sums[0]
        shares = np.linalg.solve(products + np.diag(REGULARISATION * products.diagonal() + 1e-300), sums[1])
        return correction - np.float32(shares) @ moves


def sweep(newton: Newton, state: Floats, residual: Floats, inertia: Floats) -> tuple[Floats, Floats, float]:
    """The state after the sweeps, its residual, and that one's norm, which is infinite if they failed. Collective.

    `inertia` is each owned node's volume over its step in pseudo-time, whose equations the sweeps solve.
    """
    equations, owned = newton.equations, newton.mesh.owned
    if not newton.factor(state, inertia):
        return state, residual, math.inf
    mixer, speeds = Anderson(newton.mesh.comm, residual.size), gas.wave_speed(state[:owned])
    units = np.ones_like(residual)
    units[:, 1:-1] = equations.edges.speed
    damping, step, norm = -DAMPING / units, np.zeros_like(residual), math.inf
    start, weights, imbalance = gas.conserved(state[:owned]), inertia[:, None] * equations.scale, residual
    for _ in range(SWEEPS):
        with newton.clock("solve"):
            correction = newton.precondition(imbalance) * damping
            step = mixer.step(correction.ravel(), (step / units).ravel()).reshape(step.shape) * units
            sizes = gas.relative_size(step, speeds) / LONGEST
            step[sizes > 1] /= sizes[sizes > 1, None]
        with newton.clock("assemble"):
            state = equations.extend(gas.changed(state[:owned], step))
            residual = equations.residual(state)
            imbalance = residual + weights * (gas.conserved(state[:owned]) - start)
        if not math.isfinite(norm := equations.norm(residual)):
            return state, residual, math.inf
    return state, residual, norm
