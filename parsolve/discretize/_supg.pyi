from parsolve.core.arrays import Floats, Ints
from parsolve.core.petsc import Rows
from parsolve.fem.samples import Samples

class Assembler:
    def __init__(
        self, rows: Rows | None, load: Floats, mass: Assembler | None = None, weighted: bool = False
    ) -> None: ...
    def add_matrices(self, nodes: Ints, matrices: Floats, vectors: Floats) -> None: ...
    def add_transport(
        self,
        samples: Samples,
        diffusivity: Floats,
        diffusivity_slope: Floats,
        wind: Floats,
        reaction: Floats,
        source: Floats,
        stabilised: bool,
        centre: tuple[Floats, Floats] | None = None,
        storage: Floats | None = None,
        tensor: Floats | None = None,
        divergence: Floats | None = None,
    ) -> int: ...
