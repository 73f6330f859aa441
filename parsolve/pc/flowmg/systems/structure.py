"""What a matrix is made of, judged from a sample of its rows: blocks, fields one after another, zero diagonals."""

from typing import Literal, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, Longs, ranges
from parsolve.core.petsc import Rows, local_rows
from parsolve.pc.flowmg.scaling import scattered
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems._patterns import survey
from parsolve.pc.hints import Continuous, RowWeights, hints_of
from parsolve.pc.parts.direct import MAX_DENSE

_SAMPLED, _ALIKE, _WHOLE, _WHOLE_SHIFTED, _COUPLED = range(5)  # what `survey` counts


class Layout(NamedTuple):
    """How the unknowns form nodes."""

    width: int = 1
    # A node's unknowns are consecutive, or one field follows another: in the whole matrix, or on each rank.
    numbering: Literal["nodes", "fields", "fields on each rank"] = "nodes"
    zero_diagonals: bool = False
    reason: str = "the matrix is scalar"
    direct: bool = False  # whether complete factors are the cheapest solver


CONSTRAINED = Layout(zero_diagonals=True, reason="some diagonal entries are zero")


def layout_of(A: PETSc.Mat) -> Layout:
    """The layout that the matrix declares, or else the one that its rows show. Collective."""
    comm, total, block_size = A.comm.tompi4py(), A.getSize()[0], A.getBlockSize()
    declared = Layout(block_size, reason=f"the matrix has a block size of {block_size}")
    if total <= MAX_DENSE:
        return Layout()
    if block_size > 1 and (hints_of(A).has(RowWeights) or hints_of(A).has(Continuous)):
        return declared
    if block_size > 1 and A.getType() in ("seqbaij", "mpibaij"):
        return CONSTRAINED if has_constraints(A) else declared
    rows = local_rows(A)
    layout = _surveyed(comm, rows, A.getOwnershipRange()[0], total, declared)
    if layout.width == 1:
        reason = _favours_factors(comm, rows, layout)
        return Layout(reason=reason, direct=True) if reason else layout
    if has_constraints(A):
        return CONSTRAINED
    if layout.width > tuning.PADDING and layout.numbering == "nodes":  # a block holds its diagonal at least
        return layout if _padding(comm, rows, layout.width) <= tuning.PADDING else Layout()
    return layout


def has_constraints(A: PETSc.Mat) -> bool:
    """Whether the whole diagonal has zeros, which a sample may miss, and not too many. Collective."""
    diagonal = A.getDiagonal()
    zeros = A.comm.tompi4py().allreduce(np.count_nonzero(diagonal.array_r == 0))
    diagonal.destroy()
    return bool(0 < zeros <= tuning.MOST_CONSTRAINTS * A.getSize()[0])


def _favours_factors(comm: MPI.Comm, rows: Rows, layout: Layout) -> str | None:
    """Why a small matrix is best factored, if it is."""
    indptr, indices = rows.graph
    entries = comm.allreduce(len(indices) + len(rows.ghost_values))
    if entries > tuning.FEW_ENTRIES:
        return None
    if layout.zero_diagonals:
        return layout.reason
    sampled = np.arange(0, rows.graph.size, rows.graph.size // tuning.SURVEYED + 1)
    starts, ends = indptr[sampled], indptr[sampled + 1]
    band = (indices[ends[ends > starts] - 1] - indices[starts[ends > starts]] + 1).sum()
    band += rows.graph.size * np.count_nonzero(np.diff(rows.ghost_graph.indptr)[sampled])  # those reach far
    band, stored = comm.allreduce(np.array([band, (ends - starts).sum()]))
    return "the entries fill a narrow band" if band <= tuning.FULL_BAND * stored else None


def _surveyed(comm: MPI.Comm, rows: Rows, first: int, total: int, declared: Layout) -> Layout:
    counts = survey(rows, first, total, tuning.SURVEYED, tuning.WIDEST, tuning.MOST_FIELDS, tuning.NEGLIGIBLE)
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, counts)
    if 0 < counts[1, 1] <= tuning.MOST_CONSTRAINTS * counts[1, _SAMPLED]:
        return CONSTRAINED
    shares = counts / np.maximum(counts[:, :1], 1)
    shares[1] = 0
    if declared.width > 1:
        return declared
    if len(alike := np.flatnonzero(shares[:, _ALIKE] >= tuning.MOST)):
        return Layout(int(alike[-1]), reason=f"rows share their columns in groups of {alike[-1]}")
    whole = (shares[:, _WHOLE] >= tuning.MOST) & (shares[:, _WHOLE_SHIFTED] <= tuning.FEW)
    if len(widths := 3 + np.flatnonzero(whole[3:])):  # pairs also come from quadrilaterals that are cut in two
        return Layout(int(widths[0]), reason=f"the diagonal has dense blocks of {widths[0]}")
    if fields := _fields(shares):
        return Layout(fields, "fields", reason=f"{fields} fields are numbered one after another")
    if comm.size > 1:
        widest = tuning.MOST_FIELDS
        counts = comm.allreduce(survey(rows, 0, rows.graph.size, tuning.SURVEYED, widest, widest, tuning.NEGLIGIBLE))
        fields = _fields(counts / np.maximum(counts[:, :1], 1))
        if fields and not comm.allreduce(rows.graph.size % fields):
            return Layout(fields, "fields on each rank", reason=f"each rank numbers {fields} fields one after another")
    return Layout()


def _fields(shares: Floats) -> int:
    """The most fields of which the last is coupled to all others at each node, or 0. A grid's layers are not."""
    return int(np.flatnonzero(shares[:, _COUPLED] >= tuning.MOST).max(initial=0))


def _padding(comm: MPI.Comm, rows: Rows, width: int) -> float:
    """About how many times its entries a scalar matrix takes in whole blocks. Collective."""
    nodes = _sampled(rows.graph.size // width)
    starts = rows.graph.indptr[nodes * width]
    lengths = rows.graph.indptr[(nodes + 1) * width] - starts
    columns = rows.graph.indices[ranges(starts, lengths)] // width
    blocks = np.unique(np.repeat(nodes.astype(np.int64), lengths) * rows.graph.size + columns)
    blocks, entries = comm.allreduce(np.array([len(blocks), lengths.sum()]))
    return blocks * width**2 / max(entries, 1)


def _sampled(size: int) -> Ints:
    """Scattered numbers below `size`."""
    return np.unique(scattered(min(size, tuning.SURVEYED), size))


def _entries_in(graph: Graph, rows: Longs) -> tuple[Longs, Longs]:
    """The entries of these rows, and for each the place of its row among them."""
    lengths = graph.indptr[rows + 1] - graph.indptr[rows]
    return ranges(graph.indptr[rows], lengths), np.repeat(np.arange(len(rows)), lengths)


def median(values: Floats) -> Floats:
    """Along the first axis; the upper one of an even number. NumPy's own takes ten times as long on a few."""
    return np.sort(values, axis=0)[len(values) // 2]


class Sample(NamedTuple):
    """Some nodes of all ranks, the same on each. Blocks are [node, row, column]."""

    own: Floats  # the diagonal blocks
    sums: Floats  # of all the blocks in the row
    sizes: Floats  # the same sum of the entries' sizes, without the diagonal block

    @classmethod
    def of(cls, comm: MPI.Comm, rows: Rows) -> "Sample":
        nodes, width = _sampled(rows.graph.size), rows.values.shape[1]
        own, sums, sizes = parts = np.zeros((3, len(nodes), width, width))
        for graph, values in ((rows.graph, rows.values), (rows.ghost_graph, rows.ghost_values)):
            if not len(values):
                continue
            entries, node = _entries_in(graph, nodes)
            blocks = values[entries].transpose(0, 2, 1)
            diagonal = (graph.indices[entries] == nodes[node]) & (graph is rows.graph)
            own[node[diagonal]] = blocks[diagonal]
            np.add.at(sums, node, blocks)
            np.add.at(sizes, node[~diagonal], abs(blocks[~diagonal]))
        return cls(*np.concatenate(comm.allgather(parts), axis=1))

    def holds_fields(self) -> bool:
        """Whether a node's unknowns are separate fields, and not the basis of one cell. No scaling changes this."""
        if np.count_nonzero(self.sizes) <= len(self.sizes) * self.own.shape[1]:  # the fields meet only at the nodes
            return np.count_nonzero(self.sizes.any(axis=0)) <= self.own.shape[1]
        regular = np.linalg.slogdet(self.own)[0] != 0
        left = np.einsum("kaa->k", np.linalg.solve(self.own[regular], self.sums[regular])) / self.own.shape[1]
        return not regular.any() or bool(median(left) < tuning.FIELDS_LEAVE)

    def constant(self) -> Floats:
        """The coefficients of a constant in a cell's basis: ones in a nodal basis, and the first in a modal one."""
        candidates = np.array([np.ones(self.own.shape[1]), np.eye(self.own.shape[1])[0]]).T
        pushes = abs(self.sums @ candidates).sum(axis=1)
        sizes = (abs(self.own) @ candidates).sum(axis=1) + np.finfo(float).tiny
        return candidates[:, median(pushes / sizes).argmin()]

    def units(self) -> Floats:
        """A size for each unknown, in which it acts on the others about as strongly as they act on it."""
        sizes = median(abs(self.own) + self.sizes)
        diagonal = np.diag(sizes)
        pull = sizes / np.where(diagonal > 0, diagonal, np.inf)[:, None]
        logs = np.log(pull, out=np.zeros_like(pull), where=pull > 0)
        weights = np.where(pull > 0, np.sqrt(pull * pull.T).clip(tuning.ONE_WAY, 1), 0)
        both = weights + weights.T
        excess = (weights * logs).sum(axis=1) - (weights * logs).sum(axis=0)
        return np.exp(np.linalg.lstsq(np.diag(both.sum(axis=1)) - both, excess, rcond=None)[0])

    def in_order(self, equations: Ints) -> "Sample":
        """With each node's equations in this order."""
        return Sample(*(blocks[:, equations] for blocks in self))

    def equations(self) -> Ints | None:
        """For each unknown the equation that belongs to it, or None if that is the one in its own place."""
        strengths = np.log(median(abs(self.own)) + np.finfo(float).tiny)
        diagonal = np.diag(strengths)
        if (strengths + strengths.T <= diagonal + diagonal[:, None]).all() and np.exp(diagonal).min() > 1e-300:
            return None
        from scipy.optimize import linear_sum_assignment

        equations = linear_sum_assignment(strengths.T, maximize=True)[1]
        gain = strengths[equations, np.arange(len(equations))].sum() - diagonal.sum()
        return equations if gain > np.log(tuning.MISPLACED) else None


def most_diffusive(comm: MPI.Comm, rows: Rows, scales: Floats) -> int:
    """The unknown whose couplings with itself are nearest to a Laplacian, as a stabilised pressure's. Collective."""
    graph, nodes = rows.graph, _sampled(rows.graph.size)
    entries, place = _entries_in(graph, nodes)
    row, column = nodes[place], graph.indices[entries]
    # The sampled rows' couplings are paired with those in their neighbours' rows that lead back.
    candidates, pair = _entries_in(graph, column)
    leads_back = (graph.indices[candidates] == row[pair]) & (row != column)[pair]
    there = rows.values[entries].diagonal(0, 1, 2) * scales[row] * (row != column)[:, None]
    back = np.zeros_like(there)
    back[pair[leads_back]] = rows.values[candidates[leads_back]].diagonal(0, 1, 2) * scales[column[pair[leads_back]]]
    symmetric, whole = comm.allreduce(
        np.array([-(there + back).sum(axis=0), (abs(there - back) + abs(there + back)).sum(axis=0)])
    )
    return int(np.argmax(symmetric / (whole + np.finfo(float).tiny)))
