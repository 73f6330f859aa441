"""The first guess for steady scalars whose equations are not linear."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.halo import Halo
from parsolve.core.parallel import agreed
from parsolve.discretize.conditions import Conditions
from parsolve.discretize.coupled.frozen import CoupledScalars, Frozen
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.protocol import TransportProblem
from parsolve.fem.coefficients import Wind, sample, sample_nodes
from parsolve.fem.samples import facet_samples

LEVELS = (0.0, *np.logspace(0, 8, 9).tolist())  # that are tried for a scalar of which the case states no value
BALANCED = 1e-9  # of the gains and losses: a net gain that is only rounding


def first_guess(scalars: CoupledScalars, halo: Halo, wind: Wind | None = None) -> Floats:
    """[local node, scalar]. A scalar without `initial` starts from one level, since a coefficient may have no value
    at 0, and radiation no slope. Collective."""
    table = {name: np.ones(halo.owned + halo.size) for name in scalars.names}
    unstated = []
    for name in scalars.names:
        if (values := _stated(scalars.pose(name, table, wind))) is None:
            unstated.append(name)
        else:
            table[name] = halo.extend(values)
    for name in unstated:

        def posed_at(level: float, name: str = name) -> TransportProblem:
            return scalars.pose(name, table | {name: np.full_like(table[name], level)}, wind)

        table[name] = np.full_like(table[name], _balancing_level(posed_at))
    return np.column_stack(list(table.values()))


def _stated(problem: TransportProblem) -> Floats | None:
    """At the owned nodes: `initial`, or the mean of the boundaries' values, or else of their ambients."""
    mesh, conditions = problem.mesh, Conditions(problem)
    values, is_held, sums = np.zeros(mesh.owned), np.zeros(mesh.owned, bool), np.zeros((2, 2))
    with agreed(mesh.comm):
        for nodes, value in conditions.valued_nodes():
            if not value.scalars:
                values[nodes], is_held[nodes] = value(mesh.points[nodes].T), True
        sums[0] = values.sum(), is_held.sum()
        own = mesh.own_facets()
        for number, entry in enumerate(problem.section.boundary.values()):
            if entry.robin and not (ambient := conditions.natural[number][2]).scalars:
                for samples in facet_samples(mesh, own & (conditions.holder == number)):
                    sums[1] += (sample(ambient, samples) * samples.measure).sum(), samples.measure.sum()
        if problem.section.initial is not None:
            return np.where(is_held, values, sample_nodes(coefficient_of(problem, "initial"), mesh)[: mesh.owned])
    means = [total / weight for total, weight in mesh.comm.allreduce(sums) if weight]
    return np.where(is_held, values, means[0]) if means else None


def _balancing_level(posed_at: Callable[[float], TransportProblem]) -> float:
    """The least at which no less is lost than gained, or else the least at which the coefficients have values."""
    proper = []
    for level in LEVELS:
        with suppress(InputError):
            system = Frozen(posed_at(level), None)
            loss, size = system.mesh.comm.allreduce(np.array([system.residual.sum(), abs(system.residual).sum()]))
            system.destroy()
            if loss >= -BALANCED * size:
                return level
            proper.append(level)
    return min(proper, default=0.0)
