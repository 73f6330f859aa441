"""When a run writes a checkpoint, whether one fits the case, and stopping on SIGTERM."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from mpi4py import MPI

from parsolve.case.schema import Case, key_of
from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.discretize.protocol import degree_of
from parsolve.driver.flow import FlowRun, PotentialRun
from parsolve.driver.problem import Problem
from parsolve.mesh.labels import Labels
from parsolve.output.checkpoint import Part, read_header, read_rows, write_checkpoint

PERIOD = 5.0  # least seconds between checkpoints
COST_MULTIPLE = 50  # and least multiple of the time that the last one took
# Open MPI kills its ranks a second after SIGTERM, which a longer step would miss. So such steps are saved ahead.
LONG_STEP, LONG_MULTIPLE = 0.25, 10
_HARMLESS = ("exact", "file", "max_iterations", "tolerance")  # keys that a restart may change without a warning


class Checkpoints:
    """Writes to `output.checkpoint`: always on SIGTERM, and if `routine` also from time to time and at the end.

    It resumes from the file `restart`. Everything is collective.
    """

    def __init__(self, case: Case, comm: MPI.Comm, progress: Progress, restart: Path | None, *, routine: bool) -> None:
        self.case, self.comm, self.progress, self.restart, self.routine = case, comm, progress, restart, routine
        self.path = Path(case.output.checkpoint) if case.output.checkpoint else None
        self.parts: dict[str, Callable[[], Part]] = {}  # each gives its present state
        self.stopped = self.written = self.signalled = False
        self._saved = read_header(comm, restart) if restart else {}
        self._cost, self._last_write, self._last_step = 0.0, time.monotonic(), time.monotonic()
        if restart:
            self._check_case()

    def _kinds(self) -> dict[str, str]:
        """What the rows of each part mean."""
        flow = self.case.flow
        kinds = {"flow": f"the {flow.model} flow"} if flow and flow.model != "potential" else {}
        if flow and flow.turbulence:
            kinds["flow"] += f" with {flow.turbulence} turbulence"
        for name, section in self.case.scalars.items() if self.case.time else ():
            kinds[key_of(name)] = f"{key_of(name)} by {section.method} of degree {degree_of(section)}"
        return kinds

    def _physics(self) -> dict[str, Any]:
        names = "parameters", "transport", "scalar", "flow"
        return {name: msgspec.to_builtins(getattr(self.case, name)) for name in names}

    def _check_case(self) -> None:
        saved, kinds = self._saved, self._kinds()
        for name, kind in kinds.items():
            found = saved["kinds"].get(name) if name in saved["parts"] else None
            if found != kind and (found or name == "flow" or "time" in saved["parts"]):
                raise InputError(
                    f"{self.restart}: the checkpoint has {found or f'no {name} to restart'}, and the case asks for "
                    f"{kind}; restart the case that wrote it, or run without --restart"
                )
        if "time" not in saved["parts"] and "flow" not in kinds:
            raise InputError(f"{self.restart}: the checkpoint has only a flow, and the case has no such flow")
        if changed := [key for name, now in self._physics().items() for key in _changes(saved.get(name), now, name)]:
            self.progress.warn(f"{self.restart} was written with other values of {', '.join(changed)}")

    def attach(self, problem: Problem) -> None:
        self.problem = problem
        if not self.restart:
            return
        saved, found = self._saved["mesh"], self.labels.fingerprint
        sizes = [f"{mesh['cells']:,} cells and {mesh['points']:,} points" for mesh in (saved, found)]
        if sizes[0] != sizes[1]:
            reason = f"it has {sizes[0]}, and the case's has {sizes[1]}"
        elif saved["connections"] != found["connections"]:
            reason = "its cells or their numbering differ"
        elif not np.allclose(saved["moments"], found["moments"], rtol=0, atol=1e-11 * found["scale"]):
            reason = "its points lie elsewhere"
        else:
            self.progress.phase(f"restarting from {self.restart}")
            return
        raise InputError(f"{self.restart}: the checkpoint is for another mesh: {reason}; run without --restart")

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.problem.mesh, self.problem.coarser)

    def numbers(self, name: str) -> dict[str, Any]:
        """Of a part of the checkpoint to restart from. Empty if there is none."""
        return self._saved.get("parts", {}).get(name, {})

    def rows(self, name: str) -> Callable[[Longs], Floats]:
        assert self.restart
        path = self.restart
        return lambda labels: read_rows(self.comm, path, name, labels)

    def follow(self, flow: FlowRun) -> None:
        """Restore the flow, and keep it in each checkpoint."""

        def snapshot() -> Part:
            rows, numbers = flow.snapshot()
            return Part(numbers, self.labels.own_nodes, rows)

        if numbers := self.numbers("flow"):
            timed = self.case.time and self.numbers("time")
            flow.restore(self.rows("flow")(self.labels.own_nodes), numbers if timed else numbers | {"time": 0.0})
        self.parts["flow"] = snapshot

    def solve_flow(self, flow: FlowRun | PotentialRun) -> None:
        """To the steady state."""
        if not isinstance(flow, FlowRun):
            flow.solve()
            return
        self.follow(flow)
        if self.case.time and self.numbers("time"):  # a checkpoint of the flow alone would drop the transport
            flow.solve()
        else:
            flow.solve(lambda: self.after_step(flow.iterations))
            if not self.stopped:
                self.finish()
        if self.case.time:
            final = self.parts["flow"]()
            self.parts["flow"] = lambda: final
        else:
            self._release()

    def after_step(self, count: int) -> bool:
        """Write a checkpoint if one is due. True if the run is to stop."""
        if not self.path:
            return False
        now, every = time.monotonic(), self.case.output.checkpoint_every
        wait = (
            LONG_MULTIPLE * self._cost if now - self._last_step > LONG_STEP else max(PERIOD, COST_MULTIPLE * self._cost)
        )
        due = count % every == 0 if every else self.routine and now - self._last_write >= wait
        votes = np.array([self.signalled, due], np.int32)
        self.comm.Allreduce(MPI.IN_PLACE, votes, MPI.MAX)
        self.stopped = bool(votes[0])
        if votes.any():
            self._write()
        self._last_step = time.monotonic()
        return self.stopped

    def finish(self) -> None:
        if self.path and self.routine:
            self._write()

    def _write(self) -> None:
        assert self.path
        start, header = time.monotonic(), {"mesh": self.labels.fingerprint, "kinds": self._kinds(), **self._physics()}
        write_checkpoint(self.comm, self.path, header, {name: part() for name, part in self.parts.items()})
        self._last_write, self.written = time.monotonic(), True
        self._cost = self._last_write - start

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Inside the block SIGTERM only sets `signalled`. Python lets no other thread than the main one ask."""
        self._handler = None
        if self.path and threading.current_thread() is threading.main_thread():
            self._handler = signal.getsignal(signal.SIGTERM)  # None if it is not Python's, and cannot be put back
        if self._handler is not None:
            signal.signal(signal.SIGTERM, lambda *_: setattr(self, "signalled", True))
        try:
            yield
        finally:
            self._unwatch()
            self.parts.clear()  # they refer back here, and the cycle would keep the mesh until a rare full collection

    def _unwatch(self) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)
        self._handler = None

    def _release(self) -> None:
        """Nothing that follows can be saved, so a signal may as well end it."""
        if not self.stopped:
            self._unwatch()
        self.stopped = self.comm.allreduce(self.signalled, MPI.LOR)


def _changes(old: Any, new: Any, key: str) -> Iterator[str]:
    """The keys whose values differ. One that only one side knows may be a later release's."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in (name for name in new if name in old and name not in _HARMLESS):
            yield from _changes(old[name], new[name], f"{key}.{name}")
    elif old != new and None not in (old, new):
        yield key
