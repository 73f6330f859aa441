"""The table and the plot of a sweep."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.files import replacing
from parsolve.core.text import csv_text, plain_text
from parsolve.output.picture import save_figure
from parsolve.output.surface import MOST_NAMED

Figures = dict[str, dict[str, float]]  # by quantity, and then by boundary or probe
WIDE = 50  # values of one sign that span this factor get a logarithmic axis
DRAG_PARTS = {"pressure_drag": "--", "friction_drag": ":"}  # drawn in the drag's panel, in these styles
MOST_ACROSS = 3  # panels


class SweepRow(NamedTuple):
    value: float
    converged: bool
    steps: int  # of the flow, or else the iterations of the scalars
    figures: Figures


def _places(rows: Sequence[SweepRow]) -> dict[str, list[str]]:
    """By quantity: those of any row. A run that failed may lack some."""
    places: dict[str, dict[str, float]] = {}
    for row in rows:
        for quantity, found in row.figures.items():
            places.setdefault(quantity, {}).update(found)
    return {quantity: list(found) for quantity, found in places.items()}


def sweep_table(key: str, rows: Sequence[SweepRow]) -> dict[str, list[Any]]:
    """The columns, with None where a row lacks a figure."""
    columns: dict[str, list[Any]] = {key: [row.value for row in rows]}
    columns |= {"converged": [int(row.converged) for row in rows], "steps": [row.steps for row in rows]}
    for quantity, places in _places(rows).items():
        for place in places:
            name = f"{quantity}_{place}" if place else quantity
            columns[name] = [row.figures.get(quantity, {}).get(place) for row in rows]
    return columns


def write_sweep(path: Path, key: str, rows: Sequence[SweepRow]) -> None:
    columns = sweep_table(key, rows)
    with replacing(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([map(csv_text, columns), *zip(*columns.values(), strict=True)])


def draw_sweep(path: Path, key: str, rows: Sequence[SweepRow], title: str) -> None:
    """A panel for each quantity, and for a sweep of the angle the polar. Runs that failed leave gaps."""
    from matplotlib.figure import Figure

    rows = sorted(rows, key=lambda row: row.value)
    places, values = _places(rows), np.array([row.value for row in rows], float)

    def curve(quantity: str, place: str) -> Floats:
        return np.array([row.figures.get(quantity, {}).get(place) if row.converged else None for row in rows], float)

    shown = [quantity for quantity in places if quantity not in DRAG_PARTS]
    has_polar = key == "flow.angle" and "lift" in places
    count = max(len(shown) + has_polar, 1)
    across = 2 if count == 4 else min(count, MOST_ACROSS)
    down = -(-count // across)
    figure = Figure(figsize=(1 + 3.7 * across, 0.4 + 3.4 * down), dpi=100, layout="constrained")
    figure.suptitle(title, parse_math=False)
    panels = [figure.add_subplot(down, across, number + 1) for number in range(count)]
    for axes, quantity in zip(panels, shown, strict=False):
        for number, place in enumerate(places[quantity]):
            axes.plot(values, curve(quantity, place), "o-", color=f"C{number}", markersize=4, label=_label(place))
            for part in DRAG_PARTS if quantity == "drag" and DRAG_PARTS.keys() <= places.keys() else ():
                label = None if number else "of " + part.removesuffix("_drag")
                axes.plot(values, curve(part, place), DRAG_PARTS[part], color=f"C{number}", label=label)
        axes.set(xlabel=_label(key), ylabel=_label(quantity) + " coefficient" * (quantity in ("lift", "drag")))
        if values[0] > 0 and values[-1] >= WIDE * values[0]:
            axes.set_xscale("log")
        if quantity == "error" and any((curve(quantity, place) > 0).any() for place in places[quantity]):
            axes.set_yscale("log")
        if len(places[quantity]) <= MOST_NAMED and any(places[quantity]):
            axes.legend(fontsize="small")
    if has_polar:
        for place in places["lift"]:
            panels[-1].plot(curve("drag", place), curve("lift", place), "o-", markersize=4)
        panels[-1].set(xlabel="drag coefficient", ylabel="lift coefficient")
        panels[-1].locator_params(axis="x", nbins=5)
    for axes in panels:
        axes.grid(alpha=0.3)
    save_figure(figure, path)


def _label(name: str) -> str:
    return plain_text(name).replace("$", r"\$").lstrip("_")
