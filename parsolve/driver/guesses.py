"""The steady solutions of one run, as the first guesses of the next."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.driver.flow import FlowRun, PotentialRun
from parsolve.linear.solution import Solution, Solver
from parsolve.mesh.mesh import Mesh


class Guesses:
    """What the run `before` found serves only if this one has the same mesh. Everything is collective."""

    def __init__(self, before: "Guesses | None" = None) -> None:
        self._known: dict[str, Floats] = before.found if before else {}
        self.points: Floats = before.points if before else np.empty(0)
        self.found: dict[str, Floats] = {}  # by the equation's name, with rows for the rank's own unknowns
        self.were_used = False

    def attach(self, mesh: Mesh) -> None:
        self._comm = mesh.comm
        if not mesh.comm.allreduce(np.array_equal(mesh.points, self.points), MPI.LAND):
            self._known = {}
        self.points = mesh.points

    def take(self, name: str, shape: tuple[int, ...]) -> Floats | None:
        """An equation's guess, if it has that shape."""
        guess = self._known.get(name)
        if guess is None or not self._comm.allreduce(guess.shape == shape, MPI.LAND):
            return None
        self.were_used = True
        return guess

    @contextmanager
    def around(self, flow: FlowRun | PotentialRun) -> Iterator[None]:
        """For the block that solves a new flow, which then starts from its guess and leaves the next one."""
        if not isinstance(flow, FlowRun):
            yield
            return
        self.found["flow.first"] = first = flow.snapshot()[0].copy()
        if (state := self.take("flow", first.shape)) is not None:
            flow.model.start_from(state, self._known["flow.first"])
        yield
        self.found["flow"] = flow.snapshot()[0].copy()

    def solve(self, name: str, solver: Solver, b: PETSc.Vec, x: PETSc.Vec) -> Solution:
        """A scalar's system, from its guess."""
        if (guess := self.take(name, (x.getLocalSize(),))) is not None:
            x.array[:] = guess
        solution = solver.solve(b, x) if guess is None else solver.improve(b, x)
        self.found[name] = x.array_r.copy()
        return solution
