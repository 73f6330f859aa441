"""An incompressible flow whose force uses scalars that it carries. docs/methods/coupling.md has the method."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.discretize.coupled.frozen import CoupledScalars
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.buoyant.iteration import BuoyantEstimator, BuoyantIteration
from parsolve.flow.buoyant.joined import Joined
from parsolve.flow.incompressible import IncompressibleFlow
from parsolve.flow.incompressible.equations import Forcing
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.incompressible.nonlinear import Strategy


class Carried(NamedTuple):
    """The scalars of the next solve."""

    equations: CoupledScalars
    start: Floats  # [local node, scalar], as they are in the scope's table
    put: Callable[[Floats], None]  # which writes other values there


class BuoyantFlow(IncompressibleFlow):
    """A FlowModel whose Newton system holds the scalars too. Set `scalars` before each solve, and read `last` after."""

    scalars: Carried
    last: BuoyantIteration

    def __init__(self, boundaries: FlowBoundaries, progress: Progress, names: Sequence[str]) -> None:
        super().__init__(boundaries, progress)
        try:
            use = f"{boundaries.scope.origin}flow.force uses the scalar {names[0]}, which"
            if not isinstance(self.scheme, Monolithic):
                raise InputError(f'{use} scheme = "split" cannot take; use scheme = "monolithic"')
            if boundaries.section.flow_rate is not None:
                raise InputError(f"{use} flow.flow_rate cannot take; drive the flow by a constant in flow.force")
            if boundaries.section.turbulence:
                raise InputError(f"{use} flow.turbulence cannot take; buoyancy needs a laminar flow")
            self.joined = Joined(self.equations, len(names))
            self.parts.append(self.joined)
            self.scheme = Monolithic(self.joined, self.work, progress)
        except InputError:
            self.destroy()
            raise
        self.estimator = BuoyantEstimator(self.joined, self.scheme, self.work)
        self.parts += [self.scheme, self.estimator]

    def _create_iteration(self, state: Floats, forcing: Forcing, strategy: Strategy) -> BuoyantIteration:
        assert isinstance(self.scheme, Monolithic)
        scalars, values, _ = self.scalars
        self.last = BuoyantIteration(self.joined, self.scheme, state, forcing, strategy, scalars, values)
        return self.last

    def first_velocity(self) -> Floats:
        """About that from which a steady solve starts, by local node."""
        velocity = self.state[: self.mesh.owned, : self.mesh.dimension].copy()
        if not self.boundaries.section.initial:
            velocity[:] = self.constraints.mean_inflow()
        self.constraints.impose(velocity, 0.0)
        return self.halo.extend(velocity)

    def iterate(self, target: float | None = None) -> None:
        super().iterate(target)
        self.scalars.put(self.last.scalar_state.values)
