"""Continuous linear elements for -div(k grad u) + a . grad u + r u = f, with or without SUPG."""

from dataclasses import dataclass

import numpy as np

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats, Ints, format_point
from parsolve.core.errors import InputError
from parsolve.discretize._supg import Assembler
from parsolve.fem.coefficients import Coefficient, Wind, sample, sample_gradient
from parsolve.fem.quadrature import open_rule
from parsolve.fem.samples import RuleOf, Samples, local_samples
from parsolve.mesh.mesh import Mesh

ZERO, ONE = Expression(np.float64(0), "0"), Expression(np.float64(1), "1")


@dataclass(frozen=True)
class Equation:
    diffusivity: Coefficient
    wind: Wind | None = None
    reaction: Coefficient = ZERO
    source: Coefficient = ZERO
    stabilised: bool = False
    rule: RuleOf = open_rule
    critical: bool = False  # Elman's parameter, one for each cell, in place of the optimal one at each point
    inertia: float = 0.0  # what a time step adds to the reaction

    @property
    def absorbs(self) -> bool:
        return bool(self.inertia) or self.reaction.constant != 0

    def absorption(self, samples: Samples) -> Floats:
        """The factor of u: the reaction and the inertia."""
        if self.reaction.constant is not None:
            return np.broadcast_to(self.reaction.constant + self.inertia, (len(samples.cells), len(samples.weights)))
        reaction = sample(self.reaction, samples)
        return reaction + self.inertia if self.inertia else reaction


def add_cells(assembler: Assembler, mesh: Mesh, equation: Equation) -> Ints:
    """Add every local cell. Returns the connected pieces of the mesh in which it found a reaction."""
    reacting = [np.empty(0, np.int32)]
    for samples in local_samples(mesh, equation.rule):
        diffusivity, reaction = sample(equation.diffusivity, samples), equation.absorption(samples)
        slope = wind = np.broadcast_to(0.0, (mesh.dimension, *diffusivity.shape))
        if equation.wind:
            wind = equation.wind.at(samples)
        if equation.diffusivity.constant is None and equation.stabilised:
            slope = sample_gradient(equation.diffusivity, samples)
        if (equation.diffusivity.constant or diffusivity.min()) < 0:
            place = format_point(samples.x[:, diffusivity < 0][:, 0])
            raise InputError(f"{equation.diffusivity.key} is negative at {place}; it must be 0 or more")
        if equation.absorbs:
            reacting.append(np.unique(mesh.piece[samples.cells[reaction.any(axis=1), 0]]))
        source = sample(equation.source, samples)
        centre = (
            _centre(samples, equation.wind) if equation.wind and equation.stabilised and equation.critical else None
        )
        bad = assembler.add_transport(samples, diffusivity, slope, wind, reaction, source, equation.stabilised, centre)
        if bad >= 0:
            raise InputError(
                f"the cell at {format_point(samples.points[samples.cells[bad]].mean(axis=0))} is degenerate at a "
                'quadrature point, as a cell that is not convex is at a corner; use quadrature = "open" or remesh'
            )
    return np.concatenate(reacting)


def _centre(samples: Samples, wind: Wind) -> tuple[Floats, Floats]:
    """The wind at the cells' centres, and the reference gradients there: the means over a symmetric rule."""
    basis, gradients = samples.basis.mean(axis=0)[None], samples.reference_gradients.mean(axis=0)[None]
    return wind.at(Samples(samples.points, samples.cells, basis, gradients, np.ones(1)))[:, :, 0], gradients[0]
