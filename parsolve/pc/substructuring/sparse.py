"""Parts of an unstructured mesh as subdomains, with sparse local solves."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError
from parsolve.core.petsc import Rows, local_rows
from parsolve.pc.blocks import Residual
from parsolve.pc.hints import Subdomains
from parsolve.pc.parts.direct import Sparse
from parsolve.pc.substructuring.sharing import SharedNodes

FLOATING_LIFT = 0.05  # of a floating subdomain's problem, as a share of that of one held on its rim


def _factor(comm: MPI.Comm, rows: Rows, what: str) -> Sparse:
    """Of a matrix on one rank. Collective."""
    factor = Sparse(rows)
    if any(comm.allgather(factor.singular)):
        factor.destroy()
        raise BreakdownError(f"the {what} of a subdomain is singular")
    return factor


class SparseComplement:
    """The Complement of the matrix itself. A node is interior if one subdomain has it, on the node's own rank."""

    exact = True

    def __init__(self, A: PETSc.Mat, subdomains: Subdomains) -> None:
        self.comm, self.count = A.comm.tompi4py(), len(np.unique(subdomains.part))
        nodes = SharedNodes.from_numbers(
            self.comm, np.where(subdomains.fixed, -1, subdomains.numbers), A.getLocalSize()[0]
        )
        self.shared = nodes.add_up(1.0 + (nodes.index >= nodes.owned)) > 1
        self.nodes = nodes.restricted(self.shared)
        nodes.destroy()
        self.size, self.inner = self.nodes.owned, np.flatnonzero(~self.shared).astype(PETSc.IntType)
        inner = PETSc.IS().createGeneral(self.inner, comm=PETSc.COMM_SELF)
        block = A.getDiagonalBlock().createSubMatrix(inner, inner)
        try:
            self.factor = _factor(self.comm, local_rows(block), "interior")
        except BreakdownError:
            self.nodes.destroy()
            raise
        finally:
            inner.destroy()
            block.destroy()
        self.residual, self.zero = Residual(A), np.zeros(len(self.shared))

    def expand(self, r: Floats, x: Floats, z: Floats, transpose: bool) -> None:
        z.fill(0)
        z[self.shared] = x
        found = np.empty(len(self.inner))
        self.factor.solve(self.residual(r, z, transpose)[self.inner], found, transpose)
        z[self.inner] = found

    def _lack(self, r: Floats, x: Floats, transpose: bool) -> Floats:
        self.expand(r, x, z := np.empty_like(r), transpose)
        return self.residual(r, z, transpose)[self.shared]

    def condense(self, r: Floats, transpose: bool) -> Floats:
        return self._lack(r, np.zeros(self.size), transpose)

    def multiply(self, x: Floats, transpose: bool) -> Floats:
        return -self._lack(self.zero, x, transpose)

    def describe(self) -> str:
        return f"{self.comm.allreduce(self.count):,} subdomains, by sparse LU"

    def destroy(self) -> None:
        for item in (self.factor, self.residual, self.nodes):
            item.destroy()


class SparseRobin:
    """The InterfaceInverse Σ Rᵀ D S̃⁻¹ D R, where D is one over the number of subdomains at a node."""

    def __init__(self, S: SparseComplement, subdomains: Subdomains, *, robin: bool) -> None:
        self.nodes, self.shares = S.nodes, 1 / S.nodes.add_up()
        graph, values, fixed, part = (
            subdomains.rows.graph,
            subdomains.rows.values.copy(),
            subdomains.fixed,
            subdomains.part,
        )
        rows, columns, shared = graph.rows(), graph.indices, S.nodes.index < S.nodes.size
        if robin:  # by Green's formula, the symmetric part of the convection is the integral of (w . n) u v / 2
            rim = np.flatnonzero(shared[rows] & shared[columns])
            mirrored = rim[np.argsort(columns[rim], kind="stable")]
            values[rim] -= (subdomains.convection[rim] + subdomains.convection[mirrored]) / 2
        diagonal = np.flatnonzero(rows == columns)
        floating = (np.bincount(part, fixed) == 0) | (not robin)  # a value downwind does not hold a Neumann problem
        lift = FLOATING_LIFT * floating * np.bincount(part).clip(1, None) ** (-2 / subdomains.dimension)
        values[diagonal] += lift[part] * abs(values[diagonal])
        values[fixed[rows] | fixed[columns]] = 0
        values[diagonal[fixed]] = 1
        local = replace(subdomains.rows, values=values)
        self.factor = _factor(S.comm, local, "Robin problem" if robin else "Neumann problem")

    def solve(self, r: Floats, transpose: bool) -> Floats:
        found = np.empty(len(self.nodes.index))
        self.factor.solve(self.nodes.gather(self.shares * r)[self.nodes.index], found, transpose)
        return self.shares * self.nodes.add_up(found)

    def destroy(self) -> None:
        self.factor.destroy()
