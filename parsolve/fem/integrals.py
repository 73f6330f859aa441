"""Integrals over the whole mesh."""

from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import own_samples
from parsolve.mesh.mesh import Mesh


def volume(mesh: Mesh) -> float:
    """Collective."""
    batches = own_samples(mesh, lambda kind: gauss_rule(kind, 1 if kind.affine or kind.dimension == 2 else 2))
    return mesh.comm.allreduce(float(sum(samples.measure.sum() for samples in batches)))
