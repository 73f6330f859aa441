"""The flow model: its state, and the ways to the steady state and through time."""

from dataclasses import asdict, fields

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import Stopwatch
from parsolve.core.progress import Progress
from parsolve.fem.coefficients import NodalWind, Wind
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.convergence import CHECK_EVERY, Pieces
from parsolve.flow.euler import gas
from parsolve.flow.euler.conditions import GasConditions, free_stream, initial_state, require_way_out
from parsolve.flow.euler.dual import Dual
from parsolve.flow.euler.equations import GasEquations
from parsolve.flow.euler.estimate import error_of
from parsolve.flow.euler.newton import Implicit, Newton
from parsolve.flow.euler.ramp import LEAST_CFL, MOST_CFL, Ramp
from parsolve.flow.euler.sweeps import sweep
from parsolve.flow.model import DivergenceError
from parsolve.nonlinear.newton import StepError
from parsolve.nonlinear.theta import Stage

LEAST_SCALE = 1e-4  # of the residual, for a flow that starts at its answer
LEAST_ROUNDING, MOST_ROUNDING = 2e-16, 1e-12  # the bounds on what rounding leaves of a time step's imbalance
EXTREME = 1e10  # the factor by which a density or a pressure may differ from its first mean
STEP_TOLERANCE = 1e-6  # of a time step's equations
STEP_ITERATIONS = 25
STEADY_CFL, NEARBY = 1e5, 1e-2  # the Jacobian of a step so long, with a change so small, serves to estimate the error
MOST_HALVINGS = 6  # of a time step


class EulerFlow:
    """A `FlowModel` whose state is density, velocity and pressure."""

    tolerance = 1e-8
    max_iterations, patience = 500, 10

    def __init__(self, boundaries: FlowBoundaries, progress: Progress) -> None:
        self.mesh, self.progress, self.stream = boundaries.mesh, progress, free_stream(boundaries)
        require_way_out(boundaries)
        self.step_tolerance, self.has_halved = boundaries.section.tolerance or STEP_TOLERANCE, False
        self.clock, self.ramp = Stopwatch(self.mesh.comm), Ramp.quick_start()
        self.pieces = Pieces(self.mesh)
        self.step_error, self.unchecked = 0.0, 0  # the time steps that may pass before the next estimate
        self.is_linearised = False  # whether the last Jacobian is nearly that of the steady equations at the state
        with self.clock("assemble"):
            self.dual = Dual(self.mesh)
            self.conditions = GasConditions(boundaries, self.dual, self.stream)
            self.initial = initial_state(boundaries, self.conditions)
            self._move_to(self.initial)
            self.equations = GasEquations(self.dual, self.conditions)
            quantities = {
                "density": self.own[:, 0],
                "sound": gas.sound_speed(self.own),
                "speed": gas.flow_speed(self.own),
            }
            self.means = {name: self.equations.mean(values) for name, values in quantities.items()}
            if any(entry.type in ("inlet", "farfield") for entry in boundaries.entries.values()):
                # This sets the limiter's scale, and a steady answer must not depend on the guess.
                self.means["sound"] = float(gas.sound_speed(self.conditions.inflow()[None])[0])
            self.equations.set_scales(**self.means)
        self.scale = max(self.equations.norm(self._residual(1.0)), LEAST_SCALE)
        try:
            self.newton = Newton(self.equations, self.clock)
        except InputError:
            self.equations.destroy()
            raise
        self.work = self.newton.work

    @property
    def memory(self) -> dict[str, float]:
        return self.means | asdict(self.ramp) | {"scale": self.scale}

    @memory.setter
    def memory(self, numbers: dict[str, float]) -> None:
        self.means, self.scale = {name: numbers[name] for name in self.means}, numbers["scale"]
        self.ramp = Ramp(**{field.name: numbers[field.name] for field in fields(Ramp) if field.name in numbers})
        self.equations.set_scales(**self.means)

    def restore(self, state: Floats, memory: dict[str, float]) -> None:
        self.memory = memory
        self._move_to(self.equations.extend(state))

    def start_from(self, state: Floats, first: Floats) -> None:
        """The guess changes as the first state has, so that it follows a new angle or Mach number."""
        guess = state + (self.own - first)
        guess[:, [0, -1]] = state[:, [0, -1]] * self.own[:, [0, -1]] / first[:, [0, -1]]
        self._move_to(self.equations.extend(guess))

    def _move_to(self, state: Floats, residuals: dict[float, Floats] | None = None) -> None:
        """`residuals` are those that are known already, by order."""
        self.state, self.own, self._residuals = state, state[: self.mesh.owned], residuals or {}
        self.is_linearised = False

    def _residual(self, order: float) -> Floats:
        if order not in self._residuals:
            with self.clock("assemble"):
                self._residuals[order] = self.equations.residual(self.state, order)
        return self._residuals[order]

    def _relative(self, order: float) -> float:
        return self.equations.norm(self._residual(order)) / self.scale

    def residual(self) -> float:
        return self._relative(1.0)

    def error_estimate(self) -> float:
        residual = self._residual(1.0)
        if not self.equations.norm(residual):
            return 0.0
        with self.clock("estimate"):
            if not self.is_linearised:
                self.newton.linearise(self.state, 1.0, self.outflow() / MOST_CFL)
            return error_of(self.newton, self.pieces, self.state, residual)

    def worst(self) -> str:
        return f"the residual is largest at {self.newton.peak(self._residual(1.0))}"

    def iterate(self, target: float | None = None) -> None:
        while self.ramp.quick:
            if self._sweep():
                return
        self._newton_step(target or self.tolerance)

    def _sweep(self) -> bool:
        """A step of the quick start. False if it was not taken."""
        with np.errstate(all="ignore"):
            state, residual, norm = sweep(self.newton, self.state, self._residual(1.0), self.outflow() / self.ramp.cfl)
        try:
            self._require_physical(state)
        except StepError:
            norm = np.inf
        taken = self.ramp.judge_sweeps(self.residual(), norm / self.scale)
        if not self.ramp.order:  # it has failed, and short steps are surer from the start than from where it has led
            self._move_to(self.initial)
            return False
        if taken:
            self._move_to(state, {1.0: residual})
        return taken

    def _newton_step(self, target: float) -> None:
        ramp, start = self.ramp, gas.conserved(self.own)
        while ramp.observe(relative := self._relative(ramp.order)):
            pass
        norm, outflow = relative * self.scale, self.outflow()
        while True:
            try:
                implicit = Implicit(ramp.order, outflow / ramp.cfl, start)
                allowed, tolerance = ramp.allowed_growth(relative) * norm, ramp.linear_tolerance(relative, target)
                trial = self.newton.step(self.state, implicit, self._residual(ramp.order), allowed, tolerance)
                break
            except StepError as error:
                if not ramp.reject():
                    raise DivergenceError(f"{error}, even at a Courant number of {LEAST_CFL:g}") from None
        try:
            self._require_physical(trial.state)
        except StepError as error:
            raise DivergenceError(str(error)) from None
        self._move_to(trial.state, {ramp.order: trial.residual})
        self.is_linearised = bool(ramp.order) and ramp.cfl >= STEADY_CFL and trial.excess < NEARBY
        ramp.accept(trial, trial.norm / norm)

    def outflow(self) -> Floats:
        """Each owned node's volume over its time step at a Courant number of 1."""
        return self.dual.surfaces * gas.wave_speed(self.own) / 2

    def _require_physical(self, state: Floats) -> None:
        density, pressure = self.means["density"], self.means["density"] * self.means["sound"] ** 2 / gas.GAMMA
        ratios = state[: self.mesh.owned, [0, -1]] / (density, pressure)
        with np.errstate(all="ignore"):
            faults = np.column_stack([~(ratios > 1 / EXTREME), ratios > EXTREME])
        if (found := self.mesh.comm.allreduce(faults.sum(axis=0))).any():
            kind = int(np.flatnonzero(found)[0])
            what = f"the {('density', 'pressure')[kind % 2]} {('falls to a vacuum', 'grows without bound')[kind // 2]}"
            raise StepError(f"{what} at {self.newton.peak(faults[:, kind : kind + 1] * 1.0)}")

    def crossing_time(self, time: float) -> float:
        return self.mesh.comm.allreduce(float((self.dual.volumes / self.outflow()).min(initial=np.inf)), MPI.MIN)

    def advance(self, time: float, step: float, theta: float) -> tuple[int, float]:
        before = self.state
        try:
            return self._advance_in_parts(time, step, theta, MOST_HALVINGS)
        except StepError as error:
            self._set_time(time)
            self._move_to(before)
            raise DivergenceError(f"{error}, even in time steps of {step / 2**MOST_HALVINGS:g}") from None

    def _advance_in_parts(self, time: float, step: float, theta: float, halvings: int) -> tuple[int, float]:
        before = self.state
        try:
            return self._time_step(time, step, theta)
        except StepError as error:
            if not halvings:
                raise
            if not self.has_halved:
                self.progress.warn(f"after t = {time:g} {error}; each time step that fails is taken in halves")
            self.has_halved = True
        self._move_to(before)
        parts = [self._advance_in_parts(start, step / 2, theta, halvings - 1) for start in (time, time + step / 2)]
        return parts[0][0] + parts[1][0], parts[1][1]

    def _set_time(self, time: float) -> None:
        if self.conditions.set_time(time):
            self._residuals = {}

    def _time_step(self, time: float, step: float, theta: float) -> tuple[int, float]:
        stage, start = Stage(time, step, theta), gas.conserved(self.own)
        self._set_time(time)
        old = self._residual(1.0)
        self._set_time(time + step)
        implicit = Implicit(1.0, stage.inertia * self.dual.volumes, start, stage.lag * stage.inertia * old)
        return self._solve_step(implicit, self._residual(1.0) + implicit.constant)

    def _solve_step(self, implicit: Implicit, imbalance: Floats) -> tuple[int, float]:
        """Returns the Newton steps and the relative residual.

        A faint sound on a large pressure starts with an imbalance near rounding. So only an iteration that gains
        nothing shows that rounding has been reached.
        """
        equations = self.equations
        first = norm = equations.norm(imbalance)
        stored = equations.norm(implicit.start * implicit.inertia[:, None] * equations.scale)
        target = max(self.step_tolerance * first, LEAST_ROUNDING * (stored + 1))
        enough = max(target, MOST_ROUNDING * (stored + 1))
        count, gaining = 0, True
        while not norm <= (target if gaining else enough):
            if count == STEP_ITERATIONS:
                raise StepError(f"Newton's method does not converge at {self.newton.peak(imbalance)}")
            try:
                trial = self.newton.step(self.state, implicit, imbalance, max(norm, min(2 * norm, first)))
            except StepError:
                if norm <= enough:
                    break
                raise
            self._require_physical(trial.state)
            self._move_to(trial.state, {1.0: trial.residual})
            count, gaining = count + 1, trial.norm < norm / 2
            imbalance, norm = trial.imbalance, trial.norm
        if count:
            self._estimate_step(imbalance)
        return count, norm / max(first, max(target, norm) / self.step_tolerance)

    def _estimate_step(self, imbalance: Floats) -> None:
        """Now and then, with the Jacobian of the time step's last iteration."""
        if not self.unchecked and self.equations.norm(imbalance):
            with self.clock("estimate"):
                self.step_error = max(self.step_error, error_of(self.newton, self.pieces, self.state, imbalance))
        self.unchecked = (self.unchecked - 1) % CHECK_EVERY

    def fields(self) -> dict[str, Floats]:
        state = self.state
        return {
            "velocity": state[:, 1:-1].copy(),
            "pressure": state[:, -1].copy(),
            "density": state[:, 0].copy(),
            "mach": gas.flow_speed(state) / gas.sound_speed(state),
        }

    def wind(self) -> Wind:
        return NodalWind(self.state[:, 1:-1].copy())

    def forces(self) -> dict[str, Floats]:
        return self.conditions.forces(self.state)

    def friction_forces(self) -> dict[str, Floats]:
        return {}

    def rates(self) -> dict[str, dict[str, float]]:
        return self.conditions.rates(self.state)

    def warnings(self) -> list[str]:
        return []

    def surface(self) -> tuple[Floats, Floats | None]:
        return self.own[:, -1] - self.stream[-1], None

    def destroy(self) -> None:
        self.newton.destroy()
        self.equations.destroy()
