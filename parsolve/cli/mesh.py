"""parsolve mesh"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.case.load import builtin_names, load_case, mesh_path
from parsolve.case.schema import MeshSection
from parsolve.cli.console import Console
from parsolve.core.arrays import Floats, format_point
from parsolve.core.parallel import on_root
from parsolve.core.text import plain_text
from parsolve.driver.problem import describe_mesh
from parsolve.driver.run import REPORT_FORMAT
from parsolve.mesh.formats import files_behind
from parsolve.mesh.load import coarse_mesh
from parsolve.mesh.quality import aspect_ratios
from parsolve.mesh.refine import refine
from parsolve.ordering.anisotropy import anisotropy_linelets
from parsolve.output.files import check_outputs, write_report


def run(arguments: Namespace, comm: MPI.Comm) -> int:
    on_root(comm, lambda: _inspect(arguments, Console(None, quiet=arguments.quiet)))
    return 0


def _section(name: str, settings: list[str]) -> MeshSection:
    is_built_in = name in builtin_names() and not (Path(name).is_file() or Path(name, "constant").is_dir())
    is_case = name.lower().endswith(".toml") or is_built_in  # an OpenFOAM case may have a built-in name, as cavity does
    source: Any = name if is_case else {"mesh": {"file": name}, "transport": {"diffusivity": 1}}
    return load_case(source, settings=settings).mesh


def _inspect(arguments: Namespace, console: Console) -> None:
    section = _section(arguments.file, arguments.set)
    inputs = files_behind(mesh_path(section.file), tags=section.tags) if section.file else []
    check_outputs([Path(arguments.file), *inputs], others=(arguments.report,))
    mesh = coarse_mesh(MPI.COMM_SELF, section)
    for note in mesh.notes:
        console.warn(note)
    for _ in range(section.refine):
        mesh = refine(mesh)
    ratios, chains = aspect_ratios(mesh), anisotropy_linelets(mesh.graph(), mesh.points)
    interior = mesh.facets["interior"]
    tagged = interior | mesh.boundaries.union()
    report: dict[str, Any] = describe_mesh(mesh) | {
        "cell_types": {kind.name: len(cells) for kind, cells in mesh.blocks},
        "untagged": int((~tagged).sum()),
        "aspect_ratio": {"min": ratios.min(), "median": np.median(ratios), "max": ratios.max()},
        "fields": _widths(mesh.fields),
        "cell_fields": _widths(mesh.cell_fields),
        "regions": {name: len(cells) for name, cells in mesh.regions.items()},
        "node_sets": {name: len(facets) for name, facets in mesh.node_sets.members.items()},
    }
    if arguments.report:
        write_report(Path(arguments.report), {"format": REPORT_FORMAT, "mesh": report})

    boundary_tags, set_tags, region_tags = map(_by_name, (mesh.tags, mesh.node_set_tags, mesh.region_tags))
    rows = [
        ("dimension", str(mesh.dimension)),
        ("points", str(report["points"])),
        ("cells", f"{report['cells']}: " + ", ".join(f"{n} {name}" for name, n in report["cell_types"].items())),
        ("volume", f"{report['volume']:.9g}"),
        ("bounds", " to ".join(map(format_point, mesh.bounds()))),
        ("aspect ratio", ", ".join(f"{name} {value:.4g}" for name, value in report["aspect_ratio"].items())),
        ("linelets", f"{chains.number}, through {len(chains.order) / mesh.owned:.0%} of the points"),
    ]
    for (name, count), inside in zip(report["boundaries"].items(), mesh.boundaries.counts(interior), strict=True):
        remarks = f", {inside} of them inside" * bool(inside)
        remarks += "; some coincide, as the two sides of a thin wall do" * (name in mesh.thin_walls)
        rows.append((_label("boundary", name, boundary_tags), f"{count} facets{remarks}"))
    if report["untagged"]:
        rows.append(("untagged", f"{report['untagged']} boundary facets; select them with `where`"))
    for first, second, shift in mesh.periods:
        rows.append(("periodic", plain_text(f"{second} is {first} moved by {format_point(shift)}")))
    for name, count in report["node_sets"].items():
        rows.append((_label("node set", name, set_tags), f"{count} facets, if a case names it as a boundary"))
    rows += [(_label("region", name, region_tags), f"{count} cells") for name, count in report["regions"].items()]
    if pieces := int(mesh.piece.max()):
        rows.append(("unconnected pieces", str(pieces + 1)))
    for title, widths in (("point fields", report["fields"]), ("cell fields", report["cell_fields"])):
        fields = ", ".join(name + f" ({width} components)" * (width > 1) for name, width in widths.items())
        rows.append((title, plain_text(fields) or "none"))
    console.table(rows)


def _widths(fields: dict[str, Floats]) -> dict[str, int]:
    return {name: int(np.prod(values.shape[1:])) for name, values in fields.items()}


def _by_name(tags: dict[str, str]) -> dict[str, list[str]]:
    """Each set's numeric tags, apart from one that is its name."""
    numbers: dict[str, list[str]] = {}
    for tag, name in tags.items():
        if tag != name:
            numbers.setdefault(name, []).append(tag)
    return numbers


def _label(what: str, name: str, tags: dict[str, list[str]]) -> str:
    return plain_text(f"{what} {name}") + (f" (tag {', '.join(tags[name])})" if name in tags else "")
