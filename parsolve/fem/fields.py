"""Finite element functions: their values at probes, their errors, and their form for output. All is collective."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from mpi4py import MPI

from parsolve.case.expression import Expression
from parsolve.core.arrays import Floats
from parsolve.core.parallel import agreed
from parsolve.fem.probes import Probes
from parsolve.fem.quadrature import gauss_rule
from parsolve.fem.samples import Samples, own_samples
from parsolve.mesh.mesh import Mesh


class Field(Protocol):
    def probe(self, probes: Probes) -> Floats:
        """The value at each probe."""

    def at(self, samples: Samples) -> Floats:
        """The values at points in the rank's own cells. This alone is not collective."""

    def errors(self, exact: Expression) -> dict[str, float]:
        """The error's L2 norm, the L2 norm of its gradient, and its largest size at a node."""

    def view(self, nodal: Mapping[str, Floats]) -> tuple[Mesh, dict[str, Floats]]:
        """A mesh of linear cells that shows the field, and on it the field as u beside the `nodal` ones."""


def combine_errors(comm: MPI.Comm, squares: Floats, largest: float) -> dict[str, float]:
    l2, h1 = np.sqrt(comm.allreduce(squares)).tolist()
    return {"l2": l2, "h1": h1, "max": comm.allreduce(float(largest), MPI.MAX)}


@dataclass
class NodalField:
    """Continuous and linear, with a value at each local node."""

    mesh: Mesh
    values: Floats

    def probe(self, probes: Probes) -> Floats:
        return probes(self.values)

    def at(self, samples: Samples) -> Floats:
        return samples.interpolate(self.values)

    def errors(self, exact: Expression) -> dict[str, float]:
        mesh, u, squares = self.mesh, self.values, np.zeros(2)
        with agreed(mesh.comm):
            largest = abs(u - exact(mesh.points.T)).max(initial=0)
            for samples in own_samples(mesh, lambda kind: gauss_rule(kind, 3)):
                error = samples.interpolate(u) - exact(samples.x)
                slope = samples.gradient(u[samples.cells]) - exact.gradient(samples.x)
                squares += (error**2 * samples.measure).sum(), (slope**2 * samples.measure).sum()
        return combine_errors(mesh.comm, squares, largest)

    def view(self, nodal: Mapping[str, Floats]) -> tuple[Mesh, dict[str, Floats]]:
        return self.mesh, {"u": self.values, **nodal}
