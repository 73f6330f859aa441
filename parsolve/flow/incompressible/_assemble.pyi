from parsolve.core.arrays import Floats, Ints
from parsolve.core.petsc import Rows

class Assembler:
    def __init__(self, rows: Rows, axisymmetric: bool = False, distance: Floats | None = None) -> None: ...
    def start(
        self,
        state: Floats,
        source: Floats | None,
        viscosity: float,
        rate: float,
        newton: float | None,
        residual: Floats,
        sizes: Floats,
    ) -> None: ...
    def add_cells(
        self, points: Floats, cells: Ints, basis: Floats, reference: Floats, weights: Floats, centre: Floats
    ) -> int: ...
    def add_linear(self, cells: Ints, blocks: Floats) -> None: ...
    def finish(self, slots: Ints, projectors: Floats, weights: Floats, held: Floats) -> None: ...
