"""The element splitting of Layton, Maubach and Rabier, for Crouzeix-Raviart triangles."""

from typing import ClassVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints, as_ints
from parsolve.core.baij import RemoteRows
from parsolve.core.errors import BreakdownError, InputError
from parsolve.core.parallel import agreed, ownership
from parsolve.core.petsc import local_rows
from parsolve.pc.base import Preconditioner
from parsolve.pc.hints import EdgeElements, hints_of
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option
from parsolve.pc.parts.overlap import square_block
from parsolve.pc.redblack._cells import invert, multiply
from parsolve.pc.redblack.elements import Sharing, colour_cells

Stage = tuple[Ints, Floats]  # cells that share no edge, and a 3 by 3 block to multiply each one's unknowns by


class ElementSplitting(Operator):
    """Solves with the cells of each colour in turn."""

    OPTIONS: ClassVar = {"redblack_rho": Option(0.0, low=0, high=1e100)}
    _sharing: Sharing | None = None
    starting = False  # whether the next solve is the first step of Richardson's iteration from zero

    def analyse(self, A: PETSc.Mat) -> None:
        if not (hints := hints_of(A)).has(EdgeElements):
            raise InputError(
                "redblack splits the element matrices of a case with method = 'nonconforming', on triangles, and "
                "this matrix comes from none; flowmg needs only the matrix"
            )
        self._elements = hints.make(EdgeElements)
        comm = A.comm.tompi4py()
        self._sharing = Sharing(comm, A.getLocalSize()[0], self._elements)
        colours, self._paired = colour_cells(self._sharing)
        self._cells = [np.flatnonzero(colours == colour) for colour in range(4)]
        self._counts = comm.allreduce(np.bincount(colours, minlength=4))
        self._fixed = self._sharing.halo.extend(as_ints(self._elements.fixed)) != 0
        self._work = np.empty(len(self._fixed))

    def factor(self, A: PETSc.Mat) -> None:
        assert self._sharing
        sharing, elements, fixed = self._sharing, self._elements, self._fixed
        owned, unknowns, vector = sharing.halo.owned, elements.unknowns, A.getDiagonal()
        diagonal, sides = sharing.halo.extend(vector.array_r), sharing.total(np.ones(1)).clip(1)
        vector.destroy()
        # The matrix may have been scaled or shifted since it was assembled.
        assembled = sharing.total(elements.diagonals)
        sizes = sharing.comm.allreduce(np.array([abs(d[:owned][~fixed[:owned]]).sum() for d in (diagonal, assembled)]))
        scale = sizes[0] / sizes[1] if sizes.all() else 1.0
        diagonals = scale * elements.diagonals + ((diagonal - scale * assembled) / sides)[unknowns]
        if self.options["redblack_rho"]:
            rho = np.full(len(diagonal), self.options["redblack_rho"])
        else:
            rho = scale * sharing.total(elements.shifts[:, None]) / sides
        with np.errstate(divide="ignore"):
            self._rho, self._last = rho[:owned][~fixed[:owned]], np.where(fixed, 1 / diagonal, 2 / rho)[:owned]
        rho[fixed] = 1  # so that the stages pass prescribed values through
        diagonals = np.where(fixed[unknowns], 0, diagonals) + rho[unknowns] / (1 + self._paired)
        graph, values, rows = self._block(A)
        self._halves = [self._half(graph, values, rows, diagonals, rho, colour) for colour in (0, 1)]

    def _block(self, A: PETSc.Mat) -> tuple[Graph, Floats, Ints]:
        """The entries among the local edges, and each edge's row among them."""
        comm, rows = A.comm.tompi4py(), local_rows(A)
        numbers = np.concatenate([np.arange(*A.getOwnershipRange()), self._elements.ghosts])
        if comm.size == 1:
            return rows.graph, rows.values, as_ints(numbers)
        ascending = np.sort(numbers)
        remote = RemoteRows(comm, ownership(comm, rows.graph.size), rows, ascending)
        graph, source = square_block(remote, ascending)
        return graph, remote.values(rows)[source], as_ints(np.searchsorted(ascending, numbers))

    def _half(
        self, graph: Graph, values: Floats, rows: Ints, diagonals: Floats, rho: Floats, colour: int
    ) -> list[Stage]:
        """The factors of rho (rho + Aₖ)⁻¹. A paired cell of a further colour is eliminated first, and solved last."""
        assert self._sharing
        sharing, unknowns, cells = self._sharing, self._elements.unknowns, self._cells[colour]

        def inverses(cells: Ints, diagonals: Floats) -> Floats:
            with agreed(sharing.comm):
                try:
                    return invert(graph, values, rows[unknowns[cells]], diagonals[cells])
                except ZeroDivisionError:
                    raise BreakdownError("a shifted element matrix is singular") from None

        before, after = [], []
        if self._counts[colour + 2]:
            extra = self._cells[colour + 2]
            inverse, shared, edges = inverses(extra, diagonals), self._paired[extra], unknowns[extra]
            pivot = inverse[shared][shared][:, None]
            row, column = inverse[shared] / pivot, inverse.transpose(0, 2, 1)[shared] / pivot
            complements = np.zeros(diagonals.shape)
            complements[extra] = shared / pivot
            diagonals = diagonals + sharing.total(complements)[unknowns] * self._paired
            before = [(edges, np.where(shared[:, :, None], row[:, None, :], np.eye(3)))]
            inverse -= column[:, :, None] * (pivot * row - shared / rho[edges])[:, None, :]
            after = [(edges, inverse * rho[edges][:, :, None])]
        inverse = inverses(cells, diagonals)
        inverse *= rho[unknowns[cells]][:, :, None]
        return [*before, (unknowns[cells], inverse), *after]

    def _run(self, stages: list[Stage], r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._sharing
        halo = self._sharing.halo
        work = self._work if self._sharing.comm.size > 1 else z
        owned, ghosts = work[: halo.owned], work[halo.owned :]
        owned[:] = r
        for unknowns, blocks in stages[::-1] if transpose else stages:
            if work is not z:
                halo.copy(owned, ghosts)
                before = ghosts.copy()
            multiply(unknowns, blocks, work, transpose)
            if work is not z:
                halo.add_back(ghosts - before, owned)
        if work is not z:
            z[:] = owned

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        stages = self._halves[0] + self._halves[1]
        if transpose:
            self._run(stages, self._last * r, z, True)
        elif self.starting:
            self._first_pass(r, z)
        else:
            self._run(stages, r, z)
            z *= self._last

    def _first_pass(self, f: Floats, z: Floats) -> None:
        """The paper's iteration differs from Richardson's only here, where the first colour sees its own load."""
        assert self._sharing
        sharing, free, self.starting = self._sharing, ~self._fixed[: len(f)], False
        loads = np.zeros(self._elements.loads.shape)
        for cells in self._cells[::2]:
            loads[cells] = self._elements.loads[cells]
        whole, first = (sharing.total(part)[: len(f)] * free for part in (self._elements.loads, loads))
        along, size = sharing.comm.allreduce(np.array([whole @ f, whole @ whole]))
        share = along / size if size else 0.0  # of the assembled load in f; the colours halve the rest
        first = share * first + (f - share * whole) / 2
        self._run(self._halves[0], first, z)
        self._run(self._halves[1], np.where(free, z + (f - first) / 2, f), z)
        z *= self._last

    def solve_half(self, r: Floats, z: Floats, second: bool) -> None:
        """Apply one of the two factors whose product is the operator."""
        self._run(self._halves[second], r, z)
        if second:
            z *= self._last

    def describe(self) -> list[str]:
        assert self._sharing
        comm, counts, rho = self._sharing.comm, self._counts[self._counts > 0], self._rho
        low, high = comm.allreduce(rho.min(initial=np.inf), MPI.MIN), comm.allreduce(rho.max(initial=0), MPI.MAX)
        sizes = ", ".join(f"{count:,}" for count in counts)
        return [f"{len(counts)} colours of {sizes} cells; rho from {low:.3g} to {high:.3g}"]

    def destroy(self) -> None:
        if self._sharing:
            self._sharing.halo.destroy()
        self._sharing, self._halves = None, []


class RedBlack(Preconditioner[ElementSplitting]):
    """Apply 2 rho (rho + A₂)⁻¹ (rho + A₁)⁻¹, where A₁ and A₂ sum the element matrices of the cells of one colour.

    Under ``-ksp_type richardson`` this is the paper's iteration, and ``-ksp_pc_side symmetric`` puts one factor on
    each side of A. Where a mesh needs a third and a fourth colour, those cells join A₁ and A₂, whose inverses
    stay exact. ``-pc_redblack_rho`` is the shift; by default each edge has its own, from its cells.
    """

    def __init__(self) -> None:
        super().__init__(ElementSplitting)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._configured(pc).starting = ksp.getType() == "richardson" and not ksp.getInitialGuessNonzero()

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._configured(pc).starting = False

    def applySymmetricLeft(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, ElementSplitting.solve_half, False)

    def applySymmetricRight(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(pc, x, y, ElementSplitting.solve_half, True)
