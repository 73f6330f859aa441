"""Geometric multigrid: PETSc's PCMG on levels that the discretisation assembles, with flow-following smoothers."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.petsc import has_options, local_rows
from parsolve.ordering.grid import Grid
from parsolve.pc.base import Preconditioner
from parsolve.pc.composed import Composition
from parsolve.pc.hints import Hints, MeshLevel, MeshLevels, attach_lazily, hints_of, hints_source
from parsolve.pc.linegs.damping import DAMPINGS, Step, damped_copy, error_left
from parsolve.pc.linegs.sweeps import GridSweeps
from parsolve.pc.linelet import LineletSolves
from parsolve.pc.parts.direct import choose_lu, direct_solver
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option
from parsolve.pc.streamline import Sweeps

_CHAIN_SMOOTHERS: dict[str, type[Operator]] = {"streamline": Sweeps, "linelet": LineletSolves, "composed": Composition}


class _LevelStep:
    """A step as the context of a level's PC."""

    def __init__(self, step: Step) -> None:
        self.step = step

    def serve(self, pc: PETSc.PC) -> None:
        pc.setType("python")
        pc.setPythonContext(self)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.step(x.array_r, y.array_w, False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.step(x.array_r, y.array_w, True)


class GeometricCycle(Operator):
    """A PCMG on the levels that the discretisation assembles."""

    OPTIONS: ClassVar = {
        "gmg_levels": Option(0, low=0, high=64),  # 0: as many as pay
        "gmg_smoother": Option(None, ("linegs", *_CHAIN_SMOOTHERS)),
        **GridSweeps.OPTIONS,
        **Composition.OPTIONS,
        "streamline_type": replace(Composition.OPTIONS["streamline_type"], default="symmetric"),
    }

    def __init__(self, options: Mapping[str, Any] | None = None, prefix: str = "") -> None:
        super().__init__(options, prefix)
        self._levels: list[MeshLevel] = []
        self._smoothers: list[Operator] = []
        self._numeric = ExitStack()  # what the numeric set-up has built

    def analyse(self, A: PETSc.Mat) -> None:
        hints = hints_of(A)
        if not hints.has(MeshLevels):
            raise InputError(
                "gmg assembles its coarse levels from a case with method = 'supg' or 'galerkin', and this matrix "
                "comes from none; flowmg needs only the matrix"
            )
        self._levels = hints.make(MeshLevels, self.options["gmg_levels"] or None)

    def factor(self, A: PETSc.Mat) -> None:
        self._numeric.close()
        matrices = [A if level.matrix is None else level.matrix for level in self._levels]
        self._cycle = cycle = PETSc.PC().create(A.comm)
        self._vectors = A.createVecs()
        for item in (cycle, *self._vectors):
            self._numeric.callback(item.destroy)
        cycle.setOptionsPrefix(f"{self.prefix}gmg_")
        cycle.setOperators(matrices[0])
        cycle.setType("mg")
        cycle.setMGLevels(len(matrices))
        self._smoothers = []
        for depth, (level, matrix) in enumerate(zip(self._levels[:-1], matrices, strict=False)):
            number = len(matrices) - 1 - depth
            cycle.setMGInterpolation(number, level.interpolation)
            solvers = cycle.getMGSmootherDown(number), cycle.getMGSmootherUp(number)
            for ksp, step in zip(solvers, self._steps(matrix, level.hints), strict=True):
                ksp.setOperators(matrix)
                ksp.setType("richardson")
                ksp.setTolerances(max_it=1)
                _LevelStep(step).serve(ksp.pc)
        coarse = cycle.getMGCoarseSolve()
        coarse.setOperators(matrices[-1])
        coarse.setType("preonly")
        if has_options(coarse.getOptionsPrefix()):
            choose_lu(coarse.pc)
        else:
            direct = direct_solver(A.comm.tompi4py(), local_rows(matrices[-1]))
            self._numeric.callback(direct.destroy)
            _LevelStep(direct.solve).serve(coarse.pc)
        cycle.setFromOptions()
        if cycle.getType() != "mg" or cycle.getMGLevels() != len(matrices):
            raise InputError(f"gmg's inner PC stays a PCMG, and its levels are set with -{self.prefix}pc_gmg_levels")
        cycle.setUp()
        self._sizes = [matrix.getSize()[0] for matrix in matrices]

    def _steps(self, matrix: PETSc.Mat, hints: Hints) -> tuple[Step, Step]:
        """The smoothing before the coarse correction, and after it."""
        name = self.options["gmg_smoother"] or ("linegs" if hints.has(Grid) else "composed")
        if name == "linegs":
            sweeps = GridSweeps(self.options)
            self._numeric.callback(sweeps.destroy)
            sweeps.analyse(matrix, hints, smoothing=True)
            sweeps.factor(matrix)
            self._smoothers.append(sweeps)
            return sweeps.solve, partial(sweeps.solve, reverse=True)
        smoother = _CHAIN_SMOOTHERS[name](self.options)
        self._numeric.callback(smoother.destroy)
        for damping in DAMPINGS[:3]:
            split = damped_copy(matrix, damping) if damping else matrix
            if damping:
                self._numeric.callback(MeshLevel(split, hints).destroy)
            if hints_source(split) is None:
                attach_lazily(split, lambda: hints)
            smoother.destroy()
            smoother.analyse(split)
            smoother.factor(split)
            if error_left(matrix, smoother.solve) <= 1:
                break
        self._smoothers.append(smoother)
        return smoother.solve, smoother.solve

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        x, y = self._vectors
        # The transpose ends with the first smoother, which PCMG would start from zero.
        for number in range(1, len(self._levels)):
            self._cycle.getMGSmootherDown(number).setInitialGuessNonzero(transpose)
        x.placeArray(r)
        y.placeArray(z)
        try:
            (self._cycle.applyTranspose if transpose else self._cycle.apply)(x, y)
        finally:
            x.resetArray()
            y.resetArray()

    def describe(self) -> list[str]:
        work = [*("; ".join(smoother.describe()) for smoother in self._smoothers), "direct solve"]
        return [f"{size:>12,} unknowns: {text}" for size, text in zip(self._sizes, work, strict=True)]

    def destroy(self) -> None:
        self._numeric.close()
        for level in self._levels:
            level.destroy()
        self._levels, self._smoothers = [], []


class GMG(Preconditioner[GeometricCycle]):
    """One V(1,1) cycle, with a stabilised operator assembled on each coarse mesh and a direct solve on the last.

    ``-pc_gmg_levels`` counts the finest level too. ``-pc_gmg_smoother`` is ``linegs`` on a box and ``composed``
    elsewhere, or ``streamline`` or ``linelet``; each takes its own options, under the same prefix. The PCMG
    inside has the prefix ``gmg_``.
    """

    def __init__(self) -> None:
        super().__init__(GeometricCycle)
