"""The control of pseudo-time: the Courant number, the end of the quick start, and the order of the scheme."""

from dataclasses import dataclass

from parsolve.flow.euler.newton import LOOSE, Trial

LEAST_CFL, MOST_CFL = 1e-3, 1e7
FIRST_ORDER_DROP = 1e-3  # of the residual; shocks reach their places in fewer steps while they are smeared
SECOND_ORDER_CFL = 50.0  # the most that the second-order scheme starts from
SHOCK_GROWTH = 2.5  # of the residual in one step, which a shock needs in order to cross a cell
RUNAWAY = 30.0  # times the least residual so far, above which no growth is allowed
CIRCLING_STEPS = 20  # steps without a new least residual, after which the steps are taken to be going round in circles
STALLED_CFL = 30.0  # which then follows the flow's own way out
UNSEEN = 1e30
CAREFUL_CFL = 3.0  # from which the first-order scheme starts
QUICK_CFL, QUICK_RISE, QUICK_MOST = 100.0, 10.0, 1e6  # in the quick start: the first, its factor in a step, its limit
RETRY_CFL = 100.0  # the most after a step of the quick start was thrown away
QUICK_TRIES = 5.0  # steps that may be thrown away, the last of which ends the quick start
QUICK_PATIENCE = 10  # steps without a new least residual, after which it ends too
QUICK_DROP = 1e-3  # of the residual, from which on Newton's method is the faster
QUICK_CEILING = 1.0  # the relative residual above which a step of the quick start is thrown away
NEAR = 0.03  # a residual that the first-order scheme would not improve on
TIGHT, TIGHT_BELOW = 1e-3, 1e-3  # the tolerance of a linear solve, below this residual and after a nearly linear step


@dataclass
class Ramp:
    """All are numbers, so that a checkpoint can hold them."""

    cfl: float = CAREFUL_CFL
    order: float = 0.0  # of the reconstruction
    least: float = UNSEEN  # the least relative residual so far at this order
    waited: float = 0  # steps since then
    quick: float = 0.0  # the tries that the quick start has left, and 0 after it

    @classmethod
    def quick_start(cls) -> "Ramp":
        return cls(cfl=QUICK_CFL, order=1.0, quick=QUICK_TRIES)

    def judge_sweeps(self, before: float, after: float) -> bool:
        """Given the relative residuals around a step of the quick start. True if the step is to be taken.

        Where the sweeps fail or stall, pseudo-time takes over with short steps: at first order, unless they came near.
        """
        self.least = min(self.least, before)
        taken = after < min(RUNAWAY * self.least, QUICK_CEILING)
        residual = after if taken else before
        self.waited = 0 if residual < 0.9 * self.least else self.waited + 1
        if taken:
            self.cfl = min(QUICK_RISE * self.cfl, QUICK_MOST)
        else:
            self.cfl, self.quick = min(self.cfl / QUICK_RISE, RETRY_CFL), self.quick - 1
        if not self.quick or self.waited >= QUICK_PATIENCE:
            self.cfl, self.order = (SECOND_ORDER_CFL, 1.0) if residual < NEAR else (CAREFUL_CFL, 0.0)
        elif not (taken and after <= QUICK_DROP):
            return taken
        self.quick, self.least, self.waited = 0.0, UNSEEN, 0
        return taken

    def linear_tolerance(self, residual: float, target: float) -> float:
        """Near the answer a few tight solves cost less than many loose ones, which each find the slow modes anew."""
        if not self.order or self.waited or residual > TIGHT_BELOW:
            return LOOSE
        return min(max(TIGHT, 0.3 * target / residual), LOOSE)

    def observe(self, residual: float) -> bool:
        """Given the relative residual at `order`. True if the order has risen."""
        if not self.order and residual < FIRST_ORDER_DROP:
            self.cfl, self.order, self.least = min(self.cfl, SECOND_ORDER_CFL), 1.0, UNSEEN
            return True
        self.least, self.waited = (residual, 0) if residual < 0.9 * self.least else (self.least, self.waited + 1)
        if self.waited and not self.waited % CIRCLING_STEPS:
            self.cfl = min(self.cfl, STALLED_CFL)
        return False

    def allowed_growth(self, residual: float) -> float:
        return SHOCK_GROWTH if residual < RUNAWAY * self.least else 1.0

    def accept(self, trial: Trial, left: float) -> None:
        """`left` is the share of the imbalance that remains. It is small if the step was nearly linear."""
        if trial.linear.residual > 0.3 or trial.share < 0.2 or trial.excess > 4:
            factor = 0.5
        elif trial.share < 0.5:
            factor = 0.8
        elif trial.share < 1 or not trial.linear.converged or left >= 1:
            factor = 1.0
        else:
            factor = 2.0 if left < 0.7 else 1.5
        self.cfl = min(max(self.cfl * factor, LEAST_CFL), MOST_CFL)

    def reject(self) -> bool:
        """False if no shorter step is left to try."""
        shorter, self.cfl = self.cfl > LEAST_CFL, max(0.25 * self.cfl, LEAST_CFL)
        return shorter
