"""Integrals over the whole mesh."""

from collections.abc import Callable

from parsolve.core.arrays import Floats
from parsolve.core.parallel import agreed
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import FacetSamples, RuleOf, facet_samples, own_samples
from parsolve.mesh.mesh import Mesh


def volume(mesh: Mesh) -> float:
    """Collective."""
    plane = mesh.dimension == 2 and not mesh.axisymmetric
    batches = own_samples(mesh, lambda kind: gauss_rule(kind, 1 if kind.affine or plane else 2))
    return mesh.comm.allreduce(float(sum(samples.measure.sum() for samples in batches)))


def across_periods(mesh: Mesh, inflow: Callable[[FacetSamples], Floats], rule_of: RuleOf) -> dict[str, float]:
    """What enters through each periodic boundary, given its density. Collective.

    The two sides of a pair get the mean of what they see, with opposite signs.
    """
    found: dict[str, float] = {}
    for first, second, _ in mesh.periods:
        own, total = mesh.own_facets(), 0.0
        with agreed(mesh.comm):
            for name, share in ((first, 0.5), (second, -0.5)):
                for samples in facet_samples(mesh, own & mesh.sides[name], rule_of):
                    total += share * float((inflow(samples) * samples.measure).sum())
        total = mesh.comm.allreduce(total)
        found |= {first: total, second: -total}
    return found
