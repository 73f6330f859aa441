"""How stretched a mesh's cells are."""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.mesh.mesh import Mesh


def aspect_ratios(mesh: Mesh) -> Floats:
    """The longest edge over the shortest, for each of the rank's own cells."""
    ratios = []
    for block in mesh.blocks:
        cells = mesh.own_cells(block)
        spans = (mesh.points[cells[:, a]] - mesh.points[cells[:, b]] for a, b in block.kind.edges)
        squares = np.array([np.einsum("ca,ca->c", span, span) for span in spans])
        ratios.append(np.sqrt(squares.max(axis=0) / squares.min(axis=0)))
    return np.concatenate(ratios)
