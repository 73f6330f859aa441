"""The surface files of a case: the flow's pressure and friction, and each scalar's flux and value."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parsolve.core.arrays import Floats, Longs
from parsolve.core.parallel import agreed, on_root
from parsolve.discretize.conditions import Conditions, equation_of
from parsolve.driver.problem import Problem
from parsolve.fem.fields import NodalField
from parsolve.fem.samples import facet_samples
from parsolve.mesh.mesh import Mesh
from parsolve.mesh.sets import FacetSets
from parsolve.output.surface import SurfacePatch, draw_surface, gather_patches, write_surface


class _ScalarWalls:
    """A scalar on the boundary. Construction is collective."""

    def __init__(self, problem: Problem, name: str, field: NodalField) -> None:
        time = problem.sections.get("time", {}).get("time", 0.0)
        posed = problem.scalar_problem(name, scope=problem.scope.at(time))
        self.name, self.mesh, self.u = name, problem.mesh, field.values
        self.column = "flux" if name == "u" else f"flux_{name}"
        self.equation, self.conditions = equation_of(posed), Conditions(posed)
        self.corners = problem.wall_fluxes.get(name)

    def flux(self, mesh: Mesh, facets: Longs) -> Floats:
        """diffusivity du/dn at the owned nodes of some facets, which may be those of the fluid's mesh.

        It is the flux that the report adds up, where there is one. Between fluid and solid it is that of the gradient.
        """
        flux, area = np.zeros((2, len(self.u)))
        for samples in facet_samples(mesh, facets[~mesh.facets["interior"][facets]]):
            samples.add_load(self.equation.conducted(samples, self.u), flux)
            samples.add_load(1.0, area)
        np.divide(flux, area, out=flux, where=area > 0)
        if self.corners is not None:
            self._take_reported(facets if mesh is self.mesh else self._same_facets(mesh, facets), self.corners, flux)
        return flux[: mesh.owned]

    def _same_facets(self, mesh: Mesh, facets: Longs) -> Longs:
        """The facets of the whole mesh whose nodes all lie on these of another."""
        on_patch, found = np.zeros(len(self.u), bool), [np.empty(0, np.int64)]
        for _, nodes in mesh.facet_nodes(facets):
            on_patch[nodes] = True
        found += [chosen[on_patch[nodes].all(axis=1)] for chosen, nodes in self.mesh.facet_nodes()]
        return np.concatenate(found)

    def _take_reported(self, facets: Longs, corners: Floats, flux: Floats) -> None:
        is_reported = ~self.mesh.facets["interior"][facets] | (self.conditions.holder[facets] >= 0)
        total, area = np.zeros((2, len(flux)))
        for samples in facet_samples(self.mesh, facets[is_reported]):
            nodes, shares = samples.cells[:, samples.face], samples.measure @ samples.basis[:, samples.face]
            np.add.at(total, nodes, shares * corners[samples.facets, : len(samples.face)])
            np.add.at(area, nodes, shares)
        np.divide(total, area, out=flux, where=area > 0)


def write_surfaces(problem: Problem, title: str) -> None:
    """Collective."""
    output, fields = problem.case.output, problem.fields.items()
    scalars = [_ScalarWalls(problem, name, field) for name, field in fields if isinstance(field, NodalField)]
    patches: dict[str, SurfacePatch] = {}
    for name, mesh, facets, columns in _boundaries(problem, scalars):
        with agreed(problem.comm):
            columns = columns | {scalar.column: scalar.flux(mesh, facets) for scalar in scalars}
        columns = dict(sorted(columns.items(), key=lambda item: item[0].startswith("shear")))  # the rest keep places
        columns |= {scalar.name: scalar.u[: mesh.owned] for scalar in scalars}
        patches |= gather_patches(mesh, FacetSets(len(mesh.facets), {name: facets}), columns)
    if table := output.surface:
        problem.progress.phase(f"writing {table}")
        on_root(problem.comm, lambda: write_surface(Path(table), patches))
    if (picture := output.surface_plot) and problem.comm.bcast(bool(patches)):
        problem.progress.phase(f"drawing {picture}")
        on_root(problem.comm, lambda: _draw(Path(picture), problem, patches, scalars, title))


def _boundaries(problem: Problem, scalars: list[_ScalarWalls]) -> Iterator[tuple[str, Mesh, Longs, dict[str, Floats]]]:
    """Each one's name, mesh and facets, and the flow's columns there.

    They are the flow's wall and slip entries. Those of the scalars join them if there are none, or if there is a solid.
    """
    surface, flow = problem.surface, problem.case.flow
    solids = surface.solids.members if surface else {}
    if surface:
        yield from ((name, surface.mesh, facets, surface.columns) for name, facets in solids.items())
    if solids and not (flow and flow.regions):
        return
    taken = {*solids, *flow.boundary} if flow and solids else set()
    blank = dict.fromkeys(surface.columns, np.full(problem.mesh.owned, np.nan)) if surface and solids else {}
    for scalar in scalars:
        for name, facets in zip(scalar.conditions.names, scalar.conditions.facets, strict=True):
            if name not in taken:
                taken.add(name)
                yield name, problem.mesh, facets, blank


def _draw(
    path: Path, problem: Problem, patches: dict[str, SurfacePatch], scalars: list[_ScalarWalls], title: str
) -> None:
    surface, flow = problem.surface, problem.case.flow
    slips = [name for name, entry in flow.boundary.items() if entry.type == "slip"] if flow else []
    shown = {name: patch for name, patch in patches.items() if len(patch.points)} or patches
    shown = {name: patch for name, patch in shown.items() if name not in slips} or shown  # mostly planes of symmetry
    labels, axis = {}, None
    if surface and surface.solids.members:
        labels = {"cp": "pressure coefficient", "cf": "skin friction along the stream"}
        labels = {"pressure": "pressure", "shear": "wall shear stress"} if surface.is_duct else labels
        labels |= {"y_plus": "y+ of the first cell"} if "y_plus" in surface.columns else {}
        axis = surface.axis
    for scalar in scalars:
        labels |= {scalar.column: f"diffusivity d{scalar.name}/dn", scalar.name: scalar.name}
    history = problem.sections.get("flow", {}).get("history", [])
    draw_surface(path, shown, history, labels, axis=axis, title=title)
