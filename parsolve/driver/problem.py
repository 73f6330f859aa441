"""A case on its mesh, with the table of fields that its equations share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from mpi4py import MPI

from parsolve.case.expression import Expression
from parsolve.case.load import mesh_path
from parsolve.case.schema import Case, key_of
from parsolve.case.uses import scope_of, used_scalars
from parsolve.core.arrays import Floats
from parsolve.core.parallel import Stopwatch, agreed
from parsolve.core.progress import Progress
from parsolve.discretize.balance import gauge_of
from parsolve.discretize.boundaries import check_names
from parsolve.discretize.inputs import Inputs, given_wind
from parsolve.discretize.ledger import Ledger, statement
from parsolve.discretize.methods import discretise
from parsolve.discretize.protocol import Discretisation, TransportProblem
from parsolve.driver.flow import FlowRun, PotentialRun, Surface
from parsolve.driver.guesses import Guesses
from parsolve.driver.lines import LineProbes
from parsolve.driver.periodic import settle_periods
from parsolve.fem.coefficients import Wind
from parsolve.fem.fields import Field, NodalField
from parsolve.fem.integrals import volume
from parsolve.fem.probes import Probes
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.linear.target import Gauge
from parsolve.mesh.load import coarse_mesh
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.periodic import joined
from parsolve.mesh.refine import refine
from parsolve.pc.hints import attach_lazily


def describe_mesh(mesh: Mesh) -> dict[str, Any]:
    """The report's mesh section. Collective."""
    own = mesh.own_facets()
    counts = [mesh.opened()[0].owned, sum(len(mesh.own_cells(block)) for block in mesh.blocks)]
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

    def __init__(self, case: Case, comm: MPI.Comm, progress: Progress, guesses: Guesses | None = None) -> None:
        self.case, self.comm, self.progress, self.guesses = case, comm, progress, guesses
        # The table: each scalar at the local nodes, for expressions. Within a time step it holds the stage's values.
        self.scalars: dict[str, Floats] = {}
        self.scope = scope = scope_of(case, self.scalars)
        progress.phase("building the mesh" if case.mesh.box else f"reading {mesh_path(case.mesh.file or '').name}")
        self.mesh = coarse_mesh(comm, case.mesh, case=case)
        inputs = Inputs(case, self.mesh, progress)
        for name, section in (
            ("flow", case.flow),
            *((key_of(name), section) for name, section in case.scalars.items()),
        ):
            check_names(self.mesh, section.boundary if section else {}, f"{scope.origin}{name}.boundary")
        settle_periods(case, self.mesh, scope, progress)
        self.coarser: tuple[Mesh, ...] = ()
        for level in range(case.mesh.refine):
            progress.phase(f"refining, {level + 1} of {case.mesh.refine}")
            self.coarser += (self.mesh,)
            self.mesh = refine(self.mesh)
            inputs.refined(self.mesh)
        self.mesh = joined(self.mesh, scope.origin)
        inputs.follow(self.mesh)
        if guesses:
            guesses.attach(self.mesh)
        self.winds = {name: given_wind(case, scope, self.mesh, name) for name in case.scalars}
        self.flow_wind: Wind | None = None
        self.probes = Probes(self.mesh, case.output.probes, f"{scope.origin}output.probes")
        self.lines = [LineProbes(self.mesh, line, k, scope.origin) for k, line in enumerate(case.output.lines)]
        self.nodal: dict[str, Floats] = {}
        self.surface: Surface | None = None
        self.fluid = self.mesh  # without the cells that a flow takes as solid
        self.wants_surface = bool(case.output.surface or case.output.surface_plot)
        self.wall_fluxes: dict[str, Floats | None] = {}  # of the scalars, if the surface is wanted
        self.fields: dict[str, Field] = {}  # of the scalars
        self.reports: dict[str, dict[str, Any]] = {}  # and their sections of the report
        self.sections = {"mesh": describe_mesh(self.mesh)}
        self.converged = True

    @cached_property
    def used(self) -> set[str]:
        """The names of the scalars that expressions use."""
        return used_scalars(self.case, self.scope)

    def flow_boundaries(self) -> FlowBoundaries:
        """What a flow is built from."""
        assert self.case.flow
        return FlowBoundaries(self.mesh, self.case.flow, self.scope)

    def keep_flow(self, flow: FlowRun | PotentialRun) -> None:
        """Take its fields, its report and its wind."""
        self.nodal |= flow.fields()
        self.fluid = flow.measures.mesh
        self.sections["flow"], self.flow_wind = flow.report(self.probes), flow.wind()
        if self.wants_surface:
            self.surface = flow.surface()
        self.converged &= self.sections["flow"]["converged"]

    def solve_flow(self, solve: Callable[[FlowRun | PotentialRun], None] = lambda flow: flow.solve()) -> None:
        """The steady flow, if the case has one."""
        if not self.case.flow:
            return
        flow = (PotentialRun if self.case.flow.model == "potential" else FlowRun)(self.flow_boundaries(), self.progress)
        try:
            with self.guesses.around(flow) if self.guesses else nullcontext():
                solve(flow)
            self.keep_flow(flow)
        finally:
            flow.destroy()

    def wind_of(self, name: str) -> Wind | None:
        """What carries a scalar now, unless its expression changes in time."""
        return self.flow_wind if self.case.scalars[name].velocity == "flow" else self.winds[name]

    def show_wind(self, name: str, wind: Wind | None) -> None:
        """Without a flow, the velocity in the results is that of the first scalar that has one."""
        if wind and not self.case.flow and name == next(name for name, given in self.winds.items() if given):
            with agreed(self.comm):
                self.nodal["velocity"] = wind.at_nodes(self.mesh)

    def scalar_problem(self, name: str = "u", **changes: Any) -> TransportProblem:
        """A scalar's steady equation, but for the `changes` to its attributes."""
        section, wind = self.case.scalars[name], self.wind_of(name)
        problem = TransportProblem(self.case, section, self.scope, self.mesh, wind, self.coarser, name=name)
        if section.velocity == "flow":
            problem = replace(problem, eddy_viscosity=self.nodal.get("eddy_viscosity"))
        return replace(problem, **changes)

    def gauge(self, system: Discretisation, problem: TransportProblem | None = None) -> Gauge:
        """What the errors of a system are measured against. By default it is that of the steady problem for u."""
        return gauge_of(problem or self.scalar_problem(), system, self.sections["mesh"]["volume"])

    @contextmanager
    def transport_system(
        self, clock: Stopwatch | None = None, name: str = "u", **changes: Any
    ) -> Iterator[Discretisation]:
        """The assembled system of a `scalar_problem` with its hints attached, destroyed when the block ends."""
        self.progress.phase(f"assembling on {self.sections['mesh']['cells']:,} cells")
        with (clock or Stopwatch(self.comm))("assemble"):
            system = discretise(self.scalar_problem(name, **changes))
        attach_lazily(system.matrix, cache(system.hints))
        try:
            yield system
        finally:
            attach_lazily(system.matrix, None)
            system.destroy()

    def exact(self, time: float = 0.0, name: str = "u") -> Expression | None:
        """A scalar's exact solution, known to be finite at the nodes."""
        section = self.case.scalars.get(name)
        if not section or section.exact is None:
            return None
        with agreed(self.comm):
            exact = self.scope.at(time).parse(section.exact, f"{key_of(name)}.exact")
            exact(self.mesh.points.T)
        return exact

    def readings(self, name: str, system: Discretisation, field: Field) -> dict[str, Any]:
        """What the report reads off a scalar's steady solution."""
        fluxes, ledger = system.fluxes(field), Ledger(self.scalar_problem(name), system)
        if self.wants_surface:
            self.wall_fluxes[name] = system.wall_fluxes(field)
        return {"fluxes": fluxes, **statement(ledger.amounts(field, fluxes), ledger.means(field))}

    def keep_scalar(self, name: str, field: Field, report: dict[str, Any], exact: Expression | None) -> None:
        """Take a scalar's solution, and complete its report."""
        report["probes"] = field.probe(self.probes).tolist()
        if exact:
            report["error"] = field.errors(exact)
        report["seconds"] = report.pop("seconds")
        self.fields[name], self.reports[name] = field, report
        if isinstance(field, NodalField):
            self.scalars[name] = field.values
        if name == "u":
            self.sections["transport"] = report
        else:
            self.sections.setdefault("scalars", {})[name] = report
        self.converged &= "failure" not in report

    def view(self) -> tuple[Mesh, dict[str, Floats]]:
        """A mesh of linear cells that shows the solution, and on it the scalars and then the flow's fields."""
        fields = {name: self.fields[name] for name in self.case.scalars if name in self.fields}
        nodal = {name: field.values for name, field in fields.items() if isinstance(field, NodalField)}
        mesh, shown = self.mesh, nodal | self.nodal
        passengers = {f".{name}": values for name, values in shown.items()}  # so that none is taken for the field's u
        for name in (name for name in fields if name not in nodal):  # these have one method, and so one view
            mesh, found = fields[name].view(passengers)
            shown |= {name: found.pop("u")} | {key[1:]: values for key, values in found.items()}
            passengers = {}
        return mesh, {name: shown[name] for name in (*fields, *self.nodal)}
