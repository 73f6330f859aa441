from parsolve.core.arrays import Floats, Graph, Ints

class Factors:
    blocks: int
    def __init__(self, graph: Graph, order: Ints, width: int, fill: int = 0, most: int = ...) -> None: ...
    def factor(
        self,
        source: Ints | None,
        own: Floats,
        others: Floats | None,
        single: bool = True,
        shift: Floats | None = None,
        compensation: Floats | None = None,
    ) -> float: ...
    @property
    def nbytes(self) -> int: ...
    def solve(self, r: Floats, z: Floats) -> None: ...
    def solve_transpose(self, z: Floats) -> None: ...
