"""Meshes as lists of faces, and what a mesh measures."""

from typing import NamedTuple

import numpy as np
from meshing import unit_mesh
from scipy.spatial import Voronoi

from parsolve.case.schema import Box
from parsolve.driver.problem import describe_mesh
from parsolve.mesh.box import box_mesh
from parsolve.mesh.cells import KINDS


class Faced(NamedTuple):
    """Inner faces come first. Each face's normal points out of its owner."""

    points: np.ndarray
    faces: list
    owners: list
    neighbours: list  # of the inner faces

    @property
    def count(self):
        return max(self.owners + self.neighbours) + 1

    def centres(self):
        """The mean of each cell's nodes."""
        nodes = [set() for _ in range(self.count)]
        for cells in (self.owners, self.neighbours):
            for face, cell in zip(self.faces, cells, strict=False):
                nodes[cell].update(face)
        return np.array([self.points[sorted(own)].mean(axis=0) for own in nodes])

    def sides(self):
        """The outer faces' numbers, as left (x = 0), right (x = 1) and walls."""
        found = {"left": [], "right": [], "walls": []}
        for number in range(len(self.neighbours), len(self.faces)):
            x = self.points[self.faces[number], 0]
            found["left" if x.max() < 1e-9 else "right" if x.min() > 1 - 1e-9 else "walls"].append(number)
        return found


def faced(points, cells):
    """From each cell's list of faces, which are turned to point away from its centre. Outer faces come by side."""
    found = {}
    for cell, faces in enumerate(cells):
        centre = points[sorted({node for face in faces for node in face})].mean(axis=0)
        for face in faces:
            ring = points[list(face)] - centre
            cone = np.linalg.det(ring) if len(face) == 2 else np.cross(ring, np.roll(ring, -1, 0)).sum(0) @ ring[0]
            found.setdefault(frozenset(face), [list(face) if cone > 0 else list(face)[::-1]]).append(cell)
    rows = sorted(found.values(), key=len, reverse=True)
    mesh = Faced(points, [r[0] for r in rows], [r[1] for r in rows], [r[2] for r in rows if len(r) > 2])
    order = [*range(len(mesh.neighbours)), *(number for side in mesh.sides().values() for number in side)]
    return mesh._replace(faces=[mesh.faces[k] for k in order], owners=[mesh.owners[k] for k in order])


def ordinary(name, n=3, **options):
    """The unit square or cube of `unit_mesh`."""
    points, blocks = unit_mesh(name, n, **options)
    cells = [[row[list(face)].tolist() for face in KINDS[kind].faces] for kind, rows in blocks.items() for row in rows]
    return faced(points, cells)


def voronoi(dimension, count=12, seed=0):
    """The unit square or cube in Voronoi cells, which the mirror images of their seeds cut off at its sides."""
    seeds = np.random.default_rng(seed).uniform(0.05, 0.95, (count, dimension))
    images = [
        np.where(np.arange(dimension) == axis, 2 * at - seeds, seeds) for axis in range(dimension) for at in (0, 1)
    ]
    diagram = Voronoi(np.vstack([seeds, *images]))
    points, cells = diagram.vertices.round(12), [[] for _ in range(count)]
    for pair, face in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True):
        if dimension == 3 and pair.min() < count:
            offsets = points[face] - points[face].mean(axis=0)
            across = np.cross(np.subtract(*diagram.points[pair]), offsets[0])
            face = np.array(face)[np.argsort(np.arctan2(offsets @ across, offsets @ offsets[0]))].tolist()
        for cell in pair[pair < count]:
            cells[cell].append(face)
    used, _ = np.unique([node for faces in cells for face in faces for node in face], return_inverse=True)
    return faced(points[used], [[np.searchsorted(used, face).tolist() for face in faces] for faces in cells])


def volume(mesh):
    return describe_mesh(mesh)["volume"]


def boundaries(mesh):
    """Each boundary's number of facets, and its length or area."""
    found = {}
    for name, mask in mesh.boundaries.items():
        size = 0.0
        for _, nodes in mesh.facet_nodes(mask):
            corners = mesh.points[nodes] - mesh.points[nodes[:, :1]]
            spans = corners[:, 1] if mesh.dimension == 2 else np.cross(corners, np.roll(corners, -1, 1)).sum(1) / 2
            size += np.linalg.norm(spans, axis=1).sum()
        found[name] = int(mask.sum()), size
    return found


def sizes(mesh):
    """Each boundary's length or area, to nine digits."""
    return {name: round(size, 9) for name, (_, size) in boundaries(mesh).items()}


def unit_sizes(dimension):
    return {"left": 1, "right": 1, "walls": 2 * dimension - 2}


def layer(cells, upper):
    """A box of hexahedra from the origin, one cell thick."""
    mesh = box_mesh(Box(cells=[*cells, 1], upper=list(upper)))
    return faced(mesh.points, mesh.blocks[0].cells[:, np.array(KINDS["hexahedron"].faces)].tolist())
