"""The null space that a host has attached to its matrix."""

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats


def has_null_space(A: PETSc.Mat) -> bool:
    space = A.getNullSpace()
    attached = bool(space)
    space.destroy()
    return attached


class NullProjection:
    """Takes the attached null vectors out of a vector. PETSc does so itself only under left preconditioning."""

    def __init__(self, A: PETSc.Mat) -> None:
        space, size = A.getNullSpace(), A.getLocalSize()[0]
        vectors = space.getVecs()
        arrays = [vector.array_r for vector in vectors] + [np.full(size, A.getSize()[0] ** -0.5)] * space.hasConstant()
        self.comm, self.vectors = A.comm.tompi4py(), np.array(arrays).reshape(len(arrays), size)  # orthonormal
        for item in (*vectors, space):
            item.destroy()

    def __call__(self, x: Floats) -> Floats:
        """Collective."""
        return x - self.comm.allreduce(self.vectors @ x) @ self.vectors
