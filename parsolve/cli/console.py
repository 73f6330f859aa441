"""What the commands print. Only rank 0 does."""

import os
import sys
import time
from collections.abc import Iterable, Sequence
from typing import Any

from parsolve.core.progress import Progress

PULSE = 1.0  # seconds between lines during a long solve


class Console(Progress):
    def __init__(self, comm: Any, *, quiet: bool = False) -> None:
        super().__init__()
        self.root = comm is None or comm.rank == 0
        self.speaks = self.root and not quiet
        self.start = self.last = time.perf_counter()

    def say(self, text: str = "") -> None:
        if not self.speaks:
            return
        try:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
        except BrokenPipeError:  # the reader has left, which is no reason to drop the work
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

    def phase(self, text: str) -> None:
        self.last = time.perf_counter()
        self.say(f"[{self.last - self.start:6.2f} s] {text}")

    def iteration(self, count: int, residual: float) -> None:
        if self.speaks and time.perf_counter() - self.last > PULSE:
            self.phase(f"  iteration {count:,}, residual {residual:.1e}")

    def warn(self, text: str) -> None:
        super().warn(text)
        self.complain(f"warning: {text}")

    def complain(self, text: str) -> None:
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
