"""Mesh files. Gmsh and SU2 have readers here, because meshio loses their names or misreads them."""

from pathlib import Path

from parsolve.core.errors import InputError
from parsolve.core.files import read_bytes
from parsolve.mesh.formats.gmsh import read_gmsh
from parsolve.mesh.formats.others import read_with_meshio
from parsolve.mesh.formats.su2 import read_su2
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.repair import repair

READERS = {".msh": read_gmsh, ".msh2": read_gmsh, ".msh4": read_gmsh, ".su2": read_su2}


def read_mesh(path: Path) -> Mesh:
    """The whole mesh, on one rank. Raises InputError."""
    data = read_bytes(path)
    try:
        if not data or data.isspace():
            raise InputError("the file is empty")
        reader = READERS.get(path.suffix.lower())
        return repair(reader(data) if reader else read_with_meshio(path))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
