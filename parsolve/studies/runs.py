"""What the papers' experiments share: a built-in case's system on one rank, and solves that no user option alters."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.case.load import CaseSource, load_case
from parsolve.core.arrays import Graph, Ints, offsets
from parsolve.core.baij import create_block_matrix
from parsolve.core.parallel import from_root
from parsolve.core.petsc import create_matrix, stored_rows
from parsolve.core.progress import Progress
from parsolve.driver.problem import Problem
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.model import create_model
from parsolve.linear.direct import direct_options
from parsolve.linear.krylov import Krylov, Outcome
from parsolve.linear.options import overridden
from parsolve.pc.hints import attach_lazily, hints_of
from parsolve.studies.tables import Table

PREFIX = "reproduce_"
Experiment = Callable[[bool], Iterable[Table]]  # given `quick`


def in_serial(comm: MPI.Comm, experiments: Iterable[Experiment], quick: bool) -> Iterator[Table]:
    """Run on rank 0 alone, since the counts of a sweep depend on the partition and the published ones are serial."""
    for experiment in experiments:
        yield from from_root(comm, lambda run=experiment: list(run(quick)))  # type: ignore[misc]


@contextmanager
def system_of(name: str, *settings: str) -> Iterator[Any]:
    """The transport system of a built-in case, on this rank. `settings` are as for --set."""
    problem = Problem(load_case(name, settings=["output.probes=[]", *settings]), MPI.COMM_SELF, Progress())
    problem.solve_flow()
    with problem.transport_system() as system:
        yield system


@contextmanager
def flow_model(case: CaseSource, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[Any]:
    """A case's flow at its start, with none of the user's flow options."""
    loaded, progress = load_case(case), Progress()
    assert loaded.flow
    problem = Problem(loaded, comm, progress)
    with overridden({name: None for name in PETSc.Options().getAll() if name.startswith("flow_")}):
        model = create_model(FlowBoundaries(problem.mesh, loaded.flow, problem.scope), progress)
        try:
            yield model
        finally:
            model.destroy()


@contextmanager
def within_parts(A: PETSc.Mat, part: Ints) -> Iterator[PETSc.Mat]:
    """A serial matrix, with its hints, but without its couplings between parts: what as many ranks would sweep."""
    rows = stored_rows(A)
    tails = rows.graph.rows()
    kept = part[tails] == part[rows.graph.indices]
    graph = Graph(offsets(np.bincount(tails[kept])), rows.graph.indices[kept])
    if A.getBlockSize() == 1:
        cut = create_matrix(MPI.COMM_SELF, replace(rows, graph=graph, values=rows.values[kept]))
    else:
        cut = create_block_matrix(MPI.COMM_SELF, graph, A.getBlockSize())
        stored_rows(cut).values[:] = rows.values[kept]
    attach_lazily(cut, lambda: hints_of(A))
    try:
        yield cut
    finally:
        cut.destroy()


def iterate(
    system: Any, *, rhs: PETSc.Vec | None = None, x: PETSc.Vec | None = None, built_from: Any = None, **options: Any
) -> Outcome:
    """Solve with PETSc's `options`, given without their dash. The preconditioner may be `built_from` another matrix."""
    solution = system.rhs.duplicate() if x is None else x
    with overridden({PREFIX + name: value for name, value in options.items() if name.startswith("ksp_")}):
        krylov = Krylov(system.matrix, PREFIX, options)
    try:
        if built_from is not None:
            krylov.ksp.setOperators(system.matrix, built_from)
        return krylov.solve(system.rhs if rhs is None else rhs, solution)
    finally:
        krylov.destroy()
        if x is None:
            solution.destroy()


def solution_of(system: Any) -> Any:
    """The field of a direct solve."""
    x = system.rhs.duplicate()
    iterate(system, x=x, ksp_rtol=1e-12, **direct_options())
    field = system.field(x)
    x.destroy()
    return field


def count(outcome: Outcome) -> int | None:
    return outcome.iterations if outcome.converged else None


def residuals(outcome: Outcome) -> list[float]:
    return [residual for _, residual in outcome.history]
