"""The formats that meshio reads: points, cells and point fields, without named boundaries."""

import contextlib
import io
from pathlib import Path

from parsolve.core.errors import InputError
from parsolve.mesh.cells import KINDS
from parsolve.mesh.mesh import Block, RawMesh


def read_with_meshio(path: Path) -> RawMesh:
    import meshio

    chatter = io.StringIO()
    try:
        with contextlib.redirect_stdout(chatter), contextlib.redirect_stderr(chatter):
            found = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio raises anything on a bad file, and exits on some
        reason = "meshio rejects it" if isinstance(error, SystemExit) else str(error) or type(error).__name__
        raise InputError(f"cannot read it as a mesh ({reason}); save it as Gmsh .msh or SU2 .su2") from None
    blocks = []
    for block in found.cells:
        if kind := KINDS.get(block.type.rstrip("0123456789")):
            blocks.append(Block(kind, block.data[:, : kind.size]))
        elif block.type != "vertex":
            raise InputError(f"it has cells of type '{block.type}'; valid: {', '.join(KINDS)}")
    return RawMesh(found.points, blocks, fields=dict(found.point_data))
