"""Small irregular meshes of every cell kind, as files."""

import numpy as np

from parsolve.case.schema import Box
from parsolve.mesh.box import box_mesh
from parsolve.mesh.cells import HEXAHEDRON, KINDS, VTK_TYPES

KIND_NAMES = ["triangle", "quad", "mixed2d", "tetra", "hexahedron", "wedge", "pyramid", "mixed3d"]


def unit_mesh(name, n=3, *, jiggle=0.2, seed=0):
    """Points and {kind: cells} of the unit square or cube, with moved inner nodes and half the cells mirrored."""
    rng, dimension = np.random.default_rng(seed), 2 if name in KIND_NAMES[:3] else 3
    mesh = box_mesh(Box(cells=[n] * dimension, cell=name if name in ("triangle", "tetra") else None))
    points, (kind, cells) = mesh.points, mesh.blocks[0]
    left = points[cells].mean(axis=1)[:, 0] < 0.5
    points = points + jiggle / n * rng.uniform(-1, 1, points.shape) * ((points > 0) & (points < 1))
    blocks = {kind.name: cells}
    if name == "mixed2d":
        blocks = {"quad": cells[left], "triangle": cells[~left][:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)}
    if name == "wedge":
        blocks = {"wedge": cells[:, [0, 1, 2, 4, 5, 6, 0, 2, 3, 4, 6, 7]].reshape(-1, 6)}
    if name in ("pyramid", "mixed3d"):
        whole = left & (name == "mixed3d")
        bases = cells[~whole][:, np.array(HEXAHEDRON.faces)].reshape(-1, 4)
        apexes = len(points) + np.arange(len(bases)) // 6
        points = np.vstack([points, points[cells[~whole]].mean(axis=1)])
        blocks = {"hexahedron": cells[whole], "pyramid": np.column_stack([bases, apexes])}
    if name == "mixed3d":  # the pyramids on the right wall become tetrahedra
        pyramids = blocks["pyramid"]
        outer = (points[pyramids[:, :4], 0] == 1).all(axis=1)
        blocks |= {"pyramid": pyramids[~outer], "tetra": pyramids[outer][:, [0, 1, 2, 4, 0, 2, 3, 4]].reshape(-1, 4)}
    for kind_name, rows in blocks.items():
        rows[::2] = rows[::2][:, KINDS[kind_name].mirror]
    return points, {kind_name: rows for kind_name, rows in blocks.items() if len(rows)}


def write_su2(path, points, blocks, markers=None):
    def lines(group):
        return [f"{VTK_TYPES[kind]} {' '.join(map(str, row))}" for kind, rows in group.items() for row in rows]

    text = [f"NDIME= {points.shape[1]}", f"NELEM= {len(lines(blocks))}", *lines(blocks), f"NPOIN= {len(points)}"]
    text += [" ".join(map(repr, point)) for point in points.tolist()] + [f"NMARK= {len(markers or {})}"]
    for name, group in (markers or {}).items():
        text += [f"MARKER_TAG= {name}", f"MARKER_ELEMS= {len(lines(group))}", *lines(group)]
    path.write_text("\n".join(text) + "\n")
    return str(path)


def unit_mesh_file(folder, name, n=3, **options):
    return write_su2(folder / f"{name}{n}.su2", *unit_mesh(name, n, **options))
