from parsolve.core.arrays import Floats, Ints

def outside(
    points: Floats, rounding: Floats, facets: Ints, cells: Ints, inner: Floats, places: Floats
) -> tuple[Ints, Ints]: ...
