"""From a case's [mesh] section to each rank's part of the refined mesh."""

import os

from mpi4py import MPI

from parsolve.case.load import mesh_path
from parsolve.case.schema import MeshSection
from parsolve.core.errors import InputError
from parsolve.core.parallel import on_root
from parsolve.mesh.box import box_mesh
from parsolve.mesh.distribute import distribute
from parsolve.mesh.formats import read_mesh
from parsolve.mesh.mesh import MAX_CELLS_PER_RANK, Mesh

BYTES_PER_CELL = 100  # less than any run needs


def coarse_mesh(comm: MPI.Comm, section: MeshSection) -> Mesh:
    """The distributed mesh before refinement, which is known to fit. Collective."""

    def whole() -> Mesh:
        mesh = box_mesh(section.box) if section.box else read_mesh(mesh_path(section.file or ""))
        cells = sum(len(block.cells) for block in mesh.blocks) << (mesh.dimension * section.refine)
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        if cells > (limit := min(MAX_CELLS_PER_RANK, memory // BYTES_PER_CELL)) * comm.size:
            raise InputError(
                f"mesh.refine = {section.refine} gives {cells:,} cells, and a rank here holds at most {limit:,}; "
                "refine less or use more machines"
            )
        return mesh

    return distribute(comm, on_root(comm, whole), method=section.partition, structured=section.box is not None)
