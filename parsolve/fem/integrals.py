"""Integrals over the whole mesh."""

from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import own_samples
from parsolve.mesh.mesh import Mesh


def volume(mesh: Mesh) -> float:
    """Collective."""
    plane = mesh.dimension == 2 and not mesh.axisymmetric
    batches = own_samples(mesh, lambda kind: gauss_rule(kind, 1 if kind.affine or plane else 2))
    return mesh.comm.allreduce(float(sum(samples.measure.sum() for samples in batches)))
