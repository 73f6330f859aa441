"""Continuous linear elements for -div(k grad u) + c a . grad u + r u = f, with or without SUPG.

The kernel knows neither the capacity c nor an axis of symmetry. It gets c a as its wind, and about an axis every
coefficient times the circumference.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats, Ints, format_point
from parsolve.core.errors import InputError
from parsolve.discretize._supg import Assembler
from parsolve.discretize.diffusion import Dispersion, Tensor, along_flow, isotropic
from parsolve.fem.coefficients import Coefficient, Wind, sample, sample_checked, sample_divergence, sample_gradient
from parsolve.fem.quadrature import open_rule
from parsolve.fem.samples import FacetSamples, RuleOf, Samples, local_samples
from parsolve.mesh.mesh import Mesh

ZERO, ONE = Expression(np.float64(0), "0"), Expression(np.float64(1), "1")
INSET = 1e-7  # of the way from a facet to its cell's centre, so that a formula which jumps there takes that cell's side


@dataclass(frozen=True)
class Equation:
    diffusivity: Coefficient  # which may be a Tensor
    wind: Wind | None = None
    reaction: Coefficient = ZERO
    source: Coefficient = ZERO
    stabilised: bool = False
    rule: RuleOf = open_rule
    critical: bool = False  # Elman's parameter, one for each cell, in place of the optimal one at each point
    inertia: float = 0.0  # what a time step adds to the reaction, in units of the storage
    capacity: Coefficient = ONE  # the factor of the wind
    storage: Coefficient = ONE  # the factor of the inertia: the capacity, unless the inertia stands for no time step
    dispersion: Dispersion | None = None
    conservative: bool = False  # div(c a u). The caller adds the integral of c a . n u v over the boundary.
    solenoidal: bool = False  # whether the wind is known to have no divergence

    @property
    def absorbs(self) -> bool:
        return bool(self.inertia) or self.reaction.constant != 0

    def absorption(self, samples: Samples) -> Floats:
        """The factor of u: the reaction and the inertia."""
        if self.reaction.constant is not None and self.storage.constant is not None:
            total = self.reaction.constant + self.inertia * self.storage.constant
            return np.broadcast_to(total, (len(samples.cells), len(samples.weights)))
        reaction = sample(self.reaction, samples)
        return reaction + self.inertia * sample(self.storage, samples) if self.inertia else reaction

    def carried(self, samples: Samples) -> Floats:
        """Capacity times velocity, [axis, cell, point]."""
        capacity = sample_checked(self.capacity, samples, positive=True)
        if not self.wind:
            return np.broadcast_to(0.0, (samples.points.shape[1], *capacity.shape))
        return self.wind.at(samples) if self.capacity.constant == 1 else capacity * self.wind.at(samples)

    def spreading(self, samples: Samples) -> Floats:
        """The divergence of capacity times velocity within each cell."""
        assert self.wind
        total = np.zeros((len(samples.cells), len(samples.weights)))
        if not self.solenoidal:
            total += sample(self.capacity, samples) * sample_divergence(self.wind, samples)
        if self.capacity.constant is None:
            total += (sample_gradient(self.capacity, samples) * self.wind.at(samples)).sum(axis=0)
        return total

    def tensor(self, samples: Samples, carried: Floats) -> Floats | None:
        """The whole diffusivity [axis, axis, cell, point], unless it is a scalar."""
        tensor = self.diffusivity.matrices(samples) if isinstance(self.diffusivity, Tensor) else None
        if not (self.dispersion and self.wind):
            return tensor
        if tensor is None:
            tensor = isotropic(sample_checked(self.diffusivity, samples), len(carried))
        return tensor + self.dispersion.matrices(samples, carried)

    def conducted(self, samples: FacetSamples, u: Floats) -> Floats:
        """diffusivity du/dn, from the gradient of the nodal values in each facet's cell."""
        slope, inside = samples.gradient(u[samples.cells]), replace(samples)
        centres = samples.points[samples.cells].mean(axis=1).T[:, :, None]
        inside.x = samples.x + INSET * (centres - samples.x)
        tensor = self.tensor(inside, self.carried(inside)) if self.is_anisotropic else None
        flux = sample(self.diffusivity, inside) * slope if tensor is None else (tensor * slope).sum(axis=1)
        return (flux * samples.normals).sum(axis=0)

    @property
    def is_anisotropic(self) -> bool:
        return isinstance(self.diffusivity, Tensor) or bool(self.dispersion and self.wind)

    def mapped(self, change: Callable[[Coefficient], Coefficient]) -> "Equation":
        """With each scalar coefficient of the matrix changed, as for another mesh."""
        given, capacity = self.diffusivity, change(self.capacity)
        return replace(
            self,
            diffusivity=given.mapped(change) if isinstance(given, Tensor) else change(given),
            reaction=change(self.reaction),
            capacity=capacity,
            storage=capacity if self.storage is self.capacity else change(self.storage),
            dispersion=Dispersion(*map(change, self.dispersion)) if self.dispersion else None,
        )


def add_cells(assembler: Assembler, mesh: Mesh, equation: Equation) -> Ints:
    """Add every local cell. Returns the connected pieces of the mesh in which it found a reaction."""
    reacting = [np.empty(0, np.int32)]
    for samples in local_samples(mesh, equation.rule):
        terms = _terms(equation, samples)
        if equation.absorbs:
            reacting.append(np.unique(mesh.piece[samples.cells[terms["reaction"].any(axis=1), 0]]))
        terms = {name: samples.turned(values) for name, values in terms.items()}
        centre = _centre(samples, equation) if equation.wind and equation.stabilised and equation.critical else None
        bad = assembler.add_transport(samples, stabilised=equation.stabilised, centre=centre, **terms)
        if bad >= 0:
            raise InputError(
                f"the cell at {format_point(samples.points[samples.cells[bad]].mean(axis=0))} is degenerate at a "
                'quadrature point, as a cell that is not convex is at a corner; use quadrature = "open" or remesh'
            )
    return np.concatenate(reacting)


def _terms(equation: Equation, samples: Samples) -> dict[str, Any]:
    """The coefficients by their names in the kernel.

    The streamline term must leave out the second derivatives of u. So it leaves out k / y du/dy about an axis, which
    they cancel beside a wall, and the slope of the dispersion.
    """
    wind, given = equation.carried(samples), equation.diffusivity
    terms = {"wind": wind, "reaction": equation.absorption(samples), "source": sample(equation.source, samples)}
    if (tensor := equation.tensor(samples, wind)) is None:
        terms["diffusivity"] = sample_checked(given, samples)
    else:
        terms["diffusivity"], terms["tensor"] = along_flow(tensor, wind), tensor
    terms["diffusivity_slope"] = np.broadcast_to(0.0, wind.shape)
    if given.constant is None and equation.stabilised:
        slope = given.divergence(samples) if isinstance(given, Tensor) else sample_gradient(given, samples)
        terms["diffusivity_slope"] = slope
    if equation.storage.constant != 1 or samples.axisymmetric:
        terms["storage"] = sample(equation.storage, samples)
    if equation.conservative and equation.wind:
        terms["divergence"] = equation.spreading(samples)
    return terms


def _centre(samples: Samples, equation: Equation) -> tuple[Floats, Floats]:
    """The wind at the cells' centres, and the reference gradients there: the means over a symmetric rule."""
    basis, gradients = samples.basis.mean(axis=0)[None], samples.reference_gradients.mean(axis=0)[None]
    centres = replace(samples, basis=basis, reference_gradients=gradients, weights=np.ones(1))
    return centres.turned(equation.carried(centres))[:, :, 0], gradients[0]
