from parsolve.core.arrays import Floats, Ints
from parsolve.pc.flowmg.domain import Matrix

FIRST: int

def aggregate(
    matrix: Matrix, symmetric: Floats, own: Ints, spare: int, strength: float, dominance: float
) -> tuple[Ints, int]: ...
def prolongator(
    matrix: Matrix, symmetric: Floats, group: Ints, groups: int, strength: float, damping: float, cutoff: float
) -> Ints: ...
def galerkin(matrix: Matrix, prolongator: Ints, owned: int, groups: int) -> tuple[Ints, Ints, Floats]: ...
