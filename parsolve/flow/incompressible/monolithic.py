"""One Krylov solve for the velocity and the pressure together."""

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.progress import Progress
from parsolve.flow.incompressible.equations import Equations, Evaluation
from parsolve.flow.incompressible.inner import InnerSolver
from parsolve.flow.model import PREFIX, Work
from parsolve.linear.direct import direct_options

CYCLES = 80  # of FlowMG in one solve, without a restart
USABLE = 0.5  # the linear residual below which a step is worth trying
RESPONSE_TOLERANCE = 1e-2  # of the solve for a driving force, which a loose one could give the wrong sign
DRIFT, SLOW_CYCLES = 0.2, 12  # FlowMG is set up again after this change of the velocity, or a solve of this many cycles
MOST_FAILURES = 4  # solves that FlowMG may fail before a direct solve takes over
DIRECT_LIMIT = {2: 3_000_000, 3: 300_000}  # unknowns that a direct solve can take, by dimension


def coupled_solver(equations: Equations, prefix: str, work: Work) -> InnerSolver:
    """FGMRES with FlowMG, unless the options with that prefix choose otherwise. Collective."""
    defaults = {"ksp_type": "fgmres", "ksp_gmres_restart": CYCLES}
    return InnerSolver(equations.matrix, prefix, defaults, CYCLES, work, equations.constraints.enclosed)


def fits_direct_solve(equations: Equations) -> bool:
    return equations.matrix.getSize()[0] <= DIRECT_LIMIT[equations.mesh.dimension]


def direct_solver(equations: Equations, work: Work) -> InnerSolver:
    """Collective."""
    return InnerSolver(equations.matrix, "fallback_", direct_options(), CYCLES, work, equations.constraints.enclosed)


class Monolithic:
    """Every method is collective."""

    exact = True  # whether it can take Newton's Jacobian
    courant = np.inf  # the longest pseudo-time step that it can take
    max_iterations, patience = 200, 4

    def __init__(self, equations: Equations, work: Work, progress: Progress) -> None:
        self.equations, self.work, self.progress, self.failures = equations, work, progress, 0
        self.solver = coupled_solver(equations, PREFIX, work)
        self.built_for: tuple[Floats, Floats] | None = None
        self.fallback = False  # whether a direct solve has taken over
        work.preconditioner = self.solver.krylov.name

    @property
    def keeps_set_up(self) -> bool:
        """A preconditioner that the user chose is set up in every step, as PETSc would."""
        return self.solver.krylov.is_default and not self.fallback

    def _cycle_serves(self, state: Floats, found: Evaluation, courant: float) -> bool:
        """Whether FlowMG's last set-up was for nearly this matrix. If not, the next one is taken to be."""
        if not self.keeps_set_up:
            return False
        mesh = self.equations.mesh
        velocity = state[: mesh.owned, : mesh.dimension]
        if self.built_for and courant == np.inf:
            old_velocity, old_weights = self.built_for
            changes = (abs(velocity - old_velocity), abs(velocity), abs(found.weights / old_weights - 1))
            moved, speed, reweighted = np.max(mesh.comm.allgather([x.max(initial=0) for x in changes]), axis=0)
            if moved <= DRIFT * speed and reweighted < 1:
                return True
        self.built_for = (velocity.copy(), found.weights) if courant == np.inf else None
        return False

    def correction(self, state: Floats, found: Evaluation, courant: float, tolerance: float) -> Floats | str:
        """What to subtract from the owned nodes' state, or why there is nothing."""
        step = self._solve(state, found, courant, tolerance)
        if found.push is None or isinstance(step, str):
            return step
        self.solver.krylov.ksp.pc.setReusePreconditioner(True)
        response, outcome = self.solver.solve(found.push * found.weights, min(tolerance, RESPONSE_TOLERANCE))
        if not outcome.residual < USABLE:
            return f"the linear solve failed, as {outcome.failure}"
        self.equations.response = response
        return step

    def _solve(self, state: Floats, found: Evaluation, courant: float, tolerance: float) -> Floats | str:
        self.equations.finish(found, courant, weighted=True)
        for kept in (True, False) if self._cycle_serves(state, found, courant) else (False,):
            self.solver.krylov.ksp.pc.setReusePreconditioner(kept)
            step, outcome = self.solver.solve(found.residual * found.weights, tolerance)
            if outcome.iterations > (SLOW_CYCLES if kept else 2 * SLOW_CYCLES):
                self.built_for = None
            if outcome.converged:
                break
        if outcome.converged or outcome.residual < USABLE * 0.2:
            return step
        self.failures += self.solver.krylov.is_default
        if self.failures >= MOST_FAILURES and not self.fallback and fits_direct_solve(self.equations):
            self.progress.warn(
                f"{outcome.preconditioner} failed on the flow: {outcome.failure}; falling back on a direct solve"
            )
            self.solver.destroy()
            self.solver, self.fallback = direct_solver(self.equations, self.work), True
            self.work.preconditioner = self.solver.krylov.name
            step, outcome = self.solver.solve(found.residual * found.weights, tolerance)
        return step if outcome.residual < USABLE else f"the linear solve failed, as {outcome.failure}"

    def forget(self) -> None:
        """The equations have changed."""

    def destroy(self) -> None:
        self.solver.destroy()
