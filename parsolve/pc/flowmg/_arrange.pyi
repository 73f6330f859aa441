from parsolve.core.arrays import Floats, Graph, Ints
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
    couplings: Couplings, order: Ints, place: Ints, sums: Floats, outer: tuple[Ints, Ints, Floats], spare: int
) -> tuple[Ints, Ints, Floats, Floats]: ...
def imbalances(graph: Graph, values: Floats, chosen: Ints) -> Floats: ...
