"""The pressure Schur complement split, solved by Orthomin(1).

After Houzeaux, Aubry and Vázquez, Extension of fractional step techniques for incompressible flows: the
preconditioned Orthomin(1) for the pressure Schur complement.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import create_matrix, stored_rows
from parsolve.discretize._supg import Assembler
from parsolve.fem.samples import local_samples
from parsolve.fem.sparsity import nodal_matrix
from parsolve.flow.incompressible.equations import Equations, Evaluation
from parsolve.flow.incompressible.inner import InnerSolver
from parsolve.flow.model import PREFIX, Work
from parsolve.pc.hints import Hints, attach_lazily

MOMENTUM, PRESSURE = f"{PREFIX}momentum_", f"{PREFIX}pressure_"
TOLERANCE = 1e-2  # of each inner solve
DRIFT = 0.1  # of the velocity, after which the streamline linelets are found again
DEPTH = 20  # of the acceleration
LOCAL = 0.25  # the weight of the diagonal term in the Schur complement's preconditioner


class Split:
    """Every method is collective."""

    exact = fallback = False
    courant = 30.0
    max_iterations, patience = 5000, 100

    def __init__(self, equations: Equations, work: Work) -> None:
        self.equations, mesh, rows = equations, equations.mesh, equations.rows
        self.momentum_matrix = nodal_matrix(equations.constraints.boundaries.whole, mesh.dimension)
        self.laplacian = replace(rows, values=np.zeros(len(rows.values)), ghost_values=np.zeros(len(rows.ghost_values)))
        self.pressure_matrix = create_matrix(mesh.comm, self.laplacian)
        hints = Hints(mesh.points[: mesh.owned])
        attach_lazily(self.pressure_matrix, lambda: hints)
        defaults = {"pc_type": "composed", "pc_composed_omega": 0.5, "ksp_gmres_restart": 10}
        self.momentum = InnerSolver(self.momentum_matrix, MOMENTUM, defaults, 1000, work)
        self.pressure = InnerSolver(
            self.pressure_matrix,
            PRESSURE,
            {"pc_type": "deflated", "ksp_type": "cg"},
            2000,
            work,
            equations.constraints.enclosed,
        )
        work.preconditioner = f"{self.momentum.krylov.name} and {self.pressure.krylov.name}"
        self.wind = np.zeros((mesh.owned, mesh.dimension))
        self.history: deque[tuple[Floats, Floats]] = deque(maxlen=DEPTH)
        self.given, self.product = equations.matrix.createVecs()

    def set_up(self, state: Floats, found: Evaluation, courant: float) -> None:
        """The Schur complement's inverse is taken as Q⁻¹ plus a diagonal, which serve its long and its short waves.

        Q is the pressure's own block with each cell's tau raised by dt. On an open boundary it keeps only its
        diagonal, so that the pressure there can still move.
        """
        equations, rows, mesh = self.equations, self.equations.rows, self.equations.mesh
        d, blocks, laplacian = mesh.dimension, stored_rows(self.momentum_matrix), self.laplacian
        equations.finish(found, courant, weighted=False)
        blocks.values[:], blocks.ghost_values[:] = rows.values[:, :d, :d], rows.ghost_values[:, :d, :d]
        self._follow(state[: mesh.owned, :d])
        inertia = 1 / courant + (1 / (found.stiffness * found.weights[:, 0]) - 1)  # tau / dt
        self.local = LOCAL / (rows.values[equations.diagonal, d, d] * (1 + inertia) ** 2)
        inside = np.ones(mesh.owned)
        inside[equations.openings.nodes] = 0
        steps, inside = equations.constraints.halo.extend(
            np.column_stack([found.volumes / found.stiffness / inertia, inside])
        ).T.copy()
        laplacian.values[:], laplacian.ghost_values[:] = rows.values[:, d, d], rows.ghost_values[:, d, d]
        assembler = Assembler(laplacian, np.zeros(mesh.owned))
        for samples in local_samples(mesh):
            dt = samples.interpolate(steps)
            zero = np.broadcast_to(0.0, (d, *dt.shape))
            assembler.add_transport(samples, dt, zero, zero, zero[0], zero[0], False)
        diagonal = laplacian.values[equations.diagonal]
        laplacian.values[:] *= inside[rows.graph.rows()] * inside[rows.graph.indices]
        laplacian.ghost_values[:] *= inside[rows.ghost_graph.rows()] * inside[mesh.owned + rows.ghost_graph.indices]
        laplacian.values[equations.diagonal] = diagonal
        self.momentum_matrix.assemble()
        self.pressure_matrix.assemble()

    def _follow(self, velocity: Floats) -> None:
        """New hints make the preconditioner find its linelets again, so they wait for a real change of the flow."""
        mesh = self.equations.mesh
        change, size = mesh.comm.allreduce(np.array([((velocity - self.wind) ** 2).sum(), (velocity**2).sum()]))
        if change >= DRIFT**2 * size:
            self.wind = velocity.copy()
            hints = Hints(mesh.points[: mesh.owned], self.wind)
            attach_lazily(self.momentum_matrix, lambda: hints)

    def _times(self, x: Floats) -> Floats:
        self.given.array[:] = x.ravel()
        self.equations.matrix.mult(self.given, self.product)
        return self.product.array_r.reshape(x.shape).copy()

    def _extrapolate(self, state: Floats, found: Evaluation) -> tuple[Floats, Floats]:
        """Anderson's acceleration: the mix of the last steps that best cancels the residual, and what is left."""
        if self.history and self.equations.mesh.comm.allreduce(np.array_equal(self.history[-1][0], state), MPI.LAND):
            self.history.clear()  # the last step was refused
        self.history.append((state.copy(), found.residual))
        states, residuals = (np.diff([pair[k] for pair in self.history], axis=0) for k in (0, 1))
        columns = (np.concatenate([residuals, found.residual[None]]) * found.weights).reshape(
            len(self.history), state.size
        )
        products = self.equations.mesh.comm.allreduce(columns @ columns.T)
        sizes = np.sqrt(products.diagonal()[:-1]) + 1e-300
        shares = (
            np.linalg.solve(
                products[:-1, :-1] / np.outer(sizes, sizes) + 1e-8 * np.eye(len(sizes)), products[:-1, -1] / sizes
            )
            / sizes
        )
        return np.tensordot(shares, states, 1), found.residual - np.tensordot(shares, residuals, 1)

    def correction(self, state: Floats, found: Evaluation, courant: float, tolerance: float) -> Floats | str:
        """Two momentum solves and one for the pressure."""
        self.set_up(state, found, courant)
        comm, step = self.equations.mesh.comm, np.zeros_like(found.residual)
        known, residual = self._extrapolate(state[: len(step)], found)
        step[:, :-1], first = self.momentum.solve(residual[:, :-1], TOLERANCE)
        r = residual[:, -1] - self._times(step)[:, -1]
        search = np.zeros_like(step)
        search[:, -1], second = self.pressure.solve(r, TOLERANCE)
        search[:, -1] += self.local * r
        search[:, :-1], third = self.momentum.solve(-self._times(search)[:, :-1], TOLERANCE)
        for name, outcome in (("momentum", first), ("pressure", second), ("momentum", third)):
            if not (outcome.converged or outcome.residual < 0.5):
                return f"the {name} solve failed, as {outcome.failure}"
        x = self._times(search)[:, -1]
        weighted = x / self.equations.rows.values[self.equations.diagonal, -1, -1]
        along, size = comm.allreduce(np.array([r @ weighted, x @ weighted]))
        return known + step + along / (size or 1) * search

    def forget(self) -> None:
        """The equations have changed."""
        self.history.clear()

    def destroy(self) -> None:
        for item in (
            self.momentum,
            self.pressure,
            self.given,
            self.product,
            self.momentum_matrix,
            self.pressure_matrix,
        ):
            item.destroy()
