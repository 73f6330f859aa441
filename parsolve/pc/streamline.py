"""Gauss-Seidel and its relatives, in the direction of the flow."""

from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Mask, as_ints, inverse_permutation
from parsolve.core.errors import InputError
from parsolve.core.parallel import agreed
from parsolve.ordering.chains import Chains
from parsolve.ordering.downwind import downwind_order, main_inflows
from parsolve.ordering.streamline import streamline_linelets
from parsolve.pc._triangle import BlockTriangle, Triangle
from parsolve.pc.base import Preconditioner
from parsolve.pc.blocks import Blocks, Residual
from parsolve.pc.hints import Hints, hints_of
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option


class Sweeps(Operator):
    """The streamline preconditioner on the nodes that `skip` leaves. It is zero on the others."""

    OPTIONS: ClassVar = {
        "streamline_type": Option("gs", ("gs", "symmetric", "bidiagonal")),
        "streamline_order": Option(None, ("angle", "downwind")),
        "streamline_min_cosine": Option(0.4, low=-1, high=1),
        "streamline_growth": Option("both", ("both", "downstream")),
        "streamline_sweeps": Option(1, low=1, high=1000),
    }
    residual: Residual | None = None

    def analyse(self, A: PETSc.Mat, hints: Hints | None = None, skip: Mask | None = None) -> None:
        hints, options, blocks = hints or hints_of(A), self.options, Blocks(A)
        self.kind, self.count, self.skip = options["streamline_type"], options["streamline_sweeps"], skip
        self.comm = blocks.comm
        self.chains: Chains | None = None
        needed = {"coordinates": hints.coordinates, "velocity": hints.velocity}
        missing = [name for name, given in needed.items() if given is None]
        with agreed(blocks.comm):
            if missing and options["streamline_order"] == "angle":
                raise InputError(
                    f"-pc_streamline_order angle needs the nodes' {' and '.join(missing)}: call "
                    "parsolve.attach(A, coordinates=..., velocity=...), or use -pc_streamline_order downwind"
                )
        if hints.coordinates is not None and hints.velocity is not None and options["streamline_order"] != "downwind":
            rule = {"min_cosine": options["streamline_min_cosine"], "upstream": options["streamline_growth"] == "both"}
            self.chains = streamline_linelets(
                blocks.graph, hints.coordinates, hints.velocity, sides=hints.sides, skip=skip, **rule
            )
        self.residual = Residual(A) if self.count > 1 else None

    def factor(self, A: PETSc.Mat, blocks: Blocks | None = None) -> None:
        blocks = blocks or Blocks(A)
        size = blocks.graph.size
        order = self.chains.order if self.chains else downwind_order(blocks.couplings, skip=self.skip)
        place, partner = inverse_permutation(order, size), None
        if self.kind == "bidiagonal":
            partner = self.chains.predecessors(size) if self.chains else main_inflows(blocks.couplings, place)
        triangle = Triangle if blocks.width == 1 else BlockTriangle
        with blocks.factoring():
            self.stages = [triangle(blocks.graph, blocks.by_columns, order, place, partner, False)]
            if self.kind == "symmetric":
                order = as_ints(order[::-1])
                self.stages.append(
                    triangle(blocks.graph, blocks.by_columns, order, inverse_permutation(order, size), None, True)
                )

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        self._sweep(r, z, transpose)
        if self.residual:
            step = np.empty_like(z)
            for _ in range(self.count - 1):
                self._sweep(self.residual(r, z, transpose), step, transpose)
                z += step

    def _sweep(self, r: Floats, z: Floats, transpose: bool) -> None:
        if self.skip is not None:
            z.fill(0)
        for stage in self.stages[::-1] if transpose else self.stages:
            (stage.solve_transpose if transpose else stage.solve)(r, z)
            r = z

    def describe(self) -> list[str]:
        number, nodes = self.comm.allreduce(
            np.array([self.chains.number, len(self.chains.order)] if self.chains else [0, 0])
        )
        if not number:
            return ["downwind order, from the sign of A - A^T"]
        return [f"angle order: {number:,} streamline linelets of {nodes / number:.1f} nodes on average"]

    def destroy(self) -> None:
        if self.residual:
            self.residual.destroy()
        self.residual, self.stages = None, []


class Streamline(Preconditioner[Sweeps]):
    """Apply M⁻¹, where the rank's block is L + D + U in an order that follows the flow.

    ``-pc_streamline_type``: ``gs`` is M = D + L, ``symmetric`` is (D + L) D⁻¹ (D + U), and ``bidiagonal`` keeps
    of L only each node's predecessor. ``-pc_streamline_order``: ``angle`` follows the attached velocity within
    ``-pc_streamline_min_cosine``, and is the default where there is one; ``downwind`` needs only the matrix.
    ``-pc_streamline_growth downstream`` lets a linelet grow from its seed only with the wind.
    ``-pc_streamline_sweeps`` repeats the step on the residual of the whole matrix.
    """

    def __init__(self) -> None:
        super().__init__(Sweeps)
