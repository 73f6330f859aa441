"""The coarse space of smoothed aggregation."""

from parsolve.pc.flowmg import _coarsen, tuning
from parsolve.pc.flowmg.coarse import CoarseSpace
from parsolve.pc.flowmg.domain import Domain


class Aggregation(CoarseSpace):
    """Aggregates stay within a rank, and their smoothing crosses. Collective."""

    def __init__(self, domain: Domain) -> None:
        matrix, symmetric, strength = domain.matrix, domain.symmetric, tuning.STRENGTH
        group, owned = _coarsen.aggregate(matrix, symmetric, domain.own, domain.spare, strength, tuning.DOMINANCE)
        super().__init__(domain, owned)
        self.learn(group[:, None], 0)
        groups, damping = owned + len(self.ghosts), tuning.PROLONGATOR_DAMPING
        self.adopt(_coarsen.prolongator(matrix, symmetric, group, groups, strength, damping, tuning.CUTOFF))
