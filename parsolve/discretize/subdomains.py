"""Linear elements assembled subdomain by subdomain, for substructuring."""

from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Ints, Longs, as_ints, offsets
from parsolve.core.parallel import agreed, ownership
from parsolve.discretize._supg import Assembler
from parsolve.discretize.conditions import Conditions
from parsolve.discretize.supg import ZERO, Equation, add_cells
from parsolve.discretize.system import NodalSystem
from parsolve.fem.coefficients import Copied, Data
from parsolve.fem.sparsity import nodal_rows
from parsolve.mesh.mesh import Block, Mesh
from parsolve.ordering.partition import metis_parts
from parsolve.pc.hints import Subdomains


def subdomains(equation: Equation, conditions: Conditions, system: NodalSystem, count: int) -> Subdomains:
    """Cut the ranks' own cells into `count` subdomains in all, or one on each rank if that is more. Collective."""
    mesh, comm = conditions.mesh, conditions.mesh.comm
    local, share = len(mesh.points), min(max(1, (count + comm.size - 1 - comm.rank) // comm.size), mesh.owned)
    part = _node_parts(mesh, share)

    def keys(cells: Ints) -> Longs:
        """A cell goes with its first node, as it does among the ranks."""
        return part[cells[:, :1]].astype(np.int64) * local + cells

    own = [mesh.own_cells(block) for block in mesh.blocks]
    copies = np.unique(np.concatenate([keys(cells).ravel() for cells in own]))
    original = as_ints(copies % max(local, 1))
    blocks = [
        Block(block.kind, as_ints(np.searchsorted(copies, keys(c)))) for block, c in zip(mesh.blocks, own, strict=True)
    ]
    apart = replace(
        mesh,
        points=mesh.points[original],
        blocks=blocks,
        piece=mesh.piece[original],
        owned=len(copies),
        ghosts=mesh.ghosts[:0],
    )
    wind = Copied(equation.wind, mesh, original) if equation.wind else None
    equation = equation.mapped(lambda given: Copied(given, mesh, original) if isinstance(given, Data) else given)
    rows, load = nodal_rows(apart), np.zeros(len(copies))
    convection = replace(rows, values=np.zeros_like(rows.values))
    with agreed(comm):
        add_cells(
            Assembler(convection, load), apart, Equation(ZERO, wind, rule=equation.rule, capacity=equation.capacity)
        )
        add_cells(
            assembler := Assembler(rows, load), apart, replace(equation, wind=wind, source=ZERO, conservative=False)
        )
        for _, samples, _, coefficient in conditions.natural_samples(equation.rule):
            mine, basis = samples.cells[:, 0] < mesh.owned, samples.basis
            matrices = np.einsum("cq,qi,qj->cij", (coefficient * samples.measure)[mine], basis, basis, order="C")
            cells = as_ints(np.searchsorted(copies, keys(samples.cells[mine])))
            assembler.add_matrices(cells, matrices, np.zeros(cells.shape))
    fixed = np.zeros(mesh.owned, np.int32)
    fixed[system.dirichlet.nodes] = 1
    numbers = np.concatenate([ownership(comm, mesh.owned)[comm.rank] + np.arange(mesh.owned), mesh.ghosts])
    is_fixed = system.halo.extend(fixed)[original] != 0
    return Subdomains(
        rows, convection.values, numbers[original], is_fixed, as_ints(copies // max(local, 1)), mesh.dimension
    )


def _node_parts(mesh: Mesh, count: int) -> Ints:
    if count < 2:
        return np.zeros(mesh.owned, np.int32)
    graph = mesh.graph()
    own = graph.indices < mesh.owned
    graph = graph._replace(indptr=offsets(own)[graph.indptr], indices=graph.indices[own])
    return metis_parts(graph, count, leaders=np.arange(mesh.owned, dtype=np.int32))
