"""From a case's [mesh] section to each rank's part of the refined mesh."""

import math

from mpi4py import MPI

from parsolve.case.dimension import stated_dimension
from parsolve.case.load import mesh_path
from parsolve.case.schema import Case, MeshSection
from parsolve.core.errors import InputError
from parsolve.core.memory import machine_memory
from parsolve.core.parallel import agreed, on_root
from parsolve.core.text import plain_text
from parsolve.mesh.box import SPLITS, box_mesh
from parsolve.mesh.defects import find_defects
from parsolve.mesh.distribute import distribute
from parsolve.mesh.formats import read_mesh
from parsolve.mesh.matching import TEXT
from parsolve.mesh.mesh import MAX_CELLS_PER_RANK, Mesh
from parsolve.mesh.pairing import pair_declared, pair_named
from parsolve.mesh.slab import flattened, is_slab

BYTES_PER_CELL = 100  # less than any run needs
SMALL_BOX = 20_000  # cells, up to which METIS is quick, and balances better than whole grid lines can
OFF_AXIS = 1e-12  # of the largest radius: what a mesh generator's rounding leaves of y = 0


def coarse_mesh(comm: MPI.Comm, section: MeshSection, *, case: Case | None = None) -> Mesh:
    """The distributed mesh before refinement, which is known to fit. Collective.

    Given the `case`, a file that is one cell thick becomes a 2D mesh where that is what the case means.
    """
    mesh = _distributed(comm, section, case)
    if section.axisymmetric:
        _turn_about_axis(mesh, f"{case.origin}: " if case and case.origin else "")
    return mesh


def _turn_about_axis(mesh: Mesh, origin: str) -> None:
    """Mark the mesh as axisymmetric. Nodes that miss the axis by rounding are put on it. Collective."""
    if mesh.dimension != 2:
        raise InputError(f"{origin}mesh.axisymmetric needs a 2D mesh, in which x is the axis and y the radius")
    lower, upper = mesh.bounds()
    noise = OFF_AXIS * abs(upper[1])
    if lower[1] < -noise:
        raise InputError(
            f"{origin}mesh.axisymmetric: y is the radius, and the mesh reaches the negative radius {lower[1]:g}; "
            "mesh only the half with y >= 0"
        )
    if any(abs(period.shift[1]) > TEXT * abs(period.shift[0]) for period in mesh.periods):
        raise InputError(f"{origin}mesh.periodic: an axisymmetric mesh can be periodic only along its axis, x")
    mesh.points[mesh.points[:, 1] < noise, 1] = 0.0
    mesh.axisymmetric = True


def _distributed(comm: MPI.Comm, section: MeshSection, case: Case | None) -> Mesh:
    machines, room = len(set(comm.allgather(MPI.Get_processor_name()))), machine_memory() // BYTES_PER_CELL

    def check_refined(cells: int, dimension: int) -> None:
        cells <<= dimension * section.refine
        if cells > (limit := min(MAX_CELLS_PER_RANK * comm.size, room * machines)):
            raise InputError(
                f"mesh.refine = {section.refine} gives {cells:,} cells, and this run holds at most {limit:,}; "
                "refine less or use more machines"
            )

    def from_file() -> Mesh:
        mesh = read_mesh(path := mesh_path(section.file or ""), tags=section.tags, merge=section.merge or False)
        try:
            if section.dimension == 3 > mesh.dimension:
                raise InputError("its mesh is 2D, and mesh.dimension is 3")
            if mesh.dimension == 3 and _serves_as_plane(mesh, section, case):
                mesh = flattened(mesh)
            find_defects(mesh, merged=section.merge)
        except InputError as error:
            raise InputError(plain_text(f"{path}: {error}")) from None
        check_refined(mesh.cell_count, mesh.dimension)
        return mesh

    if not (box := section.box):
        return distribute(comm, on_root(comm, lambda: _paired(from_file(), section, case)), method=section.partition)
    cells = math.prod(box.cells) * (len(SPLITS[box.cell]) if box.cell in SPLITS else 1)
    in_parallel = comm.size == 1 or (section.partition == "metis" and math.prod(box.cells) > SMALL_BOX)
    in_parallel &= not section.periodic  # a window of the grid would not hold a point and its images
    ranks, hosts = (comm.size, machines) if in_parallel else (1, 1)
    advice = "use fewer, or more machines" if in_parallel else "use fewer, and mesh.refine"
    with agreed(comm):
        if cells > (limit := min(MAX_CELLS_PER_RANK * ranks, room * hosts)):
            raise InputError(f"mesh.box has {cells:,} cells, and this run holds at most {limit:,}; {advice}")
        check_refined(cells, len(box.cells))
        if in_parallel:
            return box_mesh(box, comm)
    whole = on_root(comm, lambda: _paired(box_mesh(box), section, case))
    return distribute(comm, whole, method=section.partition, structured=True)


def _paired(mesh: Mesh, section: MeshSection, case: Case | None) -> Mesh:
    """The whole mesh with its periods: those of the key mesh.periodic, or else those of its file."""
    if section.periodic is not None:
        try:
            pair_named(mesh, section.periodic)
        except InputError as error:
            origin = f"{case.origin}: " if case and case.origin else ""
            raise InputError(plain_text(f"{origin}mesh.periodic: {error}")) from None
    elif mesh.declared and not section.axisymmetric:
        pair_declared(mesh, mesh.declared)
    if mesh.declared and (mesh.periods or section.periodic is not None):
        mesh.notes = [note for note in mesh.notes if note != mesh.declared.warning]
    return mesh


def _serves_as_plane(mesh: Mesh, section: MeshSection, case: Case | None) -> bool:
    """The key mesh.dimension decides, or else the way that the case is written, or else the file."""
    if section.dimension or not case:
        return section.dimension == 2
    if section.axisymmetric:
        return is_slab(mesh)
    wanted = stated_dimension(case, mesh.empty_sides) or (2 if mesh.empty_sides else 3)
    return wanted == 2 and is_slab(mesh)
