"""What a case takes from files: fields, regions and node sets.

`Inputs` reads and checks them once, and leaves each on the mesh under its key in the case. Coefficients are then built
from the mesh, at any time, without a file or a message between ranks. Only a velocity that is a series in time is read
as the run goes on.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from parsolve.case.expression import Scope
from parsolve.case.load import mesh_path
from parsolve.case.schema import Case, FieldReference, Transport, key_of
from parsolve.case.schema.transport import COEFFICIENTS
from parsolve.core.arrays import Floats, Mask, format_point, offsets
from parsolve.core.errors import InputError, spelling, unknown
from parsolve.core.parallel import agreed, from_root, on_root
from parsolve.core.progress import Progress
from parsolve.discretize.diffusion import Tensor
from parsolve.discretize.frames import Frames, uncovered
from parsolve.discretize.protocol import TransportProblem
from parsolve.fem.coefficients import CellData, Coefficient, FormulaWind, NodalData, Piecewise, Wind
from parsolve.fem.transfer import Donor, cell_centres, transfer
from parsolve.mesh.formats import files_behind, read_mesh
from parsolve.mesh.formats.moment import Moment
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import set_name
from parsolve.mesh.slab import flattened, is_slab


def given_wind(case: Case, scope: Scope, mesh: Mesh, scalar: str = "u") -> Wind | None:
    """The velocity of a scalar, unless it comes from a flow. Collective."""
    section, home = case.scalars.get(scalar), key_of(scalar)
    if not section or all(value in (None, "flow") for _, value in _parts(section, home, "velocity")):
        return None
    current = {key: frames(scope.time) for key, frames in mesh.frames.items() if key.startswith(f"{home}.")}
    for key, values in current.items():
        (mesh.fields if key in mesh.fields else mesh.cell_fields)[key] = values
    with agreed(mesh.comm):
        return _build(section, home, "velocity", scope, mesh)


def coefficient_of(problem: TransportProblem, name: str) -> Coefficient:
    """The diffusivity, capacity, reaction, source or initial value. Where the case gives none, it is 0."""
    return _build(problem.section, problem.key, name, problem.scope, problem.mesh)


def input_files(case: Case) -> list[Path]:
    """Every file that the case reads, so that no output replaces one."""
    files = [Path(case.origin)]
    if case.mesh.file:
        files += files_behind(mesh_path(case.mesh.file), tags=case.mesh.tags)
    for *_, reference in _references(case):
        files += files_behind(mesh_path(reference.file), tags="") if reference.file else []
    return files


def _parts(section: Transport, home: str, name: str) -> list[tuple[str, Any]]:
    """A coefficient's key and value for the domain, and then for each region that has its own.

    `home` is the key of the section.
    """
    regional = [(f"{home}.region.{label}.{name}", getattr(entry, name)) for label, entry in section.region.items()]
    return [(f"{home}.{name}", getattr(section, name)), *(part for part in regional if part[1] is not None)]


def _references(case: Case) -> Iterator[tuple[str, int, str, FieldReference]]:
    """Each field that is used: the coefficient, which of its parts it is, and its key."""
    for (scalar, section), name in product(case.scalars.items(), COEFFICIENTS):
        for number, (key, value) in enumerate(_parts(section, key_of(scalar), name)):
            if isinstance(value, FieldReference):
                yield name, number, key, value


def _holder_key(key: str) -> str:
    """From the key of a coefficient, or of its part in a region."""
    return "holder of " + re.sub(r"(?s)^(transport|scalar\.\w+)\.region\..*\.", r"\1.", key)


def _build(section: Transport, home: str, name: str, scope: Scope, mesh: Mesh) -> Any:
    def part(key: str, value: Any) -> Coefficient | Wind:
        if isinstance(value, FieldReference):
            if key in mesh.fields:
                return NodalData(mesh.fields[key], scope.origin + key)
            return CellData(mesh.cell_fields[key], mesh, scope.origin + key)
        if name == "velocity":
            return FormulaWind.parse(scope, value or [0.0] * mesh.dimension, key, mesh.dimension)
        if isinstance(value, list):
            return Tensor.parse(scope, value, key, mesh.dimension)
        return scope.parse(0.0 if value is None else value, key)

    def joined(parts: list[Any]) -> Piecewise:
        return Piecewise(parts, mesh.cell_fields[_holder_key(f"{home}.{name}")], mesh, f"{scope.origin}{home}.{name}")

    parts = [part(*given) for given in _parts(section, home, name)]
    if len(parts) == 1:
        return parts[0]
    if any(isinstance(given, Tensor) for given in parts):
        return Tensor.joined(parts, joined, mesh.dimension)
    return joined(parts)


class Inputs:
    """Leaves on the mesh what the case uses, and drops the rest, which refinement would multiply. All is collective.

    Another file's field is taken at the first level of refinement that has as many cells as that file, or at the last.
    """

    def __init__(self, case: Case, mesh: Mesh, progress: Progress) -> None:
        self.origin, self.levels = f"{case.origin}: " if case.origin else "", case.mesh.refine
        for note in mesh.notes:
            progress.warn(note)
        _promote_node_sets(case, mesh)
        for note in _unexpected_walls(case, mesh)[:1]:
            progress.warn(note)
        stored = replace(mesh)
        mesh.fields, mesh.cell_fields = {}, {}
        for scalar, section in case.scalars.items():
            mesh.cell_fields |= self._holders(section, key_of(scalar), stored)
        mesh.regions = mesh.regions if case.flow and case.flow.regions else {}
        self.donors: dict[str, Donor] = {}  # on rank 0
        self.moments: dict[str, Moment] = {}  # likewise, of the files that have been read
        # The velocities that follow a file in time, each with the times of its frames.
        self.series: list[tuple[int, str, str, str, bool, list[float]]] = []
        self.waiting: list[tuple[str, int, str, str, str, bool, int]] = []
        for name, number, key, reference in _references(case):
            if reference.file:
                found = from_root(mesh.comm, partial(self._open, name, key, reference, mesh.dimension))
                self.waiting.append((name, number, key, reference.file, *found))
                field, nodal = found[:2]
                held = self.donors[reference.file].mesh if mesh.comm.rank == 0 else stored
            else:
                field, nodal = self._choose(name, key, reference.field, held := stored)
                self._keep(mesh, number, key, field, (stored.fields if nodal else stored.cell_fields)[field], nodal)
            if not mesh.comm.bcast(field in held.series) or name == "initial":
                continue
            file, times = reference.file or case.mesh.file or "", []
            if case.time and name == "velocity":
                times = from_root(mesh.comm, partial(self._times, file, field))
            if len(times) < 2:
                progress.warn(f"{key}: the field '{field}' is a series in time, and its last values serve at all times")
                continue
            self.series.append((number, key, file, field, nodal, times))
            for note in uncovered(case, times):
                progress.warn(f"{key}: {note}")
        self._take(mesh)

    def refined(self, mesh: Mesh) -> None:
        self.levels -= 1
        self._take(mesh)

    def follow(self, mesh: Mesh) -> None:
        """Give the mesh that is solved on the velocities that change in time."""
        for number, key, file, field, nodal, times in self.series:
            mesh.frames = mesh.frames | {
                key: Frames(times, partial(self._frame, mesh, number, key, file, field, nodal))
            }

    def _holders(self, section: Transport, home: str, mesh: Mesh) -> dict[str, Floats]:
        """For each coefficient that regions give, which of its parts holds in each cell."""
        cells, holders = {}, {}
        for label in section.region:
            if (found := set_name(label, mesh.regions, mesh.region_tags)) is None:
                advice = "" if mesh.regions else "; the mesh names no regions, so use `where(...)` in an expression"
                raise InputError(f"{self.origin}{home}.region: {unknown('region', label, mesh.regions)}{advice}")
            cells[label] = mesh.regions[found]
        for name in COEFFICIENTS:
            if labels := [label for label, entry in section.region.items() if getattr(entry, name) is not None]:
                holders[_holder_key(f"{home}.{name}")] = holder = np.zeros(mesh.cell_count, np.int32)
                for number, label in enumerate(labels, start=1):
                    holder[cells[label]] = number
        return holders

    def _open(self, name: str, key: str, reference: FieldReference, dimension: int) -> tuple[str, bool, int]:
        """The field's name in its file, whether it is nodal, and the file's number of cells."""
        assert reference.file
        if reference.file not in self.donors:
            self.moments[reference.file] = moment = Moment()
            try:
                self.donors[reference.file] = Donor(_read_donor(reference.file, dimension, moment))
            except InputError as error:
                raise InputError(f"{self.origin}{key}: {error}") from None
        other = self.donors[reference.file].mesh
        return *self._choose(name, f"{key}: {reference.file}", reference.field, other), other.cell_count

    def _times(self, file: str, field: str) -> list[float]:
        """At which a file gives a field. For rank 0."""
        if file not in self.moments:
            read_mesh(mesh_path(file), tags="", moment=self.moments.setdefault(file, Moment()))
        return self.moments[file].times(field)

    def _frame(self, mesh: Mesh, number: int, key: str, file: str, field: str, nodal: bool, time: float) -> Floats:
        """A field of a file at one of its times."""
        place = f"{self.origin}{key}: {file} at t = {time:g}"

        def read() -> Donor:
            other = _read_donor(file, mesh.dimension, Moment(time))
            if self._choose("velocity", f"{key}: {file} at t = {time:g}", field, other) != (field, nodal):
                raise InputError(f"{place}: the field '{field}' is not stored as it is at the last time")
            self.donors[key] = Donor(other, self.donors.get(key))
            return self.donors[key]

        values = transfer(on_root(mesh.comm, read), field, mesh, _used(mesh, key, number, nodal), place, nodal=nodal)
        return self._checked(mesh, number, key, field, values, nodal)

    def _choose(self, name: str, key: str, wanted: str, mesh: Mesh) -> tuple[str, bool]:
        """The field's own name, and whether it is nodal. Of two with one name, the nodal one is taken."""
        fields, key = mesh.cell_fields | mesh.fields, self.origin + key
        if (field := spelling(wanted, fields)) is None:
            raise InputError(f"{key}: {unknown('field', wanted, fields)}")
        width = int(np.prod(fields[field].shape[1:]))
        if name == "velocity" and not mesh.dimension <= width <= 3:
            raise InputError(f"{key}: the field '{field}' is not a vector with {mesh.dimension} components")
        if name != "velocity" and width != 1:
            raise InputError(f"{key}: the field '{field}' has {width} components, and a scalar is needed")
        return field, field in mesh.fields

    def _take(self, mesh: Mesh) -> None:
        if not self.waiting:
            return
        count = mesh.comm.allreduce(sum(len(mesh.own_cells(block)) for block in mesh.blocks))
        waiting, self.waiting = self.waiting, []
        for item in waiting:
            _, number, key, file, field, nodal, cells = item
            if count < cells and self.levels:
                self.waiting.append(item)
                continue
            used = _used(mesh, key, number, nodal)
            values = transfer(self.donors.get(file), field, mesh, used, f"{self.origin}{key}: {file}", nodal=nodal)
            self._keep(mesh, number, key, field, values, nodal)
        if not self.waiting:
            self.donors.clear()

    def _keep(self, mesh: Mesh, number: int, key: str, field: str, values: Floats, nodal: bool) -> None:
        (mesh.fields if nodal else mesh.cell_fields)[key] = self._checked(mesh, number, key, field, values, nodal)

    def _checked(self, mesh: Mesh, number: int, key: str, field: str, values: Floats, nodal: bool) -> Floats:
        """With the mesh's number of components, 0 where they are not used, and else finite."""
        values = np.array(values[:, : mesh.dimension] if values.ndim == 2 else values, order="C")
        values[~_used(mesh, key, number, nodal)] = 0
        with agreed(mesh.comm):
            if not (finite := np.isfinite(values)).all():
                place = format_point((mesh.points if nodal else cell_centres(mesh))[np.argwhere(~finite)[0, 0]])
                raise InputError(
                    f"{self.origin}{key}: the field '{field}' is not finite {'at' if nodal else 'in the cell at'} "
                    f"{place}; it holds NaN, infinity or no value there"
                )
        return values


def _read_donor(file: str, dimension: int, moment: Moment) -> Mesh:
    """The mesh of another file, with the case's dimension."""
    mesh = read_mesh(mesh_path(file), tags="", moment=moment)
    if mesh.dimension > dimension and is_slab(mesh):
        return flattened(mesh)
    if mesh.dimension != dimension:
        advice = "; only a mesh one cell thick serves a 2D case" if dimension == 2 else ""
        raise InputError(f"{file}: its mesh is {mesh.dimension}D, and the case's is {dimension}D{advice}")
    return mesh


def _used(mesh: Mesh, key: str, number: int, nodal: bool) -> Mask:
    """The cells in which a part of a coefficient holds, or their nodes."""
    if (holder := mesh.cell_fields.get(_holder_key(key))) is None:
        return np.ones(len(mesh.points) if nodal else mesh.cell_count, bool)
    if not nodal:
        return holder == number
    used, starts = np.zeros(len(mesh.points), bool), offsets([len(block.cells) for block in mesh.blocks])
    for block, held in zip(mesh.blocks, np.split(holder == number, starts[1:-1]), strict=True):
        used[block.cells[held]] = True
    return used


def _unexpected_walls(case: Case, mesh: Mesh) -> list[str]:
    """The warnings for thin walls that the case does not name, and so may not know of."""
    labels = [label for section in (case.flow, *case.scalars.values()) if section for label in section.boundary]
    named = {set_name(label, mesh.boundaries, mesh.tags) for label in labels} if mesh.thin_walls else set()
    return [note for name, note in mesh.thin_walls.items() if name not in named]


def _promote_node_sets(case: Case, mesh: Mesh) -> None:
    """A node set that the case names becomes a boundary."""
    for section in (case.flow, *case.scalars.values()):
        for label, entry in section.boundary.items() if section else ():
            taken = entry.where is not None or label in mesh.boundaries or label in mesh.tags
            if not taken and (name := set_name(label, mesh.node_sets, mesh.node_set_tags)):
                mesh.boundaries[name] = mesh.node_sets[name]
                mesh.tags = mesh.tags | {label: name}
