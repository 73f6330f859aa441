"""The [flow] section."""

from typing import Annotated, Literal

from msgspec import Meta, field

from parsolve.case.schema.base import Section, Value, Vector

# The keys that only some models read.
_KEYS = {
    "viscosity": ("incompressible",),
    "force": ("incompressible",),
    "flow_rate": ("incompressible",),
    "scheme": ("incompressible",),
    "regions": ("incompressible",),
    "turbulence": ("incompressible",),
    "turbulence_level": ("incompressible",),
    "mach": ("euler",),
    "initial": ("incompressible", "euler"),
    "exact": ("incompressible", "euler"),
    "tolerance": ("incompressible", "euler"),
    "force_tolerance": ("incompressible", "euler"),
    "max_iterations": ("incompressible", "euler"),
}
# A boundary's keys, with the types that take each, by model.
_BOUNDARY_KEYS: dict[str, dict[str, tuple[str, ...]]] = {
    "pressure": {"incompressible": ("pressure", "inlet", "outlet"), "euler": ("outlet",)},
    "flow_rate": {"incompressible": ("inlet",), "potential": ("inlet",)},
    "total_pressure": {"euler": ("inlet",)},
    "total_temperature": {"euler": ("inlet",)},
}
_REQUIRED = {"incompressible": "viscosity", "euler": "mach"}


class FlowBoundary(Section, frozen=True, kw_only=True):
    type: Literal["wall", "slip", "inlet", "outlet", "pressure", "farfield"]
    where: str | None = None
    velocity: Vector | None = None
    pressure: Value | None = None
    flow_rate: Value | None = None  # the volume that enters in unit time
    total_pressure: Value | None = None
    total_temperature: Value | None = None

    def __post_init__(self) -> None:
        if self.velocity is not None and self.type not in ("wall", "inlet"):
            raise ValueError(f"only a wall or an inlet takes a velocity, not type = '{self.type}'")
        if self.pressure is not None and (self.velocity is not None or self.flow_rate is not None):
            raise ValueError("give either a pressure, or a velocity or flow_rate; the flow decides the other")

    @property
    def is_of_duct(self) -> bool:
        """Whether it gives a pressure or a flow rate."""
        return self.type == "pressure" or any(getattr(self, key) is not None for key in _BOUNDARY_KEYS)

    def require_model(self, model: str, name: str) -> None:
        """Refuse what that model cannot honour. `name` is the entry's."""
        if self.type == "pressure" and model != "incompressible":
            advice = "; use type = 'outlet', with a pressure" * (model == "euler")
            raise ValueError(f"boundary.{name}: type = 'pressure' needs model = 'incompressible'{advice}")
        for key, types in _BOUNDARY_KEYS.items():
            if getattr(self, key) is None or self.type in types.get(model, ()):
                continue
            if model not in types:
                raise ValueError(f"boundary.{name}.{key} belongs to model = '{next(iter(types))}', not '{model}'")
            raise ValueError(f"boundary.{name}.{key} belongs to type = '{types[model][0]}', not '{self.type}'")


class FlowState(Section, frozen=True, kw_only=True):
    velocity: Vector | None = None
    pressure: Value | None = None
    density: Value | None = None


class Reference(Section, frozen=True, kw_only=True):
    """The scales of the coefficients."""

    area: Value = 1.0
    speed: Value = 1.0


class Flow(Section, frozen=True, kw_only=True):
    model: Literal["potential", "incompressible", "euler"]
    angle: Value = 0.0
    density: Value = 1.0
    viscosity: Value | None = None
    regions: Annotated[list[str | int], Meta(min_length=1)] | None = None  # the fluid; elsewhere is solid
    force: Vector | None = None
    flow_rate: Value | None = None  # through the first pair of periodic boundaries
    scheme: Literal["monolithic", "split"] | None = None
    turbulence: Literal["spalart-allmaras"] | None = None
    turbulence_level: Value | None = None  # of what enters: the model's variable over the viscosity
    mach: Value | None = None
    initial: FlowState | None = None
    exact: FlowState | None = None
    tolerance: Annotated[float, Meta(gt=0, lt=1)] | None = None
    force_tolerance: Annotated[float, Meta(gt=0, lt=1)] | None = None
    max_iterations: Annotated[int, Meta(ge=1)] | None = None
    steady: bool = False  # even if the case has a [time] section
    reference: Reference = field(default_factory=Reference)
    boundary: dict[str, FlowBoundary] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, models in _KEYS.items():
            if getattr(self, key) is not None and self.model not in models:
                raise ValueError(f"{key} belongs to model = '{models[0]}', not '{self.model}'")
        if (needed := _REQUIRED.get(self.model)) and getattr(self, needed) is None:
            raise ValueError(f"model = '{self.model}' needs {needed}; add it")
        if self.turbulence_level is not None and not self.turbulence:
            raise ValueError("turbulence_level needs turbulence = 'spalart-allmaras'; add that, or remove the level")
        if self.turbulence and self.scheme == "split":
            raise ValueError("turbulence needs scheme = 'monolithic', not 'split'; remove scheme")
        for name, entry in self.boundary.items():
            entry.require_model(self.model, name)
        if (
            self.force_tolerance
            and not self.regions
            and not any(entry.type in ("wall", "slip") for entry in self.boundary.values())
        ):
            raise ValueError("force_tolerance needs a boundary of type wall or slip, on which the flow has a force")
        if self.model == "incompressible" and any(s and s.density is not None for s in (self.initial, self.exact)):
            raise ValueError("an incompressible flow has one density, which is flow.density; remove this one")
