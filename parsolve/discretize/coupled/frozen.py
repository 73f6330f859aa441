"""The residual and the Jacobian of scalars at given values, from their linear systems with those values frozen in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from parsolve.case.expression import Scalars
from parsolve.case.uses import scalars_used
from parsolve.core.arrays import Floats, Ints
from parsolve.core.parallel import agreed
from parsolve.core.petsc import Rows
from parsolve.discretize._supg import Assembler
from parsolve.discretize.coupled.derivatives import Pointwise, dot
from parsolve.discretize.protocol import TransportProblem
from parsolve.discretize.system import add_facets
from parsolve.discretize.transport import TransportSystem
from parsolve.fem.coefficients import Wind, nodal_scalars, sample, sample_derivative
from parsolve.fem.samples import KeptSamples, facet_samples

# A scalar's equation, from its name, the values of those that are being solved for, and the wind of a flow that is.
Pose = Callable[[str, Scalars, Wind | None], TransportProblem]
Column = str | int  # a scalar's name, or an axis of the flow's velocity


def _like(rows: Rows, make: Callable[[Floats], Floats]) -> Rows:
    return replace(rows, values=make(rows.values), ghost_values=make(rows.ghost_values))


class Frozen(TransportSystem):
    """One scalar's system A u = b, with the residual A u - b at the values that its coefficients were given.

    A node with a value has the equation `diagonal` (u - value) = 0. Everything is collective.
    """

    def __init__(self, problem: TransportProblem, past: Floats | None) -> None:
        """`past` has the values at the local nodes before a time step."""
        super().__init__(replace(problem, is_frozen=True))
        self.values, self.past = problem.scope.table[problem.name], past
        owned, held = self.mesh.owned, self.nodal.dirichlet
        x, product = self.matrix.createVecs()
        if past is not None:
            self.begin(past[:owned], x)
        self.matrix.getDiagonal(product)
        self.diagonal = abs(product.array_r)
        x.array[:] = self.values[:owned]
        self.matrix.mult(x, product)
        self.residual = product.array_r + held.cut.times(self.values, owned) - self.load
        self.residual[held.nodes] = held.diagonal * (self.values[held.nodes] - self.prescribed[held.nodes])
        self.size = self.rhs.norm()
        for vector in (x, product):
            vector.destroy()

    @cached_property
    def uses(self) -> dict[str, list[str]]:
        """The names of the scalars in each key that uses any."""
        return scalars_used(self.problem.section, self.problem.key, self.problem.scope)

    def _assemble(self, rows: Rows) -> Ints:
        reacting = super()._assemble(rows)
        self._uncut = _like(rows, np.copy)
        return reacting

    def jacobian(self, columns: Sequence[Column], batches: KeptSamples, *, mild: bool) -> dict[Column, Rows]:
        """The derivative of the residual by each of those fields on which it depends.

        A `mild` one leaves out the change of the diffusivity.
        """
        problem, used = self.problem, set[str]().union(*self.uses.values())
        is_carried = problem.section.velocity == "flow"
        wanted = [column for column in columns if (is_carried if isinstance(column, int) else column in used)]
        blocks: dict[Column, Rows] = {column: _like(self._uncut, np.zeros_like) for column in wanted}
        blocks[problem.name] = _like(self._uncut, np.copy)
        assemblers = {column: Assembler(blocks[column], np.zeros(self.mesh.owned)) for column in wanted}
        with agreed(self.mesh.comm):
            for samples in batches.of(self.mesh, self.equation.rule):
                at, nothing = (
                    Pointwise(self.equation, samples, self.values, self.past, mild),
                    np.zeros(samples.cells.shape),
                )
                for column, assembler in assemblers.items():
                    matrices = at.by_velocity(column) if isinstance(column, int) else at.by_scalar(column)
                    assembler.add_matrices(samples.cells, matrices, nothing)
            for name in (column for column in wanted if isinstance(column, str)):
                self._add_boundaries(assemblers[name], name)
            self._hold(blocks)
        return blocks

    def _add_boundaries(self, assembler: Assembler, name: str) -> None:
        mesh, equation = self.mesh, self.equation
        for number, terms in self.conditions.natural.items():
            uses = any(name in term.scalars for term in terms)
            for samples in facet_samples(mesh, self.conditions.facets[number], equation.rule) if uses else ():
                flux, coefficient, ambient = (sample_derivative(term, samples, name) for term in terms)
                excess = samples.interpolate(self.values) - sample(terms[2], samples)
                add_facets(assembler, samples, coefficient * excess - sample(terms[1], samples) * ambient - flux, 0.0)
        if self.crossed is None or equation.solenoidal:
            return
        for samples in facet_samples(mesh, self.crossed, equation.rule):
            if (carried := Pointwise(equation, samples, self.values, None).carried_change(name)) is not None:
                add_facets(assembler, samples, dot(carried, samples.normals) * samples.interpolate(self.values), 0.0)

    def _hold(self, blocks: dict[Column, Rows]) -> None:
        """Give the nodes that have a value their own equations."""
        graph, ghost_graph, held = self._uncut.graph, self._uncut.ghost_graph, self.nodal.dirichlet
        weights = np.zeros(self.mesh.owned)
        weights[held.nodes] = held.diagonal
        row = graph.rows()
        own, far, diagonal = weights[row] > 0, weights[ghost_graph.rows()] > 0, np.flatnonzero(graph.indices == row)
        for column, rows in blocks.items():
            rows.values[own], rows.ghost_values[far] = 0, 0
            rows.values[diagonal[held.nodes]] = held.diagonal * (column == self.problem.name)
        for nodes, value in self.conditions.valued_nodes():
            scalars = {name: values[nodes] for name, values in nodal_scalars(value, self.mesh.points).items()}
            for name in (name for name in value.scalars if name in blocks):
                slope = value.derivative(self.mesh.points[nodes].T, scalars, name)
                blocks[name].values[diagonal[nodes]] -= weights[nodes] * slope


@dataclass
class ScalarState:
    """Some scalars at given values [local node, scalar]. Its other arrays are [owned node, scalar]."""

    values: Floats
    systems: list[Frozen] = field(default_factory=list)

    @property
    def residual(self) -> Floats:
        return np.column_stack([system.residual for system in self.systems])

    @property
    def diagonal(self) -> Floats:
        """Of the frozen matrices, and above 0."""
        return np.maximum(np.column_stack([system.diagonal for system in self.systems]), 1e-300)

    def jacobian(
        self, columns: Sequence[Column], batches: KeptSamples, *, mild: bool = False
    ) -> Iterator[tuple[int, Column, Rows]]:
        """The blocks that are not 0, each with the place of its row's scalar. Collective."""
        for place, system in enumerate(self.systems):
            yield from ((place, column, rows) for column, rows in system.jacobian(columns, batches, mild=mild).items())


class CoupledScalars:
    """Evaluates some scalars' equations. It owns the state that was last kept, and one more. All is collective."""

    def __init__(self, names: Sequence[str], pose: Pose, past: Floats | None = None) -> None:
        """`past` has the values [local node, scalar] before a time step."""
        self.names, self.pose, self.past = names, pose, past
        self._kept: ScalarState | None = None
        self._last: ScalarState | None = None

    def evaluate(self, values: Floats, wind: Wind | None = None) -> ScalarState:
        """Raises InputError if a coefficient has no proper value there."""
        _destroy(self._last)
        self._last = state = ScalarState(values)
        table = dict(zip(self.names, np.ascontiguousarray(values.T), strict=True))
        for place, name in enumerate(self.names):
            past = None if self.past is None else np.ascontiguousarray(self.past[:, place])
            state.systems.append(Frozen(self.pose(name, table, wind), past))
        return state

    def keep(self, state: ScalarState) -> ScalarState:
        """The state that was last evaluated is to outlive the next ones."""
        assert state is self._last
        _destroy(self._kept)
        self._kept, self._last = state, None
        return state

    def destroy(self) -> None:
        _destroy(self._last)
        _destroy(self._kept)
        self._kept = self._last = None


def _destroy(state: ScalarState | None) -> None:
    while state and state.systems:
        state.systems.pop().destroy()
