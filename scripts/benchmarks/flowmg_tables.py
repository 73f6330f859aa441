"""The tables and the plot of flowmg.py, from its measurements."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from markdown import table
from matplotlib.figure import Figure


def gain(row: dict[str, Any]) -> float:
    return row["peer_seconds"] / row["seconds"]


def mean_gain(rows: dict[str, Any]) -> float:
    """Over the cases that a peer solves."""
    with np.errstate(divide="ignore"):
        return float(np.exp(np.mean([np.log(gain(row)) for row in rows.values() if row["peer"] != "none"])))


def race_table(title: str, rows: dict[str, Any], more: dict[str, dict[str, Any]] | None = None) -> str:
    """`more` holds further columns, by their heading and then by case."""
    more = more or {}
    header = (title, "unknowns", "iterations", *more, "FlowMG, s", "fastest peer", "ratio")
    body = [
        (
            name,
            f"{row['unknowns']:,}",
            row["iterations"],
            *(column.get(name, "") for column in more.values()),
            f"{row['seconds']:.3g}",
            row["peer"],
            f"{gain(row):.2f}",
        )
        for name, row in rows.items()
    ]
    return table(header, [*body, ("geometric mean", *[""] * (len(header) - 2), f"**{mean_gain(rows):.2f}**")])


def _counts(rows: dict[str, Any]) -> dict[str, Any]:
    return {name: row["iterations"] if row["seconds"] < np.inf else "fails" for name, row in rows.items()}


def _memory(rows: dict[str, Any]) -> dict[str, str]:
    return {name: f"{row['memory']:.1f}" for name, row in rows.items() if row["memory"]}


def tables(found: dict[str, Any]) -> Iterator[str]:
    for ranks in (1, 2):
        if rows := found.get(f"race-{ranks}"):
            yield race_table(f"{ranks} rank{'s' * (ranks > 1)}", rows)
    if rows := found.get("corpus-1"):
        three = _counts(found.get("corpus_counts-3", {}))
        yield race_table("family", rows, {"on 3 ranks": three, "memory": _memory(rows)})
    if rows := found.get("matrices-1"):
        yield race_table("matrix", rows)
    if rows := found.get("size-1"):
        header = ("case", "unknowns", "iterations", "FlowMG, s", "growth of the time", "fastest peer", "ratio")
        yield table(header, (_growth(name, row["small"], row["large"]) for name, row in rows.items()))
    if rows := found.get("variations-1"):
        kinds, eight, memory = ("plain", "renumbered", "scaled rows"), _counts(found.get("counts-8", {})), _memory(rows)
        body = [(name, *(row[kind] for kind in kinds), eight.get(name, ""), memory[name]) for name, row in rows.items()]
        yield table(("case", *kinds, "8 ranks", "memory"), body)
    if rows := found.get("sequence-1"):
        header = ("case", "iterations", "FlowMG kept, s", "ratio to FlowMG made anew", "fastest peer", "ratio")
        anew = {name: row | {"peer_seconds": row["anew"]} for name, row in rows.items()}
        body = [
            (
                name,
                row["iterations"],
                f"{row['seconds']:.2f}",
                f"{gain(anew[name]):.2f}",
                row["peer"],
                f"{gain(row):.2f}",
            )
            for name, row in rows.items()
        ]
        means = ("geometric mean", "", "", f"**{mean_gain(anew):.2f}**", "", f"**{mean_gain(rows):.2f}**")
        yield table(header, [*body, means])


def _growth(name: str, small: dict[str, Any], large: dict[str, Any]) -> tuple[str, ...]:
    """The time's growth is given for exactly ten times the unknowns."""
    growth = 10 * large["seconds"] / small["seconds"] * small["unknowns"] / large["unknowns"]
    iterations = f"{small['iterations']} to {large['iterations']}"
    race = f"{large['seconds']:.2f}", f"{growth:.1f}", large["peer"], f"{gain(large):.2f}"
    return name, f"{large['unknowns']:,}", iterations, *race


def draw(found: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(8, 6.5), dpi=100, layout="constrained")
    axes, names = figure.subplots(), list(found["race-1"])
    for ranks, shift in ((1, -0.2), (2, 0.2)):
        if rows := found.get(f"race-{ranks}"):
            label = f"{ranks} rank{'s' * (ranks > 1)}: geometric mean {mean_gain(rows):.1f}"
            places = [names.index(name) + shift for name in rows]
            axes.barh(places, [gain(row) - 1 for row in rows.values()], 0.38, left=1, label=label)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(
        xscale="log", xlabel="time of the fastest PETSc solver over FlowMG's, set-up included", ylim=(len(names), -1)
    )
    axes.set_xticks([0.5, 1, 2, 5, 10], ["0.5", "1", "2", "5", "10"])
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(names)), names)
    axes.legend(loc="center right")
    figure.savefig(path)


def publish(folder: Path) -> None:
    found = {path.stem: json.loads(path.read_text()) for path in folder.glob("*-[0-9].json")}
    text = "\n".join(tables(found))
    (folder / "flowmg.md").write_text(text)
    if "race-1" in found:
        draw(found, folder / "flowmg.png")
    print(text)
