"""The broken polynomial space on a rank's own cells, and the coefficients as its cells see them."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from petsc4py import PETSc

from parsolve.case.expression import Expression
from parsolve.case.schema import Value
from parsolve.core.arrays import Floats, Ints, format_point
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize.protocol import TransportProblem
from parsolve.discretize.supg import Equation
from parsolve.fem.broken import BrokenField
from parsolve.fem.coefficients import sample
from parsolve.fem.lagrange import lagrange
from parsolve.fem.samples import BATCH_POINTS, Samples
from parsolve.mesh.cells import CellKind
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.neighbours import Neighbours

MAX_DEGREE = 8  # evenly spaced nodes lose too many digits beyond it
SAFETY = 1.25  # the default penalty, over the one that coercivity is proved for
NUDGE = 1e-6  # how far towards its cell's centre a point of a face moves, to be on that side of a jump


class BrokenSpace:
    """Each cell has `width` unknowns. A kind with a smaller basis leaves its last ones unused. Collective."""

    def __init__(self, mesh: Mesh, degree: int, origin: str) -> None:
        if degree > MAX_DEGREE:
            raise InputError(f"{origin}transport.degree = {degree}: method = 'dg' has degrees 1 to {MAX_DEGREE}")
        self.mesh, self.degree, self.neighbours = mesh, degree, Neighbours(mesh)
        self.blocks, self.owned = self.neighbours.blocks, self.neighbours.owned
        self.elements = [lagrange(block.kind, degree) for block in self.blocks]
        self.width = max(element.size for element in self.elements)
        starts = self.neighbours.starts.tolist()
        self.spans = [slice(*ends) for ends in pairwise(starts)]
        entries = (self.owned + int((self.neighbours.cell >= 0).sum())) * self.width**2
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        with agreed(mesh.comm):
            if entries > (limit := min(np.iinfo(PETSc.IntType).max, memory // 12)):
                raise InputError(
                    f"{origin}transport.degree = {degree} on this mesh gives a rank {entries:,} matrix entries, and "
                    f"one here holds at most {limit:,}; lower the degree, refine less or use more machines"
                )

    def batches(self, block: int, points: int) -> Iterator[tuple[slice, Ints]]:
        """A block's cells in runs of about the same number of points: their numbers, and their nodes."""
        cells, first, step = self.blocks[block].cells, self.spans[block].start, max(BATCH_POINTS // points, 1)
        for start in range(0, len(cells), step):
            yield slice(first + start, first + min(start + step, len(cells))), cells[start : start + step]

    def corners(self) -> Floats:
        """[own cell, corner, axis]. A kind with fewer corners repeats its last."""
        most = max(block.kind.size for block in self.blocks)
        cells = [np.pad(cells, ((0, 0), (0, most - kind.size)), "edge") for kind, cells in self.blocks]
        return np.take(self.mesh.points, np.concatenate(cells), axis=0)

    def field(self, values: Floats) -> BrokenField:
        table, degree = values.reshape(-1, self.width), self.degree
        coefficients = [table[span, : item.size].copy() for span, item in zip(self.spans, self.elements, strict=True)]
        ticks = np.linspace(0, 1, degree + 1)
        return BrokenField(
            self.mesh, coefficients, lambda kind, xi: lagrange(kind, degree).shape(xi), ticks, degree + 3
        )


@dataclass(frozen=True)
class Penalty:
    """The case's alpha in alpha diffusivity / h, or else a multiple of the penalty that is `safe`."""

    factor: Expression
    safe: bool

    @classmethod
    def parse(cls, problem: TransportProblem, *names: str) -> "Penalty":
        """From the first of the keys `names` that the case gives."""
        for name in names:
            value: Value | None = getattr(problem.section, name)
            if value is not None:
                return cls(problem.scope.parse(value, f"{problem.key}.{name}"), False)
        return cls(Expression(np.float64(SAFETY), ""), True)

    def at(self, samples: Samples) -> Floats:
        values = sample(self.factor, samples)
        if (self.factor.constant or values.min()) <= 0:
            place = "" if self.factor.constant is not None else f" at {format_point(samples.x[:, values <= 0][:, 0])}"
            raise InputError(f"{self.factor.key} must be above 0{place}; leave it out for a safe one")
        return values


def wind_at(equation: Equation, samples: Samples) -> Floats:
    if equation.wind:
        return equation.wind.at(samples)
    return np.broadcast_to(0.0, (samples.points.shape[1], len(samples.cells), len(samples.weights)))


def diffusivity_on_face(equation: Equation, kind: CellKind, samples: Samples) -> Floats:
    """The limit from inside the cell, so that materials can meet at the face."""
    if equation.diffusivity.constant is not None:
        return sample(equation.diffusivity, samples)
    inward = NUDGE * (1 / kind.size - samples.basis)
    near, far = (sample(equation.diffusivity, replace(samples, basis=samples.basis + n * inward)) for n in (1, 2))
    return np.maximum(2 * near - far, 0)


def reference_components(kind: CellKind, samples: Samples, vectors: Floats) -> Floats:
    """Real vectors [axis, cell, point] along the reference cell's axes."""
    slopes = (samples.gradient(np.broadcast_to(corners, samples.cells.shape)) for corners in kind.vertices.T)
    return np.array([(slope * vectors).sum(axis=0) for slope in slopes])
