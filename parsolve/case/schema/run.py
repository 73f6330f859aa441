"""The [time] and [output] sections."""

from typing import Annotated

from msgspec import Meta, field

from parsolve.case.schema.base import Point, Section, Value

Count = Annotated[int, Meta(ge=1)]


class Time(Section, frozen=True, kw_only=True):
    end: Value
    step: Value | None = None
    cfl: Value | None = None
    theta: float = 0.5

    def __post_init__(self) -> None:
        if (self.step is None) == (self.cfl is None):
            raise ValueError("give exactly one of step and cfl")
        if not 0 < self.theta <= 1:
            raise ValueError("theta must be above 0 and at most 1; 0.5 is Crank-Nicolson, and 1 is backward Euler")


class Line(Section, frozen=True, kw_only=True):
    file: str = ""  # CSV
    start: Point = field(name="from")
    end: Point = field(name="to")
    points: Annotated[int, Meta(ge=2, le=1_000_000)] = 101

    def __post_init__(self) -> None:
        if self.start == self.end:
            raise ValueError("from and to are the same point; for the value there, use output.probes")


class Output(Section, frozen=True, kw_only=True):
    file: str | None = None
    plot: str | None = None
    surface: str | None = None  # CSV
    surface_plot: str | None = None
    probes: list[Point] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    series: str | None = None  # by default named after `file`
    every: Count | None = None  # steps between frames
    interval: Annotated[float, Meta(gt=0)] | None = None  # time between frames
    history: str | None = None  # CSV
    checkpoint: str | None = None  # by default named after the case
    checkpoint_every: Count | None = None  # steps; by default the clock decides

    def __post_init__(self) -> None:
        if self.every and self.interval:
            raise ValueError("give at most one of every and interval")
