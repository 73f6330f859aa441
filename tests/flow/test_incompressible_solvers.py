"""The Jacobian, the two schemes and their options, and what an incompressible flow refuses."""

import meshio
import numpy as np
import pytest
from commands import assert_refused, run, run_all
from meshing import unit_mesh, unit_mesh_file, write_su2
from mpi4py import MPI
from support import on_ranks

import parsolve
from parsolve.core.progress import Progress
from parsolve.driver.problem import Problem
from parsolve.flow.boundaries import FlowBoundaries
from parsolve.flow.incompressible import IncompressibleFlow
from parsolve.flow.incompressible.equations import Forcing
from parsolve.pc.flowmg.systems.coupled import Coupled

CHANNEL = """
[mesh]
box = { cells = [24, 12], upper = [3, 1], cell = "triangle", grading = [1, 8] }
[flow]
model = "incompressible"
viscosity = 0.02
[flow.boundary]
left = { type = "inlet", velocity = ["y * (2 - y)", "0.3 * y * (1 - y)"] }
right = { type = "outlet" }
top = { type = "slip" }
bottom = { type = "wall" }
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "c.toml").write_text(CHANNEL)
    return tmp_path


def run_commands(folder, commands):
    return run_all(folder, commands)


def jacobian_errors(files):
    errors, rng = [], np.random.default_rng(MPI.COMM_WORLD.rank)
    places = {"slip": "all", "outlet": "x == 1", "farfield": "y == 1", "wall": "x == 0"}
    places["pressure"] = "x == 1 and y > 0.4"
    boundary = {kind: {"type": kind, "where": where} for kind, where in places.items()}
    for mesh in [*({"file": file} for file in files), {"file": files[0], "axisymmetric": True}]:
        case = parsolve.load_case(
            {"mesh": mesh, "flow": {"model": "incompressible", "viscosity": 0.03, "boundary": boundary}}
        )
        problem = Problem(case, MPI.COMM_WORLD, Progress())
        model = IncompressibleFlow(FlowBoundaries(problem.mesh, case.flow, problem.scope), Progress())
        equations, shape = model.equations, (problem.mesh.owned, problem.mesh.dimension + 1)
        state = model.halo.extend(rng.standard_normal(shape))
        forcing = Forcing(2.0, np.sin(problem.mesh.points))
        found = equations.evaluate(state, forcing, 1.0)
        equations.finish(found, np.inf, weighted=False)
        change = equations.admissible(rng.standard_normal(shape), found)
        x, y = equations.matrix.createVecs()
        x.array[:] = change[: shape[0]].ravel()
        equations.matrix.mult(x, y)
        ahead, behind = (equations.evaluate(state + step * change, forcing).residual for step in (1e-6, -1e-6))
        errors.append(MPI.COMM_WORLD.allreduce(abs((ahead - behind).ravel() / 2e-6 - y.array).max(), MPI.MAX))
        for item in (x, y, model):
            item.destroy()
    return errors


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_jacobian_is_the_residuals_derivative(tmp_path, ranks):
    files = [unit_mesh_file(tmp_path, name) for name in ("mixed2d", "tetra", "wedge", "mixed3d")]
    assert max(on_ranks(ranks, jacobian_errors, files)) < 1e-7


@pytest.mark.parametrize("ranks", [1, 3])
def test_every_solver_finds_the_direct_solution(folder, ranks):
    words = ["c.toml", "--report", "r.json"]
    commands = {
        "lu": (words, {"flow_pc_type": "lu", "flow_pc_factor_mat_solver_type": "mumps"}),
        "flowmg": (words, {}),
        "asm": (words, {"flow_pc_type": "asm", "flow_ksp_type": "bcgs", "flow_ksp_rtol": 1e-4}),
        "fieldsplit": (words, {"flow_pc_type": "fieldsplit", "flow_pc_fieldsplit_type": "symmetric_multiplicative"}),
        "composed and deflated": ([*words, "--set", "flow.scheme=split"], {}),
        "streamline and flowmg": (words, {"flow_momentum_pc_type": "streamline", "flow_pressure_pc_type": "flowmg"}),
    }
    ended = on_ranks(ranks, run_commands, folder, commands)
    for name, (status, out, err, report) in ended.items():
        assert (status, err, report["flow"]["preconditioner"]) == (0, "", name)
        assert report["flow"]["forces"]["bottom"] == pytest.approx(
            ended["lu"].report["flow"]["forces"]["bottom"], abs=1e-6
        )
        assert "step  2, residual" in out and len(report["flow"]["history"]) == report["flow"]["iterations"] + 1


def test_the_split_steps_in_time_like_the_monolithic_scheme():
    settings = ["mesh.box.cells=[10, 10]", "parameters.reynolds=50", "time={end = 0.3, cfl = 1}", "output={}"]
    split, whole = (
        parsolve.solve(parsolve.load_case("cavity", settings=[*settings, f"flow.scheme={name}"]))
        for name in ("split", "monolithic")
    )
    assert split.report["converged"] and split.fields["velocity"] == pytest.approx(whole.fields["velocity"], abs=1e-5)


def cavity_counts(sizes):
    cases = (["output={}", f"mesh.box.cells={[n, n]}", "parameters.reynolds=100"] for n in sizes)
    return [parsolve.solve(parsolve.load_case("cavity", settings=s)).report["flow"] for s in cases]


def test_counts_hold_under_refinement_and_on_more_ranks_than_cells():
    (tiny, small, large), spread = cavity_counts([2, 32, 128]), on_ranks(5, cavity_counts, [2, 32, 128])
    assert large["linear_iterations"] <= small["linear_iterations"] + 8
    for one, five in zip((tiny, small, large), spread, strict=True):
        assert five["forces"]["top"] == pytest.approx(one["forces"]["top"], abs=1e-6)
        assert five["linear_iterations"] <= 1.5 * one["linear_iterations"]


def test_a_direct_solve_takes_over_from_a_cycle_that_fails(folder, monkeypatch):
    wanted = run(folder, "c.toml", "--report", "r.json").report["flow"]["forces"]["bottom"]
    monkeypatch.setattr(Coupled, "solve", lambda self, r, z, transpose=False: z.fill(0))
    ended = run(folder, "c.toml", "--report", "r.json")
    assert ended.status == 0 and "falling back on a direct solve" in ended.err
    assert ended.report["flow"]["forces"]["bottom"] == pytest.approx(wanted, abs=1e-6)


def test_a_wall_inside_the_domain(tmp_path):
    points, blocks = unit_mesh("quad", 12, jiggle=0)
    blade = np.flatnonzero(np.isclose(points[:, 1], 0.5) & (abs(points[:, 0] - 0.5) < 0.26))
    blade = blade[np.argsort(points[blade, 0])]
    file = write_su2(tmp_path / "m.su2", points, blocks, {"blade": {"line": np.column_stack([blade[:-1], blade[1:]])}})
    boundary = {"far": {"where": "all", "type": "farfield"}, "blade": {"type": "wall"}}
    case = {"mesh": {"file": file}, "flow": {"model": "incompressible", "viscosity": 0.01, "boundary": boundary}}
    result = parsolve.solve(case)
    assert not result.fields["velocity"][np.isin(result.points @ [1, 99], points[blade] @ [1, 99])].any()
    assert result.report["flow"]["forces"]["blade"] == pytest.approx([0.15, 0], abs=0.05)
    boundary["blade"] = {"type": "slip"}
    with pytest.raises(parsolve.InputError, match="blade has facets inside the domain"):
        parsolve.solve(case)


def test_a_flow_that_diverges_keeps_its_last_state(folder):
    ended = run(folder, "c.toml", "--report", "r.json", "--output", "o.vtu", flow_pc_type="none", flow_ksp_max_it=0)
    assert ended.status == 1 and "it diverged in step 1: the linear solve failed" in ended.err
    assert "largest at (" in ended.err and not ended.report["flow"]["converged"]
    assert np.isfinite(meshio.read(folder / "o.vtu").point_data["velocity"]).all()


REFUSED = {
    "no way out": ["flow.boundary.right.type=wall"],
    "12 boundary facets of 'right' have no type": [
        "flow.boundary={left={type='inlet'}, top={type='wall'}, bottom={type='outlet'}}"
    ],
    "flow.viscosity is 0": ["flow.viscosity=0"],
    "flow.viscosity must not depend on x": ["flow.viscosity=x"],
    "mach belongs to model = 'euler'": ["flow.mach=0.5"],
    "flow.reference.area is -1": ["flow.reference.area=-1"],
    "flow.force has 3 components": ["flow.force=[0, 0, 1]"],
    "velocity[0] is not finite": ["flow.boundary.left.velocity=['1 / (1 - y)', 0]"],
    "flow.exact.pressure is not finite": ["flow.exact.pressure='log(x)'"],
    "unknown output format '.txt'": ["output.surface_plot=s.txt"],
    "also reads or writes": ["output.surface=c.toml"],
    "needs 0.5 to 1": ["time={end = 1, step = 0.5, theta = 0.3}"],
}


@pytest.mark.parametrize("ranks", [1, 3])
def test_refusals(folder, ranks):
    commands = {cause: (["c.toml", *(f"--set={s}" for s in settings)], {}) for cause, settings in REFUSED.items()}
    commands["unknown preconditioner 'nope'"] = ["c.toml"], {"flow_pressure_pc_type": "nope"}
    for cause, ended in on_ranks(ranks, run_commands, folder, commands).items():
        assert ended.status == 2, cause
        assert_refused(ended, cause)
        assert "residual" not in ended.out


ENCLOSED = {
    "lu": {"flow_pc_type": "lu", "flow_pc_factor_mat_solver_type": "mumps"},
    "flowmg": {},
    "asm": {"flow_pc_type": "asm", "flow_ksp_type": "bcgs"},
    "asm with exact blocks": {"flow_pc_type": "asm", "flow_sub_pc_type": "lu"},
    "fieldsplit": {"flow_pc_type": "fieldsplit", "flow_pc_fieldsplit_type": "symmetric_multiplicative"},
}


@pytest.mark.parametrize("ranks", [1, 3])
def test_an_enclosed_flow_takes_newtons_steps_with_any_preconditioner(tmp_path, ranks):
    words = ["cavity", "--report=r.json", "--set=output={}", "--set=mesh.box.cells=[24, 24]"]
    words += ["--set=parameters.reynolds=100"]
    ended = on_ranks(ranks, run_commands, tmp_path, {name: (words, options) for name, options in ENCLOSED.items()})
    exact = ended["lu"].report["flow"]
    assert exact["linear_iterations"] <= exact["iterations"] + 1
    for name, (status, _, err, report) in ended.items():
        assert (status, err) == (0, ""), name
        assert report["flow"]["iterations"] <= exact["iterations"] + 2, name
        assert report["flow"]["forces"]["top"] == pytest.approx(exact["forces"]["top"], abs=1e-6), name
