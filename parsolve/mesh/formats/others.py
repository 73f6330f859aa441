"""The formats that meshio reads, with their tag arrays, sets and fields."""

import contextlib
import io
import re
import signal
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parsolve.core.errors import InputError
from parsolve.core.files import plain_lines
from parsolve.mesh.cells import KINDS
from parsolve.mesh.formats.compressed import decompressed
from parsolve.mesh.formats.tags import add_tag_groups
from parsolve.mesh.raw import Group, RawMesh

SECONDS, BYTES_PER_SECOND = 5.0, 50_000  # of processor time for a file: far slower than meshio ever is
# What meshio passes over in silence, in the formats of Tecplot, PERMAS and Kratos.
_MISREAD = (
    ((".dat", ".tec"), rb"(?ims)^\s*ZONE\b(?>.*?^\s*ZONE\b)", "more than one zone"),
    ((".post", ".dato"), rb"(?im)^\s*\$COOR[^\n]*\b(?:CYL|SPH|RSYS)", "a local coordinate system"),
    ((".post", ".dato"), rb"(?ims)^\s*\$COOR.*^\s*\$COOR", "more than one list of nodes"),
    ((".mdpa",), rb"(?ms)^\s*Begin Nodes.*^\s*Begin Nodes", "more than one list of nodes"),
)
_LEFT_OUT = r"cannot handle|Unsupported H5M element|doesn't know Gmf(?:Tri|Quad|Tet|Hex|Pri|Pyr|Poly)"


def read_with_meshio(data: bytes, path: Path) -> RawMesh:
    for suffixes, pattern, what in _MISREAD:
        if path.name.lower().removesuffix(".gz").endswith(suffixes) and re.search(pattern, decompressed(data)):
            raise InputError(f"it has {what}, which is not supported in this format; save it as Gmsh .msh or VTK .vtu")
    found, remarks = _read(data, path)
    mesh = RawMesh(np.asarray(found.points), fields=dict(found.point_data))
    for number, block in enumerate(found.cells):
        name = block.type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
        if kind := KINDS.get({"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)):
            elements = mesh.add(kind, np.asarray(block.data))
            for field, parts in found.cell_data.items():
                mesh.add_values(field, elements, np.asarray(parts[number]))
            for label, parts in found.cell_sets.items():
                if parts[number] is not None and not label.startswith("gmsh:"):
                    mesh.groups.append(Group(label, None, elements[np.asarray(parts[number], np.int64)]))
        elif block.type != "vertex":
            raise InputError(f"it has cells of type '{block.type}'; valid: {', '.join(KINDS)}")
    mesh.node_sets = [Group(name, None, np.asarray(nodes, np.int64)) for name, nodes in found.point_sets.items()]
    if (found.info or {}).get("netgen:identifications") is not None:
        mesh.note_periodic("identifications")
    if periodic := re.search(r"Gmf(Periodic\w+)", remarks):
        mesh.note_periodic(periodic[1])
    if not mesh.groups:
        add_tag_groups(mesh, found.field_data)
    return mesh


def _read(data: bytes, path: Path) -> tuple[Any, str]:
    """The mesh, and what meshio printed. Text with a byte-order mark or other line ends goes through a plain copy."""
    import meshio

    for missing in ("wedge15", "pyramid13"):  # meshio 5.3 reads these, and then fails to find their dimension
        getattr(meshio._mesh, "topological_dimension", {}).setdefault(missing, 3)  # noqa: SLF001
    chatter = io.StringIO()
    with contextlib.ExitStack() as stack:
        is_text = b"\0" not in data and path.suffix.lower() not in (".node", ".ele", ".gz")  # TetGen's come in pairs
        if is_text and (b"\r" in data or len(data) != path.stat().st_size):
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / path.name
            path.write_bytes(plain_lines(data).replace(b"\r\n", b"\n"))
        try:
            with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter), _patience(len(data)):
                found = meshio.read(path)
        except (Exception, SystemExit) as error:  # meshio raises anything on a bad file, and exits on some
            said = chatter.getvalue().partition("\n")[0].strip() or "meshio rejects it"
            reason = said if isinstance(error, SystemExit) else str(error) or type(error).__name__
            raise InputError(f"cannot read it as a mesh ({reason}); save it as Gmsh .msh or SU2 .su2") from None
    if re.search(_LEFT_OUT, remarks := " ".join(chatter.getvalue().split())):
        raise InputError("it has cells of a type that meshio leaves out; save it as .vtu")
    return found, remarks


@contextlib.contextmanager
def _patience(size: int) -> Iterator[None]:
    """Several of meshio's readers wait for ever at the end of a file that is cut short."""

    def stop(*_: object) -> None:
        raise TimeoutError("it seems to be truncated, as the reader does not come to an end")

    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGVTALRM):
        yield
        return
    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS + size / BYTES_PER_SECOND)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, signal.SIG_DFL)
