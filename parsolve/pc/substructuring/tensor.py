"""Spectral elements as subdomains: the Schur complement, Neumann-Neumann and Robin-Robin, by tensor-product solves."""

from functools import cache

import numpy as np

from parsolve.core.arrays import Floats, Longs, Mask
from parsolve.pc.substructuring._local import Eliminator, TensorSolver
from parsolve.pc.substructuring.elements import Boxes, SpectralElements
from parsolve.pc.substructuring.forms import tensor_solver

CALM = 1e-10  # a drift below this share of the diffusion is none
LEAST_EIGENVALUE = 0.01  # of an element's Robin problem, as a share of its weakest diffusion


class ElementComplement:
    """The Complement of the elements' boxes, never formed. Unless `coupled`, it is their interface block instead."""

    def __init__(self, elements: SpectralElements, *, coupled: bool = True) -> None:
        self.elements, self.nodes, self.coupled = elements, elements.interface, coupled
        self.size, self.exact = self.nodes.owned, elements.exact and coupled
        self._kernels = {False: self._build(elements.boxes, False)}

    def _build(self, boxes: Boxes, transpose: bool) -> tuple[Eliminator, TensorSolver, int]:
        basis = self.elements.basis
        solver, triangular = tensor_solver(basis, boxes, transpose=transpose)
        return Eliminator(basis, boxes, solver if self.coupled else None, transpose), solver, triangular

    def _kernel(self, transpose: bool) -> tuple[Eliminator, TensorSolver, int]:
        if transpose not in self._kernels:
            self._kernels[transpose] = self._build(self.elements.boxes, transpose)
        return self._kernels[transpose]

    def _interiors(self, vector: Floats) -> Floats:
        return vector[self.size :].reshape(-1, len(self.elements.basis.inner))

    def _reactions(self, x: Floats, loads: Floats | None, transpose: bool) -> Floats:
        y = self.nodes.zeros()
        self._kernel(transpose)[0].run(self.nodes.index, x, loads, y, None)
        return self.nodes.collect(y)

    def condense(self, r: Floats, transpose: bool) -> Floats:
        return r[: self.size] - self._reactions(self.nodes.zeros(), self._interiors(r), transpose)

    def multiply(self, x: Floats, transpose: bool) -> Floats:
        return self._reactions(self.nodes.gather(x), None, transpose)

    def expand(self, r: Floats, x: Floats, z: Floats, transpose: bool) -> None:
        eliminator, solver, _ = self._kernel(transpose)
        z[: self.size] = x
        if self.coupled:
            eliminator.run(self.nodes.index, self.nodes.gather(x), self._interiors(r), None, self._interiors(z))
        else:
            z[self.size :] = r[self.size :]
            solver.solve(self._interiors(z))

    def formed(self, examples: Longs, table: Floats) -> Floats:
        """The dense Schur complements of some rows of a table of boxes. Where it starts with the rank's own boxes,
        their factors are used again."""
        width, mine = len(self.elements.basis.rim), self.elements.boxes.table()
        own = np.searchsorted(examples, len(mine)) if np.array_equal(table[: len(mine)], mine) else 0
        matrices, others = np.empty((len(examples), width, width)), Boxes.from_table(table[examples[own:]])
        self._kernel(False)[0].complements(examples[:own], matrices[:own])
        self._build(others, False)[0].complements(np.arange(len(examples) - own), matrices[own:])
        return matrices

    def describe(self) -> str:
        count, triangular = self.nodes.comm.allreduce(np.array([len(self.nodes.index), self._kernel(False)[2]]))
        return (
            f"{count:,} elements of degree {self.elements.basis.degree}, "
            f"with {'exact' if self.elements.exact else 'mean'} coefficients: "
            f"{count - triangular:,} by fast diagonalisation, {triangular:,} by Schur forms"
        )

    def destroy(self) -> None:
        """The elements belong to the discretisation."""


class ElementRobin:
    """The InterfaceInverse Σ Rᵀ D S̃⁻¹ D R, where D is one over the number of elements at a node.

    S̃ is an element's Schur complement with the Robin `term` "consistent" or "report", or with None.
    """

    def __init__(self, elements: SpectralElements, term: str | None) -> None:
        self.nodes, self.rim = elements.interface, elements.basis.rim
        sharing = self.nodes.gather(self.nodes.add_up())
        self.shares = 1 / sharing[: self.nodes.owned]
        basis, boxes = elements.basis, elements.boxes
        sides = [basis.side(axis, end) for axis in range(basis.dimension) for end in (0, 1)]
        counts = [sharing[self.nodes.index[:, side]] for side in sides]
        fixed = np.column_stack([~count.any(axis=1) for count in counts]).reshape(boxes.ends.shape)
        outer = np.column_stack([(count == 1).any(axis=1) for count in counts]).reshape(boxes.ends.shape)
        boxes = boxes._replace(drift=np.where(abs(boxes.drift) < CALM * boxes.diffusion, 0, boxes.drift))
        if term == "consistent":
            boxes, removed = _with_consistent_term(boxes, fixed, outer), fixed
        else:
            removed = np.zeros_like(fixed)
        if term == "report":
            inflow = _inflow(boxes).clip(0, None) * 4 / (basis.degree * (basis.degree + 1))
            boxes = boxes._replace(ends=boxes.ends + inflow / elements.lengths[:, :, None])
        self.solver = cache(lambda transpose: tensor_solver(basis, boxes, removed=removed, transpose=transpose)[0])
        self.solver(False)

    def solve(self, r: Floats, transpose: bool) -> Floats:
        z = self.nodes.zeros()
        self.solver(transpose).add_rim_solves(self.rim, self.nodes.index, self.nodes.gather(self.shares * r), z)
        return self.shares * self.nodes.collect(z)

    def destroy(self) -> None:
        """The elements belong to the discretisation."""


def _inflow(boxes: Boxes) -> Floats:
    """-w . n on each side, [element, axis, end]."""
    return boxes.drift[:, :, None] * np.array([1, -1])


def _with_consistent_term(boxes: Boxes, fixed: Mask, outer: Mask) -> Boxes:
    """Add -(w . n) / 2 on each side, which leaves the convection skew. An outlet of the domain keeps its own condition.

    Where the wind is too weak to hold a floating element, a reaction does.
    """
    inflow = _inflow(boxes)
    ends = boxes.ends + np.where(outer & (inflow < 0), 0, inflow / 2)
    held = (boxes.drift**2 / (4 * boxes.diffusion)).sum(axis=1) + boxes.ends.sum(axis=(1, 2)) + abs(boxes.reaction)
    lack = (LEAST_EIGENVALUE * boxes.diffusion.min(axis=1) - held).clip(0, None)
    return boxes._replace(ends=ends, reaction=boxes.reaction + lack * ~fixed.any(axis=(1, 2)))
