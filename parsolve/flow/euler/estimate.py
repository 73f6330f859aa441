"""The error of an Euler flow, as the size of Newton's next correction."""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.flow.convergence import FLAT, Pieces
from parsolve.flow.euler import gas
from parsolve.flow.euler.newton import Newton

ESTIMATE_TOLERANCE = 0.1  # of the solve
QUIET = 1e-7  # the least relative range of a density or a pressure, and the least Mach number, that rounding resolves


def error_of(newton: Newton, pieces: Pieces, state: Floats, imbalance: Floats) -> float:
    """The largest correction to a field, over its range on its piece of the mesh. The Jacobian is `newton`'s last.

    A solve that stops short has found only part of the correction, and is scaled up to the whole. Collective.
    """
    change, outcome = newton.solve(imbalance, ESTIMATE_TOLERANCE)
    own = state[: len(change)]
    unknowns, speeds, sounds = (
        gas.unknowns(own),
        pieces.largest(gas.flow_speed(own)),
        pieces.largest(gas.sound_speed(own)),
    )
    least_speed = np.maximum(FLAT * speeds, QUIET * sounds)
    least_ratio = np.maximum(FLAT * (speeds / sounds) ** 2, QUIET)
    fields = (slice(0, 1), least_ratio), (slice(1, -1), least_speed), (slice(-1, None), least_ratio)
    error = max(pieces.errors(change[:, columns], unknowns[:, columns], least).max() for columns, least in fields)
    return float(error / (1 - outcome.residual)) if outcome.residual < 1 else 1.0
