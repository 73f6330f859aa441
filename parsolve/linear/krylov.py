"""One Krylov method with one preconditioner, judged by the true residual."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

from petsc4py import PETSc

from parsolve.core.errors import PETSC_OUT_OF_MEMORY, BreakdownError, InputError, unknown
from parsolve.core.parallel import Stopwatch, failing_alone
from parsolve.core.petsc import error_text, has_failed, mark_failed
from parsolve.linear.direct import Analysis, FactorsTooLargeError, analyse
from parsolve.linear.options import CLASSES, overridden, python_type
from parsolve.linear.shell import matrix_free
from parsolve.linear.traits import traits_of
from parsolve.linear.vectors import is_ordinary, norm, relative_residual, residual, scratch, shift_exponents
from parsolve.pc.base import Preconditioner

DEFAULT_PC = "flowmg"
DEFAULT_RTOL = 1e-8
MAX_RESTARTS = 3
LIMIT_REACHED = "the iteration limit was reached"
_ZERO_PIVOT = "its factorisation met a zero pivot"
_RIGHT_PRECONDITIONED = {"gmres", "fgmres", "lgmres", "dgmres", "pgmres", "pipefgmres", "gcr", "tfqmr", "cgs"}
_RIGHT_PRECONDITIONED |= {"bcgs", "bcgsl", "fbcgs", "fbcgsr", "pipebcgs", "qmrcgs"}
_TRUE_NORM_ON_THE_LEFT = {"cg", "cr", "fcg", "pipecg", "richardson", "chebyshev", "bicg"}
_TYPES = {
    "KSP": ("Krylov method", ("gmres", "fgmres", "bcgs", "bcgsl", "cg", "richardson", "preonly")),
    "PC": ("preconditioner", (*CLASSES, "none", "jacobi", "sor", "ilu", "lu", "bjacobi", "asm", "gamg", "hypre")),
}
_REASONS = {
    PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT: LIMIT_REACHED,
    PETSc.KSP.ConvergedReason.DIVERGED_DTOL: "the residual grew",
    PETSc.KSP.ConvergedReason.DIVERGED_NANORINF: "the residual is not finite",
}

# Given the iterations so far and the relative residual, a reason to stop, or None.
Watcher = Callable[[int, float], str | None]


@dataclass
class Outcome:
    preconditioner: str
    iterations: int = 0
    inner_iterations: int = 0
    residual: float = 1.0  # |b - A x| / |b|, recomputed
    failure: str | None = None
    broke_down: bool = False  # the preconditioner could not be built
    stopped: bool = False  # by the watcher
    seconds: dict[str, float] = field(default_factory=lambda: {"setup": 0.0, "solve": 0.0})
    history: list[tuple[float, float]] = field(default_factory=list)  # seconds with set-up, and relative residual

    @property
    def converged(self) -> bool:
        return self.failure is None


@contextmanager
def petsc_errors_as_input() -> Iterator[None]:
    """What PETSc refuses while it builds a solver is a matter of the options that it was given."""
    try:
        yield
    except PETSc.Error as error:
        if error.__cause__ is not None:  # from a Python preconditioner
            raise error.__cause__ from None
        if error.ierr == PETSC_OUT_OF_MEMORY:
            raise MemoryError(error_text(error)) from None
        text = error_text(error)
        for kind, (what, names) in _TYPES.items():
            if text.startswith(lead := f"Unable to find requested {kind} type "):
                raise InputError(f"{unknown(what, text.removeprefix(lead), names)}, and PETSc's others") from None
        advice = "; the matrix has nodal blocks (BAIJ), which flowmg, asm and lu take" * ("baij" in text.lower())
        raise InputError(f"PETSc refuses the solver options: {text}{advice}") from None


def _default_options(prefix: str, preferred: Mapping[str, Any]) -> dict[str, Any]:
    """The preferred options that the database leaves open, with the prefix. None of them if it has another PC."""
    given, options = PETSc.Options().getAll(), {"pc_type": DEFAULT_PC, **preferred}
    if options["pc_type"] in CLASSES:
        options |= {"pc_type": "python", "pc_python_type": python_type(options["pc_type"])}
    if any(given.get(prefix + name, options.get(name)) != options.get(name) for name in ("pc_type", "pc_python_type")):
        options = {"pc_type": "python"}
    return {prefix + name: value for name, value in options.items() if prefix + name not in given}


def _check_class(option: str, name: str) -> None:
    module, _, attribute = name.rpartition(".")
    try:
        getattr(import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"-{option} {name} names no preconditioner: {error}") from None


def _check_tolerances(database: PETSc.Options, prefix: str) -> None:
    """Before PETSc reads them, since some of its versions give negative values a meaning."""
    if not 0 <= (rtol := database.getReal("ksp_rtol", 0.0)) < 1:
        raise InputError(f"-{prefix}ksp_rtol {rtol:g}: give a number from 0 to below 1")
    for name in ("ksp_atol", "ksp_divtol", "ksp_max_it"):
        if not (value := database.getReal(name, 0.0)) >= 0:
            raise InputError(f"-{prefix}{name} {value:g}: give a number that is not negative")


class Krylov:
    """A KSP with parsolve's defaults under the options database. Every method is collective."""

    def __init__(self, A: PETSc.Mat, prefix: str = "", defaults: Mapping[str, Any] | None = None) -> None:
        """`defaults` are options that hold unless the database chooses another preconditioner."""
        self.matrix, self.comm = A, A.comm.tompi4py()
        self.ksp = ksp = PETSc.KSP().create(A.comm)
        self.is_set_up = False
        self._scalar: PETSc.Mat | None = None
        self._monitor: Callable[..., None] | None = None
        database = PETSc.Options(prefix or None)
        ksp.setOptionsPrefix(prefix or None)
        ksp.setOperators(A)
        # BiCGSTAB's residual may rise far before it falls, so growth alone is no reason to give up early.
        ksp.setTolerances(rtol=DEFAULT_RTOL, atol=0, divtol=1e12)
        self.defaults = _default_options(prefix, defaults or {})
        method = database.getString("ksp_type", self.defaults.get(f"{prefix}ksp_type", "gmres"))
        if not database.hasName("ksp_pc_side") and not database.hasName("ksp_norm_type"):
            if method in _RIGHT_PRECONDITIONED:
                ksp.setPCSide(PETSc.PC.Side.RIGHT)
            elif method in _TRUE_NORM_ON_THE_LEFT:
                ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        try:
            if database.hasName("pc_python_type"):
                _check_class(f"{prefix}pc_python_type", database.getString("pc_python_type", ""))
            with overridden(self.defaults), petsc_errors_as_input():
                _check_tolerances(database, prefix)
                ksp.setFromOptions()
                self.context = ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None
                self.operator = self.context.operator if isinstance(self.context, Preconditioner) else None
                self.traits = traits_of(ksp.pc, self.operator, database)
                if self.traits.nested and not database.hasName("ksp_type"):
                    ksp.setType("fgmres")
                    ksp.setGMRESRestart(database.getInt("ksp_gmres_restart", 30))
            self.name = self._check(prefix)
            self.is_default = self.name == (defaults or {}).get("pc_type", DEFAULT_PC)
        except InputError:
            self.destroy()
            raise

    def _check(self, prefix: str) -> str:
        """Returns the preconditioner's short name."""
        kind = self.ksp.pc.getType()
        if self.traits.serial and self.comm.size > 1 and self.ksp.pc.getFactorSolverType() in (None, "petsc"):
            raise InputError(
                f"PETSc's {kind} runs on one rank only; use -{prefix}pc_type asm -{prefix}sub_pc_type {kind}"
            )
        if kind != "python":
            return kind
        if self.context is None:
            raise InputError(
                f"-{prefix}pc_type python needs -{prefix}pc_python_type, such as {python_type(DEFAULT_PC)}"
            )
        return type(self.context).__name__.lower()

    def renew(self, blocks: PETSc.Mat) -> None:
        """Have the next solve set the preconditioner up from this matrix, whose pattern stays the same."""
        if not self.traits.takes_blocks:
            blocks = self._scalar = blocks.convert("aij", self._scalar or PETSc.Mat())
        self.ksp.setOperators(self.matrix, blocks)

    @contextmanager
    def tolerances(self, **values: float) -> Iterator[None]:
        """Other values of `rtol`, `atol` or `max_it`, for the length of the block."""
        before = self.ksp.getTolerances()
        self.ksp.setTolerances(**values)
        try:
            yield
        finally:
            self.ksp.setTolerances(*before)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, watcher: Watcher | None = None, r: PETSc.Vec | None = None) -> Outcome:
        """Solve from zero. Where the method's own test passes too early, it goes on from there.

        The true residual is left in `r`, if that is given.
        """
        if r is None:
            with scratch(b, 1) as (own,):
                return self.solve(b, x, watcher, own)
        size = norm(b)
        if is_ordinary(size) or not 0 < size < math.inf:
            return self._solve(b, x, r, size or 1.0, watcher)
        # PETSc's norms would overflow or vanish.
        power, atol = math.frexp(size)[1], self.ksp.getTolerances()[1]
        with scratch(b, 1) as (scaled,), self.tolerances(atol=min(atol / size, 1.0) * math.frexp(size)[0]):
            shift_exponents(b, -power, scaled)
            outcome = self._solve(scaled, x, r, scaled.norm(), watcher)
        shift_exponents(x, power, x)
        if not norm(x) < math.inf:
            x.zeroEntries()
            outcome.residual, outcome.failure = 1.0, "the solution is too large for double precision"
        residual(self.matrix, b, x, r)
        return outcome

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec, scale: float, watcher: Watcher | None) -> Outcome:
        ksp, outcome, clock, start = self.ksp, Outcome(self.name), Stopwatch(self.comm), time.perf_counter()
        rtol, atol, _, limit = ksp.getTolerances()
        inner = self.operator.inner_iterations if self.operator else 0
        x.zeroEntries()

        def monitor(ksp: PETSc.KSP, count: int, size: float) -> None:
            outcome.history.append((time.perf_counter() - start, size / scale))
            if watcher and not outcome.stopped and (reason := watcher(outcome.iterations + count, size / scale)):
                outcome.failure, outcome.stopped = reason, True
                ksp.setTolerances(max_it=max(count, 1))

        self._monitor = monitor
        try:
            with clock("setup"):
                self.set_up()
            with clock("solve"), petsc_errors_as_input():
                self._iterate(b, x, r, outcome, max(rtol, atol / scale), limit)
        except BreakdownError as error:
            outcome.failure, outcome.broke_down = str(error), True
        finally:
            self._monitor = None
            ksp.setTolerances(rtol=rtol, max_it=limit)
        if outcome.broke_down or not math.isfinite(outcome.residual):
            x.zeroEntries()
            b.copy(r)
            outcome.residual = 1.0
        outcome.seconds |= clock.seconds
        outcome.inner_iterations = self.operator.inner_iterations - inner if self.operator else 0
        return outcome

    @cached_property
    def analysis(self) -> Analysis | None:
        """What a direct solve will cost, if that is known. It must be asked for before the first set-up."""
        if not self.traits.exact:
            return None
        with overridden(self.defaults), petsc_errors_as_input():
            return analyse(self.ksp.pc)

    def set_up(self) -> None:
        """Build the preconditioner, unless it is up to date. Raises BreakdownError if the matrix allows none."""
        if not self.is_set_up:
            self.ksp.setMonitor(lambda *state: self._monitor and self._monitor(*state))
            if self.traits.needs_entries and (context := matrix_free(self.matrix)):
                self.ksp.setOperators(self.matrix, context.assembled())
        self.is_set_up = True
        if self.analysis and not self.analysis.fits:
            raise FactorsTooLargeError(self.analysis)
        if self.traits.divides_by_diagonal:  # PETSc would stop at the first sweep, on that rank alone
            diagonal = self.ksp.getOperators()[1].getDiagonal()
            diagonal.abs()
            row, least = diagonal.min()
            diagonal.destroy()
            if not least:
                raise BreakdownError(f"the diagonal entry of row {row} (counting from 0) is zero")
        with overridden(self.defaults), petsc_errors_as_input():
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
        self._raise_breakdown()
        # A block fails on its own rank alone, and PETSc's ranks would then fall out of step in the solve.
        if self.traits.inner and self.comm.allreduce(int(has_failed(self.ksp.pc))):
            mark_failed(self.ksp.pc, False)  # or the mark would outlive this matrix
            raise BreakdownError(_ZERO_PIVOT)

    def _raise_breakdown(self) -> None:
        """Our preconditioners only mark their PC as failed, and keep the reason."""
        if isinstance(self.context, Preconditioner) and self.context.failure is not None:
            raise BreakdownError(self.context.failure)

    def _iterate(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec, outcome: Outcome, target: float, limit: int) -> None:
        ksp = self.ksp
        for restart in range(MAX_RESTARTS + 1):
            ksp.setInitialGuessNonzero(restart > 0)
            (self._solve_and_unwind if ksp.getType() == "bcgsl" else ksp.solve)(b, x)
            outcome.iterations += ksp.getIterationNumber()
            reason = ksp.getConvergedReason()
            self._raise_breakdown()
            if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
                raise BreakdownError(_ZERO_PIVOT)
            outcome.residual = residual(self.matrix, b, x, r) / (norm(b) or 1.0)
            if outcome.residual <= target:
                outcome.failure = None
                return
            if reason < 0:
                outcome.failure = outcome.failure or _REASONS.get(reason, f"the Krylov method broke down ({reason})")
                return
            outcome.failure = "the true residual stays above the tolerance"
            if ksp.getType() == "preonly" or outcome.iterations >= limit or not math.isfinite(outcome.residual):
                return
            outcome.failure = None if restart < MAX_RESTARTS else outcome.failure
            tighter = ksp.getTolerances()[0] * max(
                0.5 * target / outcome.residual, 1e-4 if ksp.getPCSide() == 0 else 0.5
            )
            ksp.setTolerances(rtol=tighter, max_it=limit - outcome.iterations)

    def _solve_and_unwind(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """In some versions of PETSc, BiCGSTAB(l) omits the last application of a right preconditioner."""
        unwound, step, change = x.copy(), x.duplicate(), x.duplicate()
        self.ksp.solve(b, x)
        step.waxpy(-1, unwound, x)
        self.ksp.pc.apply(step, change)
        unwound.axpy(1, change)
        if relative_residual(self.matrix, b, unwound) < relative_residual(self.matrix, b, x):
            unwound.copy(x)
        for vector in (unwound, step, change):
            vector.destroy()

    def destroy(self) -> None:
        if not failing_alone(self.comm):
            self.ksp.destroy()
            if self._scalar:
                self._scalar.destroy()


def check_options(comm: object, prefix: str) -> None:
    """Refuse unknown solver names and bad values, before there is a matrix. Collective."""
    A = PETSc.Mat().createAIJ(((1, None), (1, None)), nnz=1, comm=comm)
    A.assemble()
    try:
        Krylov(A, prefix).destroy()
    finally:
        A.destroy()
