"""The context of the shell matrix, which can also assemble itself for the solvers that need entries."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Longs
from parsolve.core.parallel import ownership
from parsolve.discretize.spectral._operator import ElementOperator
from parsolve.discretize.spectral.reference import batches
from parsolve.discretize.spectral.terms import Terms
from parsolve.linear.shell import MatrixFree
from parsolve.pc.substructuring.elements import Basis
from parsolve.pc.substructuring.sharing import SharedNodes


class SpectralOperator(MatrixFree):
    """Acts on arrays of the owned `nodes`, then each element's interior. `robin` is a diagonal on those nodes.

    Every method is collective.
    """

    def __init__(self, basis: Basis, terms: Terms, nodes: SharedNodes, robin: Floats) -> None:
        self.basis, self.terms, self.nodes, self.robin = basis, terms, nodes, robin
        self.kernel, self.size = ElementOperator(basis, terms), nodes.owned + len(nodes.index) * len(basis.inner)
        self._assembled: PETSc.Mat | None = None

    def interiors(self, vector: Floats) -> Floats:
        return vector[self.nodes.owned :].reshape(-1, len(self.basis.inner))

    def multiply(self, x: Floats, y: Floats, transpose: bool = False) -> None:
        nodes, rim = self.nodes, self.nodes.zeros()
        self.kernel.apply(
            nodes.index, nodes.gather(x[: nodes.owned]), self.interiors(x), rim, self.interiors(y), transpose
        )
        y[: nodes.owned] = nodes.collect(rim) + self.robin * x[: nodes.owned]

    def mult(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x.array_r, y.array_w)

    def multTranspose(self, A: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.multiply(x.array_r, y.array_w, transpose=True)

    def row_sizes(self) -> Floats:
        """The diagonal of diffusion and reaction, and the largest entry of convection."""
        basis, nodes, D = self.basis, self.nodes, self.basis.derivative
        grid = np.arange(len(basis.weights)).reshape(basis.shape)
        sizes = abs(self.terms.reaction[:, 0]) * basis.weights
        for axis in range(basis.dimension):
            lines = np.moveaxis(grid, axis, -1).reshape(-1, basis.degree + 1)
            diffusion, drift = (abs(term[:, axis]) * basis.weights for term in (self.terms.diffusion, self.terms.drift))
            sizes[:, lines] += diffusion[:, lines] @ D**2 + drift[:, lines] * abs(D).max(axis=1)
        return np.append(nodes.add_up(sizes[:, basis.rim]) + abs(self.robin), sizes[:, basis.inner])

    def assembled(self) -> PETSc.Mat:
        """The same matrix as AIJ. It lives as long as this one."""
        if self._assembled is None:
            self._assembled = self._assemble()
        return self._assembled

    def _assemble(self) -> PETSc.Mat:
        basis, nodes, comm = self.basis, self.nodes, self.nodes.comm
        starts, skewed = ownership(comm, self.size), any(comm.allgather(self.terms.skew.any()))
        own = (starts[comm.rank] + np.arange(self.size)).astype(PETSc.IntType)
        numbers = np.empty((len(nodes.index), len(basis.weights)), PETSc.IntType)
        numbers[:, basis.rim] = np.append(nodes.halo.extend(own[: nodes.owned]), -1)[nodes.index]
        numbers[:, basis.inner] = self.interiors(own)

        # A node is coupled along the lines through it, and with skew terms across the planes too.
        d = basis.dimension
        width = 1 + d * basis.degree + skewed * d * (d - 1) // 2 * basis.degree**2
        cut = (nodes.gather(nodes.collect(np.ones(nodes.size + 1)))[nodes.index] > 1).any(axis=1)  # by a rank's edge
        counts = [
            np.append(nodes.add_up(np.repeat(weights, len(basis.rim))), np.repeat(weights, len(basis.inner))) * width
            for weights in (np.ones(len(cut)), cut)
        ]
        limits = self.size, starts[-1] - self.size
        nnz = tuple(count.clip(0, limit).astype(PETSc.IntType) for count, limit in zip(counts, limits, strict=True))
        A = PETSc.Mat().createAIJ(((self.size, None),) * 2, nnz=nnz if self.size else (0, 0), comm=comm)
        for run in batches(len(numbers), len(basis.weights)):
            for places, values in self._blocks(run, skewed):
                rows = numbers[run].take(places, axis=1).reshape(-1, places.shape[1])
                A.setValuesRCV(rows, rows, np.ascontiguousarray(values).reshape(len(rows), -1), addv=True)
        if len(held := np.flatnonzero(self.robin)):
            A.setValuesRCV(own[held, None], own[held, None], self.robin[held, None], addv=True)
        A.assemble()
        return A

    def _blocks(self, run: slice, skewed: bool) -> Iterator[tuple[Longs, Floats]]:
        """The nodes [block, node] of an element's lines or planes, and the matrices [element, block, row, column]."""
        basis, D, n = self.basis, self.basis.derivative, self.basis.degree + 1
        diffusion, skew, drift, reaction = (term[run] * basis.weights for term in self.terms[:4])
        grid, d = np.arange(len(basis.weights)).reshape(basis.shape), basis.dimension
        for axis in range(d):
            lines = np.moveaxis(grid, axis, -1).reshape(-1, n)
            values = diffusion[:, axis, lines] @ (D[:, :, None] * D[:, None]).reshape(n, -1)
            values = values.reshape(-1, len(lines), n, n) + drift[:, axis, lines, None] * D
            if axis == 0:
                values[:, :, range(n), range(n)] += reaction[:, 0, lines]
            yield lines, values
        for pair, axes in enumerate(combinations(range(d), 2) if skewed else ()):
            planes = np.moveaxis(grid, axes, (-2, -1)).reshape(-1, n, n)
            values = np.einsum("ki,epkj,jl->epijkl", D, skew[:, pair, planes], D).reshape(-1, len(planes), n * n, n * n)
            yield planes.reshape(len(planes), -1), values + values.swapaxes(2, 3)

    def release(self) -> None:
        if self._assembled is not None:
            self._assembled.destroy()
