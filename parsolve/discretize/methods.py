"""What the driver asks of a discretisation of transport, and which class serves each `transport.method`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Protocol

from petsc4py import PETSc

from parsolve.case.expression import Scope
from parsolve.case.schema import Case, Transport
from parsolve.fem.coefficients import Wind
from parsolve.fem.fields import Field
from parsolve.mesh.mesh import Mesh
from parsolve.pc.hints import Hints

_CLASSES = {
    "supg": "transport.TransportSystem",
    "galerkin": "transport.TransportSystem",
    "dg": "dg.DGSystem",
    "spectral": "spectral.SpectralSystem",
    "nonconforming": "nonconforming.NonconformingSystem",
}


@dataclass(frozen=True)
class TransportProblem:
    """What a discretisation is built from."""

    case: Case
    section: Transport
    scope: Scope
    mesh: Mesh
    wind: Wind | None
    coarser: tuple[Mesh, ...] = ()  # the meshes that `mesh` was refined from, coarsest first


class Discretisation(Protocol):
    """Construction and every method are collective."""

    matrix: PETSc.Mat
    rhs: PETSc.Vec
    solver_defaults: Mapping[str, Any]  # PETSc options that hold unless the user chooses a preconditioner

    def hints(self) -> Hints:
        """Called only if a preconditioner asks."""

    def field(self, x: PETSc.Vec) -> Field:
        """The solution as a function. May make prescribed values exact in `x`."""

    def fluxes(self, field: Any) -> dict[str, float]:
        """The integral of diffusivity du/dn over each boundary, for what `field` returned."""

    def destroy(self) -> None: ...


def discretise(problem: TransportProblem) -> Discretisation:
    module, name = _CLASSES[problem.section.method].rsplit(".", 1)
    build: Callable[[TransportProblem], Discretisation] = getattr(import_module(f"parsolve.discretize.{module}"), name)
    return build(problem)
