"""Transport on spectral elements: the linear system, and what turns its solution into a field and fluxes."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed, owner_of, ownership
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.discretize.methods import TransportProblem
from parsolve.discretize.spectral.field import SpectralField
from parsolve.discretize.spectral.matrix import SpectralOperator
from parsolve.discretize.spectral.reference import metrics
from parsolve.discretize.spectral.sides import BoundaryTerms
from parsolve.discretize.spectral.space import Space
from parsolve.discretize.spectral.terms import sample_terms
from parsolve.pc.hints import Hints
from parsolve.pc.substructuring.elements import Elements

DEFAULT_DEGREE = 4


class SpectralSystem:
    """The Discretisation for spectral. Nodes with a value are no unknowns: they are lifted into the right-hand side."""

    solver_defaults: Mapping[str, Any] = {"pc_type": "substructuring", "ksp_type": "fgmres", "ksp_gmres_restart": 100}

    def __init__(self, problem: TransportProblem) -> None:
        origin, degree = problem.scope.origin, problem.section.degree or DEFAULT_DEGREE
        if degree < 2:
            raise InputError(
                f'{origin}method = "spectral" needs a transport.degree from 2 to 32; for degree 1 use method = "supg" '
                'or "galerkin"'
            )
        with ExitStack() as built:
            self.space = space = Space(problem.mesh, degree, origin)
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
            self.rhs.array_w[:] = self._residual(self._lifted(0.0))[self.free]
            self._built = built.pop_all()

    def _lifted(self, x: Floats | float) -> Floats:
        """The unknowns with the prescribed values among them."""
        u = np.empty(len(self.free))
        u[: self.space.rims.owned], u[self.free] = self.boundary.values, x
        return u

    def _residual(self, u: Floats) -> Floats:
        """Of the equations of all nodes, those with a value too."""
        basis, rims, source = self.space.basis, self.space.rims, self.terms.source[:, 0]
        self.uncut.multiply(u, residual := np.empty_like(u))
        np.negative(residual, out=residual)
        source = np.broadcast_to(source, (len(source), len(basis.weights)))
        residual[: rims.owned] += self.boundary.supply + rims.add_up(source[:, basis.rim] * basis.weights[basis.rim])
        if self.equation.source.constant != 0:
            self.uncut.interiors(residual)[:] += source[:, basis.inner] * basis.weights[basis.inner]
        return residual

    def hints(self) -> Hints:
        return Hints(extras={"elements": self._elements})

    def _elements(self) -> Elements:
        space, comm = self.space, self.space.mesh.comm
        det, normals = metrics(space.corners, [np.array([0.5])] * space.basis.dimension)
        areas = np.linalg.norm(normals[..., 0], axis=1).T
        boxes = self.terms.boxes(self.boundary.ends, areas**2 / det)
        exact = self.terms.boxlike and self.boundary.even and (self.terms.diffusion > 0).all()
        centres = space.corners.mean(axis=2).T
        return Elements(
            space.basis, self.interface, boxes, all(comm.allgather(exact)), det / areas, centres, self.winds
        )

    def field(self, x: PETSc.Vec) -> SpectralField:
        basis, rims, u = self.space.basis, self.space.rims, self._lifted(x.array_r)
        values = np.empty((len(rims.index), len(basis.weights)))
        values[:, basis.rim], values[:, basis.inner] = rims.gather(u[: rims.owned])[rims.index], self.uncut.interiors(u)
        shifts = ownership(rims.comm, len(u)) - rims.starts
        return SpectralField(self.space, values, rims.ghosts + shifts[owner_of(rims.starts, rims.ghosts)])

    def fluxes(self, field: SpectralField) -> dict[str, float]:
        basis, rims, rim = self.space.basis, self.space.rims, self.space.rims.zeros()
        rim[rims.index] = field.values[:, basis.rim]
        residual = self._residual(np.append(rim[: rims.owned], field.values[:, basis.inner]))
        return self.boundary.fluxes(field.values, -residual[: rims.owned], self.equation.diffusivity)

    def destroy(self) -> None:
        self._built.close()
