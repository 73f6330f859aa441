"""The keys of a case file. docs/reference/cases.md says what each means."""

from msgspec import field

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
]


class Case(Section, frozen=True, kw_only=True):
    """A checked case. Paths in it no longer depend on where its file is."""

    mesh: MeshSection
    title: str = ""
    parameters: dict[str, Value] = field(default_factory=dict)
    transport: Transport | None = None
    flow: Flow | None = None
    time: Time | None = None
    solver: dict[str, bool | int | float | str] = field(default_factory=dict)
    output: Output = field(default_factory=Output)
    origin: str = field(default="", name="_origin")  # the file or built-in name, for messages

    def __post_init__(self) -> None:
        if self.transport is None and self.flow is None:
            raise ValueError("there is nothing to solve; add a [transport] or a [flow] section")
        if self.transport and self.transport.velocity == "flow" and self.flow is None:
            raise ValueError('transport.velocity = "flow" needs a [flow] section')
        if self.mesh.axisymmetric and self.flow:
            raise ValueError(f"flow.model = '{self.flow.model}' cannot take mesh.axisymmetric")
        if self.mesh.axisymmetric and self.transport:
            self.transport.require_linear_elements("mesh.axisymmetric")
