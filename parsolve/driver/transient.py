"""The time loop: each equation in turn, step by step."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

from parsolve.core.errors import InputError
from parsolve.core.parallel import on_root
from parsolve.driver.checkpoints import Checkpoints
from parsolve.driver.equation import Equation, TimeStep
from parsolve.driver.problem import Problem
from parsolve.driver.schedule import Schedule
from parsolve.nonlinear.theta import Stage
from parsolve.output.checkpoint import Part
from parsolve.output.history import History
from parsolve.output.series import Series

FRAMES = 20  # intervals in a series, unless the case says


def evolve(problem: Problem, equations: list[Equation], schedule: Schedule, checkpoints: Checkpoints) -> None:
    """Take the equations to the end time, and leave the results in `problem`. Collective."""
    with ExitStack() as stack:
        for equation in equations:
            stack.callback(equation.destroy)
            equation.open()
        for name in problem.case.scalars:
            problem.exact(schedule.end, name)  # a bad one is refused before the solve
        _Loop(problem, equations, schedule, checkpoints).run()


class _Loop:
    def __init__(
        self, problem: Problem, equations: list[Equation], schedule: Schedule, checkpoints: Checkpoints
    ) -> None:
        self.problem, self.schedule, self.checkpoints = problem, schedule, checkpoints
        self.equations, self.output = equations, problem.case.output
        assert problem.case.time
        self.theta = problem.case.time.theta
        saved = checkpoints.numbers("time")
        if saved:
            schedule.resume(saved["time"], saved["steps"], saved["step"])
        self.history = History(saved["history"] if saved else {})
        self.series = None
        if self.output.series:
            resumed = schedule.time if saved else None
            self.series = Series(Path(self.output.series), problem.mesh, lambda: checkpoints.labels, resumed)

    def run(self) -> None:
        schedule, checkpoints, progress = self.schedule, self.checkpoints, self.problem.progress
        self._start()
        start, failed = schedule.time, False
        while not (schedule.finished or failed or checkpoints.stopped):
            if self.series and self._frame_is_due(self.series.last):
                self._write_frame()
            try:
                failed = not self._step()
            except InputError as error:
                raise InputError(f"{error} (in the step from t = {schedule.time:g})") from None
            if not failed:
                self._record()
                progress.step(schedule.steps, schedule.time, start, schedule.end)
            if not (schedule.finished or failed):
                checkpoints.after_step(schedule.steps)
        if not checkpoints.stopped:
            checkpoints.finish()
            if self.series and self.series.last != schedule.time:
                self._write_frame()
            if path := self.output.history:
                on_root(self.problem.comm, lambda: self.history.write(Path(path)))
        self._collect()

    def _start(self) -> None:
        problem, schedule = self.problem, self.schedule
        length = schedule.end if schedule.finished or not problem.case.scalars else self._next().stage.length
        for equation in self.equations:
            equation.start(TimeStep(Stage(schedule.time, length, self.theta), schedule.time + length))
        self.checkpoints.parts["time"] = self._snapshot
        what = " and ".join(equation.describe() for equation in self.equations) or "the flow"
        problem.progress.phase(f"stepping from t = {schedule.time:g} to {schedule.end:g}, for {what}")
        if not self.history.columns:
            self._record()

    def _crossing_time(self, time: float) -> float:
        return min((equation.crossing_time(time) for equation in self.equations), default=float("inf"))

    def _next(self) -> TimeStep:
        self.schedule.fit(self._crossing_time, foreseen=any(equation.is_foreseen for equation in self.equations))
        end, length = self.schedule.next()
        return TimeStep(Stage(self.schedule.time, length, self.theta), end)

    def _step(self) -> bool:
        """False if a solve failed. Every equation then stays at the last time."""
        schedule, step = self.schedule, self._next()
        if taken := all(equation.advance(step) for equation in self.equations):
            schedule.time, schedule.steps = step.end, schedule.steps + 1
        for equation in self.equations:
            equation.settle(taken=taken, is_late=schedule.nearly_finished)
        return taken

    def _record(self) -> None:
        """The scalars' columns come before the flow's."""
        row: dict[str, Any] = {}
        for equation in sorted(self.equations, key=lambda equation: "flow" in equation.names):
            row |= equation.history()
        if row or self.output.history:
            self.history.add(self.schedule.time, row)

    def _snapshot(self) -> Part:
        schedule = self.schedule
        step = schedule.step if schedule.steps else None
        return Part({"time": schedule.time, "steps": schedule.steps, "step": step, "history": self.history.columns})

    def _frame_is_due(self, last: float | None) -> bool:
        schedule, output = self.schedule, self.output
        if last is None or last >= schedule.time:
            return last is None
        if output.every:
            return schedule.steps % output.every == 0
        interval = output.interval or schedule.end / FRAMES
        return schedule.time / interval + 1e-9 >= int(last / interval + 1e-9) + 1

    def _publish(self) -> None:
        for equation in self.equations:
            equation.publish(self.schedule.time)

    def _write_frame(self) -> None:
        assert self.series
        self._publish()
        self.series.add(self.schedule.steps, self.schedule.time, *self.problem.view())

    def _collect(self) -> None:
        problem, schedule = self.problem, self.schedule
        section: dict[str, Any] = {"time": schedule.time, "steps": schedule.steps, "theta": self.theta}
        section |= {"step": schedule.step, "end": schedule.end}
        problem.sections["time"] = section | ({"history": self.history.columns} if self.history.columns else {})
        self._publish()
        for equation in self.equations:
            equation.finish(schedule.time)
