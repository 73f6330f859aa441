"""The levels of geometric multigrid for continuous linear elements. Every function is collective."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed, ownership
from parsolve.discretize._supg import Assembler
from parsolve.discretize.protocol import TransportProblem
from parsolve.discretize.supg import ZERO, Equation, add_cells
from parsolve.discretize.system import NodalSystem
from parsolve.fem.coefficients import Coefficient, Data, FormulaWind, NodalData, NodalWind
from parsolve.fem.sparsity import nodal_rows
from parsolve.mesh.box import box_axes
from parsolve.mesh.coarsen import Coarsening, coarse_lines, coarsen_grid, unrefine
from parsolve.mesh.mesh import Mesh
from parsolve.ordering.grid import Grid
from parsolve.pc.hints import Hints, MeshLevel, MeshLevels

COARSEST = 1200  # nodes: a direct solve on so few costs less than the levels that it saves


class Nodal(NamedTuple):
    """What a level passes on to the next, by owned node.

    Boundary conditions travel this way because a coarse mesh's facets need not resolve them.
    """

    hints: Hints
    fixed: Mask
    robin: Floats  # the integral of the Robin coefficient against each basis function


def box_grid(problem: TransportProblem) -> Grid:
    section, mesh = problem.case.mesh, problem.mesh
    assert section.box
    axes = box_axes(section.box, section.refine)
    if mesh.comm.size == 1 and not section.refine:  # still numbered as the box was made
        shape = [len(axis) for axis in axes][::-1]
        return Grid(axes, [0] * len(axes), np.arange(mesh.owned, dtype=np.int32).reshape(shape))
    return Grid.locate(axes, mesh.points[: mesh.owned])


def build_levels(problem: TransportProblem, equation: Equation, nodal: Nodal, count: int | None) -> MeshLevels:
    """`count` levels, or as many as pay, finest first."""
    mesh, coarser = problem.mesh, list(problem.coarser)
    grid = box_grid(problem) if problem.case.mesh.box else None
    count = _level_count(grid, len(coarser), count)
    stable = replace(equation, source=ZERO, stabilised=True, critical=equation.critical or not equation.stabilised)
    stable = replace(stable, conservative=False)  # a coarse mesh has no boundary for that form's terms
    levels = MeshLevels()
    try:
        # Gauss-Seidel diverges on a Galerkin matrix that convection dominates, so the cycle is on its stabilised twin.
        matrix = _assemble(mesh, stable, nodal) if equation.wind and not equation.stabilised and count > 1 else None
        levels.append(MeshLevel(matrix, _with_grid(nodal.hints, grid)))
        while len(levels) < count:
            lines = coarse_lines(grid.axes) if grid else None
            step = coarsen_grid(mesh.comm, grid, lines) if grid and lines else unrefine(mesh, coarser.pop())
            levels[-1].interpolation, nodal = _transfer(step, nodal)
            stable = stable.mapped(partial(_injected, fine=mesh, step=step))
            mesh, grid = replace(step.mesh, axisymmetric=mesh.axisymmetric), step.grid
            if stable.wind and not isinstance(stable.wind, FormulaWind):
                halo = Halo(mesh.comm, ownership(mesh.comm, mesh.owned), mesh.ghosts)
                stable = replace(stable, wind=NodalWind(halo.extend(np.asarray(nodal.hints.velocity))))
                halo.destroy()
            levels.append(MeshLevel(_assemble(mesh, stable, nodal), _with_grid(nodal.hints, grid)))
    except InputError:
        for level in levels:
            level.destroy()
        raise
    return levels


def _injected(coefficient: Coefficient, fine: Mesh, step: Coarsening) -> Coefficient:
    """A coefficient for the coarse mesh. Data of the fine one keep their values at the nodes that remain."""
    if not isinstance(coefficient, Data):
        return coefficient
    with agreed(fine.comm):
        values = coefficient.at_nodes(fine)[step.twins]
    halo = Halo(fine.comm, ownership(fine.comm, step.mesh.owned), step.mesh.ghosts)
    values = halo.extend(values)
    halo.destroy()
    return NodalData(values, coefficient.key)


def _level_count(grid: Grid | None, refinements: int, wanted: int | None) -> int:
    available = usual = refinements + 1
    if grid:
        axes, sizes = grid.axes, [math.prod(map(len, grid.axes))]
        while lines := coarse_lines(axes):
            axes = [axis[chosen] for axis, chosen in zip(axes, lines, strict=True)]
            sizes.append(math.prod(map(len, axes)))
        available = len(sizes)
        usual = min(max(sum(size > COARSEST for size in sizes) + 1, 2), available)
    elif not refinements:
        raise InputError(
            "gmg needs coarser meshes, and this one is neither a box nor refined; set mesh.refine to 1 or more, "
            "or use flowmg, which needs none"
        )
    if wanted and wanted > available:
        raise InputError(f"-pc_gmg_levels {wanted}: this mesh gives at most {available}")
    return wanted or usual


def _with_grid(hints: Hints, grid: Grid | None) -> Hints:
    return replace(hints, extras={Grid: lambda: grid}) if grid else hints


def _transfer(step: Coarsening, fine: Nodal) -> tuple[PETSc.Mat, Nodal]:
    """The interpolation between the free nodes of two levels, and the coarse one's nodal data."""
    comm, twins, (indptr, columns, values) = step.mesh.comm, step.twins, step.interpolation
    sizes = [(size, comm.allreduce(size)) for size in (len(fine.fixed), len(twins))]
    csr = indptr.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False), values
    if comm.size == 1:
        P = PETSc.Mat().createAIJWithArrays(sizes, csr, comm=comm)
    else:
        P = PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)
    low, high = P.createVecs()

    def restrict(nodal: Floats) -> Floats:
        high.array[:] = nodal
        if not comm.allreduce(bool(nodal.any())):
            return np.zeros(len(twins))
        P.multTranspose(high, low)
        return low.array_r.copy()

    low.array[:] = fixed = fine.fixed[twins]
    P.mult(low, high)
    fixed = fixed | (restrict(fine.fixed & (high.array_r == 0)) > 0)  # a patch that lies between coarse nodes
    robin = restrict(fine.robin)
    low.array[:], high.array[:] = ~fixed, ~fine.fixed
    P.diagonalScale(high, low)
    low.destroy()
    high.destroy()
    arrays = fine.hints.coordinates, fine.hints.velocity, fine.hints.sides
    coordinates, velocity, sides = (np.take(np.asarray(array), twins, axis=0) for array in arrays)
    return P, Nodal(Hints(coordinates, velocity, sides), fixed, robin)


def _assemble(mesh: Mesh, equation: Equation, nodal: Nodal) -> PETSc.Mat:
    rows = nodal_rows(mesh)
    assembler = Assembler(rows, np.zeros(mesh.owned))
    with agreed(mesh.comm):
        add_cells(assembler, mesh, equation)
    nodes = np.flatnonzero(nodal.robin).astype(np.int32)
    assembler.add_matrices(nodes[:, None], nodal.robin[nodes, None, None], np.zeros((len(nodes), 1)))
    system = NodalSystem(mesh, rows, nodal.fixed)
    system.halo.destroy()
    return system.matrix
