"""The four ways to combine the local and coarse corrections."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats, Graph, Ints
from parsolve.core.baij import as_blocks
from parsolve.core.errors import InputError
from parsolve.core.parallel import Post
from parsolve.core.petsc import Rows
from parsolve.pc.base import Preconditioner
from parsolve.pc.hints import hints_of
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option
from parsolve.pc.schwarz import schedule
from parsolve.pc.schwarz.coarse import CoarseCorrection, prolongator
from parsolve.pc.schwarz.local import Stage
from parsolve.pc.schwarz.partition import Partition
from parsolve.pc.schwarz.solvers import iterates

DEFAULT_COARSENING = 4
NO_COARSE_SPACE = -1


class _Whole(Option):
    """A whole number whose default depends on the matrix. Where -1 is allowed, it can be written "none"."""

    def read(self, name: str) -> Any:
        database = PETSc.Options()
        if not database.hasName(name):
            return None
        if self.low == NO_COARSE_SPACE and database.getString(name, "").lower() == "none":
            return NO_COARSE_SPACE
        return Option(0, low=self.low, high=self.high).read(name)


class SchwarzOperator(Operator):
    """Stages of local corrections, and a coarse one."""

    OPTIONS: ClassVar = {
        "schwarz_type": Option("additive", ("additive", "multiplicative", "hybrid", "hybrid_tabulated")),
        "schwarz_subdomains": _Whole(None, low=1),
        "schwarz_overlap": Option(0, low=0, high=100),
        "schwarz_order": Option("natural", ("natural", "downwind", "colour")),
        "schwarz_coarsening": _Whole(None, low=1),
        "schwarz_coarse_degree": _Whole(None, low=NO_COARSE_SPACE),
    }
    _prolongator: PETSc.Mat | None = None
    _steps: Sequence[Stage | CoarseCorrection] = ()

    def __init__(self, options: Mapping[str, Any] | None = None, prefix: str = "") -> None:
        super().__init__(options, prefix)
        self._local_prefix, self._coarse_prefix = f"{prefix}sub_", f"{prefix}coarse_"
        self.nested = iterates(self._local_prefix) | iterates(self._coarse_prefix)

    def analyse(self, A: PETSc.Mat) -> None:
        with as_blocks(A) as rows:
            pattern = _pattern(rows)
        count = self.options["schwarz_subdomains"]
        self._partition = partition = Partition(A.comm.tompi4py(), pattern, A.getBlockSize(), hints_of(A), count)
        self._degree = _coarse_degree(partition, self.options["schwarz_coarse_degree"])
        if self._degree != NO_COARSE_SPACE:
            side = _coarsening(partition, self.options["schwarz_coarsening"])
            self._prolongator = prolongator(A, partition, side, self._degree)
        members = np.column_stack([partition.member_of, partition.members])
        self._members = schedule.grown(partition, members, self.options["schwarz_overlap"])
        self._touching = (
            None if self.options["schwarz_type"] == "additive" else schedule.touching(partition, self._members)
        )

    def _stages(self, rows: Rows) -> Ints:
        order, name = np.arange(self._partition.count, dtype=np.int32), self.options["schwarz_order"]
        if self._touching is None:
            return np.zeros_like(order)
        if name == "downwind":
            order = schedule.downwind(self._partition, rows)
        first_alone = self.options["schwarz_type"] == "hybrid_tabulated"
        return schedule.stages(self._touching, order, colour=name == "colour", first_alone=first_alone)

    def factor(self, A: PETSc.Mat) -> None:
        self._drop_steps()
        partition, kind, comm = self._partition, self.options["schwarz_type"], self._partition.comm
        steps: list[Stage | CoarseCorrection] = []
        self._steps = steps
        with as_blocks(A) as rows:
            stage = self._stages(rows)
            members = Post(comm, schedule.workers(partition, stage)[self._members[:, 0]]).send(self._members)
            turn = stage[members[:, 0]]
            parts = np.split(
                members[np.argsort(turn, kind="stable")], np.bincount(turn, minlength=stage.max() + 1).cumsum()
            )
            for number, part in enumerate(parts[:-1]):
                follows = number > 0 or (kind == "multiplicative" and self._prolongator is not None)
                steps.append(Stage(comm, partition.starts, rows, part, self._local_prefix, follows))
        if self._prolongator is not None:
            coarse = CoarseCorrection(A, self._prolongator, self._coarse_prefix)
            steps.insert(len(steps) if kind == "hybrid" else 0, coarse)
        for step in steps:
            step.set_up()

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        z.fill(0)
        r, count, comm = r.copy(), 0, self._partition.comm
        for step in self._steps[::-1] if transpose else self._steps:
            iterations = step.add(r, z, transpose)
            count += iterations if isinstance(step, Stage) or comm.rank == 0 else 0
        if self.nested:
            self.inner_iterations += comm.allreduce(count)

    def describe(self) -> list[str]:
        stages = [step for step in self._steps if isinstance(step, Stage)]
        own = [solver.describe()[0] for stage in stages for _, solver in stage.solvers[:1]]
        solvers = self._partition.comm.allreduce(own[:1])
        lines = [self._partition.describe(), f"local solves in {len(stages)} stage(s): {solvers[0]}"]
        for coarse in (step.projected for step in self._steps if isinstance(step, CoarseCorrection)):
            size = coarse.prolongator.getSize()[1]
            lines.append(f"coarse space of degree {self._degree}, {size:,} unknowns: {coarse.inverse.describe()[0]}")
        return lines

    def _drop_steps(self) -> None:
        for step in self._steps:
            step.destroy()
        self._steps = ()

    def destroy(self) -> None:
        self._drop_steps()
        if self._prolongator is not None:
            self._prolongator.destroy()
        self._prolongator = None


class Schwarz(Preconditioner[SchwarzOperator]):
    """Combine Tᵢ = Rᵢᵀ Aᵢ⁻¹ Rᵢ A on the subdomains 1 to N with T₀ = P (Pᵀ A P)⁻¹ Pᵀ A on a coarse space.

    By ``-pc_schwarz_type``, the preconditioned operator is

    - ``additive``: T₀ + T₁ + … + T_N
    - ``multiplicative``: I - (I - T_N) … (I - T₁)(I - T₀)
    - ``hybrid``: T₀ + I - (I - T_N) … (I - T₁)
    - ``hybrid_tabulated``: I - (I - T_N) … (I - T₂)(I - T₀ - T₁)

    ``-pc_schwarz_subdomains`` is N, ``_overlap`` adds layers of nodes to each, and ``_order`` is that of the sweep.
    ``_coarsening`` is H/h, and ``_coarse_degree`` is a degree or ``none``. The local solvers have the prefix ``sub_``
    and the coarse one ``coarse_``.
    """

    def __init__(self) -> None:
        super().__init__(SchwarzOperator)


def _pattern(rows: Rows) -> Rows:
    """A copy without the values, which outlives the matrix's storage."""
    graph, ghost_graph = (Graph(*map(np.array, part)) for part in (rows.graph, rows.ghost_graph))
    none = [np.empty((len(part.indices), 0)) for part in (graph, ghost_graph)]
    return replace(rows, graph=graph, values=none[0], ghost_graph=ghost_graph, ghost_values=none[1])


def _coarse_degree(partition: Partition, asked: int | None) -> int:
    highest = partition.elements.degree if partition.elements else int(partition.points is not None)
    if asked is None or asked <= highest:
        return min(highest, 1) if asked is None else asked
    if not highest:
        raise InputError(
            f"-pc_schwarz_coarse_degree {asked} needs the nodes' coordinates: call "
            "parsolve.attach(A, coordinates=...), or use the coarse degree 0"
        )
    raise InputError(f"-pc_schwarz_coarse_degree {asked} is above the fine degree; give 0 to {highest}, or none")


def _coarsening(partition: Partition, asked: int | None) -> int:
    across = (
        partition.grid.shape.max() if partition.grid else math.ceil(partition.starts[-1] ** (1 / partition.dimension))
    )
    if asked is not None and asked > across:
        raise InputError(
            f"-pc_schwarz_coarsening {asked} makes a coarse cell larger than the whole mesh; give 1 to {across}"
        )
    return asked or DEFAULT_COARSENING
