"""A first guess at a turbulent flow that passes through: potential flow, slowed by a flat plate's boundary layer.

From a uniform stream the layers would have to grow, and Newton's method moves their edges out by one cell in a step.
An edge can move in by many. So the guess has too thick a layer, and too much turbulence everywhere else.
"""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.flow.potential import PotentialFlow
from parsolve.flow.turbulence.equations import TurbulentEquations

KAPPA = 0.41  # von Kármán's constant
THICKER = 1.5  # than the layer of a flat plate
NEAREST = 1e-3  # of the walls' length: the least distance behind their start, where a plate's layer would vanish
SHORTEST = 1e-6  # of the mesh's size: the least that counts as a length
PLATEAU = 0.1  # of kappa y+ at the layer's edge, which is about the peak of chi in a plate's layer


def first_guess(equations: TurbulentEquations, stream: Floats) -> Floats:
    """The owned nodes' state, for that mean inflow. Collective."""
    nu, level, distance = equations.viscosity, equations.level, equations.distance[: equations.mesh.owned]
    speed = float(np.linalg.norm(stream))
    along, ahead, length = _along_the_walls(equations, stream / speed)
    thickness = _thickness(np.clip(along, NEAREST * length, length), speed, nu)
    unit = _wall_unit(thickness, speed, nu)

    velocity, pressure = _inviscid(equations, stream)
    velocity *= (_wall_law(np.minimum(distance, thickness) / unit) / _wall_law(thickness / unit))[:, None]
    equations.constraints.impose(velocity, 0.0)

    thickest = _thickness(np.array(length), speed, nu)
    peak = PLATEAU * KAPPA * float(thickest / _wall_unit(thickest, speed, nu))
    come = np.clip(1 + along / ahead, 0, 1)  # the share of the way from the inflow to the walls
    plateau = level + max(peak - level, 0) * come**2 * (3 - 2 * come)  # a sudden rise would leave wiggles
    chi = np.minimum(KAPPA * distance / unit, plateau)
    equations.impose(chi)
    return np.column_stack([velocity, chi, pressure])


def _inviscid(equations: TurbulentEquations, stream: Floats) -> tuple[Floats, Floats]:
    """The velocity, and Bernoulli's pressure with a mean of 0 on the open boundaries."""
    mesh, boundaries = equations.mesh, equations.constraints.boundaries
    velocity = PotentialFlow(boundaries, stream).sketch()
    heads = (velocity**2).sum(axis=1) / 2
    total, count = mesh.comm.allreduce(np.array([heads[equations.open].sum(), len(equations.open)]))
    return velocity, np.where(boundaries.solid[: mesh.owned], 0, total / count - heads)


def _along_the_walls(equations: TurbulentEquations, heading: Floats) -> tuple[Floats, float, float]:
    """How far each node is downstream of the walls' start, how far the mesh reaches ahead of that, and the walls'
    length. Neither of the two is 0, even for a wall across the stream."""
    mesh = equations.mesh
    along = mesh.points[: mesh.owned] @ heading
    walls = along[equations.on_wall]
    lows = [along.min(initial=np.inf), walls.min(initial=np.inf), -walls.max(initial=-np.inf)]
    first, start, end = np.min(mesh.comm.allgather(lows), axis=0) * [1, 1, -1]
    least = SHORTEST * float(np.linalg.norm(np.subtract(*mesh.bounds())))
    return along - start, max(start - first, least), max(end - start, least)


def _thickness(behind: Floats, speed: float, viscosity: float) -> Floats:
    """By Prandtl's law of the seventh power."""
    return THICKER * 0.16 * behind * (speed * behind / viscosity) ** (-1 / 7)


def _wall_law(heights: Floats) -> Floats:
    """Reichardt's u+ for each y+, from the wall to the logarithmic layer."""
    return np.log1p(KAPPA * heights) / KAPPA + 7.8 * (-np.expm1(-heights / 11) - heights / 11 * np.exp(-heights / 3))


def _wall_unit(thickness: Floats, speed: float, viscosity: float) -> Floats:
    """The viscosity over the friction velocity, for a layer that reaches the speed at that thickness."""
    reynolds = speed * thickness / viscosity
    edge = np.sqrt(reynolds)  # its y+, were it laminar
    for _ in range(8):
        edge = np.sqrt(edge * reynolds / _wall_law(edge))
    return thickness / edge
