"""The [transport] section."""

from typing import Annotated, Literal

from msgspec import Meta, field

from parsolve.case.schema.base import Point, Section, Value, Vector


class FieldReference(Section, frozen=True, kw_only=True):
    field: str
    file: str | None = None  # by default the mesh's


Given = Value | FieldReference
Matrix = Annotated[list[Vector], Meta(min_length=2, max_length=3)]  # by rows
# What fields and regions can give.
COEFFICIENTS = ("diffusivity", "capacity", "velocity", "reaction", "source", "initial")


class Region(Section, frozen=True, kw_only=True):
    """What differs in a region from the rest of the domain."""

    diffusivity: Given | Matrix | None = None
    capacity: Given | None = None
    velocity: Vector | FieldReference | None = None
    reaction: Given | None = None
    source: Given | None = None
    initial: Given | None = None


class DispersionLengths(Section, frozen=True, kw_only=True):
    longitudinal: Value
    transverse: Value = 0.0


class PointSource(Section, frozen=True, kw_only=True):
    at: Point
    rate: Value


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
    diffusivity: Given | Matrix
    capacity: Given = 1.0
    velocity: Vector | FieldReference | Literal["flow"] | None = None
    reaction: Given = 0.0
    source: Given = 0.0
    conservative: bool = False
    dispersion: DispersionLengths | None = None
    point_sources: list[PointSource] = field(default_factory=list)
    turbulent_prandtl: Value = 0.9  # read only in a turbulent flow
    exact: Value | None = None
    initial: Given | None = None
    bounded: bool = False
    method: Literal["supg", "galerkin", "dg", "spectral", "nonconforming"] = "supg"
    degree: Annotated[int, Meta(ge=1, le=32)] | None = None  # by default the method's lowest useful one
    penalty: Value | None = None
    boundary_penalty: Value | None = None
    quadrature: Literal["open", "closed"] = "open"
    tau: Literal["optimal", "critical"] = "optimal"  # supg's rule for its parameter
    form: Literal["upwind", "plain", "skew"] = "upwind"  # nonconforming's convective term
    delta: Value | None = None  # nonconforming's streamline diffusion; by default from each cell's Péclet number
    boundary: dict[str, TransportBoundary] = field(default_factory=dict)
    region: dict[str, Region] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.velocity == "flow" and any(entry.velocity is not None for entry in self.region.values()):
            raise ValueError('velocity = "flow" holds in the whole domain; remove the velocity of each region')
        if self.degree not in (None, 1) and self.method not in ("dg", "spectral"):
            raise ValueError(f"method = '{self.method}' has degree 1; for more, use 'dg' or 'spectral'")
        if self.bounded and self.method not in ("supg", "galerkin"):
            raise ValueError(f"bounded = true needs method = 'supg' or 'galerkin', not '{self.method}'")
        if self.method != "nonconforming" and (self.form != "upwind" or self.delta is not None):
            raise ValueError(f"form and delta belong to method = 'nonconforming', not '{self.method}'")
        if self.dispersion and self.velocity is None and all(part.velocity is None for part in self.region.values()):
            raise ValueError("dispersion grows with the speed, and there is no velocity; add one")
        parts: list[Transport | Region] = [self, *self.region.values()]
        further = {
            "capacity": any(part.capacity not in (None, 1) for part in parts),
            "a tensor diffusivity": any(isinstance(part.diffusivity, list) for part in parts),
            "conservative": self.conservative,
            "dispersion": self.dispersion,
            "point_sources": self.point_sources,
        }
        for key in (key for key, given in further.items() if given):
            self.require_linear_elements(key)

    def require_linear_elements(self, key: str) -> None:
        """Refuse a key that only continuous linear elements honour."""
        if self.method not in ("supg", "galerkin"):
            raise ValueError(f"method = '{self.method}' cannot take {key}; use method = 'supg'")
