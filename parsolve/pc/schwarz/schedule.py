"""When, and on which rank, each subdomain is solved.

A sweep visits the subdomains one after another. Those that do not touch commute, so it can run in stages: a
subdomain joins the stage after the last that holds an earlier neighbour. The result is that of the plain sweep.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from parsolve.core.arrays import Graph, Ints, Longs, as_ints
from parsolve.core.baij import RemoteRows, block_sums
from parsolve.core.halo import Halo
from parsolve.core.parallel import Post, owner_of
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import couplings
from parsolve.ordering.downwind import downwind_order
from parsolve.pc.schwarz.partition import Partition


def grown(partition: Partition, members: Longs, layers: int) -> Longs:
    """Pairs of a subdomain and a node, sorted, with the nodes within `layers` entries of the matrix added."""
    total = partition.starts[-1]
    keys = front = np.sort(members[:, 0] * total + members[:, 1])
    for _ in range(layers):
        rows = RemoteRows(partition.comm, partition.starts, partition.pattern, front % total)
        front = np.setdiff1d((front - front % total)[rows.rows()] + rows.columns, keys)
        keys = np.sort(np.concatenate([keys, front]))
    return np.column_stack(np.divmod(keys, total))


def touching(partition: Partition, members: Longs) -> Graph:
    """The subdomains of which one's correction changes the other's residual. Collective."""
    comm, first = partition.comm, partition.starts[partition.comm.rank]

    def by_node(pairs: Longs) -> Any:
        subdomain, node = Post(comm, owner_of(partition.starts, pairs[:, 1])).send(pairs).T
        return csr_matrix((np.ones(len(node)), (node - first, subdomain)), (len(partition.subdomain), partition.count))

    reads = comm.allreduce(by_node(grown(partition, members, 1)).T @ by_node(members))
    return _graph(csr_matrix(reads + reads.T))


def downwind(partition: Partition, rows: Rows) -> Ints:
    """The subdomains in an order in which each follows those that flow into it. Collective."""
    halo = Halo(partition.comm, partition.starts, rows.ghosts)
    own, ghost = partition.subdomain, halo.fetch(partition.subdomain)
    halo.destroy()
    tails = own[np.concatenate([rows.graph.rows(), rows.ghost_graph.rows()])]
    heads = np.concatenate([own[rows.graph.indices], ghost[rows.ghost_graph.indices]])
    sums = np.concatenate([block_sums(rows.values), block_sums(rows.ghost_values)])
    merged = partition.comm.allreduce(csr_matrix((sums, (tails, heads)), (partition.count,) * 2))
    return partition.comm.bcast(downwind_order(couplings(_graph(merged), merged.data)))


def stages(graph: Graph, order: Ints, *, colour: bool, first_alone: bool) -> Ints:
    """Each subdomain's stage. With `colour` it is the first that holds no neighbour, which reorders the sweep."""
    stage, lowest = np.full(graph.size, -1, np.int32), 0
    for subdomain in order.tolist():
        taken = set(stage[graph.indices[graph.indptr[subdomain] : graph.indptr[subdomain + 1]]].tolist())
        free = min(set(range(lowest, lowest + len(taken) + 1)) - taken) if colour else max(taken, default=-1) + 1
        stage[subdomain], lowest = max(free, lowest), int(first_alone)
    return stage


def workers(partition: Partition, stage: Ints) -> Ints:
    """Each subdomain's rank. A stage is shared evenly, and as far as that allows by who owns the rows. Collective."""
    comm, own = partition.comm, np.bincount(partition.subdomain, minlength=partition.count)
    order = np.lexsort((comm.allreduce(own * comm.rank) / comm.allreduce(own), stage))
    sizes, turn = np.bincount(stage), np.argsort(order)
    place = turn - (np.cumsum(sizes) - sizes)[stage]
    return as_ints(np.where(sizes[stage] < comm.size, turn % comm.size, place * comm.size // sizes[stage]))


def _graph(matrix: Any) -> Graph:
    matrix.sort_indices()
    return Graph(as_ints(matrix.indptr), as_ints(matrix.indices))
