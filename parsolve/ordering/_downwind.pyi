from parsolve.core.arrays import Floats, Ints

def mirror_images(indptr: Ints, indices: Ints, values: Floats) -> tuple[Floats, Floats] | None: ...
def pad_to_symmetry(indptr: Ints, indices: Ints, values: Floats) -> tuple[Ints, Ints, Floats]: ...
def downwind_order(
    indptr: Ints,
    indices: Ints,
    values: Floats,
    mirror: Floats,
    inflow: Floats,
    leader: Ints | None,
    follower: Ints | None,
    ready: float,
) -> tuple[Ints, int]: ...
def main_inflows(indptr: Ints, indices: Ints, values: Floats, mirror: Floats, place: Ints) -> Ints: ...
