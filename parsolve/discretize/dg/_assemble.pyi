from parsolve.core.arrays import Floats, Ints
from parsolve.core.petsc import Rows
from parsolve.discretize.dg.reference import Tabulation

def stiffness(face: Floats, bounds: Floats) -> Floats: ...

class Assembler:
    def __init__(
        self,
        rows: Rows,
        corners: Floats,
        blocks: Ints,
        sizes: Ints,
        across: Ints,
        across_face: Ints,
        twist: Ints,
        face_basis: Floats,
        face_map: Floats,
        bounds: Floats,
        diffusivity: Floats,
    ) -> None: ...
    def add_cells(self, first: int, table: Tabulation, k: Floats, wind: Floats, reaction: Floats) -> None: ...
    def add_faces(
        self,
        first: int,
        face: int,
        w: Floats,
        normal: Floats,
        points: Ints,
        wind: Floats,
        penalty: Floats,
        safe: bool,
    ) -> None: ...
