"""The maximum principle: the range that a transport problem's data confine its solution to."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.protocol import TransportProblem, degree_of
from parsolve.discretize.supg import Equation
from parsolve.fem.coefficients import Coefficient, FormulaWind, sample
from parsolve.fem.quadrature import closed_rule, gauss_rule, open_rule
from parsolve.fem.samples import RuleOf, Samples, facet_samples, local_samples

TOLERATED = 0.01  # of the range, without a warning
FLAT_SLACK = 1e-5  # of the largest size of u: what a solver's tolerance may leave where the range is nothing
STEADY_VOLUME = 1e-10  # of the speed over a cell's size: a divergence below it is rounding
IDLE = (
    "transport.bounded has no effect: the data bound u neither above nor below, as with sources or fluxes of both "
    "signs, or a negative reaction"
)


class Bounds(NamedTuple):
    """An infinite bound is one that the data do not give. The default holds no value at all."""

    low: float = math.inf
    high: float = -math.inf

    @classmethod
    def of(cls, values: Floats) -> "Bounds":
        return cls(float(values.min(initial=math.inf)), float(values.max(initial=-math.inf)))

    @classmethod
    def of_balance(cls, supply: Floats, rate: Floats) -> "Bounds":
        """What the term supply - rate u drives u towards. Growth, with a negative rate, knows no bounds."""
        if (rate < 0).any():
            return UNBOUNDED
        active = (supply != 0) | (rate != 0)
        with np.errstate(divide="ignore", over="ignore"):
            return cls.of(supply[active] / abs(rate[active]))

    def hull(self, other: "Bounds") -> "Bounds":
        return Bounds(min(self.low, other.low), max(self.high, other.high))

    def everywhere(self, comm: MPI.Comm) -> "Bounds":
        """The hull over the ranks. Collective."""
        return Bounds(comm.allreduce(self.low, MPI.MIN), comm.allreduce(self.high, MPI.MAX))

    def excess(self, values: "Bounds") -> float:
        """How far the values reach outside."""
        return max(self.low - values.low, values.high - self.high, 0.0)

    def span(self, values: "Bounds") -> float:
        """The range, in which the values stand in for a missing bound."""
        low, high = (bound if math.isfinite(bound) else value for bound, value in zip(self, values, strict=True))
        return max(high - low, 0.0)

    def __str__(self) -> str:
        if math.isfinite(self.low) and math.isfinite(self.high):
            return f"from {self.low:.6g} to {self.high:.6g}"
        return f"at least {self.low:.6g}" if math.isfinite(self.low) else f"at most {self.high:.6g}"


UNBOUNDED = Bounds(-math.inf, math.inf)


def balances(equation: Equation, conditions: Conditions, rule: RuleOf) -> Iterator[Bounds]:
    """Bounds from this rank's flux and Robin facets, and from its source and reaction, a batch at a time."""
    for _, _, supply, coefficient in conditions.natural_samples(rule):
        yield Bounds.of_balance(supply, coefficient)
    yield Bounds.of_balance(conditions.point_rates, np.zeros_like(conditions.point_rates))
    source, reaction = equation.source, equation.reaction
    if equation.conservative and equation.wind and not (equation.solenoidal and equation.capacity.constant):
        for samples in local_samples(conditions.mesh, rule):
            yield Bounds.of_balance(sample(source, samples), sample(reaction, samples) + _dilution(equation, samples))
        return
    if source.constant is not None and reaction.constant is not None:
        yield Bounds.of_balance(np.array([source.constant]), np.array([reaction.constant]))
        return
    for samples in local_samples(conditions.mesh, rule):
        yield Bounds.of_balance(sample(source, samples), sample(reaction, samples))


def _dilution(equation: Equation, samples: Samples) -> Floats:
    """The reaction that the conservative form adds where the wind spreads. It is negative where that is not known."""
    if not (equation.solenoidal or isinstance(equation.wind, FormulaWind)):
        return np.array(-math.inf)  # data may gather u on any facet
    spreading, sizes = equation.spreading(samples), np.ptp(samples.x, axis=2).max(axis=0)
    noise = STEADY_VOLUME * abs(equation.carried(samples)).max(axis=(0, 2)) / sizes
    return np.where(abs(spreading) > noise[:, None], spreading, 0.0)


def overshoot(problems: Iterable[TransportProblem], values: Bounds, initial: Coefficient | None = None) -> str | None:
    """A warning if a result with these extreme values leaves its bounds. Collective.

    `problems` has the data at each time that has acted on it. They are read only until they account for the result.
    """
    bounds = Bounds()

    def accounted() -> bool:
        allowed = max(TOLERATED * bounds.span(values), FLAT_SLACK * max(-values.low, values.high))
        return bounds.excess(values) <= allowed

    for problem in problems:
        for batch in _data(equation_of(problem), Conditions(problem), _rules(problem), initial):
            bounds = bounds.hull(batch)
            if accounted():
                break
        bounds, initial = bounds.everywhere(problem.mesh.comm), None
        if accounted():
            return None
    if bounds.low == math.inf or bounds.high == -math.inf:  # nothing sets the level of u
        return None
    linear = problem.section.method in ("supg", "galerkin")
    remedy = f"{problem.key}.bounded = true" + ("" if linear else ' with method = "supg"')
    coarse = "the mesh or the time step" if problem.case.time else "the mesh"
    advice = f"refine {coarse}" + f", or set {remedy}" * (not problem.is_frozen)
    return f"{problem.name} runs {values}, where its data allow {bounds}; {advice}"


def _rules(problem: TransportProblem) -> list[RuleOf]:
    """Points enough to see whatever the method has seen of the data."""
    section = problem.section
    if section.method in ("supg", "galerkin"):
        return [open_rule, closed_rule]
    return [open_rule, closed_rule, partial(gauss_rule, count=min(degree_of(section) + 3, 24))]


def _data(
    equation: Equation, conditions: Conditions, rules: list[RuleOf], initial: Coefficient | None
) -> Iterator[Bounds]:
    """Data may be singular at a point that the method does not use, and then that rule is left out."""
    for rule in rules:
        for number, value in conditions.values.items():
            with suppress(InputError):
                for samples in facet_samples(conditions.mesh, conditions.facets[number], rule):
                    yield Bounds.of(sample(value, samples))
    for rule in rules:
        with suppress(InputError):
            yield from balances(equation, conditions, rule)
    for rule in rules:
        with suppress(InputError):
            if initial:
                yield from (Bounds.of(sample(initial, samples)) for samples in local_samples(conditions.mesh, rule))
