"""A periodic flow of a given rate, in which the uniform force that drives it is one more unknown.

The equations are linear in that force. So each evaluation takes the force that balances the total momentum, and the
state need not hold it. The state always has the given rate, and each step is made to keep it.
"""

from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.flow.incompressible.equations import Equations, Evaluation, Forcing

HUGE = 2.0**200  # a force beside which the rest of the residual is lost to rounding


class DrivenEquations(Equations):
    """Every method is collective."""

    def evaluate(self, state: Floats, forcing: Forcing, newton: float | None = None) -> Evaluation:
        throughput, d = self.constraints.throughput, self.mesh.dimension
        found = super().evaluate(state, forcing)
        pushed = super().evaluate(state, self._with_force(forcing, HUGE))
        push = (found.residual - pushed.residual) / HUGE
        sums = np.array([(values[:, :d] * throughput.uniform).sum() for values in (found.residual, push)])
        force = float(np.divide(*self.mesh.comm.allreduce(sums)))
        if newton is None:
            reactions = found.reactions - force / HUGE * (found.reactions - pushed.reactions)
            found = found._replace(reactions=reactions, residual=found.residual - force * push)
        else:
            found = super().evaluate(state, self._with_force(forcing, force), newton)
        return found._replace(force=force, push=push)

    def _with_force(self, forcing: Forcing, size: float) -> Forcing:
        source = np.zeros_like(self.mesh.points) if forcing.source is None else forcing.source.copy()
        source[:, : self.mesh.dimension] += size * self.constraints.throughput.direction
        return replace(forcing, source=source)

    def admissible(self, step: Floats, found: Evaluation) -> Floats:
        """Also takes out of the step as much of the response to the force as leaves the rate unchanged."""
        throughput, d = self.constraints.throughput, self.mesh.dimension
        if self.response is None:
            self.response = np.pad(throughput.uniform, ((0, 0), (0, step.shape[1] - d)))
        for change in (step, self.response):
            self.constraints.project(change[:, :d])
        step -= throughput.rate(step) / throughput.rate(self.response) * self.response
        return super().admissible(step, found)
