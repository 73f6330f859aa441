"""Where a run tells its user what it is doing."""


class Progress:
    """Silent, and keeps the warnings for the report. Every rank makes the same calls."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def phase(self, text: str) -> None:
        """A new stage of the work begins."""

    def iteration(self, count: int, residual: float) -> None:
        """An iterative solver has reached this relative residual."""

    def forces(self, drag: float, lift: float) -> None:
        """The coefficients of a steady flow's body, after the step that is about to be told."""

    def nonlinear_step(self, count: int, residual: float, linear_iterations: int) -> None:
        """A steady flow has made a step, and reached this relative residual."""

    def step(self, count: int, reached: float, start: float, end: float) -> None:
        """A run from the time `start` to `end` has made a step."""

    def warn(self, text: str) -> None:
        if text not in self.warnings:  # every time step may have the same to say
            self.warnings.append(text)
