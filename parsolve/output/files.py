"""Choosing a result's format by its file name."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError, unknown
from parsolve.core.files import check_folder, check_writable, replacing
from parsolve.mesh.mesh import Mesh
from parsolve.output.pieces import in_file_order
from parsolve.output.pvtu import pieces_folder, write_pvtu
from parsolve.output.vtu import write_vtu
from parsolve.output.xdmf import data_path, write_xdmf

RESULTS = (".vtu", ".xdmf", ".pvtu")
PICTURES = (".png", ".pdf", ".svg", ".jpg")


def check_outputs(
    inputs: list[Path], *, result: str | None = None, picture: str | None = None, others: tuple[str | None, ...] = ()
) -> None:
    """Refuse a file that cannot be written, has an unknown format, or would replace an input or another output."""
    for name, suffixes in ((result, RESULTS), (picture, PICTURES)):
        if name and Path(name).suffix.lower() not in suffixes:
            raise InputError(f"{name}: {unknown('output format', Path(name).suffix, suffixes)}")
    paths = [Path(name) for name in (result, picture, *others) if name]
    if result and result.lower().endswith(".xdmf"):
        paths.append(data_path(Path(result)))
    if result and result.lower().endswith(".pvtu"):
        check_folder(pieces_folder(Path(result)), f"the pieces of {Path(result).name}")
    taken = {path.resolve() for path in inputs}
    for path in paths:
        check_writable(path)
        if path.resolve() in taken:
            raise InputError(f"{path}: this run also reads or writes that file; choose another name")
        taken.add(path.resolve())


def write_result(path: Path, mesh: Mesh, fields: Mapping[str, Floats]) -> None:
    """Collective."""
    suffix = path.suffix.lower()
    mesh, fields = mesh.opened(fields)
    if suffix == ".pvtu":
        write_pvtu(path, mesh, fields)
    elif suffix == ".xdmf":
        write_xdmf(path, in_file_order(mesh, fields))
    else:
        write_vtu(path, in_file_order(mesh, fields))


def write_report(path: Path, report: Mapping[str, Any]) -> None:
    with replacing(path) as scratch:
        text = json.dumps(_strict(report), indent=2, ensure_ascii=False)
        scratch.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN, so those become null."""
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
