"""A step of one or more Gauss-Seidel sweeps over a grid, on any number of ranks."""

import math
from typing import ClassVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import ownership
from parsolve.core.petsc import Rows
from parsolve.ordering.chains import Chains
from parsolve.ordering.grid import Grid
from parsolve.pc.blocks import Blocks, Residual
from parsolve.pc.hints import Hints, hints_of
from parsolve.pc.linegs._lines import Splitting
from parsolve.pc.linegs.damping import DAMPINGS, error_left
from parsolve.pc.linegs.directions import SCHEMES, Currents, Direction, DirectionsOption
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option

REDUCTION = 0.7  # the most of a random error that a stable step leaves
NO_GRID = (
    "linegs needs one unknown at each node of a rectangular grid, as supg and galerkin have on a mesh.box, {why}; "
    "flowmg takes any mesh and method"
)


def grid_of(A: PETSc.Mat, hints: Hints) -> Grid:
    """The grid that came with the matrix, or else the one that its nodes' coordinates form. Collective."""
    if hints.has(Grid):
        return hints.make(Grid)
    comm, points, size = A.comm.tompi4py(), hints.coordinates, A.getSize()[0]
    if comm.allreduce(points is None or len(points) != A.getLocalSize()[0], MPI.LOR) or points is None:
        raise InputError(NO_GRID.format(why="and this matrix has no coordinates attached for its rows"))
    axes = []
    for a in range(max(comm.allgather(points.shape[1]))):
        own = _distinct(points[:, a]) if len(points) else np.empty(0)
        if comm.allreduce(len(own), MPI.MAX) > size // 2:
            break
        axes.append(_distinct(np.concatenate(comm.allgather(own))))
    axes = axes[:2] if len(axes) == 3 and len(axes[2]) == 1 else axes
    if len(axes) > 1 and min(map(len, axes)) > 1 and math.prod(map(len, axes)) == size:
        grid = Grid.locate(axes, points)
        if comm.allreduce(int((grid.table >= 0).sum())) == size:
            return grid
    raise InputError(NO_GRID.format(why="and these nodes form none"))


def _distinct(values: Floats) -> Floats:
    values = np.unique(values)
    return values[np.diff(values, prepend=-np.inf) > 1e-11 * abs(values).max()]


class GridSweeps(Operator):
    """Each rank sweeps its own part of the lines, and ranks exchange values between sweeps. All is collective."""

    OPTIONS: ClassVar = {
        "linegs_type": Option("line", ("line", "point")),
        "linegs_directions": DirectionsOption("auto"),
        "linegs_order": Option("natural", ("natural", "red_black")),
    }
    halo: Halo | None = None
    residual: Residual | None = None

    def analyse(self, A: PETSc.Mat, hints: Hints | None = None, *, smoothing: bool = False) -> None:
        """`smoothing` says that the sweeps serve on a level of multigrid."""
        hints = hints or hints_of(A)
        self.grid, self.velocity, self.smoothing = grid_of(A, hints), hints.velocity, smoothing

    def factor(self, A: PETSc.Mat) -> None:
        self.destroy()
        grid, options = self.grid, self.options
        blocks, currents, scheme = Blocks(A), Currents(A, grid, self.velocity), options["linegs_directions"]
        self.matrix, self.rows, self.kind = A, blocks.rows, options["linegs_type"]
        self.directions = currents.choose(scheme, smoothing=self.smoothing)
        # Under a scheme, the axes that a sweep leaves open follow the wind. Otherwise they run as the sweep does.
        sense = -1 if scheme == "against" else 1
        self.signs = [sense * currents.downwind(a).sign for a in range(grid.dimension)] if scheme in SCHEMES else None
        self.free = self._free_lines(blocks) if options["linegs_order"] == "red_black" else None
        if blocks.comm.size > 1 and len(self.directions) > 1:
            self.halo = Halo(blocks.comm, ownership(blocks.comm, blocks.graph.size), self.rows.ghosts)
            self.rim, self.rim_row = np.unique(self.rows.ghost_graph.rows(), return_inverse=True)
        try:
            for damping in DAMPINGS:
                self.damping = damping
                self.stages = self._stages(blocks)
                if scheme != "auto" or not currents.convective or error_left(A, self.solve) <= REDUCTION:
                    break
        except (InputError, BreakdownError):
            self.destroy()
            raise

    def _stages(self, blocks: Blocks) -> list[tuple[Splitting, bool]]:
        """Each sweep's splitting, and whether it runs backward through it."""
        built: dict[Direction, tuple[Splitting, bool]] = {}
        for direction in dict.fromkeys(self.directions):
            if direction.opposite in built and not self.free and not self.damping:
                built[direction] = built[direction.opposite][0], True
                continue
            signs = [direction.sign] * self.grid.dimension
            if self.signs:
                signs = [-sign if direction.opposite in built else sign for sign in self.signs]
            signs[direction.axis] = direction.sign
            first = [ends[sign < 0] for ends, sign in zip(self.free, signs, strict=True)] if self.free else None
            lines = self.grid.lines(direction.nesting(len(signs)), signs, first)
            built[direction] = self._split(blocks, lines), False
        return [built[direction] for direction in self.directions]

    def _split(self, blocks: Blocks, lines: Chains) -> Splitting:
        starts = lines.starts if self.kind == "line" else np.arange(len(lines.order) + 1, dtype=np.int32)
        with blocks.factoring():
            try:
                return Splitting(blocks.graph, blocks.rows.values, lines.order, starts, self.damping)
            except IndexError as error:
                why = f"with tridiagonal lines, and row {blocks.first_row + error.args[0]} reaches further"
                raise InputError(NO_GRID.format(why=why)) from None

    def _free_lines(self, blocks: Blocks) -> list[tuple[int, int]]:
        """On each axis the first and the last line with a node whose value is not simply prescribed."""
        free = np.append(_entries_by_row(blocks.rows) > 1, False)[self.grid.table].T
        ends = []
        for a in range(free.ndim):
            lines = self.grid.window(a)[free.any(axis=tuple(b for b in range(free.ndim) if b != a))]
            low, high = int(lines.min(initial=len(self.grid.axes[a]))), int(lines.max(initial=0))
            ends.append((blocks.comm.allreduce(low, MPI.MIN), blocks.comm.allreduce(high, MPI.MAX)))
        return ends

    def solve(self, r: Floats, z: Floats, transpose: bool = False, *, reverse: bool = False) -> None:
        """One step from zero. `reverse` takes the same sweeps from the last to the first."""
        (splitting, backward), *rest = self.stages[::-1] if reverse != transpose else self.stages
        if transpose:
            z[:] = r
            splitting.solve_transpose(z, backward)
            for splitting, backward in rest:
                self.residual = self.residual or Residual(self.matrix)
                splitting.solve_transpose(step := self.residual(r, z, True), backward)
                z += step
            return
        splitting.sweep(r, z, backward, True)
        b = r.copy() if self.halo else r
        for splitting, backward in rest:
            if self.halo:
                terms = self.rows.ghost_values * self.halo.fetch(z)[self.rows.ghost_graph.indices]
                b[self.rim] = r[self.rim] - np.bincount(self.rim_row, terms, len(self.rim))
            splitting.sweep(b, z, backward, False)

    def describe(self) -> list[str]:
        shape = " x ".join(str(len(axis)) for axis in self.grid.axes)
        damped = f", damped by {self.damping:g}" if self.damping else ""
        return [f"{self.kind} sweeps {', '.join(map(str, self.directions))} on {shape} nodes{damped}"]

    def destroy(self) -> None:
        for part in (self.halo, self.residual):
            if part:
                part.destroy()
        self.halo = self.residual = self.matrix = None
        self.stages = []


def _entries_by_row(rows: Rows) -> Floats:
    own = np.bincount(rows.graph.rows(), rows.values != 0, rows.graph.size)
    return own + np.bincount(rows.ghost_graph.rows(), rows.ghost_values != 0, rows.graph.size)
