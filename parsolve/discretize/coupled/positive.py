"""Keeping Newton's first steps from making a concentration negative.

A rate such as S / (K + S) has a second branch below 0, on which the equations have a root that means nothing.
"""

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.discretize.bounded.bounds import Bounds
from parsolve.discretize.conditions import Conditions
from parsolve.discretize.coupled.frozen import CoupledScalars
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.protocol import TransportProblem
from parsolve.fem.coefficients import Wind, sample
from parsolve.fem.quadrature import open_rule
from parsolve.fem.samples import own_samples

UNDERSHOOT = 1e-3  # of a scalar's size: how much lower than 0, or than its least value, a step may always take it
KEPT_SHARE = 0.1  # of a value that a step would make negative
SETTLED = 1e-3  # of its size: a limited step that changes it by less has met an undershoot of the method itself
MOST_LIMITED = 20  # steps in one solve


class SignKeeper:
    """Limits the steps of those scalars that nothing can draw below 0. Every method is collective."""

    def __init__(self, comm: MPI.Comm, scalars: CoupledScalars, wind: Wind | None) -> None:
        self.comm, self.scalars, self.wind, self.left = comm, scalars, wind, MOST_LIMITED
        self._is_positive: dict[int, bool] = {}

    def limited(self, values: Floats, step: Floats) -> Floats | None:
        """What to subtract from the values [local node, scalar] in place of `step`, unless that may stand."""
        if not self.left:
            return None
        kept = np.minimum(step, (1 - KEPT_SHARE) * np.maximum(values, 0))
        most = np.array([part.max(axis=0, initial=0) for part in (abs(values), -values, step - values, abs(kept))])
        self.comm.Allreduce(MPI.IN_PLACE, most, MPI.MAX)
        sizes, below, later, changes = most
        chosen = [k for k in np.flatnonzero(later > below + UNDERSHOOT * sizes).tolist() if self._keeps_sign(k, values)]
        if not chosen:
            return None
        self.left = self.left - 1 if (changes > SETTLED * sizes)[chosen].any() else 0
        limited = step.copy()
        limited[:, chosen] = kept[:, chosen]
        return limited if self.left else None

    def undershot(self, values: Floats) -> list[str]:
        """The names of the scalars that are negative, and should not be."""
        ranges = [Bounds.of(column).everywhere(self.comm) for column in values.T]
        places = [place for place, (low, high) in enumerate(ranges) if low < -UNDERSHOOT * high]
        return [self.scalars.names[place] for place in places if self._keeps_sign(place, values)]

    def _keeps_sign(self, place: int, values: Floats) -> bool:
        """Whether no source and no boundary takes from the scalar once it is 0."""
        if place not in self._is_positive:
            names, past = self.scalars.names, self.scalars.past
            table = {name: np.maximum(column, 0) for name, column in zip(names, values.T, strict=True)}
            table[names[place]][:] = 0
            least = _least_supply(self.scalars.pose(names[place], table, self.wind))
            before = Bounds() if past is None else Bounds.of(past[:, place]).everywhere(self.comm)
            was_positive = past is None or before.low >= -KEPT_SHARE * before.high
            self._is_positive[place] = self.comm.allreduce(bool(least >= 0 and was_positive), MPI.LAND)
        return self._is_positive[place]


def _least_supply(problem: TransportProblem) -> float:
    """On this rank, of the source, the boundaries' fluxes and their values. Collective."""
    mesh, conditions, source = problem.mesh, Conditions(problem), coefficient_of(problem, "source")
    try:
        with agreed(mesh.comm):
            found = [sample(source, samples) for samples in own_samples(mesh)]
            found += [supply for _, _, supply, _ in conditions.natural_samples(open_rule)]
            found += [value(mesh.points[nodes].T) for nodes, value in conditions.valued_nodes() if not value.scalars]
    except InputError:  # a coefficient with no value at 0 must not be taken there
        return 0.0
    return min((float(part.min(initial=0)) for part in [*found, np.asarray(conditions.point_rates)]), default=0.0)
