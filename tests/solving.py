"""Solving the corpus's matrices by GMRES and FlowMG, as a host program would."""

import runpy
from contextlib import contextmanager
from functools import cache

import numpy as np
from petsc4py import PETSc
from support import ROOT, preconditioner

SIZE = 3000


@cache
def families():
    return runpy.run_path(ROOT / "scripts" / "benchmarks" / "families.py")


@cache
def family(name, variant=1):
    return families()["FAMILIES"][name](SIZE, variant)


def spread(values, A):
    vector = A.createVecLeft()
    vector.array[:] = values[slice(*A.getOwnershipRange())]
    return vector


@contextmanager
def gmres(A):
    with preconditioner(A, "FlowMG") as pc:
        ksp = PETSc.KSP().create(A.comm)
        ksp.setPC(pc)
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setTolerances(rtol=1e-9, max_it=100)
        yield ksp
        ksp.destroy()


def solved(ksp, b):
    """The whole solution, and FlowMG's description."""
    A = ksp.getOperators()[0]
    ksp.solve(spread(b, A), x := A.createVecRight())
    assert ksp.getConvergedReason() > 0
    view = "\n".join(ksp.pc.getPythonContext().operator.describe())
    return np.concatenate(A.comm.tompi4py().allgather(x.array_r)), view
