"""The local coordinate systems in which a file may give its nodes."""

from typing import Literal, NamedTuple

import numpy as np

from parsolve.core.arrays import Floats

Shape = Literal["rectangular", "cylindrical", "spherical"]
PARALLEL = 1e-12  # the sine of an angle that spans no plane


class Frame(NamedTuple):
    """Angles are in degrees. A spherical frame has the radius, the angle from its z axis, and the angle about that."""

    origin: Floats
    axes: Floats  # a row for each
    shape: Shape = "rectangular"

    def placed(self, local: Floats) -> Floats:
        """The global coordinates of points."""
        radius, second, third = local.T
        if self.shape == "spherical":
            polar = np.radians(second)
            radius, second, third = radius * np.sin(polar), third, radius * np.cos(polar)
        if self.shape != "rectangular":
            around = np.radians(second)
            local = np.column_stack([radius * np.cos(around), radius * np.sin(around), third])
        return self.origin + local @ self.axes


GLOBAL = Frame(np.zeros(3), np.eye(3))


def axes_from(along: Floats, towards: Floats) -> Floats | None:
    """Right-handed unit axes, the first along one vector and the second towards another. None if they span no plane."""
    normal = np.cross(along, towards)
    if not np.linalg.norm(normal) > PARALLEL * np.linalg.norm(along) * np.linalg.norm(towards):
        return None
    axes = np.array([along, np.cross(normal, along), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)
