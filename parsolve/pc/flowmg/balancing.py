"""Undoing an arbitrary scaling of the rows, so that each column sums to what its row does. All is collective.

None of the results depends on how the rows were scaled.
"""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats, Ints
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import couplings
from parsolve.pc.flowmg import tuning
from parsolve.pc.flowmg.domain import Domain, patch_of
from parsolve.pc.flowmg.smoothing import Smoothing


def symmetrising(domain: Domain, rows: Rows, diagonal: Floats) -> Floats | None:
    """Weights that make the matrix symmetric apart from its value rows, if there are any of a sensible range.

    The ratio of a_ij and a_ji gives that of two weights. Each rank chains those ratios through its rows and their
    overlap, and the pieces that result are then chained in the same way.
    """
    comm, owned = domain.comm, domain.owned
    patch = patch_of(rows, 1 / diagonal, domain.overlap)
    graph, values, mirror, *_ = couplings(patch.graph, patch.values)
    strong = np.flatnonzero(np.minimum(values, mirror) < -tuning.TELLING)
    paired = strong[np.maximum(values[strong], mirror[strong]) < -tuning.VALUE_ROW]
    if comm.allreduce(len(paired) - tuning.MOSTLY_PAIRED * len(strong)) <= 0:
        return None
    row, column = graph.rows()[paired], graph.indices[paired]
    rise = np.log(values[paired] / mirror[paired], dtype=float)
    logs, piece = _chained(graph.size, row, column, rise)
    misfit = abs(logs[column] - logs[row] - rise).max(initial=0)
    coupled = np.bincount(row, minlength=graph.size)[:owned] > 0
    if domain.overlap:
        starts = ownership(comm, int(piece.max(initial=-1)) + 1)
        piece = piece + starts[comm.rank]
        theirs = domain.overlap.of_ghosts(np.column_stack([piece[:owned], logs[:owned]]))
        pairs = np.column_stack([piece[owned:], theirs[:, 0]])
        first = np.unique(pairs, axis=0, return_index=True)[1]
        links = np.vstack(comm.allgather(np.column_stack([pairs, logs[owned:] - theirs[:, 1]])[first]))
        here, there = links[:, :2].astype(int).T
        both = np.append(here, there), np.append(there, here), np.append(links[:, 2], -links[:, 2])
        logs = logs + _chained(int(starts[-1]), *both)[0][piece]
    logs = logs[:owned]
    highest, lowest = (comm.allreduce((sign * logs[coupled]).max(initial=-np.inf), MPI.MAX) for sign in (1, -1))
    if comm.allreduce(misfit, MPI.MAX) > tuning.MISFIT or highest + lowest > np.log(tuning.WIDEST_WEIGHTS):
        return None
    return np.exp(np.where(coupled, logs - (highest - lowest) / 2, 0)) / diagonal


def _chained(size: int, row: Ints, column: Ints, rise: Floats) -> tuple[Floats, Ints]:
    """A function that rises so along the edges of a spanning forest, and each node's tree. Edges go both ways."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import breadth_first_order, connected_components

    piece = connected_components(csr_matrix((np.ones(len(row)), (row, column)), (size, size)), directed=False)[1]
    roots = np.unique(piece, return_index=True)[1]  # one more node, the last, leads to them all
    edges = np.append(row, np.full(len(roots), size)), np.append(column, roots)
    whole = csr_matrix((np.ones(len(edges[0])), edges), (size + 1, size + 1))
    parent = breadth_first_order(whole, size)[1]
    parent[size] = size
    height, used = np.zeros(size + 1), parent[column] == row
    height[column[used]] = rise[used]
    while (parent != size).any():
        height, parent = height + height[parent], parent[parent]
    return height[:size], piece


def balanced(comm: MPI.Comm, rows: Rows, diagonal: Floats) -> Floats:
    """Weights from damped Jacobi on the column sums, starting from a unit diagonal. Value rows take no part.

    They differ from a sound scaling by a smooth factor.
    """
    from scipy.sparse import csr_matrix

    size = len(diagonal)
    halo = Halo(comm, ownership(comm, size), rows.ghosts)
    own = csr_matrix((rows.values, *rows.graph[::-1]), (size, size))
    others = csr_matrix((rows.ghost_values, *rows.ghost_graph[::-1]), (size, len(rows.ghosts)))
    sizes = abs(own) @ np.ones(size) + abs(others) @ np.ones(len(rows.ghosts))
    coupled = (sizes > (1 + tuning.TELLING) * abs(diagonal)) * 1.0
    row = (own @ coupled + others @ halo.fetch(coupled)) / diagonal
    weight, unit, own, others = np.ones(size), coupled / diagonal, own.T, others.T
    for _ in range(tuning.BALANCE_SWEEPS):
        column = own @ (unit * weight)
        halo.add_back(others @ (unit * weight), column)
        weight -= tuning.BALANCE_DAMPING * coupled * (column - weight * row)
        weight.clip(1 / tuning.LEEWAY, tuning.LEEWAY, out=weight)
    halo.destroy()
    return weight / diagonal


def along_streamlines(smoothing: Smoothing) -> Floats | None:
    """A factor for each own row that evens the sums out along closed streamlines, by the transposed smoother.

    The bands need this accuracy. None where the flow is open enough to drain the weights.
    """
    domain, leeway = smoothing.domain, tuning.STREAMLINE_LEEWAY
    weight = domain.vector()
    weight[:-1] = 1
    row_sums = domain.times(weight)
    weight[domain.ghosts] = 0
    for _ in range(tuning.STREAMLINE_SWEEPS):
        step = smoothing.transposed(domain.residual(weight * row_sums, weight, True))
        weight[domain.own] = (weight + tuning.BALANCE_DAMPING * step)[domain.own].clip(1 / leeway, leeway)
    drained = domain.comm.allreduce(np.count_nonzero(weight[domain.own] <= 1 / leeway))
    return weight[domain.own] if drained < tuning.DRAINED * domain.unknowns else None
