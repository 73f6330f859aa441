"""A case on its mesh: the flow, then the transport."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.case.expression import Expression, Scope
from parsolve.case.load import mesh_path
from parsolve.case.schema import Case
from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError
from parsolve.core.parallel import Stopwatch, agreed
from parsolve.core.progress import Progress
from parsolve.discretize.balance import gauge_of
from parsolve.discretize.boundaries import check_names
from parsolve.discretize.inputs import Inputs, given_wind
from parsolve.discretize.methods import discretise
from parsolve.discretize.protocol import Discretisation, TransportProblem, count_unknowns
from parsolve.driver.flow import FlowRun, PotentialRun, Surface
from parsolve.fem.coefficients import Wind
from parsolve.fem.fields import Field
from parsolve.fem.integrals import volume
from parsolve.fem.probes import Probes
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.linear.singular import SingularError
from parsolve.linear.target import Gauge
from parsolve.linear.vectors import relative_residual
from parsolve.mesh.load import coarse_mesh
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.refine import refine
from parsolve.pc.hints import attach_lazily


def describe_mesh(mesh: Mesh) -> dict[str, Any]:
    """The report's mesh section. Collective."""
    own = mesh.own_facets()
    counts = [mesh.owned, sum(len(mesh.own_cells(block)) for block in mesh.blocks)]
    counts += mesh.boundaries.counts(own).tolist()
    points, cells, *facets = mesh.comm.allreduce(np.array(counts)).tolist()
    boundaries = dict(zip(mesh.boundaries, facets, strict=True))
    return {
        "dimension": mesh.dimension,
        "points": points,
        "cells": cells,
        "volume": volume(mesh),
        "boundaries": boundaries,
    }


class Problem:
    """A case on its mesh, and the fields and report sections that solving it has given so far. All is collective."""

    def __init__(self, case: Case, comm: MPI.Comm, progress: Progress) -> None:
        self.case, self.comm, self.progress = case, comm, progress
        self.scope = scope = Scope(case.parameters, case.origin)
        progress.phase("building the mesh" if case.mesh.box else f"reading {mesh_path(case.mesh.file or '').name}")
        self.mesh = coarse_mesh(comm, case.mesh, case=case)
        inputs = Inputs(case, self.mesh, progress)
        for name, section in (("flow", case.flow), ("transport", case.transport)):
            check_names(self.mesh, section.boundary if section else {}, f"{scope.origin}{name}.boundary")
        self.coarser: tuple[Mesh, ...] = ()
        for level in range(case.mesh.refine):
            progress.phase(f"refining, {level + 1} of {case.mesh.refine}")
            self.coarser += (self.mesh,)
            self.mesh = refine(self.mesh)
            inputs.refined(self.mesh)
        self.wind = self._given_wind()
        self.probes = Probes(self.mesh, case.output.probes, f"{scope.origin}output.probes")
        self.nodal: dict[str, Floats] = {}
        self.surface: Surface | None = None
        self.field: Field | None = None
        self.sections = {"mesh": describe_mesh(self.mesh)}
        self.converged = True

    def _given_wind(self) -> Wind | None:
        return given_wind(self.case, self.scope, self.mesh)

    @contextmanager
    def flow_run(self) -> Iterator[FlowRun | PotentialRun]:
        """The flow, to be solved in the block. Its fields, report and wind are kept when the block ends."""
        assert self.case.flow
        boundaries = FlowBoundaries(self.mesh, self.case.flow, self.scope)
        flow = (PotentialRun if self.case.flow.model == "potential" else FlowRun)(boundaries, self.progress)
        try:
            yield flow
            self.nodal |= flow.fields()
            self.sections["flow"], wind = flow.report(self.probes), flow.wind()
            if self.case.output.surface or self.case.output.surface_plot:
                self.surface = flow.surface()
        finally:
            flow.destroy()
        self.converged &= self.sections["flow"]["converged"]
        if self.case.transport and self.case.transport.velocity == "flow":
            self.wind = wind

    def solve_flow(self, solve: Callable[[FlowRun | PotentialRun], None] = lambda flow: flow.solve()) -> None:
        """The steady flow, if the case has one."""
        if self.case.flow:
            with self.flow_run() as flow:
                solve(flow)

    def _steady(self) -> TransportProblem:
        assert self.case.transport
        return TransportProblem(self.case, self.case.transport, self.scope, self.mesh, self.wind, self.coarser)

    def gauge(self, system: Discretisation, problem: TransportProblem | None = None) -> Gauge:
        """What the errors of a system are measured against. By default it is that of the steady problem."""
        return gauge_of(problem or self._steady(), system, self.sections["mesh"]["volume"])

    @contextmanager
    def transport_system(self, clock: Stopwatch | None = None) -> Iterator[Discretisation]:
        """The assembled system with its hints attached, destroyed when the block ends."""
        self.progress.phase(f"assembling on {self.sections['mesh']['cells']:,} cells")
        with (clock or Stopwatch(self.comm))("assemble"):
            system = discretise(self._steady())
        attach_lazily(system.matrix, cache(system.hints))
        try:
            yield system
        finally:
            attach_lazily(system.matrix, None)
            system.destroy()

    def exact(self, time: float = 0.0) -> Expression | None:
        """The exact solution, known to be finite at the nodes."""
        if not self.case.transport or self.case.transport.exact is None:
            return None
        with agreed(self.comm):
            exact = self.scope.at(time).parse(self.case.transport.exact, "transport.exact")
            exact(self.mesh.points.T)
        return exact

    def solve_transport(self) -> None:
        """The steady transport, if the case has any."""
        if not self.case.transport:
            return
        mesh, clock, exact = self.mesh, Stopwatch(self.comm), self.exact()
        with agreed(self.comm):
            if self.wind and "velocity" not in self.nodal:
                self.nodal["velocity"] = self.wind.at_nodes(mesh)
        with self.transport_system(clock) as system:
            solver = system.solver(self.progress, self.gauge(system))
            x, krylov = system.rhs.duplicate(), solver.krylov
            unknowns = count_unknowns(system)
            self.progress.phase(f"solving for {unknowns:,} unknowns with {krylov.ksp.getType()} and {krylov.name}")
            try:
                solution = solver.solve(system.rhs, x)
                solution.warn(self.progress)
                field = system.field(x)
                report = {"unknowns": unknowns, **solution.report()}
                report["residual"] = relative_residual(system.matrix, system.rhs, x)
            except SingularError as error:
                advice = "add diffusion, or give a value where the flow enters"
                raise InputError(f"{self.scope.origin}the problem has no unique solution: {error}; {advice}") from None
            finally:
                solver.destroy()
                x.destroy()
            report["fluxes"] = system.fluxes(field)
        self.keep_transport(field, report | {"seconds": clock.seconds | report["seconds"]}, exact)

    def keep_transport(self, field: Field, report: dict[str, Any], exact: Expression | None) -> None:
        report["probes"] = field.probe(self.probes).tolist()
        if exact:
            report["error"] = field.errors(exact)
        report["seconds"] = report.pop("seconds")
        self.field, self.sections["transport"] = field, report
        self.converged &= "failure" not in report
