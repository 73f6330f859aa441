"""FlowMG for discontinuous Galerkin: block ILU over the cells, around a correction in the continuous linear space."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.petsc import stored_rows
from parsolve.pc.blocks import Residual
from parsolve.pc.flowmg_blocks.continuous import ContinuousCorrection
from parsolve.pc.flowmg_blocks.smoother import Smoother
from parsolve.pc.flowmg_blocks.streamlines import StreamlineCorrection, streamline_labels
from parsolve.pc.hints import Continuous, hints_of
from parsolve.pc.parts.operator import Operator

LEFT_OVER = 0.8  # of a constant error: if smoothing leaves less in every cell, it needs no coarse level
MOST_TRIALS = 6
MOST_LAP_SWEEPS = 4  # one sweep goes round a closed streamline only if no rank cuts it
LAP_DAMPING = 0.85  # without it, sweeps only pass an error from rank to rank round the loop
CONVECTIVE = 10  # the cell Péclet number below which diffusion damps whatever a linear function cannot follow
_ZERO = np.zeros(1)


class BlockFlowMG(Operator):
    """Smooth, correct in the continuous space, and smooth again; or only smooth, where the flow carries errors out.

    Above degree 1, slow closed streamlines add a correction by bands, and more smoothing.
    """

    _smoother: Smoother | None = None
    _coarse: ContinuousCorrection | None = None
    _residual: Residual | None = None
    _steps: Sequence[Smoother | ContinuousCorrection | StreamlineCorrection] = ()

    def factor(self, A: PETSc.Mat) -> None:
        self.destroy()
        comm, size = A.comm.tompi4py(), A.getLocalSize()[0]
        self._smoother = smoother = Smoother(comm, stored_rows(A))
        self._residual, self._step, self._steps = Residual(A), np.empty(size), [smoother]
        if self._smoother_suffices(comm):
            return
        try:
            space = hints_of(A).make(Continuous)
        except InputError:  # SUPG can refuse what DG takes, such as a coefficient that is singular at a node
            return
        self._coarse = ContinuousCorrection(space)
        self._coarse.set_up()
        self._steps = [smoother, self._coarse, smoother]
        if space.degree > 1 and space.peclet > CONVECTIVE:
            self._add_bands(comm, smoother)

    def _add_bands(self, comm: MPI.Comm, smoother: Smoother) -> None:
        sweeps = min(comm.size, MOST_LAP_SWEEPS)

        def lap(v: Floats) -> Floats:
            for _ in range(sweeps):
                v = self._relax(v)
            return v

        smoother.damping = LAP_DAMPING
        labels = streamline_labels(comm, len(self._step), self._times, self._cycle, lap)
        if labels is None:
            smoother.damping = 1.0
        else:
            self._steps = [*self._steps, StreamlineCorrection(comm, labels, self._times, lap), *[smoother] * sweeps]

    def _times(self, v: Floats) -> Floats:
        assert self._residual
        return -self._residual(_ZERO, v, False)

    def _relax(self, v: Floats) -> Floats:
        """One smoothing of A v = 0."""
        assert self._smoother and self._residual
        self._smoother.solve(self._residual(_ZERO, v, False), self._step, False)
        return v + self._step

    def _cycle(self, r: Floats) -> Floats:
        self.solve(r, z := np.empty_like(r), False)
        return z

    def _smoother_suffices(self, comm: MPI.Comm) -> bool:
        """A sweep carries information across one rank, so more ranks get more sweeps."""
        error = np.ones(len(self._step))
        for _ in range(min(comm.size, MOST_TRIALS)):
            error = self._relax(error)
            if comm.allreduce(bool(abs(error).max(initial=0) < LEFT_OVER), MPI.LAND):
                return True
        return False

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self._residual
        first, *later = self._steps[::-1] if transpose else self._steps
        first.solve(r, z, transpose)
        for step in later:
            step.solve(self._residual(r, z, transpose), self._step, transpose)
            z += self._step

    def describe(self) -> list[str]:
        assert self._smoother
        width = self._smoother.factors[0].shape[1]
        lines = [f"block ILU over the cells, {width} unknowns each, in the order of least discarded fill"]
        lines += [
            f"{len(s.inverse)} bands for closed streamlines" for s in self._steps if isinstance(s, StreamlineCorrection)
        ]
        if not self._coarse:
            return [*lines, "no coarse levels"]
        return [*lines, "corrected in the continuous linear space:", *self._coarse.cycle.describe()]

    def destroy(self) -> None:
        for part in (self._smoother, self._coarse, self._residual):
            if part:
                part.destroy()
        self._smoother = self._coarse = self._residual = None
        self._steps = ()
