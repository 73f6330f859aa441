"""Sources at points, as loads on the nodes of the cells that hold them."""

import numpy as np

from parsolve.core.arrays import Floats, as_ints
from parsolve.core.parallel import ownership
from parsolve.discretize._supg import Assembler
from parsolve.discretize.protocol import TransportProblem
from parsolve.fem.probes import Probes


def point_rates(problem: TransportProblem) -> Floats:
    """What each point source gives in unit time."""
    sources, key = problem.section.point_sources, f"{problem.key}.point_sources"
    return np.array([problem.scope.number(point.rate, f"{key}[{k}].rate") for k, point in enumerate(sources)])


class PointLoads:
    """Each source's share for each owned node. Construction is collective.

    The shares are the values of the basis functions. The streamline term is left out: it jumps between cells, and so
    would depend on which of them is given a point that lies on a facet.
    """

    def __init__(self, problem: TransportProblem) -> None:
        mesh, places = problem.mesh, [point.at for point in problem.section.point_sources]
        probes = Probes(mesh, places, f"{problem.scope.origin}{problem.key}.point_sources")
        first = ownership(mesh.comm, mesh.owned)[mesh.comm.rank]
        numbers = np.concatenate([first + np.arange(mesh.owned), mesh.ghosts])
        found = []
        for number, block in enumerate(mesh.blocks):
            here = np.flatnonzero(probes.mine & (probes.block == number))
            nodes = numbers[mesh.own_cells(block)[probes.cell[here]]]
            shares = block.kind.shape(probes.xi[here])[0]
            found.append((here.repeat(block.kind.size), nodes.ravel(), shares.ravel()))
        everywhere = [part for parts in mesh.comm.allgather(found) for part in parts]
        sources, nodes, shares = map(np.concatenate, zip(*everywhere, strict=True))
        own = (first <= nodes) & (nodes < first + mesh.owned)
        self.sources, self.nodes, self.shares = sources[own], as_ints(nodes[own] - first), shares[own]

    def add(self, assembler: Assembler, rates: Floats) -> None:
        loads = (rates[self.sources] * self.shares)[:, None]
        assembler.add_matrices(self.nodes[:, None], np.zeros((len(loads), 1, 1)), loads)
