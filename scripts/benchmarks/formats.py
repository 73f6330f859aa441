"""Reading a cube of hexahedra from OpenFOAM, Fluent and CGNS files, at two sizes. Prints a Markdown table.

Each file is read in a process of its own. VTK's readers are the peer, if the package vtk is installed. parsolve's time
includes what they do not do: checking and orienting the cells, and finding their outer faces.
"""

import importlib.util
import itertools
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from markdown import print_table

SIDES = (50, 100)  # cells along the cube
MOST_SECONDS = 60  # of the processor, after which a reader is given up


class Cube(NamedTuple):
    points: np.ndarray  # [k, j, i, axis]
    faces: np.ndarray  # the inner ones first, each with its normal out of its owner
    owners: np.ndarray
    neighbours: np.ndarray


def cube(side: int) -> Cube:
    nodes = np.arange((side + 1) ** 3).reshape(3 * [side + 1])
    points = np.stack(np.indices(nodes.shape)[::-1], axis=-1) + np.random.default_rng(0).random((*nodes.shape, 3)) / 10
    cells, rows = np.pad(np.arange(side**3).reshape(3 * [side]), 1, constant_values=-1), []
    for turn in range(3):
        n, c = (array.transpose(np.roll([0, 1, 2], turn)) for array in (nodes, cells))
        columns = n[:, :-1, :-1], n[:, :-1, 1:], n[:, 1:, 1:], n[:, 1:, :-1], c[:-1, 1:-1, 1:-1], c[1:, 1:-1, 1:-1]
        rows.append(np.stack(columns, axis=-1).reshape(-1, 6))
    table = np.concatenate(rows)
    table[table[:, 4] < 0] = table[table[:, 4] < 0][:, [3, 2, 1, 0, 5, 4]]
    table = table[np.lexsort([table[:, 4], table[:, 5] < 0])]
    return Cube(points, table[:, :4], table[:, 4], table[table[:, 5] >= 0, 5])


def body(values: np.ndarray, row: str, binary: bool) -> bytes:
    if binary:
        return values.astype("<f8" if values.dtype.kind == "f" else "<i4").tobytes()
    return ("\n" + f"{row}\n" * len(values) % tuple(values.ravel().tolist())).encode()


def write_openfoam(folder: Path, mesh: Cube, *, binary: bool) -> Path:
    def listed(values: np.ndarray, row: str) -> bytes:
        return b"\n%d\n(%b)\n" % (len(values), body(values, row, binary))

    def write(name: str, kind: str, content: bytes) -> None:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        form = "binary" if binary else "ascii"
        header = f"FoamFile\n{{ version 2.0; format {form}; class {kind}; object {Path(name).name}; }}\n"
        (folder / name).write_bytes(header.encode() + content)

    inner, vector = len(mesh.neighbours), "(%.9g %.9g %.9g)"
    write("constant/polyMesh/points", "vectorField", listed(mesh.points.reshape(-1, 3), vector))
    if binary:
        compact = listed(4 * np.arange(len(mesh.faces) + 1), "") + listed(mesh.faces.ravel(), "")
        write("constant/polyMesh/faces", "faceCompactList", compact)
    else:
        write("constant/polyMesh/faces", "faceList", listed(mesh.faces, "4(%d %d %d %d)"))
    write("constant/polyMesh/owner", "labelList", listed(mesh.owners, "%d"))
    write("constant/polyMesh/neighbour", "labelList", listed(mesh.neighbours, "%d"))
    patch = b"1 (walls { type wall; nFaces %d; startFace %d; })" % (len(mesh.faces) - inner, inner)
    write("constant/polyMesh/boundary", "polyBoundaryMesh", patch)
    field = b"dimensions [0 1 -1 0 0 0 0]; internalField nonuniform List<vector>%b;\n"
    field %= listed(mesh.points[1:, 1:, 1:].reshape(-1, 3), vector)
    write("1/U", "volVectorField", field + b"boundaryField { walls { type zeroGradient; } }")
    (folder / "case.foam").touch()
    return folder / "case.foam"


def write_fluent(folder: Path, mesh: Cube, *, binary: bool) -> Path:
    def section(index: int, header: str, values: np.ndarray, row: str) -> bytes:
        index += 3000 * binary
        end = b"\nEnd of Binary Section   %d" % index if binary else b""
        return b"(%d (%b)\n(%b)%b)\n" % (index, header.encode(), body(values, row, binary), end)

    points, inner, cells = mesh.points.reshape(-1, 3), len(mesh.neighbours), mesh.owners.max() + 1
    others = np.pad(mesh.neighbours, (0, len(mesh.owners) - inner), constant_values=-1)
    faces = np.column_stack([mesh.faces[:, ::-1], mesh.owners, others]) + 1
    totals = f"(10 (0 1 {len(points):x} 0 3))\n(12 (0 1 {cells:x} 0))\n(13 (0 1 {len(faces):x} 0))\n"
    parts = [f'(0 "cube")\n(4 (60 0 0 1 2 4 4 4 8 4 4))\n(2 3)\n{totals}(12 (2 1 {cells:x} 1 4))\n'.encode()]
    parts.append(section(10, f"1 1 {len(points):x} 1 3", points, "%.9e %.9e %.9e"))
    parts.append(section(13, f"3 1 {inner:x} 2 4", faces[:inner], "%x %x %x %x %x %x"))
    parts.append(section(13, f"4 {inner + 1:x} {len(faces):x} 3 4", faces[inner:], "%x %x %x %x %x %x"))
    parts.append(b"(39 (2 fluid air)())\n(39 (3 interior inside)())\n(39 (4 wall walls)())\n")
    (folder / "cube.cas").write_bytes(b"".join(parts))
    return folder / "cube.cas"


def write_cgns(folder: Path, mesh: Cube, *, structured: bool) -> Path:
    """As eight structured zones, or as one unstructured."""
    import h5py

    from parsolve.mesh.cells import HEXAHEDRON

    def node(parent: Any, name: str, label: str, data: Any = None) -> Any:
        group, kind = parent.create_group(name, track_order=True), "MT"
        if data is not None:
            data = np.frombuffer(data.encode(), np.int8) if isinstance(data, str) else np.asarray(data)
            group[" data"] = data = data.astype(np.int32) if data.dtype == np.int64 else data
            kind = {"int8": "C1", "int32": "I4", "float32": "R4", "float64": "R8"}[data.dtype.name]
        for key, text in (("name", name), ("label", f"{label}_t"), ("type", kind)):
            group.attrs[key] = np.array(text, "S3" if key == "type" else "S33")
        return group

    def zone(name: str, points: np.ndarray, cells: list[int]) -> Any:
        found = node(base, name, "Zone", [points.shape[-2::-1], cells, [0] * len(cells)])
        node(found, "ZoneType", "ZoneType", "Structured" if structured else "Unstructured")
        grid = node(found, "GridCoordinates", "GridCoordinates")
        for axis, letter in enumerate("XYZ"):
            node(grid, f"Coordinate{letter}", "DataArray", points[..., axis])
        return found

    side = len(mesh.points) - 1
    with h5py.File(folder / "cube.cgns", "w", track_order=True) as file:
        file[" format"] = np.frombuffer(b"IEEE_LITTLE_32\0", np.int8)
        node(file, "CGNSLibraryVersion", "CGNSLibraryVersion", np.float32([3.4]))
        base = node(file, "Base", "CGNSBase", [3, 3])
        if structured:
            for number, part in enumerate(itertools.product([slice(side // 2 + 1), slice(side // 2, None)], repeat=3)):
                zone(f"block{number}", mesh.points[part], [side // 2] * 3)
        else:
            first = np.arange((side + 1) ** 3).reshape(3 * [side + 1])[:-1, :-1, :-1].reshape(-1, 1)
            nodes = 1 + first + np.array(HEXAHEDRON.corners) @ (side + 1) ** np.arange(3)
            cells = node(zone("cube", mesh.points.reshape(-1, 3), [side**3]), "cells", "Elements", [17, 0])
            node(cells, "ElementRange", "IndexRange", [1, side**3])
            node(cells, "ElementConnectivity", "DataArray", nodes.ravel())
    return folder / "cube.cgns"


FORMATS: dict[str, Callable[[Path, Cube], Path]] = {
    "OpenFOAM, text, with U": partial(write_openfoam, binary=False),
    "OpenFOAM, binary, with U": partial(write_openfoam, binary=True),
    "Fluent, text": partial(write_fluent, binary=False),
    "Fluent, binary": partial(write_fluent, binary=True),
    "CGNS, unstructured": partial(write_cgns, structured=False),
    "CGNS, eight structured zones": partial(write_cgns, structured=True),
}


def reader(program: str, path: Path) -> Callable[[], int]:
    """A function that reads the file, and returns its number of cells."""
    if program == "parsolve":
        from parsolve.mesh.formats import read_mesh

        return lambda: read_mesh(path).cell_count
    from vtkmodules import vtkIOCGNSReader, vtkIOGeometry

    kinds = {".foam": vtkIOGeometry.vtkOpenFOAMReader, ".cas": vtkIOGeometry.vtkFLUENTReader}
    peer = kinds.get(path.suffix, vtkIOCGNSReader.vtkCGNSReader)()
    peer.SetFileName(str(path))

    def read() -> int:
        peer.Update()
        return int(peer.GetOutput().GetNumberOfCells())

    return read


def measure(program: str, path: Path, cells: int) -> tuple[float, float] | None:
    """The seconds of the processor, and the process's peak of memory in MB. Nothing if the reader fails."""
    done = subprocess.run([sys.executable, __file__, program, path], capture_output=True, text=True)
    words = done.stdout.split()
    return (float(words[1]), float(words[2])) if len(words) == 3 and int(words[0]) >= cells else None


def rows() -> Iterator[list[str]]:
    cubes = {side: cube(side) for side in SIDES}
    for title, write in FORMATS.items():
        row = [title]
        with tempfile.TemporaryDirectory() as folder:
            for side, mesh in cubes.items():
                ours = measure("parsolve", path := write(Path(folder), mesh), side**3)
                assert ours, f"{title} was not read"
                row += [f"{ours[0]:.2f}", f"{ours[1]:.0f}"]
            peer = measure("vtk", path, side**3) if importlib.util.find_spec("vtkmodules") else None
        yield [*row, f"{peer[0] / ours[0]:.2f}" if peer else "none"]


def report_one(program: str, path: str) -> None:
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    read, start = reader(program, Path(path)), time.process_time()
    cells, seconds = read(), time.process_time() - start
    status = Path("/proc/self/status").read_text()  # ru_maxrss would count the parent's memory too
    print(cells, seconds, int(status.split("VmHWM:")[1].split()[0]) / 1024)


if __name__ == "__main__":
    if sys.argv[1:]:
        report_one(*sys.argv[1:])
    else:
        sizes = (f"{side**3:,} cells, {unit}" for side in SIDES for unit in ("s", "MB"))
        print_table(("Format", *sizes, "VTK's time over ours"), rows())
