from parsolve.core.arrays import Floats, Ints, Mask

def mirror_images(indptr: Ints, indices: Ints, values: Floats, ceiling: float) -> tuple[Floats, Floats] | None: ...
def pad_to_symmetry(indptr: Ints, indices: Ints, values: Floats) -> tuple[Ints, Ints, Floats]: ...
def downwind_order(
    indptr: Ints,
    indices: Ints,
    values: Floats,
    mirror: Floats,
    inflow: Floats,
    skip: Mask | None,
    ready: float,
    ceiling: float,
) -> tuple[Ints, int]: ...
def main_inflows(indptr: Ints, indices: Ints, values: Floats, mirror: Floats, place: Ints) -> Ints: ...
