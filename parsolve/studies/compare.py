"""Several preconditioners on one system."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from petsc4py import PETSc

from parsolve.core.progress import Progress
from parsolve.linear.accuracy import LARGE, Accuracy
from parsolve.linear.krylov import Outcome
from parsolve.linear.referee import Referee
from parsolve.linear.target import Gauge, Target
from parsolve.linear.vectors import scratch
from parsolve.output.picture import save_figure
from parsolve.studies.peers import OURS, peers
from parsolve.studies.race import race

# A factorisation cannot be interrupted, so it is left out where it would take minutes or the machine's memory.
DIRECT_LIMIT_2D, DIRECT_LIMIT_3D = 2_000_000, 200_000


@dataclass
class Contender:
    """How a contender did. Only one that has iterated has an `accuracy`."""

    outcome: Outcome
    accuracy: Accuracy | None = None

    @property
    def misleads(self) -> bool:
        """Whether it has converged to a wrong answer."""
        return self.outcome.converged and self.accuracy is not None and self.accuracy.relative_error > LARGE

    @property
    def place(self) -> tuple[bool, float]:
        """Those that have converged come first, and among them the fastest."""
        return not self.outcome.converged, sum(self.outcome.seconds.values())


def compare(
    gauge: Gauge, b: PETSc.Vec, progress: Progress, *, seconds: float, defaults: Mapping[str, Any] | None = None
) -> dict[str, Contender]:
    """Race ours, PETSc's, and the preconditioner that the options name, on the gauge's matrix. Collective.

    All stop on their residual, and one referee estimates their errors, outside their times.
    """
    A = gauge.matrix
    contenders = dict(OURS) | peers(A.comm.size)
    if defaults and "pc_type" in defaults:
        contenders = {str(defaults["pc_type"]): {}} | contenders | {str(defaults["pc_type"]): dict(defaults)}
    given = PETSc.Options().getAll()
    if "pc_type" in given:
        contenders["as given"] = {name: given[name] for name in ("pc_type", "pc_python_type") if name in given}
    size = b.getSize()
    in_3d = A.getType() != "python" and A.getInfo()["nz_used"] > 12 * size
    entries, referee, target = {}, Referee(A, gauge, defaults), Target(gauge, b)
    with scratch(b, 2) as (x, better), ExitStack() as stack:
        stack.callback(referee.destroy)
        for name, options in contenders.items():
            progress.phase(name)
            if name == "MUMPS" and size > (DIRECT_LIMIT_3D if in_3d else DIRECT_LIMIT_2D):
                entries[name] = Contender(Outcome("lu", failure="not run: too large to factorise in time"))
                continue
            outcome = race(A, b, options, seconds=seconds, x=x)
            entries[name] = Contender(outcome, referee.judge(b, x, target, better) if outcome.history else None)
    if wrong := [name for name, entry in entries.items() if entry.misleads]:
        progress.warn(f"a small residual hides an error above {LARGE:g} of the range with {', '.join(wrong)}")
    return dict(sorted(entries.items(), key=lambda item: item[1].place))


def draw_race(path: Path, outcomes: Mapping[str, Outcome], title: str) -> None:
    """Residual against time. Each curve starts where its set-up ends."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 5.5), dpi=110, layout="constrained")
    axes = figure.subplots()
    for number, (name, outcome) in enumerate(outcomes.items()):
        if outcome.history:
            times, residuals = zip(*outcome.history, strict=True)
            ours = outcome.preconditioner not in ("ilu", "asm", "gamg", "hypre", "lu")
            style = {"linewidth": 2.4} if ours else {"linewidth": 1.1, "linestyle": "--"}
            label = name if outcome.converged else f"{name} (failed)"
            colour = colormaps["tab20"](number * 2 % 20 + number // 10 % 2)
            axes.loglog(times, [max(value, 1e-16) for value in residuals], label=label, color=colour, **style)
    axes.set(xlabel="seconds, set-up included", ylabel="relative residual")
    axes.set_ylim(max(axes.get_ylim()[0], 1e-13), min(axes.get_ylim()[1], 1e3))
    axes.set_title(title, parse_math=False)
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small")
    save_figure(figure, path)
