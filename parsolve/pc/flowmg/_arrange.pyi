from parsolve.core.arrays import Floats, Graph, Ints, Mask
from parsolve.core.petsc import Rows
from parsolve.ordering.couplings import Couplings

def narrow(
    rows: Rows,
    scale: Floats | None,
    factor: float,
    indptr: Ints | None,
    indices: Ints | None,
    values: Floats,
    sums: Floats,
) -> None: ...
def permute(
    couplings: Couplings,
    order: Ints,
    place: Ints,
    sums: Floats,
    outer: tuple[Ints, Ints, Floats],
    spare: int,
    limits: tuple[float, float, float],
) -> tuple[tuple[Ints, Ints, Floats, int], Floats, Mask, tuple[int, ...]]: ...
def row_sums(graph: Graph, values: Floats, chosen: Ints, mirrored: bool) -> Floats: ...
