"""The keys of a case file. docs/cases.md says what each means."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

Value = float | str  # a number or an expression
Point = Annotated[list[float], Meta(min_length=2, max_length=3)]
Vector = Annotated[list[Value], Meta(min_length=2, max_length=3)]


class Section(Struct, frozen=True, kw_only=True):
    """A table of a case. An inconsistent one raises ValueError."""


class Box(Section, frozen=True, kw_only=True):
    cells: Annotated[list[Annotated[int, Meta(ge=1)]], Meta(min_length=2, max_length=3)]
    lower: Point | None = None
    upper: Point | None = None
    cell: Literal["triangle", "quad", "tetra", "hexahedron"] | None = None
    grading: Annotated[list[Annotated[float, Meta(gt=0, le=1e12)]], Meta(min_length=2, max_length=3)] | None = None

    def __post_init__(self) -> None:
        dimension = len(self.cells)
        for name in ("lower", "upper", "grading"):
            if len(getattr(self, name) or self.cells) != dimension:
                raise ValueError(f"{name} needs {dimension} numbers, as cells has")
        if self.cell and (self.cell in ("triangle", "quad")) != (dimension == 2):
            raise ValueError(f"cell = '{self.cell}' does not fill a box in {dimension} dimensions")
        if not all(0 < high - low < float("inf") for low, high in zip(*self.corners, strict=True)):
            raise ValueError("upper must be finite and above lower in every direction")

    @property
    def corners(self) -> tuple[list[float], list[float]]:
        return self.lower or [0.0] * len(self.cells), self.upper or [1.0] * len(self.cells)


class MeshSection(Section, frozen=True, kw_only=True):
    file: str | None = None
    box: Box | None = None
    refine: Annotated[int, Meta(ge=0, le=30)] = 0
    partition: Literal["metis", "horizontal", "vertical"] = "metis"

    def __post_init__(self) -> None:
        if (self.file is None) == (self.box is None):
            raise ValueError("give exactly one of file and box")


class FieldReference(Section, frozen=True, kw_only=True):
    field: str


class Robin(Section, frozen=True, kw_only=True):
    coefficient: Value
    ambient: Value = 0.0


class TransportBoundary(Section, frozen=True, kw_only=True):
    where: str | None = None
    value: Value | None = None
    flux: Value | None = None
    robin: Robin | None = None

    def __post_init__(self) -> None:
        if sum(given is not None for given in (self.value, self.flux, self.robin)) != 1:
            raise ValueError("give exactly one of value, flux and robin")


class Transport(Section, frozen=True, kw_only=True):
    diffusivity: Value
    velocity: Vector | FieldReference | Literal["flow"] | None = None
    reaction: Value = 0.0
    source: Value = 0.0
    exact: Value | None = None
    method: Literal["supg", "galerkin", "dg", "spectral", "nonconforming"] = "supg"
    degree: Annotated[int, Meta(ge=1, le=32)] | None = None  # by default the method's lowest useful one
    penalty: Value | None = None
    boundary_penalty: Value | None = None
    quadrature: Literal["open", "closed"] = "open"
    tau: Literal["optimal", "critical"] = "optimal"  # supg's rule for its parameter
    form: Literal["upwind", "plain", "skew"] = "upwind"  # nonconforming's convective term
    delta: Value | None = None  # nonconforming's streamline diffusion; by default from each cell's Péclet number
    boundary: dict[str, TransportBoundary] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.degree not in (None, 1) and self.method not in ("dg", "spectral"):
            raise ValueError(f"method = '{self.method}' has degree 1; for more, use 'dg' or 'spectral'")
        if self.method != "nonconforming" and (self.form != "upwind" or self.delta is not None):
            raise ValueError(f"form and delta belong to method = 'nonconforming', not '{self.method}'")


class FlowBoundary(Section, frozen=True, kw_only=True):
    type: Literal["wall", "slip", "inlet", "outlet", "farfield"]
    where: str | None = None
    velocity: Vector | None = None

    def __post_init__(self) -> None:
        if self.velocity is not None and self.type not in ("wall", "inlet"):
            raise ValueError(f"only a wall or an inlet takes a velocity, not type = '{self.type}'")


class Flow(Section, frozen=True, kw_only=True):
    model: Literal["potential"]
    angle: Value = 0.0
    boundary: dict[str, FlowBoundary] = field(default_factory=dict)


class Output(Section, frozen=True, kw_only=True):
    file: str | None = None
    plot: str | None = None
    probes: list[Point] = field(default_factory=list)


class Case(Section, frozen=True, kw_only=True):
    """A checked case. Paths in it no longer depend on where its file is."""

    mesh: MeshSection
    title: str = ""
    parameters: dict[str, Value] = field(default_factory=dict)
    transport: Transport | None = None
    flow: Flow | None = None
    solver: dict[str, bool | int | float | str] = field(default_factory=dict)
    output: Output = field(default_factory=Output)
    origin: str = field(default="", name="_origin")  # the file or built-in name, for messages

    def __post_init__(self) -> None:
        if self.transport is None and self.flow is None:
            raise ValueError("there is nothing to solve; add a [transport] or a [flow] section")
        if self.transport and self.transport.velocity == "flow" and self.flow is None:
            raise ValueError('transport.velocity = "flow" needs a [flow] section')
