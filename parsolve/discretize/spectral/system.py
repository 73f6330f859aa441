"""Transport on spectral elements: the linear system, and what turns its solution into a field and fluxes."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Longs
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed, owner_of, ownership
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.protocol import Evolving, TransportProblem, degree_of
from parsolve.discretize.spectral.field import SpectralField
from parsolve.discretize.spectral.matrix import SpectralOperator
from parsolve.discretize.spectral.reference import batches, metrics, spread
from parsolve.discretize.spectral.sides import BoundaryTerms
from parsolve.discretize.spectral.space import SpectralSpace
from parsolve.discretize.spectral.terms import sample_terms
from parsolve.discretize.supg import ONE, ZERO, Equation
from parsolve.fem.coefficients import Coefficient, sample
from parsolve.fem.samples import Samples
from parsolve.mesh.labels import Labels
from parsolve.pc.hints import Hints
from parsolve.pc.substructuring.elements import SpectralElements


class SpectralSystem(Evolving):
    """The Discretisation for spectral. Nodes with a value are no unknowns: they are lifted into the right-hand side."""

    solver_defaults: Mapping[str, Any] = {"pc_type": "substructuring", "ksp_type": "fgmres", "ksp_gmres_restart": 100}

    def __init__(self, problem: TransportProblem) -> None:
        origin, degree = problem.scope.origin, degree_of(problem.section)
        if degree < 2:
            raise InputError(
                f'{origin}method = "spectral" needs a transport.degree from 2 to 32; for degree 1 use method = "supg" '
                'or "galerkin"'
            )
        with ExitStack() as built:
            self.space = space = SpectralSpace(problem.mesh, degree, origin)
            built.callback(space.destroy)
            self.equation, conditions, comm = equation_of(problem), Conditions(problem), problem.mesh.comm
            self.boundary = boundary = BoundaryTerms(space, conditions)
            with agreed(comm), np.errstate(all="ignore"):
                self.terms, self.winds = terms, _ = sample_terms(space, self.equation, origin)
                if not np.isfinite(sum(term.sum() for term in terms)):
                    raise InputError(
                        f"{origin}the matrix is not finite: the coefficients overflow; rescale the problem"
                    )
                anchored = np.append(conditions.anchored_pieces(), problem.mesh.piece[space.cells[terms.reacting(), 0]])
            conditions.require_unique(anchored)

            self.uncut = SpectralOperator(space.basis, terms, space.rims, boundary.robin)
            self.interface = space.rims.restricted(~boundary.fixed)
            built.callback(self.interface.destroy)
            operator = SpectralOperator(space.basis, terms, self.interface, boundary.robin[~boundary.fixed])
            built.callback(operator.release)
            self.matrix = PETSc.Mat().createPython(((operator.size, None),) * 2, operator, comm=comm)
            built.callback(self.matrix.destroy)
            self.matrix.setUp()
            self.rhs = self.matrix.createVecLeft()
            built.callback(self.rhs.destroy)
            self.free = np.append(~boundary.fixed, np.ones(self.uncut.size - space.rims.owned, bool))
            self.source: Floats = terms.source
            self.past_load: Floats | float = 0.0
            self.mass = self._integrals(self._sampled(ONE)) if problem.inertia else None
            self.rhs.array_w[:] = self._residual(self._lifted(0.0))[self.free]
            self.supply = self.rhs.array_r.copy() if problem.inertia else None
            self._built = built.pop_all()

    def _lifted(self, x: Floats | float) -> Floats:
        """The unknowns with the prescribed values among them."""
        u = np.empty(len(self.free))
        u[: self.space.rims.owned], u[self.free] = self.boundary.values, x
        return u

    def _residual(self, u: Floats) -> Floats:
        """Of the equations of all nodes, those with a value too."""
        self.uncut.multiply(u, residual := np.empty_like(u))
        np.negative(residual, out=residual)
        residual[: self.space.rims.owned] += self.boundary.supply
        if self.equation.source.constant != 0:
            residual += self._integrals(self.source)
        return residual

    def _sampled(self, function: Coefficient) -> Floats:
        """As the source of Terms."""
        with agreed(self.space.mesh.comm):
            return sample_terms(self.space, Equation(ZERO, source=function), "")[0].source

    def _integrals(self, density: Floats) -> Floats:
        """Of what `_sampled` gives, against every node's basis function."""
        basis, rims, result = self.space.basis, self.space.rims, np.empty(len(self.free))
        density = np.broadcast_to(density[:, 0], (len(density), len(basis.weights)))
        result[: rims.owned] = rims.add_up(density[:, basis.rim] * basis.weights[basis.rim])
        np.multiply(density[:, basis.inner], basis.weights[basis.inner], out=self.uncut.interiors(result))
        return result

    def _gathered(self, values: Floats) -> Floats:
        """The state with these values [element, node]."""
        basis, rims, rim = self.space.basis, self.space.rims, self.space.rims.zeros()
        rim[rims.index] = values[:, basis.rim]
        return np.append(rim[: rims.owned], values[:, basis.inner])

    def hints(self) -> Hints:
        return Hints(extras={SpectralElements: self._elements})

    def _elements(self) -> SpectralElements:
        space, comm = self.space, self.space.mesh.comm
        det, normals = metrics(space.corners, [np.array([0.5])] * space.basis.dimension)
        areas = np.linalg.norm(normals[..., 0], axis=1).T
        boxes = self.terms.boxes(self.boundary.ends, areas**2 / det)
        exact = self.terms.boxlike and self.boundary.even and (self.terms.diffusion > 0).all()
        centres = space.corners.mean(axis=2).T
        return SpectralElements(
            space.basis, self.interface, boxes, all(comm.allgather(exact)), det / areas, centres, self.winds
        )

    def field(self, x: PETSc.Vec) -> SpectralField:
        return self.state_field(self.state(x))

    def state_field(self, state: Floats) -> SpectralField:
        basis, rims, u = self.space.basis, self.space.rims, state
        values = np.empty((len(rims.index), len(basis.weights)))
        values[:, basis.rim], values[:, basis.inner] = rims.gather(u[: rims.owned])[rims.index], self.uncut.interiors(u)
        shifts = ownership(rims.comm, len(u)) - rims.starts
        return SpectralField(self.space, values, rims.ghosts + shifts[owner_of(rims.starts, rims.ghosts)])

    def fluxes(self, field: SpectralField) -> dict[str, float]:
        reactions = -self._residual(self._gathered(field.values))[: self.space.rims.owned] - self.past_load
        return self.boundary.fluxes(field.values, reactions, self.equation.diffusivity)

    def reload(self, problem: TransportProblem) -> None:
        self.equation, self.boundary = equation_of(problem), BoundaryTerms(self.space, Conditions(problem))
        if self.equation.source.constant != 0:
            self.source = self._sampled(self.equation.source)
        self.supply = self._residual(self._lifted(0.0))[self.free]

    def begin(self, past: Floats, x: PETSc.Vec) -> None:
        assert self.mass is not None
        load = self.equation.inertia * self.mass * past
        self.past_load = load[: self.space.rims.owned].copy()
        self.rhs.array_w[:], x.array_w[:] = self.supply + load[self.free], past[self.free]

    def state(self, x: PETSc.Vec) -> Floats:
        return self._lifted(x.array_r)

    def approximate(self, function: Coefficient) -> Floats:
        space, basis = self.space, self.space.basis
        values, shape = np.empty((len(space.cells), len(basis.weights))), space.kind.shape(basis.ticks[basis.steps])
        with agreed(space.mesh.comm):
            for run in batches(*values.shape):
                samples = Samples(space.mesh.points, space.cells[run], *shape, basis.weights)
                samples.x = spread(space.corners[:, run], [basis.ticks] * basis.dimension)
                values[run] = sample(function, samples)
        # Where the function jumps, the elements around a node may differ on it.
        shared = space.rims.add_up(values[:, basis.rim]) / space.rims.add_up()
        return np.append(shared, values[:, basis.inner])

    def impose(self, state: Floats) -> None:
        np.copyto(state[: self.space.rims.owned], self.boundary.values, where=self.boundary.fixed)

    def save(self, state: Floats, labels: Labels) -> tuple[Longs, Floats]:
        return labels.own_cells, self.state_field(state).values

    def restore(self, fetch: Callable[[Longs], Floats], labels: Labels) -> Floats:
        return self._gathered(fetch(labels.own_cells))

    def destroy(self) -> None:
        self._built.close()
