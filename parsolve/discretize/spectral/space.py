"""The nodes of a rank's spectral elements, numbered so that neighbours agree whatever their orientation."""

import os

import numpy as np

from parsolve.core.arrays import Floats, Longs, format_point, offsets
from parsolve.core.errors import InputError
from parsolve.core.parallel import Post, agreed, owner_of, ownership
from parsolve.discretize.spectral.reference import lobatto_basis, metrics, tensor_order
from parsolve.mesh.cells import HEXAHEDRON, QUAD
from parsolve.mesh.mesh import Mesh
from parsolve.pc.substructuring.elements import Basis
from parsolve.pc.substructuring.sharing import SharedNodes

BYTES_PER_NODE = 100  # less than any run needs


class SpectralSpace:
    """The rank's own cells as elements. Construction and `destroy` are collective."""

    def __init__(self, mesh: Mesh, degree: int, origin: str) -> None:
        self.mesh, self.kind = mesh, QUAD if mesh.dimension == 2 else HEXAHEDRON
        if others := [block.kind.name for block in mesh.blocks if block.kind != self.kind]:
            raise InputError(
                f'{origin}method = "spectral" needs a mesh of {self.kind.name} cells alone, since its basis is a '
                f'tensor product, and this one has {" and ".join(others)} cells; method = "supg" takes any mesh'
            )
        self.cells = mesh.own_cells(mesh.blocks[0])
        self.corners = self.at_corners(mesh.points)
        with agreed(mesh.comm):
            self._check(degree, origin)
        self.basis = lobatto_basis(mesh.dimension, degree)
        self.rims = _number_rims(mesh, self.basis, self.cells[:, tensor_order(self.kind)])

    def _check(self, degree: int, origin: str) -> None:
        nodes = len(self.cells) * (degree + 1) ** self.mesh.dimension
        if nodes > (limit := min(2**31, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // BYTES_PER_NODE)):
            raise InputError(
                f"{origin}transport.degree = {degree} gives a rank {nodes:,} nodes, and one here holds at most "
                f"{limit:,}; use a lower degree, fewer cells or more machines"
            )
        det = metrics(self.corners, [np.array([0.0, 1.0])] * self.mesh.dimension)[0]
        self.require_convex(slice(None), det, origin)

    def require_convex(self, elements: slice, det: Floats, origin: str) -> None:
        if (bad := det.min(axis=1) <= 1e-12 * det.max(axis=1)).any():
            place = format_point(self.corners[:, elements][:, bad.argmax()].mean(axis=1))
            raise InputError(
                f'{origin}method = "spectral" needs convex cells, since it integrates at their corners, and the one at '
                f'{place} is not; remesh, or use method = "supg"'
            )

    def at_corners(self, nodal: Floats) -> Floats:
        """From [local node, ...] to [..., element, corner], with the corners in a tensor's order."""
        return np.ascontiguousarray(np.moveaxis(nodal[self.cells[:, tensor_order(self.kind)]], (0, 1), (-2, -1)))

    def destroy(self) -> None:
        self.rims.destroy()


def _number_rims(mesh: Mesh, basis: Basis, cells: Longs) -> SharedNodes:
    """A vertex, edge or face is named by its lowest vertex and the one opposite. Its nodes are counted from that
    vertex, fastest towards the lower of its neighbours."""
    comm, d, inside = mesh.comm, basis.dimension, basis.degree - 1
    starts = ownership(comm, mesh.owned)
    vertices = np.concatenate([starts[comm.rank] + np.arange(mesh.owned), mesh.ghosts])[cells]
    vertices = vertices.reshape(-1, *(2,) * d)
    steps = basis.steps[basis.rim]
    # Along each axis, an entity is at the lower end (0), at the upper end (1), or runs between them (2).
    entities, entity = np.unique(np.where(steps % basis.degree, 2, steps // basis.degree), axis=0, return_inverse=True)
    keys, within = np.empty((len(cells), len(entities)), np.int64), np.zeros((len(cells), len(steps)), np.int64)
    for number, pattern in enumerate(entities):
        free, nodes = np.flatnonzero(pattern == 2), np.flatnonzero(entity.ravel() == number)
        ends = vertices[(slice(None), *(slice(None) if p == 2 else p for p in pattern))].reshape(-1, 2 ** len(free))
        lowest = ends.argmin(axis=1, keepdims=True)
        first, opposite, *beside = (
            np.take_along_axis(ends, lowest ^ flip, axis=1)
            for flip in (0, 2 ** len(free) - 1, *range(len(free), 0, -1))
        )
        keys[:, number] = ((first * starts[-1] + opposite) * 3 + len(free)).ravel()
        along = [
            np.where(lowest >> (len(free) - 1 - k) & 1, inside - steps[nodes, axis], steps[nodes, axis] - 1)
            for k, axis in enumerate(free)
        ]
        if len(free) == 1:
            within[:, nodes] = along[0]
        elif len(free) == 2:
            within[:, nodes] = np.where(
                beside[0] < beside[1], along[0] + inside * along[1], along[1] + inside * along[0]
            )

    names, name = np.unique(keys, return_inverse=True)
    post = Post(comm, owner_of(starts, names // (3 * starts[-1])))
    _, claim, group = np.unique(post.send(names), return_index=True, return_inverse=True)
    mine = post.answer((claim[group] == np.arange(len(group))).astype(np.int32))  # the lowest rank that has it
    firsts = offsets(mine * inside ** (names % 3), np.int64)
    firsts, owned = firsts[:-1] + ownership(comm, int(firsts[-1]))[comm.rank], int(firsts[-1])
    within += post.answer(post.send(firsts)[claim[group]])[name.reshape(keys.shape)][:, entity.ravel()]
    return SharedNodes.from_numbers(comm, within, owned)
