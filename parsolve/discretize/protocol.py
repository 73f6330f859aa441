"""What the driver asks of a discretisation of transport."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from parsolve.case.expression import Scope
from parsolve.case.schema import Case, Transport, key_of
from parsolve.core.arrays import Floats, Longs, Mask
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.fem.coefficients import Coefficient, Wind
from parsolve.fem.fields import Field
from parsolve.linear.solution import Solver
from parsolve.linear.solver import LinearSolver
from parsolve.linear.target import Gauge
from parsolve.mesh.labels import Labels
from parsolve.mesh.mesh import Mesh
from parsolve.pc.hints import Hints


class FloatingError(InputError):
    """The mesh is in one piece, and nothing sets the level of u on it."""


@dataclass(frozen=True)
class TransportProblem:
    """What a discretisation is built from."""

    case: Case
    section: Transport
    scope: Scope
    mesh: Mesh
    wind: Wind | None
    coarser: tuple[Mesh, ...] = ()  # the meshes that `mesh` was refined from, coarsest first
    inertia: float = 0.0  # in a time step, the equation gains the term inertia (u - past)
    is_stored: bool = True  # whether that term is times the capacity, as it is unless it stands for no time step
    eddy_viscosity: Floats | None = None  # of a turbulent flow, by local node
    name: str = "u"  # of the scalar
    is_frozen: bool = False  # whether its coefficients depend on its solution, which may then be what sets its level

    @property
    def key(self) -> str:
        """Of its section in the case."""
        return key_of(self.name)


class Known(NamedTuple):
    """What the assembly of a system has worked out, which its balance needs too."""

    wind: Wind | None = None  # if it is not the problem's own
    source: float | None = None  # this rank's share of its integral


class Discretisation(Protocol):
    """Construction and every method are collective."""

    matrix: PETSc.Mat
    rhs: PETSc.Vec
    solver_defaults: Mapping[str, Any] = {}  # PETSc options that hold unless the user chooses a preconditioner

    def solver(self, progress: Progress, gauge: Gauge) -> Solver:
        """A system that is not linear, or not regular, brings a solver of its own."""
        return LinearSolver(self.matrix, progress, defaults=self.solver_defaults, gauge=gauge)

    def used(self) -> Mask:
        """Which of the rank's unknowns are values of u. The others only pad a block, and are 0."""
        return np.ones(self.rhs.getLocalSize(), bool)

    def hints(self) -> Hints:
        """Called only if a preconditioner asks."""

    def field(self, x: PETSc.Vec) -> Field:
        """The solution as a function. May make prescribed values exact in `x`."""

    def fluxes(self, field: Any) -> dict[str, float]:
        """The integral of diffusivity du/dn over each boundary, for what `field` returned."""

    def wall_fluxes(self, field: Any) -> Floats | None:
        """diffusivity du/dn at the owned nodes of each facet, [facet, corner], if the method can say."""
        return None

    def known(self) -> Known:
        return Known()

    def destroy(self) -> None: ...


class Evolving(Discretisation, Protocol):
    """What a time step asks beside, of a system with inertia.

    A state is an array of the rank's own coefficients, the prescribed ones among them. It is linear in the field,
    and serves every system on the same mesh.
    """

    def reload(self, problem: TransportProblem) -> None:
        """Take the source and the boundary data of a problem that has the same matrix."""

    def begin(self, past: Floats, x: PETSc.Vec) -> None:
        """Set `rhs` for a step from the state `past`, and `x` to that state's unknowns."""

    def state(self, x: PETSc.Vec) -> Floats: ...

    def approximate(self, function: Coefficient) -> Floats:
        """The state of an initial condition."""

    def impose(self, state: Floats) -> None:
        """Write the prescribed values into a state."""

    def state_field(self, state: Floats) -> Field: ...

    def save(self, state: Floats, labels: Labels) -> tuple[Longs, Floats]:
        """A state as labelled rows that do not depend on the partition. The ranks together give each row once."""

    def restore(self, fetch: Callable[[Longs], Floats], labels: Labels) -> Floats:
        """The state whose rows `fetch` finds by their labels."""


def count_unknowns(system: Discretisation) -> int:
    """Over all ranks, without those that pad a block. Collective."""
    return system.matrix.comm.tompi4py().allreduce(int(system.used().sum()))


def degree_of(section: Transport) -> int:
    return section.degree or (4 if section.method == "spectral" else 1)
