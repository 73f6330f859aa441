"""Incompressible flow with the eddy viscosity of Spalart and Allmaras."""

from contextlib import suppress

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.progress import Progress
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.incompressible import AT_REST, IncompressibleFlow
from parsolve.flow.incompressible.equations import Equations, Forcing
from parsolve.flow.incompressible.monolithic import Monolithic
from parsolve.flow.incompressible.nonlinear import Strategy
from parsolve.flow.model import DivergenceError
from parsolve.flow.turbulence.distance import wall_distance
from parsolve.flow.turbulence.equations import DrivenTurbulentEquations, TurbulentEquations, eddy_ratio
from parsolve.flow.turbulence.guess import first_guess
from parsolve.flow.turbulence.march import TOLERANCE, March

LEVEL = 3.0  # the default of flow.turbulence_level: the least at which boundary layers are turbulent from their start
NEIGHBOUR_COURANT = 200.0  # of the first step from a nearby solution; with less, a new inflow is slow to arrive
HIGHEST_LEVEL = 1e9  # far above any eddy viscosity that a flow makes


class TurbulentFlow(IncompressibleFlow):
    """A FlowModel. A node's state is its velocity, chi and its pressure."""

    carried = 1

    def __init__(self, boundaries: FlowBoundaries, progress: Progress) -> None:
        scope, given = boundaries.scope, boundaries.section.turbulence_level
        self.level = LEVEL if given is None else scope.number(given, "flow.turbulence_level")
        if not 0 < self.level <= HIGHEST_LEVEL:
            advice = f"give a number above 0 and up to {HIGHEST_LEVEL:g}, such as 3 to 5 for a free stream"
            raise InputError(f"{scope.origin}flow.turbulence_level is {self.level:g}; {advice}")
        if not boundaries.mesh.comm.allreduce(int((boundaries.of_type("wall") | (boundaries.inner >= 0)).sum())):
            advice = "give a boundary the type wall, or remove flow.turbulence"
            raise InputError(f"{scope.origin}flow.turbulence needs a wall to measure distances from; {advice}")
        self.distance = wall_distance(boundaries)
        self.is_new = True  # until its first step, or a restart
        self.may_guess = not any(entry.type == "wall" and entry.velocity for entry in boundaries.entries.values())
        super().__init__(boundaries, progress)

    def _create_equations(self) -> TurbulentEquations:
        """Also gives the state its chi, which starts at the level of the inflow."""
        kind = TurbulentEquations if self.boundaries.section.flow_rate is None else DrivenTurbulentEquations
        equations = kind(self.constraints, self.viscosity, self.work, self.distance, self.level)
        chi = np.full(self.mesh.owned, self.level)
        equations.impose(chi)
        self.state = np.insert(self.state, self.mesh.dimension, self.halo.extend(chi), axis=1)
        return equations

    def _create_scheme(self, equations: Equations, progress: Progress) -> Monolithic:
        return Monolithic(equations, self.work, progress)

    def _create_iteration(self, state: Floats, forcing: Forcing, strategy: Strategy) -> March:
        return March(self.equations, self.scheme, state, forcing, strategy)

    def iterate(self, target: float | None = None) -> None:
        """Streamwise steps that lead nowhere give way to another start. The residual is always measured against that
        of the state that the flow was given."""
        march = self._steady()
        assert isinstance(march, March)
        if self.is_new and self._needs_start(march):
            self._start_afresh(march)
        self.is_new = False
        while self.strategy.streamwise:
            with suppress(DivergenceError):
                if not march.is_lost():
                    super().iterate(target)
                    return
            self._start_afresh(march)
        super().iterate(target)

    def _needs_start(self, march: March) -> bool:
        """Whether the flow passes through, and the case has not set it moving."""
        speed = abs(self.constraints.mean_inflow()).max()
        inside = march.state[: self.mesh.owned, : self.mesh.dimension].copy()
        self.constraints.project(inside)
        return bool(speed) and not (self.boundaries.section.initial and march.largest(inside) > AT_REST * speed)

    def _start_afresh(self, march: March) -> None:
        """From the guess, which knows no moving wall and is tried only once, or else from the free stream."""
        assert isinstance(self.equations, TurbulentEquations)
        if self.may_guess:
            march.start_again(self.halo.extend(first_guess(self.equations, self.constraints.mean_inflow())))
            self.strategy.streamwise, self.may_guess = 1.0, False
        else:
            march.start_again(self._free_stream())

    def _free_stream(self) -> Floats:
        assert isinstance(self.equations, TurbulentEquations)
        d = self.mesh.dimension
        state = np.tile([*self.constraints.mean_inflow(), self.level, 0.0], (self.mesh.owned, 1))
        self.constraints.impose(state[:, :d], 0.0)
        self.equations.impose(state[:, d])
        return self.halo.extend(state)

    def start_from(self, state: Floats, first: Floats) -> None:
        super().start_from(state, first)
        if self.constraints.mean_inflow().any():
            self.strategy = Strategy(
                newton=1.0, inverse_courant=1 / NEIGHBOUR_COURANT, tolerance=TOLERANCE, streamwise=1.0
            )

    def restore(self, state: Floats, memory: dict[str, float]) -> None:
        """The level at inflow may have changed since."""
        assert isinstance(self.equations, TurbulentEquations)
        state, self.is_new = state.copy(), False
        self.equations.impose(state[:, self.mesh.dimension])
        super().restore(state, memory)

    def fields(self) -> dict[str, Floats]:
        chi = self.state[:, self.mesh.dimension]
        return super().fields() | {
            "eddy_viscosity": self.viscosity * eddy_ratio(chi),
            "nu_tilde": self.viscosity * chi,
            "wall_distance": self.distance,
        }
