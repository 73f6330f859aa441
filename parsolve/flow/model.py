"""What the driver asks of a flow model that iterates, and which class serves each `flow.model`."""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Protocol

from parsolve.core.arrays import Floats
from parsolve.core.progress import Progress
from parsolve.fem.coefficients import Wind
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.linear.krylov import Outcome
from parsolve.nonlinear.newton import DivergenceError as DivergenceError

PREFIX = "flow_"
NOT_FINITE = "the residual is not finite; state the case in units that bring its numbers nearer to 1"
PHASES = ("assemble", "setup", "solve", "estimate")
_CLASSES = {"incompressible": "IncompressibleFlow", "turbulence.model": "TurbulentFlow", "euler": "EulerFlow"}


@dataclass
class Work:
    """What the linear solvers have cost so far."""

    preconditioner: str = ""
    linear_iterations: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(PHASES, 0.0))

    def add(self, outcome: Outcome) -> None:
        """Count a linear solve."""
        self.linear_iterations += outcome.iterations
        for phase, seconds in outcome.seconds.items():
            self.seconds[phase] += seconds


class FlowModel(Protocol):
    """Built from the boundaries, which hold the mesh, the section and the scope. Everything is collective."""

    tolerance: float  # the default of flow.tolerance
    max_iterations: int  # the default of flow.max_iterations
    patience: int  # steps in which the residual halves, unless it has stalled
    step_error: float  # the largest estimated error of a time step so far
    state: Floats  # [local node, unknown]: always the last good state, even after a DivergenceError
    work: Work

    @property
    def memory(self) -> dict[str, float]:
        """What a restart needs beside the state, the same on every rank."""

    def restore(self, state: Floats, memory: dict[str, float]) -> None:
        """Go on from a checkpoint. `state` has a row for each owned node."""

    def start_from(self, state: Floats, first: Floats) -> None:
        """Before any step, take a like flow's steady state as the guess. That flow was built with the state `first`.

        Both have a row for each owned node. The residual keeps the scale of this flow's own start.
        """

    def residual(self) -> float:
        """Of the steady equations at the state, relative to a scale that is kept in `memory`."""

    def error_estimate(self) -> float:
        """The size of Newton's next correction towards the steady state, relative to each field's range."""

    def iterate(self, target: float | None = None) -> None:
        """One nonlinear step towards the steady state. The caller will stop at the residual `target`."""

    def worst(self) -> str:
        """Where the steady equations' residual is largest, in words."""

    def advance(self, time: float, step: float, theta: float) -> tuple[int, float]:
        """From `time` to `time + step` by the theta scheme. Returns the nonlinear steps and the last residual."""

    def crossing_time(self, time: float) -> float:
        """The time step at a Courant number of 1. `time` may lie ahead of the state, for data that change."""

    def fields(self) -> dict[str, Floats]:
        """By local node: velocity, pressure, and the model's others."""

    def wind(self) -> Wind:
        """What carries a scalar."""

    def forces(self) -> dict[str, Floats]:
        """The force of the fluid on each wall and slip entry, less that of the free stream's pressure."""

    def friction_forces(self) -> dict[str, Floats]:
        """The part of `forces` that is due to shear, for the entries that may have one."""

    def rates(self) -> dict[str, Any]:
        """By the report's key, and by entry: the volume that leaves in unit time, and for a gas the mass too.

        A periodic flow of a given rate adds what drives it.
        """

    def warnings(self) -> list[str]:
        """About what the present state shows of the case."""

    def surface(self) -> tuple[Floats, Floats | None]:
        """At the owned nodes: the pressure less the free stream's, and the walls' shear stress as a vector."""

    def destroy(self) -> None: ...


def create_model(boundaries: FlowBoundaries, progress: Progress) -> FlowModel:
    model = "turbulence.model" if boundaries.section.turbulence else boundaries.section.model
    return getattr(import_module(f"parsolve.flow.{model}"), _CLASSES[model])(boundaries, progress)
