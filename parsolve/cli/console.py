"""What the commands print. Only rank 0 does."""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Iterable, Sequence
from datetime import timedelta
from typing import Any

from parsolve.core.progress import Progress

EVERY_STEP = 100  # of a flow is printed, up to this one
PULSE = 1.0  # seconds between lines during a long solve
LOG_PULSE = 30.0  # most seconds between a progress bar's lines, where it cannot be redrawn
BAR = 20  # characters


def ignore_closed_pipes() -> None:
    """Once PETSc has started, since it takes a reader that has left, such as `head`, for a crash."""
    with contextlib.suppress(ValueError):  # only the main thread may ask
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


class Console(Progress):
    def __init__(self, comm: Any, *, quiet: bool = False) -> None:
        super().__init__()
        self.root = comm is None or comm.rank == 0
        self.speaks = self.root and not quiet
        self.start = self.last = time.perf_counter()
        # mpiexec poses as a terminal even when its own output goes to a file.
        self.redraws = sys.stdout.isatty() and not {"OMPI_COMM_WORLD_SIZE", "PMI_SIZE"} & set(os.environ)
        self._drawn = 0  # the length of the bar that the cursor is on
        self._began, self._tenths = self.start, -1
        self._forces = ""  # of the next nonlinear step
        self._paced: tuple[float, float] | None = None

    def say(self, text: str = "", end: str = "\n") -> None:
        if not self.speaks:
            return
        text, self._drawn = text.ljust(self._drawn), len(text) if end == "\r" else 0
        try:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), end=end, flush=True)
        except BrokenPipeError:  # the reader has left, which is no reason to drop the work
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def phase(self, text: str) -> None:
        self._line(text)
        self._began = self.last

    def _line(self, text: str, end: str = "\n") -> None:
        self.last = time.perf_counter()
        self.say(f"[{self.last - self.start:6.2f} s] {text}", end)

    def iteration(self, count: int, residual: float) -> None:
        if self.speaks and time.perf_counter() - self.last > (PULSE if self._tenths < 0 else 2 * LOG_PULSE):
            self._line(f"  iteration {count:,}, residual {residual:.1e}")

    def forces(self, drag: float, lift: float) -> None:
        self._forces = f"drag {drag:#.6g}, lift {lift:#.6g}, "

    def nonlinear_step(self, count: int, residual: float, linear_iterations: int) -> None:
        if self.speaks and (count <= EVERY_STEP or time.perf_counter() - self.last > PULSE):
            cost = f"{linear_iterations:,} linear iterations so far"
            self._line(f"  step {count:>2,}, residual {residual:.1e}, {self._forces}{cost}")

    def step(self, count: int, reached: float, start: float, end: float) -> None:
        now, share = time.perf_counter(), reached / end
        began, start = self._paced or (self._began, start)
        self._paced = self._paced or (now, reached)  # the first step, with its set-up, is slower than the rest
        wait = 0.1 if self.redraws else PULSE if int(10 * share) > self._tenths else LOG_PULSE
        if not self.speaks or (self._tenths >= 0 and share < 1 and now - self.last < wait):
            return
        self._tenths, left = int(10 * share), round((now - began) * (end - reached) / (reached - start))
        bar = f"[{'#' * int(BAR * share):.<{BAR}}] {int(100 * share):3}%"
        text = f"{bar} t = {reached:.4g}, step {count:,}, {timedelta(seconds=min(left, 10**9))} left"
        self._line(text, "\r" if self.redraws and share < 1 else "\n")

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.complain(f"warning: {text}")
        super().warn(text)

    def complain(self, text: str) -> None:
        if self._drawn:
            self.say(end="\r")
        if self.root:
            print(f"parsolve: {text}", file=sys.stderr, flush=True)

    def table(self, rows: Iterable[Sequence[str]], *, header: Sequence[str] = (), numeric: Sequence[int] = ()) -> None:
        """Cells are plain text. The `numeric` columns are aligned on the right."""
        if not self.speaks:
            return
        import rich.box
        import rich.console
        from rich.table import Table
        from rich.text import Text

        rows = list(rows)
        table = Table(
            box=rich.box.SIMPLE_HEAD if header else None, show_header=bool(header), show_edge=False, pad_edge=False
        )
        for column, title in enumerate(header or [""] * len(rows[0])):
            table.add_column(title, justify="right" if column in numeric else "left", overflow="fold")
        for row in rows:
            table.add_row(*map(Text, row))
        terminal = rich.console.Console(width=160, highlight=False, color_system=None)  # mpiexec poses as a terminal
        with terminal.capture() as capture:
            terminal.print(table)
        self.say("\n".join(line.rstrip() for line in capture.get().splitlines()))
