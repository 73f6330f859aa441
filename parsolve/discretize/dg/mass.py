"""The mass matrix, which has a block for each cell. Coefficients are [own cell, function]."""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.discretize.dg import reference
from parsolve.discretize.dg.space import BrokenSpace
from parsolve.fem.coefficients import Coefficient, sample


class CellMass:
    """Applied by the quadrature `tables` that the cells' matrices were built with, one for each block."""

    def __init__(self, space: BrokenSpace, tables: list[reference.Tabulation]) -> None:
        self.parts = [
            (span, np.ascontiguousarray(table.basis[:, 0]), table.samples(space.mesh.points, cells).measure)
            for number, table in enumerate(tables)
            for span, cells in space.batches(number, len(table.weights))
        ]

    def times(self, u: Floats) -> Floats:
        result = np.empty_like(u)
        for span, basis, measure in self.parts:
            result[span] = (u[span] @ basis.T * measure) @ basis
        return result


def project(space: BrokenSpace, function: Coefficient) -> Floats:
    """The nearest field in L2. It keeps each cell's integral, and a jump that lies between cells."""
    result = np.zeros((space.owned, space.width))
    for number, element in enumerate(space.elements if function.constant != 0 else ()):
        kind, size = element.kind, element.size
        table = reference.tabulate(kind, space.degree, size, reference.data_rule(kind, space.degree))
        basis = table.basis[:, 0]
        for span, cells in space.batches(number, len(table.weights) * (1 if kind.affine else 1 + size // 8)):
            samples = table.samples(space.mesh.points, cells)
            if kind.affine:
                weighted = basis.T * table.weights
                result[span, :size] = np.linalg.solve(weighted @ basis, weighted @ sample(function, samples).T).T
            else:
                weighted = basis.T * samples.measure[:, None]
                loads = weighted @ sample(function, samples)[..., None]
                result[span, :size] = np.linalg.solve(weighted @ basis, loads)[..., 0]
    return result
