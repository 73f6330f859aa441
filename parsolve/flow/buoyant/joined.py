"""The Jacobian of a flow and its scalars in one matrix. A node holds the velocity, the scalars, and the pressure."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.discretize._supg import Assembler
from parsolve.discretize.coupled.blocks import NodalBlocks
from parsolve.discretize.coupled.derivatives import against_basis
from parsolve.discretize.coupled.frozen import ScalarState
from parsolve.fem.samples import KeptSamples, Samples
from parsolve.fem.sparsity import nodal_rows
from parsolve.flow.incompressible.equations import Equations, Evaluation
from parsolve.pc.hints import Hints, RowWeights, attach_lazily

# The stabilisation of incompressible/cells.h: its constants, and the factor of the metric by a cell's corners.
_VISCOUS, _MOST_STEPS = 9, 5
_METRIC = {(2, 3): 2, (2, 4): 4, (3, 4): 2, (3, 5): 3, (3, 6): 4, (3, 8): 8}


class Joined(Equations):
    """It stands for the `flow` before the linear solver. The caller fills it, and so `finish` has little left to do.

    Every method is collective.
    """

    def __init__(self, flow: Equations, count: int) -> None:
        self.flow, self.mesh, self.constraints, self.viscosity = flow, flow.mesh, flow.constraints, flow.viscosity
        whole, d, slots = flow.constraints.boundaries.whole, flow.mesh.dimension, flow.constraints.slots
        self.blocks, self.pattern = NodalBlocks(whole, d + count + 1), nodal_rows(whole)
        self.matrix, self.weights, self.places = self.blocks.matrix, np.empty(0), slice(d, d + count)
        self.free = np.tile(np.eye(d), (len(slots), 1, 1))  # each local node's projector on its free directions
        self.free[slots >= 0] = flow.constraints.projectors
        self.kept, self._centres = KeptSamples(), dict[int, tuple[Samples, Floats]]()
        scalars = tuple(range(d, d + count))
        hints = Hints(whole.points[: whole.owned], extras={RowWeights: lambda: RowWeights(self.weights, -1, scalars)})
        attach_lazily(self.matrix, lambda: hints)

    def widened(self, flow: Floats, scalars: Floats) -> Floats:
        """The nodes' unknowns in the matrix's order."""
        return np.hstack([flow[:, :-1], scalars, flow[:, -1:]])

    def take_flow(self, weights: Floats) -> None:
        """Start from the flow's own finished matrix. The rows that are added later get these `weights`."""
        self.weights, d = weights, self.mesh.dimension
        self.blocks.clear()
        spans = slice(0, d), slice(-1, None)
        for wide, narrow in zip(self.blocks.parts, (self.flow.rows.values, self.flow.rows.ghost_values), strict=True):
            for columns in spans:
                for rows in spans:
                    wide[:, columns, rows] = narrow[:, columns, rows]

    def add_force(self, state: Floats, rate: float, slopes: Floats) -> None:
        """The flow's equations by the scalars. `slopes` [local node, scalar, axis] is the force's derivative."""
        d, weights, axes = self.mesh.dimension, self.weights, np.flatnonzero(slopes.any(axis=(0, 1))).tolist()
        momentum, *continuity = self._loads(state, rate, axes)
        for axis, pressed in zip(axes, continuity, strict=True):
            for place in np.flatnonzero(slopes[:, :, axis].any(axis=0)).tolist():
                slope = -slopes[:, place, axis]
                self.blocks.add(-1, d + place, pressed, weights[:, -1], slope)
                for row, share in self._shares(axis):
                    self.blocks.add(row, d + place, momentum, share[: len(weights)] * weights[:, row], slope)

    def add_scalars(self, state: ScalarState, names: Sequence[str], units: Floats) -> None:
        """The scalars' equations, by the velocity and by the scalars, each of which is measured in its unit."""
        d = self.mesh.dimension
        for place, field, rows in state.jacobian([*range(d), *names], self.kept):
            weights = self.weights[:, d + place]
            if isinstance(field, str):
                self.blocks.add(d + place, d + names.index(field), rows, weights, units[names.index(field)])
                continue
            for column, share in self._shares(field):
                self.blocks.add(d + place, column, rows, weights, share)

    def _shares(self, axis: int) -> Iterator[tuple[int, Floats]]:
        """Each axis to which the boundaries' constraints pass some of this one, and how much at each local node."""
        shares = enumerate(np.ascontiguousarray(self.free[:, axis].T))
        return ((other, share) for other, share in shares if share.any())

    def _loads(self, state: Floats, rate: float, axes: list[int]) -> list[Rows]:
        """What a nodal force adds to its momentum equation, and along each of the `axes` to the continuity equation."""
        pattern, velocity = self.pattern, np.ascontiguousarray(state[:, : self.mesh.dimension])
        loads = [
            replace(pattern, values=np.zeros_like(pattern.values), ghost_values=np.zeros_like(pattern.ghost_values))
            for _ in range(1 + len(axes))
        ]
        assemblers = [Assembler(rows, np.zeros(self.mesh.owned)) for rows in loads]
        for samples in self.kept.of(self.mesh):
            gradients, weights = samples.basis_gradients, self._tau(samples, velocity, rate) * samples.measure
            upwind = np.einsum("iacq,acq->icq", gradients, weights * samples.interpolate(velocity))
            tests = [samples.basis.T[:, None] * samples.measure + upwind]
            tests += [weights * gradients[:, axis] for axis in axes]
            for assembler, test in zip(assemblers, tests, strict=True):
                assembler.add_matrices(samples.cells, against_basis(samples, test), np.zeros(samples.cells.shape))
        return loads

    def _tau(self, samples: Samples, velocity: Floats, rate: float) -> Floats:
        """The flow's own, [cell, 1]."""
        if id(samples) not in self._centres:
            self._centres[id(samples)] = _centres_and_metric(samples)
        centres, metric = self._centres[id(samples)]
        u = centres.interpolate(velocity)[..., 0]
        square = np.einsum("ac,abc,bc->c", u, metric, u) + _VISCOUS * ((self.viscosity * metric) ** 2).sum(axis=(0, 1))
        return 1 / np.maximum(np.sqrt(square), rate / _MOST_STEPS)[:, None]

    def finish(self, found: Evaluation, courant: float, *, weighted: bool) -> None:
        self.matrix.assemble()

    def destroy(self) -> None:
        self.blocks.destroy()


def _centres_and_metric(samples: Samples) -> tuple[Samples, Floats]:
    """The cells' centres, and there the flow's metric [axis, axis, cell]."""
    size, reference = samples.cells.shape[1], samples.reference_gradients.mean(axis=0)[None]
    centres = replace(samples, basis=np.full((1, size), 1 / size), reference_gradients=reference, weights=np.ones(1))
    gradients = replace(centres).basis_gradients[..., 0]  # of a copy, which is not kept
    return centres, _METRIC[samples.points.shape[1], size] * np.einsum("iac,ibc->abc", gradients, gradients)
