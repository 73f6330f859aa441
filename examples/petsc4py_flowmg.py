"""FlowMG in a plain petsc4py program: upwind differences for a recirculating flow on the unit square.

mpiexec -n 4 python examples/petsc4py_flowmg.py -ksp_view
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

n, diffusivity = 200, 1e-4
h = 1 / (n + 1)
A = PETSc.Mat().createAIJ(n * n, nnz=(5, 4))
rows = np.arange(*A.getOwnershipRange())
i, j = rows % n, rows // n
x, y = (i + 1) * h, (j + 1) * h
u, v = np.sin(np.pi * x) * np.cos(np.pi * y), -np.cos(np.pi * x) * np.sin(np.pi * y)

weights = diffusivity + h * np.column_stack([u, -u, v, -v]).clip(min=0)  # west, east, south, north
inside = np.column_stack([i > 0, i < n - 1, j > 0, j < n - 1])
columns = np.column_stack([rows, np.where(inside, rows[:, None] + [-1, 1, -n, n], -1)])  # PETSc skips a -1
values = np.column_stack([weights.sum(axis=1), -weights])
A.setValuesRCV(rows[:, None].astype(PETSc.IntType), columns.astype(PETSc.IntType), values)
A.assemble()

exact, b = A.createVecs()
exact.array[:] = np.sin(3 * x) * y
A.mult(exact, b)

ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.setPCSide(PETSc.PC.Side.RIGHT)  # so that the tolerance is on the true residual
ksp.setTolerances(rtol=1e-8)
ksp.pc.setType("python")
ksp.pc.setPythonType("parsolve.pc.FlowMG")  # or -pc_type python -pc_python_type parsolve.pc.FlowMG
ksp.setFromOptions()

solution = b.duplicate()
ksp.solve(b, solution)
error = (solution - exact).norm(PETSc.NormType.INFINITY)
PETSc.Sys.Print(f"{ksp.getIterationNumber()} iterations, error {error:.1e}")
