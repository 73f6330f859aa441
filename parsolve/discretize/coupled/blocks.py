"""A matrix with several unknowns at each node, filled from the scalar matrices between them."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows, stored_rows
from parsolve.fem.sparsity import nodal_matrix
from parsolve.mesh.mesh import Mesh
from parsolve.pc.hints import attach_lazily


class NodalBlocks:
    """Between `clear` and the matrix's `assemble`, `parts` has its blocks as [block, column, row]: those in the rank's
    own columns, and those in the ghosts'. Construction, `clear` and `destroy` are collective."""

    def __init__(self, mesh: Mesh, width: int) -> None:
        self.width, self.matrix = width, nodal_matrix(mesh, width)
        if width == 1:
            blocks, self.matrix = self.matrix, self.matrix.convert("aij", PETSc.Mat())
            blocks.destroy()
        rows = stored_rows(self.matrix)
        self.row_nodes = rows.graph.rows(), rows.ghost_graph.rows()
        self.column_nodes = rows.graph.indices.copy(), rows.ghost_graph.indices + np.int32(mesh.owned)
        self.diagonal = np.flatnonzero(self.row_nodes[0] == self.column_nodes[0])

    def clear(self) -> None:
        self.matrix.zeroEntries()
        rows = stored_rows(self.matrix)  # PETSc may have moved them
        self.parts = [values.reshape(-1, self.width, self.width) for values in (rows.values, rows.ghost_values)]

    def add(
        self, row: int, column: int, rows: Rows, row_factors: Floats | float, column_factors: Floats | float
    ) -> None:
        """Add to the derivative of one equation by one unknown. Factors are numbers, or arrays by node."""
        for side, values in enumerate((rows.values, rows.ghost_values)):
            for factors, nodes in ((row_factors, self.row_nodes), (column_factors, self.column_nodes)):
                values = values * (factors[nodes[side]] if isinstance(factors, np.ndarray) else factors)
            self.parts[side][:, column, row] += values

    def add_diagonal(self, place: int, values: Floats) -> None:
        self.parts[0][self.diagonal, place, place] += values

    def destroy(self) -> None:
        attach_lazily(self.matrix, None)
        self.matrix.destroy()
