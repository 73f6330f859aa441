"""A perfect gas. A state is density, velocity and pressure; the unknowns have the logarithms of the first and last.

The functions work column by column, since NumPy is several times slower along rows of four or five.
"""

import numpy as np

from parsolve.core.arrays import Floats

GAMMA = 1.4
HEAT_CAPACITY = GAMMA / (GAMMA - 1)  # at constant pressure


def unknowns(state: Floats) -> Floats:
    w = state.copy()
    w[:, 0], w[:, -1] = np.log(state[:, 0]), np.log(state[:, -1])
    return w


def conserved(state: Floats) -> Floats:
    density, result = state[:, 0], state.copy()
    for momentum in result.T[1:-1]:
        momentum *= density
    result[:, -1] = state[:, -1] / (GAMMA - 1) + density * _squared_speed(state) / 2
    return result


def _squared_speed(state: Floats) -> Floats:
    first, *others = state.T[1:-1]
    return sum((component * component for component in others), first * first)


def sound_speed(state: Floats) -> Floats:
    return np.sqrt(GAMMA * state[:, -1] / state[:, 0])


def flow_speed(state: Floats) -> Floats:
    return np.sqrt(_squared_speed(state))


def wave_speed(state: Floats) -> Floats:
    return sound_speed(state) + flow_speed(state)


def totals(state: Floats) -> Floats:
    """The pressure and the temperature of the gas if it were brought to rest without loss. The gas constant is 1."""
    temperature = state[:, -1] / state[:, 0]
    total = temperature + _squared_speed(state) / (2 * HEAT_CAPACITY)
    return np.column_stack([state[:, -1] * (total / temperature) ** HEAT_CAPACITY, total])


def expanded(at_rest: Floats, velocity: Floats) -> Floats:
    """The state that has those `totals`, and that velocity."""
    temperature = at_rest[:, 1] - (velocity**2).sum(axis=1) / (2 * HEAT_CAPACITY)
    pressure = at_rest[:, 0] * (temperature / at_rest[:, 1]) ** HEAT_CAPACITY
    return np.column_stack([pressure / temperature, velocity, pressure])


def expanded_speed(at_rest: Floats, mach: float) -> Floats:
    """Of a gas with those `totals`, at that Mach number."""
    return mach * np.sqrt(GAMMA * at_rest[:, 1] / (1 + (GAMMA - 1) / 2 * mach**2))


def relative_size(step: Floats, speeds: Floats) -> Floats:
    """Of each node's step in the unknowns. The velocity's is relative to the node's entry of `speeds`."""
    return np.maximum(np.maximum(abs(step[:, 0]), abs(step[:, -1])), flow_speed(step) / speeds)


def changed(state: Floats, step: Floats) -> Floats:
    """The state after a step in the unknowns. It is exact to first order, and keeps density and pressure positive."""
    result = state + step
    for column in (0, -1):
        rise = np.maximum(step[:, column], 0)
        result[:, column] = state[:, column] * (1 + rise) / (1 + (rise - step[:, column]))
    return result
