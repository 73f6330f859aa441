"""The surface files of a case: the flow's pressure and friction, and the flux of what it carries."""

from pathlib import Path

import numpy as np

from parsolve.core.arrays import Floats, Mask
from parsolve.core.parallel import agreed, on_root
from parsolve.discretize.conditions import equation_of
from parsolve.discretize.protocol import TransportProblem
from parsolve.driver.problem import Problem
from parsolve.fem.coefficients import sample
from parsolve.fem.fields import NodalField
from parsolve.fem.samples import facet_samples
from parsolve.mesh.mesh import Mesh
from parsolve.output.surface import draw_surface, gather_patches, write_surface


def write_surfaces(problem: Problem, title: str) -> None:
    """Collective."""
    assert problem.surface
    (solids, columns, axis, mesh, is_duct), output = problem.surface, problem.case.output
    if isinstance(field := problem.fields.get("u"), NodalField):
        columns = columns | {"flux": _flux(problem, mesh, field.values, solids.union())}
    columns = dict(sorted(columns.items(), key=lambda item: item[0].startswith("shear")))  # the rest keep their places
    patches, history = gather_patches(mesh, solids, columns), problem.sections["flow"].get("history", [])
    if table := output.surface:
        problem.progress.phase(f"writing {table}")
        on_root(problem.comm, lambda: write_surface(Path(table), patches))
    if picture := output.surface_plot:
        problem.progress.phase(f"drawing {picture}")
        assert problem.case.flow
        # Beside a wall, a slip boundary is mostly a plane of symmetry.
        slips = [name for name, entry in problem.case.flow.boundary.items() if entry.type == "slip"]
        shown = {name: patch for name, patch in patches.items() if len(patch.points)} or patches
        shown = {name: patch for name, patch in shown.items() if name not in slips} or shown
        on_root(
            problem.comm, lambda: draw_surface(Path(picture), shown, history, axis=axis, title=title, is_duct=is_duct)
        )


def _flux(problem: Problem, mesh: Mesh, u: Floats, facets: Mask) -> Floats:
    """diffusivity du/dn at the owned nodes, as the mean over the facets around each."""
    case, scope = problem.case, problem.scope.at(problem.sections.get("time", {}).get("time", 0.0))
    assert case.transport
    flux, area = np.zeros((2, len(u)))
    with agreed(mesh.comm):
        diffusivity = equation_of(TransportProblem(case, case.transport, scope, problem.mesh, None)).diffusivity
        for s in facet_samples(mesh, facets & ~mesh.facets["interior"]):
            s.add_load(sample(diffusivity, s) * (s.gradient(u[s.cells]) * s.normals).sum(axis=0), flux)
            s.add_load(1.0, area)
    return np.divide(flux, area, out=flux, where=area > 0)[: mesh.owned]
