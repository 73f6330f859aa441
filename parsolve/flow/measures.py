"""What the report derives from a flow, whatever the model: coefficients, probes and errors. All is collective."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.fem.coefficients import FormulaWind
from parsolve.fem.fields import NodalField
from parsolve.fem.probes import Probes
from parsolve.fem.samples import own_samples
from parsolve.flow.boundaries import ALIGNED, OPEN, FlowBoundaries


class Measures:
    """Construction refuses a bad flow.reference or flow.exact, so that no solve is wasted."""

    def __init__(self, boundaries: FlowBoundaries) -> None:
        self.boundaries, self.mesh, scope, reference = (
            boundaries,
            boundaries.mesh,
            boundaries.scope,
            boundaries.section.reference,
        )
        scales = {key: scope.number(getattr(reference, key), f"flow.reference.{key}") for key in ("area", "speed")}
        for key, value in scales.items():
            if not 1e-100 < value < 1e100:
                raise InputError(f"{scope.origin}flow.reference.{key} is {value:g}; give a number above 0")
        self.area, self.dynamic_pressure = scales["area"], boundaries.density * scales["speed"] ** 2 / 2
        self._exact(0.0)
        self.heading = boundaries.heading()

    def _exact(self, time: float) -> dict[str, list[Expression]]:
        exact, scope, found = self.boundaries.section.exact, self.boundaries.scope.at(time), {}
        with agreed(self.mesh.comm):
            if exact and exact.velocity:
                found["velocity"] = FormulaWind.parse(
                    scope, exact.velocity, "flow.exact.velocity", self.mesh.dimension
                ).components
            for name in ("pressure", "density") if exact else ():
                if (value := getattr(exact, name)) is not None:
                    found[name] = [scope.parse(value, f"flow.exact.{name}")]
            for parts in found.values():
                for part in parts:
                    part(self.mesh.points.T)
        return found

    def coefficients(self, force: Floats) -> dict[str, float]:
        """The drag and the lift of a force."""
        x, y = self.heading[:2]
        lift = np.array([-y, x, 0]) / across if (across := np.hypot(x, y)) > ALIGNED else np.array([0.0, 1.0, 0.0])
        axes = {"drag": self.heading, "lift": lift[: self.mesh.dimension]}
        return {key: float(axis @ force / (self.dynamic_pressure * self.area)) for key, axis in axes.items()}

    def report(
        self, fields: Mapping[str, Floats], forces: Mapping[str, Any], probes: Probes, time: float = 0.0
    ) -> dict[str, Any]:
        sampled = {name: probes(values).tolist() for name, values in fields.items()}
        errors = {name: self._error(name, fields[name], parts) for name, parts in self._exact(time).items()}
        return {
            "forces": {name: np.asarray(force).tolist() for name, force in forces.items()},
            "coefficients": {name: self.coefficients(force) for name, force in forces.items()},
            "probes": [
                {"density": self.boundaries.density} | dict(zip(sampled, row, strict=True))
                for row in zip(*sampled.values(), strict=True)
            ],
            **({"error": errors} if errors else {}),
        }

    def parts(self, forces: Mapping[str, Any], frictions: Mapping[str, Floats]) -> dict[str, Any]:
        """The report's forces and coefficients of the pressure, and those of the friction."""
        friction = {name: frictions.get(name, np.zeros(self.mesh.dimension)) for name in forces}
        pressure = {name: force - friction[name] for name, force in forces.items()}
        found: dict[str, Any] = {}
        for part, parts in (("pressure", pressure), ("friction", friction)):
            found[f"{part}_forces"] = {name: force.tolist() for name, force in parts.items()}
            found[f"{part}_coefficients"] = {name: self.coefficients(force) for name, force in parts.items()}
        return found

    def _error(self, name: str, values: Floats, exact: list[Expression]) -> dict[str, float]:
        """An enclosed incompressible flow's pressure is compared without its mean."""
        mesh, boundaries = self.mesh, self.boundaries
        is_open = any(entry.type in OPEN for entry in boundaries.entries.values())
        if name == "pressure" and boundaries.section.model == "incompressible" and not is_open:
            sums = np.zeros(2)
            with agreed(mesh.comm):
                for s in own_samples(mesh):
                    sums += ((s.interpolate(values) - exact[0](s.x)) * s.measure).sum(), s.measure.sum()
            values = values - np.divide(*mesh.comm.allreduce(sums))
        columns = values.reshape(len(values), len(exact)).T
        parts = []
        for column, part in zip(columns.copy(), exact, strict=True):
            column[boundaries.solid] = part(mesh.points[boundaries.solid].T)  # so only the fluid counts
            parts.append(NodalField(mesh, column).errors(part))
        norms = {norm: float(np.linalg.norm([part[norm] for part in parts])) for norm in ("l2", "h1")}
        return norms | {"max": max(part["max"] for part in parts)}
