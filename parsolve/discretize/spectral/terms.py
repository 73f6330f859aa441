"""The equation's coefficients at the nodes, in each element's reference coordinates."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats, Mask, format_point
from parsolve.core.errors import InputError
from parsolve.discretize.spectral.reference import batches, metrics, shrunk, spread
from parsolve.discretize.spectral.space import SpectralSpace
from parsolve.discretize.supg import Equation
from parsolve.fem.coefficients import FormulaWind, sample
from parsolve.fem.samples import Samples
from parsolve.pc.substructuring.elements import Boxes

NEGLIGIBLE_SHARE = 1e-11  # of a coefficient or an edge: a difference below this is rounding
MAX_PECLET = 1e6  # the boxes get at least the diffusion that gives this, since without any they can be singular


class Terms(NamedTuple):
    """Each is [element, component, node], with one node where it is constant in every element."""

    diffusion: Floats  # k J |grad xi_a|²
    skew: Floats  # k J grad xi_a . grad xi_b for a < b
    drift: Floats  # J w . grad xi_a
    reaction: Floats  # r J
    source: Floats  # f J

    @property
    def boxlike(self) -> bool:
        """Whether each element's operator is a sum of one-dimensional ones."""
        return all(term.shape[2] == 1 for term in self[:4]) and not self.skew.any()

    def reacting(self) -> Mask:
        return self.reaction.any(axis=(1, 2))

    def boxes(self, ends: Floats, areas: Floats) -> Boxes:
        """The nearest boxes: every term is its plain mean over the nodes, and the skew ones are dropped.
        `areas` are the diffusion terms for a unit diffusivity."""
        diffusion, drift, reaction = (term.mean(axis=2) for term in (self.diffusion, self.drift, self.reaction))
        size = abs(drift).max(axis=1, keepdims=True) + abs(reaction)
        least = size * areas / areas.max(axis=1, keepdims=True) / MAX_PECLET
        diffusion = np.where(diffusion > 0, diffusion, np.where(least > 0, least, areas))
        return Boxes(diffusion, np.where(abs(drift) < 1e-14 * size, 0, drift), reaction[:, 0].copy(), ends)


class _Term:
    """Filled batch by batch. It keeps one value for each element until one varies inside."""

    def __init__(self, elements: int, components: int) -> None:
        self.values = np.zeros((elements, components, 1))

    def put(self, run: slice, values: Floats, scale: Floats | None = None) -> None:
        """`values` are [component, element, node]. Those below rounding on the `scale` count as zero."""
        if scale is not None:
            values = np.where(abs(values) > NEGLIGIBLE_SHARE * scale, values, 0)
        if self.values.shape[2] < values.shape[2]:
            middle = values.mean(axis=2, keepdims=True)
            if (abs(values - middle) > 0.01 * NEGLIGIBLE_SHARE * abs(middle)).any():
                self.values = np.repeat(self.values, values.shape[2], axis=2)
            else:
                values = middle
        self.values[run] = values.transpose(1, 0, 2)


def sample_terms(space: SpectralSpace, equation: Equation, origin: str) -> tuple[Terms, Floats]:
    """The terms, and the mean wind [element, axis]."""
    basis, count, d = space.basis, len(space.cells), space.basis.dimension
    pairs = list(combinations(range(d), 2))
    terms, winds = [_Term(count, components) for components in (d, len(pairs), d, 1, 1)], np.zeros((count, d))
    shape = space.kind.shape(basis.ticks[basis.steps])
    formulas = [equation.diffusivity, equation.reaction, equation.source]
    formulas += equation.wind.components if isinstance(equation.wind, FormulaWind) else []
    ticks = [np.array([0.5]) if _affine(space.corners) else basis.ticks] * d
    inner = shrunk(space.corners) if any(formula.constant is None for formula in formulas) else None
    for run in batches(count, len(basis.weights)):
        samples = Samples(space.mesh.points, space.cells[run], *shape, basis.weights)
        if inner is not None:
            samples.x = spread(inner[:, run], [basis.ticks] * d)
        det, normals = metrics(space.corners[:, run], ticks)
        space.require_convex(run, det, origin)
        diffusivity, source = (_compact(sample(term, samples)) for term in (equation.diffusivity, equation.source))
        if diffusivity.min() < 0:
            place = format_point(samples.x[:, sample(equation.diffusivity, samples) < 0][:, 0])
            raise InputError(f"{equation.diffusivity.key} is negative at {place}; it must be 0 or more")
        diffusion = (normals**2).sum(axis=1) * diffusivity / det
        terms[0].put(run, diffusion)
        skew = np.array([(normals[a] * normals[b]).sum(axis=0) for a, b in pairs]) * diffusivity / det
        terms[1].put(run, skew, np.array([np.sqrt(diffusion[a]) * np.sqrt(diffusion[b]) for a, b in pairs]))
        if equation.wind:
            wind = _compact(equation.wind.at(samples))
            scale = 0.01 * abs(normals).max(axis=1) * abs(wind).max(axis=0)
            terms[2].put(run, (normals * wind).sum(axis=1), scale)
            winds[run] = wind.mean(axis=2).T
        terms[3].put(run, (_compact(equation.absorption(samples)) * det)[None])
        terms[4].put(run, (source * det)[None])
    return Terms(*(term.values for term in terms)), winds


def _compact(values: Floats) -> Floats:
    """One node of an array that is broadcast over them."""
    return values[..., :1] if values.strides[-1] == 0 else values


def _affine(corners: Floats) -> bool:
    """Whether every element is a parallelogram or a parallelepiped, up to the rounding of its coordinates."""
    d = len(corners)
    edges = corners[:, :, 2 ** np.arange(d)] - corners[:, :, :1]
    ideal = corners[:, :, :1] + edges @ (np.arange(2**d) >> np.arange(d)[:, None] & 1)
    rounding = 16 * np.finfo(float).eps * abs(corners).max(axis=(0, 2), initial=0)
    shortest = np.linalg.norm(edges, axis=0).min(axis=1)
    return bool((abs(corners - ideal).max(axis=(0, 2)) <= np.maximum(rounding, NEGLIGIBLE_SHARE * shortest)).all())
