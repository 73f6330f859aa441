"""How far a flow's nodes are from its walls."""

from parsolve.core.arrays import Floats
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.mesh.distance import distance_to


def wall_distance(boundaries: FlowBoundaries) -> Floats:
    """By local node. Walls inside the domain and against solids count, and slip boundaries do not. Collective."""
    return distance_to(boundaries.mesh, boundaries.of_type("wall") | (boundaries.inner >= 0))
