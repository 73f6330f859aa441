"""Geometric multigrid: PETSc's PCMG on levels that the discretisation assembles, with flow-following smoothers."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.pc.base import Option, Preconditioner
from parsolve.pc.composed import Composed
from parsolve.pc.hints import Hints, attach_lazily, hints_of, hints_source
from parsolve.pc.linegs.damping import DAMPINGS, Step, damped_copy, error_left
from parsolve.pc.linegs.sweeps import OPTIONS, GridSweeps, grid_of
from parsolve.pc.linelet import Linelet
from parsolve.pc.streamline import Streamline

_CHAIN_SMOOTHERS = {"streamline": Streamline, "linelet": Linelet, "composed": Composed}


@dataclass
class Level:
    """What the hint "hierarchy" lists, finest first. Whoever asks for the levels destroys them."""

    matrix: PETSc.Mat | None  # None on the finest level, if the system's own matrix serves
    hints: Hints
    interpolation: PETSc.Mat | None = None  # from the next coarser level

    def destroy(self) -> None:
        for matrix in (self.matrix, self.interpolation):
            if matrix is not None:
                attach_lazily(matrix, None)
                matrix.destroy()


class _Smoother:
    """A step as the context of a level's PC."""

    def __init__(self, step: Step) -> None:
        self.step = step

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.step(x.array_r, y.array_w, False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.step(x.array_r, y.array_w, True)


class GMG(Preconditioner):
    """One V(1,1) cycle, with a stabilised operator assembled on each coarse mesh and a direct solve on the last.

    ``-pc_gmg_levels`` counts the finest level too. ``-pc_gmg_smoother`` is ``linegs`` on a box and ``composed``
    elsewhere, or ``streamline`` or ``linelet``; each takes its own options, under the same prefix. The PCMG
    inside has the prefix ``gmg_``.
    """

    _OPTIONS: ClassVar = {
        "gmg_levels": Option(0, low=0, high=64),  # 0: as many as pay
        "gmg_smoother": Option(None, ("linegs", *_CHAIN_SMOOTHERS)),
        **OPTIONS,
        **Composed._OPTIONS,
        "streamline_type": replace(Composed._OPTIONS["streamline_type"], default="symmetric"),
    }

    def __init__(self) -> None:
        super().__init__()
        self._levels: list[Level] = []
        self._numeric = ExitStack()  # what the numeric set-up has built
        self._prefix = ""

    def setFromOptions(self, pc: PETSc.PC) -> None:
        self._prefix = pc.getOptionsPrefix() or ""
        super().setFromOptions(pc)

    def _analyse(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        extras = hints_of(A).extras
        if "hierarchy" not in extras:
            raise InputError(
                "gmg assembles its coarse levels from a case with method = 'supg' or 'galerkin', and this matrix "
                "comes from none; flowmg needs only the matrix"
            )
        self._levels = extras["hierarchy"](options["gmg_levels"] or None)

    def _factor(self, A: PETSc.Mat, options: Mapping[str, Any]) -> None:
        self._numeric.close()
        matrices = [A if level.matrix is None else level.matrix for level in self._levels]
        self._cycle = cycle = PETSc.PC().create(A.comm)
        self._vectors = A.createVecs()
        for item in (cycle, *self._vectors):
            self._numeric.callback(item.destroy)
        cycle.setOptionsPrefix(f"{self._prefix}gmg_")
        cycle.setOperators(matrices[0])
        cycle.setType("mg")
        cycle.setMGLevels(len(matrices))
        self._summaries: list[Callable[[Any], str]] = []
        for depth, (level, matrix) in enumerate(zip(self._levels[:-1], matrices, strict=False)):
            number = len(matrices) - 1 - depth
            cycle.setMGInterpolation(number, level.interpolation)
            solvers = cycle.getMGSmootherDown(number), cycle.getMGSmootherUp(number)
            for ksp, step in zip(solvers, self._steps(matrix, level.hints, options), strict=True):
                ksp.setOperators(matrix)
                ksp.setType("richardson")
                ksp.setTolerances(max_it=1)
                ksp.pc.setType("python")
                ksp.pc.setPythonContext(_Smoother(step))
        coarse = cycle.getMGCoarseSolve()
        coarse.setOperators(matrices[-1])
        coarse.setType("preonly")
        mumps = PETSc.Sys.hasExternalPackage("mumps") and matrices[-1].getSize()[0] > 5000
        coarse.pc.setType("lu" if mumps or A.comm.size == 1 else "redundant")
        if mumps:
            coarse.pc.setFactorSolverType("mumps")
        cycle.setFromOptions()
        if cycle.getType() != "mg" or cycle.getMGLevels() != len(matrices):
            raise InputError(f"gmg's inner PC stays a PCMG, and its levels are set with -{self._prefix}pc_gmg_levels")
        cycle.setUp()
        self._sizes = [matrix.getSize()[0] for matrix in matrices]

    def _steps(self, matrix: PETSc.Mat, hints: Hints, options: Mapping[str, Any]) -> tuple[Step, Step]:
        """The smoothing before the coarse correction, and after it."""
        name = options["gmg_smoother"] or ("linegs" if "grid" in hints.extras else "composed")
        if name == "linegs":
            sweeps = GridSweeps(matrix, grid_of(matrix, hints), hints.velocity, options, smoothing=True)
            self._numeric.callback(sweeps.destroy)
            self._summaries.append(sweeps.describe)
            return sweeps.solve, partial(sweeps.solve, reverse=True)
        smoother = _CHAIN_SMOOTHERS[name]()
        self._numeric.callback(smoother._release)
        for damping in DAMPINGS[:3]:
            split = damped_copy(matrix, damping) if damping else matrix
            if damping:
                self._numeric.callback(Level(split, hints).destroy)
            if hints_source(split) is None:
                attach_lazily(split, lambda: hints)
            smoother._release()
            smoother._analyse(split, options)
            smoother._factor(split, options)
            if error_left(matrix, smoother._solve) <= 1:
                break
        self._summaries.append(lambda comm: "; ".join(smoother._describe(comm)))
        return smoother._solve, smoother._solve

    def _solve(self, r: Floats, z: Floats, transpose: bool) -> None:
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

    def _describe(self, comm: Any) -> list[str]:
        work = [*(summary(comm) for summary in self._summaries), "direct solve"]
        return [f"{size:>12,} unknowns: {text}" for size, text in zip(self._sizes, work, strict=True)]

    def _release(self) -> None:
        self._numeric.close()
        for level in self._levels:
            level.destroy()
        self._levels, self._summaries = [], []
