"""VTK's files: legacy, XML and HDF5, of one data set or of several in blocks and pieces."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from parsolve.core.errors import InputError
from parsolve.core.files import decode, locate, read_bytes
from parsolve.mesh.formats.compressed import decompressed
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.vtk import xml
from parsolve.mesh.formats.vtk.assemble import assembled
from parsolve.mesh.formats.vtk.dataset import DataSet, Member
from parsolve.mesh.formats.vtk.xml_arrays import XmlFile
from parsolve.mesh.raw import RawMesh

MAX_DEPTH = 8  # of files that list files: a series of blocks in pieces needs 3
HEAD = 4096  # bytes in which a file shows its form


def read_vtk(data: bytes, path: Path, moment: Moment) -> RawMesh:
    return assembled(list(_data_sets(data, path, moment, {path.resolve()})))


def member_files(path: Path) -> list[Path]:
    """The files that hold the data of this one."""
    files, seen = [path], {path.resolve()}
    for file in files:
        for member in _named_in(file) if file.is_file() else ():
            if member.resolve() not in seen:
                seen.add(member.resolve())
                files.append(member)
    return files[1:]


def _named_in(path: Path) -> list[Path]:
    with path.open("rb") as file:
        head = file.read(HEAD)
    if head.startswith(b"\x89HDF"):
        from parsolve.mesh.formats.vtk.hdf import linked_files

        return linked_files(path)
    if head.lstrip().startswith(b"{"):
        members = _series(read_bytes(path), None)
    else:
        members = xml.members(XmlFile(read_bytes(path)), None) if xml.is_index(head) else []
    return [locate(path.parent / member.file) for member in members]


def _data_sets(data: bytes, path: Path, moment: Moment, opened: set[Path], depth: int = 0) -> Iterator[DataSet]:
    head = data[:HEAD].lstrip()
    if head.startswith(b"\x89HDF"):
        from parsolve.mesh.formats.vtk.hdf import read_hdf

        yield from read_hdf(data, path, moment)
    elif re.match(rb"(?i)#\s*vtk", head):
        from parsolve.mesh.formats.vtk.legacy import read_legacy

        yield from read_legacy(data)
    elif head.startswith(b"{"):
        yield from _listed(_series(data, moment), path, moment, opened, depth)
    elif not head.startswith(b"<"):
        raise InputError("not a VTK file: it is neither XML nor HDF5, and does not start with '# vtk DataFile'")
    elif xml.is_index(head):
        yield from _listed(xml.members(XmlFile(data), moment), path, moment, opened, depth)
    else:
        yield from xml.read_pieces(XmlFile(data))


def _listed(members: list[Member], index: Path, moment: Moment, opened: set[Path], depth: int) -> Iterator[DataSet]:
    for member in members:
        path = locate(index.parent / member.file)
        if not path.is_file():
            raise InputError(f"its data file {path} is missing; keep the files together")
        if path.resolve() in opened or depth >= MAX_DEPTH:
            raise InputError(f"it lists {member.file} twice, or within too many other files")
        opened.add(path.resolve())
        try:
            found = list(_data_sets(decompressed(read_bytes(path)), path, moment, opened, depth + 1))
        except InputError as error:
            raise InputError(f"in {member.file}: {error}") from None
        for data_set in found:
            data_set.name = data_set.name or member.name
            if member.is_series:
                data_set.series |= {*data_set.point_data, *data_set.cell_data}
            yield data_set


def _series(data: bytes, moment: Moment | None) -> list[Member]:
    """From ParaView's list in JSON: the file of one time, or those of all if no `moment` is given."""
    steps = json.loads(decode(data))["files"]
    chosen = [steps[moment.pick(step["time"] for step in steps)]] if moment and steps else steps
    return [Member(step["name"], "", len(steps) > 1) for step in chosen]
