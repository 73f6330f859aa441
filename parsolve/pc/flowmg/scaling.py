"""Undoing a scaling of the rows.

The order and the coarse spaces compare a_ij with a_ji, which means something only if the rows are scaled as a
conservative discretisation leaves them: each column then sums to what its row does.
"""

from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, as_ints
from parsolve.core.errors import BreakdownError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed, ownership
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg import _transfer
from parsolve.pc.flowmg._arrange import imbalances
from parsolve.pc.flowmg.domain import Domain

SAMPLES = 1000
DIAGONAL_RANGE = 1e14  # beyond it, products of entries could leave single precision
ABSOLUTE_SWEEPS, SIGNED_SWEEPS, STREAMLINE_SWEEPS = 2, 10, 4
DAMPING = 0.6
DRAINED = 0.03
LEEWAY = 3  # the most that one stage changes a row's weight by; near an outflow the sums cannot be made equal


def row_scale(comm: MPI.Comm, rows: Rows, diagonal: Floats, first_row: int) -> Floats | float:
    """What to multiply the rows by: one number if their scaling is sound, else one for each. Collective."""
    sizes = abs(diagonal)
    smallest, largest = sizes.min(initial=np.inf), sizes.max(initial=0)
    with agreed(comm):
        if not smallest > 0:
            row = first_row + int(np.argmin(sizes > 0))
            raise BreakdownError(f"the diagonal entry of row {row} (counting from 0) is zero or not finite")
        if not np.isfinite(rows.values.sum() + rows.ghost_values.sum()):
            raise BreakdownError("the matrix has entries that are not finite")
    chosen = np.arange(0, len(diagonal), comm.allreduce(len(diagonal)) // SAMPLES + 1)
    inner = as_ints(chosen[rows.ghost_graph.indptr[chosen] == rows.ghost_graph.indptr[chosen + 1]])
    share = diagonal[chosen], imbalances(rows.graph, rows.values, inner), [smallest], [largest]
    sample, sums, lows, highs = map(np.hstack, zip(*comm.allgather(share), strict=True))
    if highs.max() < DIAGONAL_RANGE * lows.min() and _is_conservative(*sums[:, sums[2] > 0]):
        return float(np.copysign(1 / np.sqrt(highs.max()) / np.sqrt(lows.min()), np.median(sample)))
    return _balance(comm, rows, diagonal)


def _is_conservative(row: Floats, column: Floats, row_size: Floats, column_size: Floats) -> bool:
    lopsided = (column_size > 30 * row_size) | (row_size > 30 * column_size)
    return not len(row) or bool(np.median(abs(row - column) / row_size) < 0.01 and lopsided.mean() < 0.01)


def _balance(comm: MPI.Comm, rows: Rows, diagonal: Floats) -> Floats:
    """From a unit diagonal, even out each row's sum and its column's, first in absolute values and then with signs.

    The result does not depend on how the rows were scaled, and differs from a sound scaling by a smooth factor.
    """
    from scipy.sparse import csr_matrix

    size = len(diagonal)
    halo = Halo(comm, ownership(comm, size), rows.ghosts)
    own = csr_matrix((rows.values, *rows.graph[::-1]), (size, size))
    others = csr_matrix((rows.ghost_values, *rows.ghost_graph[::-1]), (size, len(rows.ghosts)))
    coupled = ((abs(own) @ np.ones(size) + abs(others) @ np.ones(len(rows.ghosts))) / abs(diagonal) > 1.001) * 1.0

    def sweep(weight: Floats, own: Any, others: Any, diagonal: Floats, sweeps: int, sign: float) -> Floats:
        """Damped Jacobi on the column sums. Value rows take no part."""
        row, start = (own @ coupled + others @ halo.fetch(coupled)) / diagonal, weight
        step = DAMPING * coupled / (1 if sign < 0 else np.maximum(row - 1, 0.1))
        for _ in range(sweeps):
            column = own.T @ (coupled * weight / diagonal)
            halo.add_back(others.T @ (coupled * weight / diagonal), column)
            weight = (weight + sign * step * (column - weight * row)).clip(start / LEEWAY, start * LEEWAY)
        return weight

    weight = sweep(np.ones(size), abs(own), abs(others), abs(diagonal), ABSOLUTE_SWEEPS, 1)
    weight = sweep(weight, own, others, diagonal, SIGNED_SWEEPS, -1)
    halo.destroy()
    return weight / diagonal


def along_streamlines(domain: Domain) -> Floats | None:
    """A factor for each own row that evens the sums out along the flow, by the transposed smoother.

    The bands of closed streamlines need this accuracy. None where the flow is open enough to drain the
    weights. Collective.
    """
    weight = np.ones(domain.spare + 1)
    weight[-1] = 0
    row_sums = domain.times(weight)
    for _ in range(STREAMLINE_SWEEPS):
        excess = weight * row_sums
        weight[domain.ghosts] = 0
        _transfer.subtract_transposed(domain.matrix, weight, excess)
        domain.share_transpose(excess)
        domain.share(excess)
        weight = (weight + DAMPING * domain.smooth_transposed(excess)).clip(1 / LEEWAY, LEEWAY)
    drained, total = domain.comm.allreduce(np.array([np.count_nonzero(weight[domain.own] <= 1 / LEEWAY), domain.owned]))
    return weight[domain.own] if drained < DRAINED * total else None
