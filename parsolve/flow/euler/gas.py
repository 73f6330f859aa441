"""A perfect gas. A state is density, velocity and pressure; the unknowns have the logarithms of the first and last."""

import numpy as np

from parsolve.core.arrays import Floats

GAMMA = 1.4


def unknowns(state: Floats) -> Floats:
    w = state.copy()
    w[:, 0], w[:, -1] = np.log(state[:, 0]), np.log(state[:, -1])
    return w


def conserved(state: Floats) -> Floats:
    momentum = state[:, :1] * state[:, 1:-1]
    energy = state[:, -1] / (GAMMA - 1) + np.einsum("ia,ia->i", momentum, state[:, 1:-1]) / 2
    return np.column_stack([state[:, 0], momentum, energy])


def sound_speed(state: Floats) -> Floats:
    return np.sqrt(GAMMA * state[:, -1] / state[:, 0])


def flow_speed(state: Floats) -> Floats:
    return np.sqrt(np.einsum("ia,ia->i", state[:, 1:-1], state[:, 1:-1]))


def wave_speed(state: Floats) -> Floats:
    return sound_speed(state) + flow_speed(state)


def relative_size(step: Floats, speeds: Floats) -> Floats:
    """Of each node's step in the unknowns. The velocity's is relative to the node's entry of `speeds`."""
    return np.maximum(np.maximum(abs(step[:, 0]), abs(step[:, -1])), flow_speed(step) / speeds)


def changed(state: Floats, step: Floats) -> Floats:
    """The state after a step in the unknowns. It is exact to first order, and keeps density and pressure positive."""
    result = state + step
    for column in (0, -1):
        growth = 1 + abs(step[:, column])
        result[:, column] = state[:, column] * np.where(step[:, column] > 0, growth, 1 / growth)
    return result
