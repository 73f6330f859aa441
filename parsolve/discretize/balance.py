"""The size of a problem's boundary fluxes, against which a solver measures what they fail to balance by."""

import math
from collections.abc import Iterator
from functools import cached_property

from petsc4py import PETSc

from parsolve.core.parallel import agreed
from parsolve.discretize.bounded.bounds import Bounds
from parsolve.discretize.inputs import coefficient_of
from parsolve.discretize.protocol import Discretisation, TransportProblem
from parsolve.fem.coefficients import sample
from parsolve.fem.samples import facet_samples, own_samples
from parsolve.linear.target import Gauge
from parsolve.linear.vectors import scratch

# The share of what the flow could carry through, or a time step store, that counts as a flux. A diffusive flux
# below it is lost beside them.
CARRIED = 1e-3


def extremes(problem: TransportProblem, name: str) -> Bounds:
    """The least and the greatest value of a coefficient. Collective."""
    coefficient, found = coefficient_of(problem, name), Bounds()
    if coefficient.constant is not None:
        return Bounds(coefficient.constant, coefficient.constant)
    for samples in own_samples(problem.mesh):
        found = found.hull(Bounds.of(sample(coefficient, samples)))
    return found.everywhere(problem.mesh.comm)


def gauge_of(problem: TransportProblem, system: Discretisation, volume: float) -> Gauge:
    """What the solver of this system measures its errors against. `volume` is the mesh's."""
    return Gauge(system.matrix, system.used(), FluxScales(problem, system, volume))


class FluxScales:
    """The fluxes of a solution, and what stands in for them where they cancel or vanish. All is collective."""

    def __init__(self, problem: TransportProblem, system: Discretisation, volume: float) -> None:
        self.problem, self.system, self.volume = problem, system, volume

    def __call__(self, x: PETSc.Vec, span: float) -> Iterator[float]:
        """The cheapest comes first, since the caller stops at one that is large enough."""
        yield CARRIED * self._storage * span
        if coefficient_of(self.problem, "diffusivity").constant is not None:
            yield self._conductance * span
        yield CARRIED * self._throughput * span
        with scratch(x, 1) as (copy,):
            x.copy(copy)
            fluxes = self.system.fluxes(self.system.field(copy))
        yield max(map(abs, fluxes.values()), default=0.0)
        yield self._conductance * span

    @cached_property
    def _storage(self) -> float:
        """What a time step stores for a rise of 1, if the domain were all of its lightest material."""
        inertia = self.problem.inertia
        return inertia and inertia * self.volume * extremes(self.problem, "capacity").low

    @cached_property
    def _conductance(self) -> float:
        """Of the whole domain from end to end, if it were all of its weakest material."""
        lower, upper = self.problem.mesh.bounds()
        diameter = math.dist(lower, upper)
        return extremes(self.problem, "diffusivity").low * (self.volume / diameter / diameter)

    @cached_property
    def _throughput(self) -> float:
        """The volume that flows through the domain in unit time, times its capacity."""
        mesh, wind, total = self.problem.mesh, self.problem.wind, 0.0
        if wind is None:
            return 0.0
        with agreed(mesh.comm):
            capacity = coefficient_of(self.problem, "capacity")
            for samples in facet_samples(mesh, mesh.own_facets() & ~mesh.facets["interior"]):
                outward = (wind.at(samples) * samples.areas).sum(axis=0)
                total += float(abs(sample(capacity, samples) * outward).sum())
        return mesh.comm.allreduce(total) / 2
