"""A level's smoother, and the probe that shows whether it is stable and whether it is enough."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError
from parsolve.pc.flowmg import tuning
from parsolve.pc.flowmg._smoother import Smoother
from parsolve.pc.flowmg.domain import Domain
from parsolve.pc.flowmg.scaling import Scale
from parsolve.pc.flowmg.tuning import Factors
from parsolve.pc.parts.cycle import Unfused


@dataclass(frozen=True)
class Smoothing:
    """The step M⁻¹ of a cycle. Each rank keeps the result on its own nodes. Every method is collective."""

    domain: Domain
    rule: Factors
    factors: Smoother
    change: Floats  # room for what `improve` adds; it may be the right-hand side of a cycle's last step
    last: bool = False  # no step follows, so the ghosts need not be brought up to date

    @classmethod
    def of(cls, domain: Domain, rule: Factors, change: Floats) -> "Smoothing":
        return cls(domain, rule, Smoother(domain.matrix, domain.spare, domain.convective, rule), change)

    def start(self, b: Floats, x: Floats) -> None:
        self.factors.solve(b, x)
        if not self.last:
            self.domain.share(x)

    def improve(self, b: Floats, x: Floats) -> None:
        self.factors.improve(self.domain.matrix, b, x, self.change)
        if not self.last:
            self.domain.share(x)

    def transposed(self, g: Floats) -> Floats:
        result = g.copy()
        self.factors.solve_transpose(result)
        self.domain.share_transpose(result)
        return result


def heavy_rows(domain: Domain, scale: Scale) -> Unfused | None:
    """A Jacobi step on the rows that were far larger than the others before they were weighted, if there are any.

    What a cycle leaves in such a row, a constraint perhaps, would swamp the residual of all the others. Collective.
    """
    if isinstance(scale, float):
        return None
    sizes = abs(scale)
    typical = np.median(np.concatenate(domain.comm.allgather(sizes[:: len(sizes) // tuning.SAMPLED_ROWS + 1])))
    heavy = domain.own[sizes * tuning.HEAVY < typical]
    first_quads = domain.matrix.quads[domain.matrix.starts[heavy], 4:].view(np.float32)
    heavy = heavy[abs(first_quads).sum(axis=1) > tuning.VALUE_ROW * domain.matrix.diagonal[heavy]]
    if not 0 < domain.comm.allreduce(len(heavy)) <= tuning.MOST_HEAVY * domain.unknowns:
        return None
    inverse = domain.vector()
    inverse[heavy] = 1 / domain.matrix.diagonal[heavy]

    def solve(r: Floats, z: Floats, transpose: bool) -> None:
        np.multiply(inverse, r, out=z)

    return Unfused(solve, domain.residual)


class Probed(NamedTuple):
    smoothing: Smoothing
    sweeps: float  # that flush a constant error out, or infinity if they are too many
    retries: int  # factorisations that diverged


def stable_smoothing(domain: Domain, rule: Factors, change: Floats) -> Probed:
    """Factor by the rule, and while the smoother diverges, again with a larger diagonal. Collective."""
    safe = rule._replace(compensation=1.0, relaxation=0.0)
    ladder = [rule, *(safe._replace(shift=rule.shift + shift, everywhere=wide) for shift, wide in tuning.SHIFTS)]
    for retries, rung in enumerate(ladder):
        smoothing = Smoothing.of(domain, rung, change)
        if (sweeps := _probe(smoothing)) is not None:
            return Probed(smoothing, sweeps, retries)
    raise BreakdownError("a smoother diverges, even with a larger diagonal")


@cache
def _rough_constant() -> Floats:
    """1 plus noise, of a prime length, so that its repeats follow no grid."""
    return 1 + tuning.NOISE * np.random.default_rng(0).choice([-1.0, 1.0], 4093)


def _probe(smoothing: Smoothing) -> float | None:
    """Smooth a constant error with noise on it. Returns the sweeps that flush it out, or None if it grows."""
    domain = smoothing.domain
    zero, error = domain.vector(), np.resize(_rough_constant(), domain.spare + 1)
    error[-1] = 0
    domain.share(error)
    inside, change = error[: domain.size], smoothing.change[: domain.size]
    means, steps = [1.0], [inf]
    sweeps = None if domain.finest else inf
    while True:
        smoothing.improve(zero, error)
        with np.errstate(all="ignore"):
            sums = [domain.size, inside.sum(), inside @ inside, change @ change, np.count_nonzero(inside > 0.5)]
        nodes, total, squares, changes, left = domain.comm.allreduce(np.array(sums)).tolist()
        means.append(total / nodes)
        steps.append(sqrt(changes / nodes))
        size, done = sqrt(squares / nodes), len(means) - 1
        rises = sum(later > earlier for earlier, later in pairwise(steps))
        if not size <= tuning.DIVERGED or (rises >= tuning.MOST_RISES and size > 1):
            return None
        if domain.finest and left <= domain.pocket and size < 0.5:
            return done
        sweeps = sweeps or _forecast(domain, means)
        calm = done > 1 and steps[-1] < (tuning.RESTLESS if done == 2 else steps[-2])
        if sweeps and (sweeps < inf or calm or done >= tuning.MOST_PROBES):
            return sweeps


def _forecast(domain: Domain, means: list[float]) -> float | None:
    """The sweeps that will flush the error out, from its means so far; infinity if too many, and None if unclear.

    A flow carries off the same amount in each sweep. Only in a through-flow is that sure to go on to the end.
    """
    done, orderly = len(means) - 1, domain.through_flow
    if domain.census.diffusive > domain.pocket:
        most = tuning.MOST_MIXED_SWEEPS
    else:
        most = tuning.MOST_ORDERLY_SWEEPS if orderly else tuning.MOST_SWEEPS
    before, now = means[-2:]
    if done >= most:
        return inf
    if min(means) <= 0:
        return None
    expected = done + now / (before - now) if now < before else inf
    fading = log(before / now) < min(tuning.FADING * -log(means[1]), tuning.BRISK)
    if expected > most or fading:
        return inf
    return expected if orderly and (done > 1 or expected < tuning.AT_ONCE) else None
