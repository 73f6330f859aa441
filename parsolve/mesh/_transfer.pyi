from parsolve.core.arrays import Floats, Ints

def interpolation(
    fine: Ints, size: int, coarse: Ints, lows: list[Ints], weights: list[Floats]
) -> tuple[Ints, Ints, Floats]: ...
