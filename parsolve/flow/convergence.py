"""When a nonlinear iteration may stop: on its residual and its estimated error, or on its forces."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.mesh.mesh import Mesh

GOAL = 1e-5  # of each field's range: the largest error of a converged flow
LOOSENING = 1e3  # a tolerance above the default raises the goal to this many times itself
USABLE_ERROR = 1e-3  # an error up to which a flow that cannot be improved still counts, with a warning
FLAT = 1e-4  # of a field's natural size: the least range that its error is measured against
MARGIN = 0.3  # the residual is taken this much lower than the error asks, since the two need not fall together
MOST_STALLS = 4  # in a row, after which an error above USABLE_ERROR is taken to be there to stay
CHECK_EVERY = 10  # time steps between estimates of the error, as long as those find nothing
SETTLING = 10  # the factor by which the residual must fall while the forces keep still
SMALL_PART, SMALL_FORCE = 1e-2, 1e-6  # of a solid's force, and of the largest solid's: the least that counts as a size


def goal_of(tolerance: float) -> float:
    """The largest estimated error that goes with a tolerance on the residual."""
    return max(GOAL, LOOSENING * tolerance)


class Convergence:
    """A small residual is no proof: it is relative to the first, which a poor guess or a large pressure inflates.

    So the error is estimated when the residual reaches `target`. If it is too large, `target` is lowered.
    """

    def __init__(self, tolerance: float, patience: int, estimate: Callable[[], float]) -> None:
        """After `patience` steps that do not halve the residual, it is taken to be as low as rounding allows."""
        self.target, self.goal = tolerance, goal_of(tolerance)
        self.patience, self.estimate = patience, estimate
        self.error: float | None = None  # the last estimate
        self.least, self.waited, self.stalls = math.inf, 0, 0

    def is_reached(self, residual: float) -> bool:
        """To be asked once at each state."""
        if residual < self.least / 2:
            self.least, self.waited = residual, 0
        else:
            self.waited += 1
        stalled = self.error is not None and self.waited >= self.patience
        if not (residual <= self.target or stalled):
            return False
        self.error, self.least, self.waited = self.estimate(), residual, 0
        self.stalls = self.stalls + 1 if stalled and self.error < 1 else 0
        if self.error <= self.goal or (stalled and self.error <= USABLE_ERROR):
            return True
        self.target = residual * MARGIN * self.goal / min(self.error, 1.0)
        return False

    @property
    def is_hopeless(self) -> bool:
        return self.stalls >= MOST_STALLS

    def is_usable(self) -> bool:
        """When no further step can be taken: whether the residual had reached the tolerance, with a usable error."""
        if self.error is None:
            return False
        self.error = self.estimate()
        return self.error <= max(self.goal, USABLE_ERROR)


def have_settled(forces: Sequence[Floats], residuals: Sequence[float], tolerance: float) -> bool:
    """Whether no force has moved by that share of itself since the residual was SETTLING times as large.

    Each state has its forces as [solid, component]. That span of steps is short for Newton's method and long for a
    slow iteration, so neither stops early.
    """
    last, sizes = forces[-1], np.linalg.norm(forces[-1], axis=1, keepdims=True)
    allowed = tolerance * np.maximum(abs(last), np.maximum(SMALL_PART * sizes, SMALL_FORCE * sizes.max()))
    for force, residual in zip(reversed(forces), reversed(residuals), strict=False):
        if not (abs(force - last) <= allowed).all():
            return False
        if residual > SETTLING * residuals[-1]:
            return True
    return False


class Pieces:
    """The connected pieces of a mesh, each of which has its own scales. Every method is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.comm, piece = mesh.comm, mesh.piece[: mesh.owned]
        self.order = np.argsort(piece, kind="stable")
        own, self.starts = np.unique(piece[self.order], return_index=True)
        self.numbers = np.unique(np.concatenate(self.comm.allgather(own)))
        self.own = np.searchsorted(self.numbers, own)

    def largest(self, values: Floats) -> Floats:
        """On each piece, of any column of the owned nodes' values. What is not a number counts as infinite."""
        by_node = values[: len(self.order)].reshape(len(self.order), math.prod(values.shape[1:])).max(axis=1)
        found = np.full(len(self.numbers), -np.inf)
        if len(self.order):
            found[self.own] = np.maximum.reduceat(np.nan_to_num(by_node, nan=np.inf)[self.order], self.starts)
        self.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
        return found

    def ranges(self, values: Floats) -> Floats:
        """On each piece, the widest range of a column of `values`."""
        return np.max([self.largest(column) + self.largest(-column) for column in values.T], axis=0)

    def errors(self, change: Floats, values: Floats, least: Floats) -> Floats:
        """On each piece, the largest change of a field over its range, or over `least` if the range is narrower."""
        sizes, scales = self.largest(abs(change)), np.maximum(self.ranges(values), least)
        return sizes / np.where(scales > 0, scales, np.where(sizes > 0, sizes, 1))
