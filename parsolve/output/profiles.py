"""Fields along straight lines, as CSV and as panels of a picture."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.files import replacing

LINE_COLOURS = ("tab:cyan", "tab:green", "tab:blue", "tab:red", "tab:olive", "tab:pink")  # which show on the field too
COMPONENT_STYLES = ("-", "--", ":")


class Profile(NamedTuple):
    """Values are NaN where the line is outside the mesh."""

    name: str
    points: Floats
    fields: dict[str, Floats]  # [point], or [point, axis]

    @property
    def distances(self) -> Floats:
        """From the start of the line."""
        return np.linalg.norm(self.points - self.points[0], axis=1)

    def only(self, names: Sequence[str]) -> "Profile":
        """With just these fields."""
        return self._replace(fields={name: self.fields[name] for name in names})


def write_profile(path: Path, profile: Profile) -> None:
    """A column for each coordinate, for the distance, and for each field or component."""
    names = [*"xyz"[: profile.points.shape[1]], "distance"]
    for name, values in profile.fields.items():
        names += [name] if values.ndim == 1 else [f"{name}_{axis}" for axis in "xyz"[: values.shape[1]]]
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(names)
        writer.writerows(np.column_stack([profile.points, profile.distances, *profile.fields.values()]).tolist())


def mark_lines(axes: Any, profiles: Sequence[Profile], shown: Sequence[int]) -> None:
    """On a picture whose axes are the coordinates `shown`. A dot marks where each line starts."""
    for number, profile in enumerate(profiles):
        ends = profile.points[[0, -1]][:, shown]
        axes.plot(*ends.T, "o-", markevery=[0], markersize=4, linewidth=1.2, color=_colour(number))


def draw_profiles(axes: Any, profiles: Sequence[Profile], field: str, *, named: bool) -> None:
    """One field on every line. A legend says which line is which if they are to be `named`."""
    for number, profile in enumerate(profiles):
        columns = profile.fields[field].reshape(len(profile.points), -1).T
        for axis, values in enumerate(columns):
            label = profile.name if named else "xyz"[axis] if len(columns) > 1 and not number else None
            axes.plot(profile.distances, values, COMPONENT_STYLES[axis], color=_colour(number), label=label)
    axes.set(xlabel="distance along the line", title=field)
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small")


def _colour(number: int) -> str:
    return LINE_COLOURS[number % len(LINE_COLOURS)]
