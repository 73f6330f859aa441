"""Exodus II, in netCDF-3 or netCDF-4: element blocks, side sets, node sets, and the variables of the last time."""

import io
import warnings
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parsolve.core.errors import InputError
from parsolve.core.files import decode
from parsolve.mesh.cells import KINDS
from parsolve.mesh.formats.exodus_sides import ElementBlock, SideSet, add_side_sets
from parsolve.mesh.formats.hdf import read_dataset
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.formats.text import integers, one_piece, truncated
from parsolve.mesh.raw import Group, RawMesh

# By the start of a block's type. Points, such as spheres, have no kind.
_KINDS = {"TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra", "HEX": "hexahedron", "WED": "wedge"}
_KINDS |= {"PYR": "pyramid", "SPH": "", "CIR": ""} | dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line")


class _File:
    """The variables of either kind of netCDF file."""

    def __init__(self, data: bytes) -> None:
        self.classic = data.startswith(b"CDF")
        if data.startswith(b"CDF\5"):
            raise InputError("netCDF's CDF-5 variant is not supported; convert it with nccopy -k nc4")
        if self.classic:
            from scipy.io import netcdf_file

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                with netcdf_file(io.BytesIO(data)) as file:
                    self.variables = dict(file.variables)
        elif data.startswith(b"\x89HDF"):
            import h5py

            self.variables = h5py.File(io.BytesIO(data))
        else:
            raise InputError("not an Exodus file: it is in neither netCDF-3 nor netCDF-4")

    def __contains__(self, name: str) -> bool:
        return name in self.variables

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise truncated(f"it has no variable {name}")
        return self.variables[name].data if self.classic else read_dataset(self.variables[name])

    def element_type(self, name: str) -> str:
        text = self.variables[name].elem_type if self.classic else self.variables[name].attrs["elem_type"]
        return (decode(text) if isinstance(text, bytes) else str(text)).upper()

    def names(self, name: str) -> list[str]:
        return [decode(row.tobytes().partition(b"\0")[0]).strip() for row in self[name]] if name in self else []

    def sets(self, prefix: str, variable: str) -> Iterator[tuple[int, str, int]]:
        """The place from 1, the name and the id of each block or set that is not empty."""
        ids = self[f"{prefix}_prop1"].tolist() if f"{prefix}_prop1" in self else []
        names = self.names(f"{prefix}_names")
        for place in count(1):
            if f"{variable}{place}" in self:
                tag = ids[place - 1] if place <= len(ids) else place
                yield place, (names[place - 1] if place <= len(names) else "") or str(tag), tag
            elif place > len(ids):
                return


def read_exodus(data: bytes, path: Path, moment: Moment) -> RawMesh:
    file = _File(data)
    if "n_comm_nids" in file:
        raise one_piece("it shares nodes with other Nemesis files")
    axes = file["coord"] if "coord" in file else [file[f"coord{a}"] for a in "xyz" if a != "z" or "coordz" in file]
    mesh, blocks = RawMesh(np.column_stack(list(axes))), []
    variables, times = file.names("name_elem_var"), file["time_whole"].tolist() if "time_whole" in file else []
    step = moment.pick(times) if times else -1
    for place, name, tag in file.sets("eb", "connect"):
        label, nodes = file.element_type(f"connect{place}"), integers(file[f"connect{place}"]) - 1
        if label[:3] not in _KINDS:
            raise InputError(f"the Exodus element type {label} is not supported")
        kind = KINDS.get(_KINDS[label[:3]])
        if label.startswith("SHELL") and nodes.shape[1] in (2, 3, 6):
            kind = KINDS["line" if nodes.shape[1] == 2 else "triangle"]
        blocks.append(ElementBlock(kind, "SHELL" in label, nodes))
        if kind:
            mesh.groups.append(Group(name, tag, members := mesh.add(kind, nodes)))
            for number, variable in enumerate(variables, start=1):
                if (key := f"vals_elem_var{number}eb{place}") in file and len(steps := file[key]):
                    mesh.add_values(variable, members, steps[min(step, len(steps) - 1)])
                    mesh.series |= {variable} if len(steps) > 1 else set()
    side_sets = [
        SideSet(name, tag, integers(file[f"elem_ss{place}"]) - 1, integers(file[f"side_ss{place}"]))
        for place, name, tag in file.sets("ss", "elem_ss")
    ]
    mesh.check()
    add_side_sets(mesh, blocks, side_sets)
    for place, name, tag in file.sets("ns", "node_ns"):
        mesh.node_sets.append(Group(name, tag, integers(file[f"node_ns{place}"]) - 1))
    for number, variable in enumerate(file.names("name_nod_var")):
        key = f"vals_nod_var{number + 1}"
        steps = file[key] if key in file else file["vals_nod_var"][:, number] if "vals_nod_var" in file else np.empty(0)
        if len(steps):
            mesh.fields[variable] = steps[min(step, len(steps) - 1)]
            mesh.series |= {variable} if len(steps) > 1 else set()
    return mesh
