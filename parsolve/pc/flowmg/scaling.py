"""Weights for the rows, which bring the entries into single precision's range, and a test of the rows' scaling.

The order and the coarse spaces compare a_ij with a_ji, which means something only if the rows are scaled as a
conservative discretisation leaves them: each column then sums to what its row does.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Graph, Ints, Mask, as_ints
from parsolve.core.errors import BreakdownError
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.ordering.traverse import interleaved, wavefronts
from parsolve.pc.flowmg import tuning
from parsolve.pc.flowmg._arrange import row_sums

Scale = Floats | float  # one weight for each of a rank's rows, or the same for all


class Shortcut(NamedTuple):
    """Why a factorisation alone may serve in the given numbering, and the order and the rule for it."""

    reason: str
    order: Callable[[Graph], Ints]
    rule: tuning.Factors


class Weights(NamedTuple):
    scale: Scale
    reason: str = ""  # for -ksp_view, if the rows are not all treated alike
    shortcut: Shortcut | None = None
    sound: bool = True  # if not, the weights give a unit diagonal: enough for the order, but not for coarse levels


def row_weights(comm: MPI.Comm, rows: Rows, diagonal: Floats, *, hopeful: bool) -> Weights:
    """What to multiply the rows by. If `hopeful`, a shortcut may spare the test of their scaling. Collective."""
    extremes = diagonal.min(initial=np.inf), diagonal.max(initial=-np.inf)
    parts = np.array(comm.allgather((len(diagonal), *extremes)))
    lowest, highest = parts[:, 1].min(), parts[:, 2].max()
    if lowest <= 0 <= highest:
        with agreed(comm):
            if not diagonal.all():
                row = int(parts[: comm.rank, 0].sum() + np.argmin(diagonal != 0))
                raise BreakdownError(f"the diagonal entry of row {row} (counting from 0) is zero")
    chosen = _sample(rows, int(parts[:, 0].sum()))
    sums = np.vstack([diagonal[chosen], row_sums(rows.graph, rows.values, chosen, True)])
    sample = _coupled(comm, sums)
    if not sample.size:
        return Weights(1 / diagonal, sound=False)
    shortcut = _shortcut(sample) if hopeful else None
    if not shortcut and not _is_conservative(*sample[:5]):
        sums[3:5] = _column_sums(rows, diagonal)[:, chosen]  # the pattern may lack mirror images
        if not _is_conservative(*_coupled(comm, sums)[:5]):
            return Weights(1 / diagonal, "the rows are weighted, as they sum unlike the columns", sound=False)
    factor = 1 / float(np.sort(sample[0])[sample.shape[1] // 2])
    if all(1 / tuning.UNUSUAL <= factor * float(extreme) <= tuning.UNUSUAL for extreme in (lowest, highest)):
        return Weights(factor, "", shortcut)
    return Weights(*_with_odd_rows(comm, rows, diagonal, factor), shortcut)


def split(scale: Scale) -> tuple[Floats | None, float]:
    """As the kernels take a scale: an array or None, and the weight of every row if it is None."""
    return (None, scale) if isinstance(scale, float) else (scale, 1.0)


def scattered(count: int, size: int) -> Ints:
    """Places below `size`, spread evenly in a way that follows no grid: by multiples of the golden ratio."""
    return as_ints((np.arange(count, dtype=np.int64) * 0x9E3779B9 & 0xFFFFFFFF) * size >> 32)


def _sample(rows: Rows, unknowns: int) -> Ints:
    """Rows that have no entry in another rank's columns."""
    count = -(-tuning.SAMPLED_ROWS * rows.graph.size // unknowns)
    chosen = scattered(count, rows.graph.size)
    return chosen[rows.ghost_graph.indptr[chosen] == rows.ghost_graph.indptr[chosen + 1]]


def _coupled(comm: MPI.Comm, sums: Floats) -> Floats:
    """All ranks' samples, but for the value rows."""
    return np.hstack(comm.allgather(sums[:, ~_holds_value(sums[0], sums[2])]))


def _holds_value(diagonal: Floats, size: Floats) -> Mask:
    """Whether a row only fixes its unknown: it has no other entries, or a penalty outweighs them."""
    return size <= tuning.VALUE_ROW * abs(diagonal)


def _column_sums(rows: Rows, diagonal: Floats) -> Floats:
    """The sum and the absolute sum of each column of the rank's square block, off the diagonal."""
    from scipy.sparse import csc_matrix

    ones = np.ones(len(diagonal))
    transposed = csc_matrix((rows.values, *rows.graph[::-1]), (len(ones), len(ones)))
    return np.array([transposed @ ones - diagonal, abs(transposed) @ ones - abs(diagonal)])


def _shortcut(sample: Floats) -> Shortcut | None:
    diagonal, row, size, *_, upper = sample
    if (1 + row / diagonal > tuning.ANCHORED).mean() > tuning.MOSTLY:
        order = partial(interleaved, stretches=tuning.STRETCHES)
        return Shortcut("the rows have large sums, and an error dies on the spot in any order", order, tuning.NO_FILL)
    below, above = ((side / abs(diagonal)).mean() for side in (size - upper, upper))
    if min(below, above) < tuning.TRIANGULAR:
        order = partial(wavefronts, backward=below < above)
        return Shortcut("the matrix is nearly triangular as it is numbered", order, tuning.NEARLY_EXACT)
    return None


def _is_conservative(diagonal: Floats, row: Floats, size: Floats, column: Floats, column_size: Floats) -> bool:
    allowed = tuning.IMBALANCE * size + tuning.SOURCE_SHARE * abs(diagonal + row)
    lopsided = (column_size > tuning.LOPSIDED * size) | (size > tuning.LOPSIDED * (column_size + abs(diagonal + row)))
    return bool((abs(row - column) <= allowed).mean() > 0.5 and lopsided.mean() < tuning.MOST_LOPSIDED)


def _with_odd_rows(comm: MPI.Comm, rows: Rows, diagonal: Floats, factor: float) -> tuple[Scale, str]:
    """The same factor for all rows, except those whose diagonal it leaves negative, or of an unusual size."""
    with np.errstate(over="ignore"):
        scaled = diagonal * factor
    odd = as_ints(np.flatnonzero((scaled < 1 / tuning.UNUSUAL) | (scaled > tuning.UNUSUAL)))
    size = row_sums(rows.graph, rows.values, odd, False)[1]
    size += np.bincount(rows.ghost_graph.rows(), abs(rows.ghost_values), len(diagonal))[odd]
    held = _holds_value(diagonal[odd], size)
    wanted = np.where(held, 1, abs(scaled[odd]).clip(1 / tuning.EXTREME, tuning.EXTREME))
    changed, values = comm.allreduce(np.array([np.count_nonzero(wanted != scaled[odd]), np.count_nonzero(held)]))
    if not changed:
        return factor, ""
    weights = np.full(len(diagonal), factor)
    weights[odd] = wanted / diagonal[odd]
    return weights, f"{values:,} value or penalty rows are scaled like the others" if values else ""
