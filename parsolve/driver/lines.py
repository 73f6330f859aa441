"""The lines of a case's [output], and the fields along them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parsolve.case.schema.run import Line
from parsolve.core.arrays import Floats, Mask
from parsolve.core.errors import InputError
from parsolve.core.text import plain_text
from parsolve.fem.fields import Field
from parsolve.fem.probes import Probes, checked_points
from parsolve.mesh.mesh import Mesh
from parsolve.output.profiles import Profile

IN_SOLID = 1e-9  # of a cell: a point that is no farther into a solid is on its surface


class LineProbes:
    """Even steps along a line, which may pass through a body. Everything is collective."""

    def __init__(self, mesh: Mesh, line: Line, number: int, origin: str) -> None:
        key = f"{origin}output.lines[{number}]"
        self.name = plain_text(Path(line.file).stem).replace("$", r"\$").lstrip("_") or f"line {number + 1}"
        start, end = checked_points([line.start, line.end], mesh.dimension, key)
        self.points = np.linspace(start, end, line.points)
        self.probes = Probes(mesh, self.points, key, may_miss=True)
        if self.probes.missed.all():
            raise InputError(f"{key}: none of its points is in the mesh")

    def profile(self, scalars: Mapping[str, Field], nodal: Mapping[str, Floats], solid: Mask) -> Profile:
        """Of the scalars and the flow's fields. There is no pressure among the local nodes that are `solid`."""
        fields = {name: field.probe(self.probes) for name, field in scalars.items()}
        fields |= {name: self.probes(values) for name, values in nodal.items()}
        for values in fields.values():
            values[self.probes.missed] = np.nan
        if "pressure" in fields:
            fields["pressure"][self.probes(solid * 1.0) > IN_SOLID] = np.nan
        return Profile(self.name, self.points, fields)
