"""The keys of a case file. docs/reference/cases.md says what each means."""

from keyword import iskeyword
from unicodedata import normalize

from msgspec import field

from parsolve.case.expression import COORDINATES, FUNCTIONS
from parsolve.case.schema.base import Section, Value
from parsolve.case.schema.flow import Flow, FlowBoundary
from parsolve.case.schema.mesh import Box, MeshSection
from parsolve.case.schema.run import Output, Time
from parsolve.case.schema.transport import FieldReference, Transport, TransportBoundary

__all__ = [
    "Box",
    "Case",
    "FieldReference",
    "Flow",
    "FlowBoundary",
    "MeshSection",
    "Output",
    "Section",
    "Time",
    "Transport",
    "TransportBoundary",
    "Value",
    "key_of",
]

# What a scalar cannot be called: the other names in expressions, and the other fields of a result.
_TAKEN = (*COORDINATES, "t", "pi", *FUNCTIONS, "flow", "velocity", "pressure", "density", "mach")


class Case(Section, frozen=True, kw_only=True):
    """A checked case. Paths in it no longer depend on where its file is."""

    mesh: MeshSection
    title: str = ""
    parameters: dict[str, Value] = field(default_factory=dict)
    transport: Transport | None = None
    scalar: dict[str, Transport] = field(default_factory=dict)
    flow: Flow | None = None
    time: Time | None = None
    solver: dict[str, bool | int | float | str] = field(default_factory=dict)
    output: Output = field(default_factory=Output)
    origin: str = field(default="", name="_origin")  # the file or built-in name, for messages

    def __post_init__(self) -> None:
        if not self.scalars and self.flow is None:
            raise ValueError("there is nothing to solve; add a [transport] or a [flow] section")
        if "u" in self.scalar:
            raise ValueError("scalar.u: u is the scalar of [transport]; use that section, or another name")
        for name in self.scalar:
            if name in _TAKEN or iskeyword(name) or not name.isidentifier() or name != normalize("NFKC", name):
                raise ValueError(f"scalar.{name}: that name is reserved or no identifier; rename it")
        for name, section in self.scalars.items():
            if section.velocity == "flow" and self.flow is None:
                raise ValueError(f'{key_of(name)}.velocity = "flow" needs a [flow] section')
        if self.mesh.axisymmetric and self.flow and self.flow.model == "euler":
            raise ValueError("flow.model = 'euler' cannot take mesh.axisymmetric; use a 3D mesh, or 'incompressible'")
        for section in self.scalars.values() if self.mesh.axisymmetric else ():
            section.require_linear_elements("mesh.axisymmetric")
        if self.mesh.periodic and (obstacle := self.against_periods()):
            raise ValueError(obstacle)

    def against_periods(self) -> str | None:
        """Why the case cannot be solved with periodic boundaries, if it cannot."""
        if self.flow and self.flow.model == "potential":
            return "flow.model = 'potential' cannot take mesh.periodic, which 'incompressible' and 'euler' can"
        for name, section in self.scalars.items():
            if section.method not in ("supg", "galerkin"):
                return f"{key_of(name)}.method = '{section.method}' cannot take mesh.periodic, which 'supg' can"
        return None

    @property
    def scalars(self) -> dict[str, Transport]:
        """Each scalar's section by its name. That of [transport] is u."""
        return ({"u": self.transport} if self.transport else {}) | self.scalar


def key_of(name: str) -> str:
    """The key of a scalar's section."""
    return "transport" if name == "u" else f"scalar.{name}"
