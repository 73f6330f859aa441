"""The continuous linear space inside the discontinuous one, which the default solver corrects in."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI
from msgspec import structs

from parsolve.core.arrays import Floats, offsets
from parsolve.core.parallel import agreed
from parsolve.discretize.dg.space import BrokenSpace, reference_components, wind_at
from parsolve.discretize.protocol import TransportProblem
from parsolve.discretize.supg import Equation
from parsolve.discretize.transport import TransportSystem
from parsolve.fem.coefficients import sample
from parsolve.fem.samples import Samples
from parsolve.mesh.cells import CellKind
from parsolve.pc.hints import Continuous, attach_lazily

TINY = 1e-300
INSIDE = 1e-3  # how far a node moves towards its cell's centre, away from singular corners and coefficients


def continuous_space(problem: TransportProblem, space: BrokenSpace, equation: Equation) -> Continuous:
    """Collective."""
    trial, test, largest = [], [], 0.0
    with agreed(space.mesh.comm):
        for number, element in enumerate(space.elements):
            kind, shares = element.kind, element.kind.shape(element.nodes)[0].round(14)
            inside = kind.shape(element.nodes + INSIDE * (kind.vertices.mean(axis=0) - element.nodes))
            trial.append(np.broadcast_to(shares, (len(space.blocks[number].cells), *shares.shape)))
            test.append(np.empty(trial[-1].shape))
            first = space.spans[number].start
            for span, cells in space.batches(number, element.size):
                samples = Samples(space.mesh.points, cells, *inside, np.ones(element.size))
                upwind, peclet = _upwind_part(kind, samples, equation)
                test[-1][span.start - first : span.stop - first] = shares + upwind
                largest = max(largest, peclet)
    section = structs.replace(problem.section, method="supg", degree=1, quadrature="open", source=0.0)
    system = TransportSystem(replace(problem, section=section))
    attach_lazily(system.matrix, cache(system.hints))
    spaces = system.nodal.dirichlet.nodes, space.mesh.ghosts, _sparse(space, trial), _sparse(space, test)
    return Continuous(system, system.matrix, *spaces, space.degree, space.mesh.comm.allreduce(largest, MPI.MAX))


def _upwind_part(kind: CellKind, samples: Samples, equation: Equation) -> tuple[Floats, float]:
    """tau wind . grad of each corner's function [cell, point, corner], with one tau in each cell, and the largest
    Péclet number."""
    wind, mean = wind_at(equation, samples), samples.weights / samples.weights.sum()
    drift = samples.reference_gradients @ reference_components(kind, samples, wind).transpose(2, 0, 1)
    spread = np.maximum(mean @ abs(drift).sum(axis=1), TINY)
    convection = ((wind**2).sum(axis=0) @ mean) / spread
    peclet = convection / (sample(equation.diffusivity, samples) @ mean + 1e-12 * convection + TINY)
    upwinding = peclet / np.hypot(peclet, 3)  # close to coth Pe - 1 / Pe
    return (drift * (upwinding / spread)).transpose(2, 0, 1), float(peclet.max())


def _sparse(space: BrokenSpace, tables: list[Floats]) -> Any:
    """From each block's values [cell, unknown, corner]."""
    from scipy.sparse import csr_matrix

    lengths = [
        np.tile(np.where(np.arange(space.width) < table.shape[1], table.shape[2], 0), len(table)) for table in tables
    ]
    nodes = [np.repeat(block.cells, table.shape[1], axis=0) for block, table in zip(space.blocks, tables, strict=True)]
    arrays = np.concatenate(tables, axis=None), np.concatenate(nodes, axis=None), offsets(np.concatenate(lengths))
    matrix = csr_matrix(arrays, (space.owned * space.width, len(space.mesh.points)))
    matrix.eliminate_zeros()
    return matrix
