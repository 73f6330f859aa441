"""scikit-fem assembles a convection-diffusion problem, and PETSc's options alone choose the solver.

The program never mentions parsolve, just as one that is written with DOLFINx or Firedrake would not.

mpiexec -n 2 python examples/skfem_options.py -pc_type python -pc_python_type parsolve.pc.FlowMG
"""

import sys

import numpy as np
import petsc4py
import skfem
from skfem.helpers import dot, grad

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

DIFFUSIVITY = 1e-3


def wind(points: np.ndarray) -> np.ndarray:
    x, y = np.pi * points
    return np.array([np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)])


def exact(points: np.ndarray) -> np.ndarray:
    """Its Laplacian is zero."""
    return np.exp(points[0]) * np.sin(points[1])


def upwinded(v: skfem.DiscreteField, at: dict) -> np.ndarray:
    """The streamline-upwind (SUPG) test function."""
    a = wind(at["x"].value)
    tau = 1 / np.sqrt(4 * dot(a, a) / at["h"] ** 2 + (12 * DIFFUSIVITY / at["h"] ** 2) ** 2)
    return v + tau * dot(a, grad(v))


@skfem.BilinearForm
def transport(u: skfem.DiscreteField, v: skfem.DiscreteField, at: dict) -> np.ndarray:
    return DIFFUSIVITY * dot(grad(u), grad(v)) + dot(wind(at["x"].value), grad(u)) * upwinded(v, at)


@skfem.LinearForm
def source(v: skfem.DiscreteField, at: dict) -> np.ndarray:
    x, y = points = at["x"].value
    slope = np.exp(x) * np.array([np.sin(y), np.cos(y)])
    return dot(wind(points), slope) * upwinded(v, at)


# scikit-fem is serial, so each rank assembles the whole system and then keeps its own rows.
basis = skfem.Basis(skfem.MeshTri().refined(7), skfem.ElementTriP1())
values = exact(basis.doflocs)
matrix, load = skfem.enforce(transport.assemble(basis), source.assemble(basis), x=values, D=basis.get_dofs())

b = PETSc.Vec().createMPI(basis.N)
own = slice(*b.getOwnershipRange())
b.array[:] = load[own]
rows = matrix[own]
csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
A = PETSc.Mat().createAIJ((b.getSizes(), b.getSizes()), csr=csr)

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setTolerances(rtol=1e-8)
ksp.setFromOptions()
solution = b.duplicate()
ksp.solve(b, solution)

solution.array[:] -= values[own]
PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations, error {solution.norm(PETSc.NormType.INFINITY):.1e}")
