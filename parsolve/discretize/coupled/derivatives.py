"""How the SUPG residual of a scalar changes with the fields that its coefficients use.

At a point the residual is (a, v) + (b, grad v), with a = w . grad u + r u - f and b = k grad u + tau R w. Here w is
capacity times velocity, and R is the residual of the equation itself.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.discretize.diffusion import Tensor, along_flow
from parsolve.discretize.supg import Equation
from parsolve.fem.coefficients import sample, sample_derivative, sample_gradient
from parsolve.fem.samples import Samples

SMALL_PECLET = 0.05  # below it coth(Pe) - 1 / Pe loses its digits, and Pe / 3 has enough for a Jacobian
LARGE_PECLET = 30.0  # above it coth(Pe) is 1


def dot(a: Floats, b: Floats) -> Floats:
    """Of two vectors [axis, cell, point]."""
    return np.einsum("acq,acq->cq", a, b)


def against_basis(samples: Samples, tests: Floats) -> Floats:
    """The cells' matrices [cell, row, column] of the sum over the points of tests[row] times each basis function."""
    products = tests.reshape(-1, len(samples.weights)) @ samples.basis
    return np.ascontiguousarray(products.reshape(*tests.shape[:2], -1).transpose(1, 0, 2))


@dataclass
class Pointwise:
    """A scalar's equation at the points of some cells. `nodal` and `past` are its values at the local nodes."""

    equation: Equation
    samples: Samples
    nodal: Floats
    past: Floats | None
    is_mild: bool = False  # whether the diffusivity is taken as it stands, as in Picard's method

    def by_scalar(self, name: str) -> Floats:
        """The cells' matrices of the derivative by that scalar's nodal values."""
        equation, samples = self.equation, self.samples
        load = sample_derivative(equation.reaction, samples, name) * self._value
        load -= sample_derivative(equation.source, samples, name)
        if self.past is not None:
            load += sample_derivative(equation.storage, samples, name) * self._rate
        flux, along = (None, 0.0) if self.is_mild else self._diffusion(name)
        matrices = self._matrices(load, self.carried_change(name), flux, along)
        if flux is not None and self._is_stabilised:  # R holds the slope of the diffusivity, and so that of the scalar
            slopes = np.einsum("acq,jacq->cqj", flux, samples.basis_gradients)
            matrices -= (self._tau * samples.measure * self._drifts).transpose(1, 0, 2) @ slopes
        return matrices

    def by_velocity(self, axis: int) -> Floats:
        """The same by one component of a nodal velocity."""
        carried = np.zeros_like(self._slope)
        carried[axis] = sample(self.equation.capacity, self.samples)
        return self._matrices(0.0, carried, None, 0.0)

    def carried_change(self, name: str) -> Floats | None:
        """The derivative of capacity times velocity, unless it is 0."""
        equation, samples = self.equation, self.samples
        if not equation.wind:
            return None
        capacity, wind = (sample_derivative(part, samples, name) for part in (equation.capacity, equation.wind))
        if not (np.any(capacity) or np.any(wind)):
            return None
        return capacity * equation.wind.at(samples) + sample(equation.capacity, samples) * wind

    def _diffusion(self, name: str) -> tuple[Floats | None, Any]:
        """The derivatives of the diffusive flux, unless that is 0, and of the diffusivity along the flow."""
        given, samples = self.equation.diffusivity, self.samples
        if not isinstance(given, Tensor):
            change = sample_derivative(given, samples, name)
            return (change * self._slope, change) if np.any(change) else (None, 0.0)
        zeros = np.zeros_like(self._value)
        tensor = np.array([[zeros + sample_derivative(entry, samples, name) for entry in row] for row in given.entries])
        return ((tensor * self._slope).sum(axis=1), along_flow(tensor, self._wind)) if tensor.any() else (None, 0.0)

    def _matrices(self, load: Any, carried: Floats | None, flux: Floats | None, along: Any) -> Floats:
        """From the changes of r u - f, of w, of the diffusive flux, and of the diffusivity along the flow."""
        equation, samples = self.equation, self.samples
        whole = load if carried is None else load + dot(carried, self._slope)
        fluxes = [] if flux is None else [flux]
        if carried is not None and equation.conservative and not equation.solenoidal:
            fluxes.append(-self._value * carried)
        else:
            load = whole
        tests = samples.basis.T[:, None] * (load * samples.measure)
        if self._is_stabilised:
            upwind = self._tau * whole
            if flux is not None:
                upwind += self._tau_slopes[1] * along * self._residual
            if carried is not None:
                upwind += dot(self._tau_slopes[0], carried) * self._residual
                fluxes.append(self._tau * self._residual * carried)
            tests += self._drifts * (upwind * samples.measure)
        if fluxes:
            tests += np.einsum("iacq,acq->icq", samples.basis_gradients, sum(fluxes) * samples.measure)
        return against_basis(samples, tests)

    @property
    def _is_stabilised(self) -> bool:
        return bool(self.equation.stabilised and self.equation.wind)

    @cached_property
    def _value(self) -> Floats:
        return self.samples.interpolate(self.nodal)

    @cached_property
    def _slope(self) -> Floats:
        return self.samples.gradient(self.nodal[self.samples.cells])

    @cached_property
    def _rate(self) -> Any:
        """du/dt"""
        return 0.0 if self.past is None else self.equation.inertia * self.samples.interpolate(self.nodal - self.past)

    @cached_property
    def _wind(self) -> Floats:
        return self.equation.carried(self.samples)

    @cached_property
    def _drifts(self) -> Floats:
        """w . grad of each basis function, [node, cell, point]."""
        return np.einsum("iacq,acq->icq", self.samples.basis_gradients, self._wind)

    @cached_property
    def _residual(self) -> Floats:
        equation, samples, given = self.equation, self.samples, self.equation.diffusivity
        total: Floats = dot(self._wind, self._slope) + sample(equation.reaction, samples) * self._value
        total += sample(equation.storage, samples) * self._rate - sample(equation.source, samples)
        if given.constant is None:
            slope = given.divergence(samples) if isinstance(given, Tensor) else sample_gradient(given, samples)
            total -= dot(slope, self._slope)
        return total + equation.spreading(samples) * self._value if equation.conservative else total

    @cached_property
    def _diffusivity(self) -> Floats:
        """Along the flow."""
        tensor = self.equation.tensor(self.samples, self._wind)
        return sample(self.equation.diffusivity, self.samples) if tensor is None else along_flow(tensor, self._wind)

    @cached_property
    def _upwinding(self) -> tuple[Floats, Floats, Floats]:
        """The time in which w crosses half a cell, coth(Pe) - 1 / Pe, and the derivative of that by log Pe."""
        time = _inverse(abs(self._drifts).sum(axis=0))
        peclet = dot(self._wind, self._wind) * time / np.maximum(self._diffusivity, 1e-300)
        inverse = 1 / np.maximum(peclet, SMALL_PECLET)
        middle = np.clip(peclet, SMALL_PECLET, LARGE_PECLET)
        coth, is_small = 1 / np.tanh(middle), peclet < SMALL_PECLET
        share = np.where(is_small, peclet / 3, coth - inverse)
        return time, share, np.where(is_small, share, inverse - middle * (coth**2 - 1))

    @cached_property
    def _tau(self) -> Floats:
        time, share, _ = self._upwinding
        return time * share

    @cached_property
    def _tau_slopes(self) -> tuple[Floats, Floats]:
        """The derivatives of tau by w and by the diffusivity."""
        time, share, growth = self._upwinding
        spread = np.einsum("icq,iacq->acq", np.sign(self._drifts), self.samples.basis_gradients)
        by_wind = 2 * growth * _inverse(dot(self._wind, self._wind)) * self._wind - (growth + share) * time * spread
        return time * by_wind, -time * growth * _inverse(self._diffusivity)


def _inverse(values: Floats) -> Floats:
    """Or 0, where there is none."""
    return np.divide(1, values, out=np.zeros(values.shape), where=values > 1e-300)
