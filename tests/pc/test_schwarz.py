import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from meshing import unit_mesh_file
from mpi4py import MPI
from petsc4py import PETSc
from support import (
    assembled,
    box_case,
    command,
    convection_diffusion,
    dense,
    on_ranks,
    petsc_matrix,
    preconditioner,
    quiet_case,
)

import parsolve
from parsolve.core.errors import BreakdownError
from parsolve.pc.hints import DGElements

TYPES = ("additive", "multiplicative", "hybrid", "hybrid_tabulated")


def options(**values):
    return {f"pc_schwarz_{name}": value for name, value in values.items()}


def formula(A, kind, subdomains, P):
    """The preconditioner, from the preconditioned operator as the paper writes it."""
    one = np.eye(len(A))
    T = [P @ np.linalg.solve(P.T @ A @ P, P.T @ A)]
    T += [one[:, s] @ np.linalg.solve(A[np.ix_(s, s)], A[s]) for s in subdomains]

    def sweep(steps):
        return one - np.linalg.multi_dot([one, *(one - step for step in steps[::-1])])

    operator = {
        "additive": lambda: sum(T),
        "multiplicative": lambda: sweep(T),
        "hybrid": lambda: T[0] + sweep(T[1:]),
        "hybrid_tabulated": lambda: sweep([T[0] + T[1], *T[2:]]),
    }[kind]()
    return operator @ np.linalg.inv(A)


def gathered(values):
    return np.concatenate(MPI.COMM_WORLD.allgather(values))


def distance(pc, A, expected):
    """On a random vector, for the preconditioner and for its transpose."""
    (x, y), v, errors = A.createVecs(), np.random.default_rng(1).standard_normal(len(expected)), []
    x.array[:] = v[slice(*A.getOwnershipRange())]
    for apply, matrix in ((pc.apply, expected), (pc.applyTranspose, expected.T)):
        apply(x, y)
        errors.append(abs(gathered(y.array_r) - matrix @ v).max() / abs(matrix @ v).max())
    return max(errors)


def distances_on_dg():
    """Four squares of 2 by 2 cells, in the paper's order, with Q_p on each and with none."""
    found = []
    for degree, coarse, overlap in ((1, 1, 0), (1, "none", 1), (2, 2, 0), (1, 0, 1)):
        case = box_case([4, 4], method="dg", degree=degree, diffusivity=0.05, velocity=["1 + y", -0.5], exact=0)
        with assembled(case) as system:
            A, nodes = dense(system.matrix.mult, system.matrix), gathered(system.hints().make(DGElements).nodes)
            x, y = nodes.reshape(-1, 2).T
            square = np.repeat((nodes.mean(axis=1) * 2).astype(int) @ [1, 2], nodes.shape[1])
            centres = np.repeat(nodes.mean(axis=1), nodes.shape[1], axis=0)
            steps = abs(centres[:, None] - centres).sum(axis=2) * 4
            subdomains = [np.flatnonzero(steps[square == s].min(axis=0) < overlap + 0.5) for s in range(4)]
            powers = range(0 if coarse == "none" else coarse + 1)
            P = np.array([(square == s) * x**i * y**j for s in range(4) for i in powers for j in powers])
            for kind in TYPES:
                chosen = options(type=kind, subdomains=4, coarsening=2, coarse_degree=coarse, overlap=overlap)
                with preconditioner(system.matrix, "Schwarz", **chosen) as pc:
                    found.append(distance(pc, system.matrix, formula(A, kind, subdomains, P.reshape(-1, len(A)).T)))
    return found


def chain(size, block=1):
    rng = np.random.default_rng(0)
    pattern = np.kron(abs(np.subtract.outer(range(size), range(size))) <= 1, np.ones((block, block)))
    return pattern * rng.uniform(-1, 0.5, pattern.shape) + 3 * block * np.eye(size * block)


def distances_on_a_chain():
    """A matrix with only its nodes' coordinates, in blocks or not, before and after its values change."""
    found, node = [], np.arange(12)
    for block, storage in ((1, "aij"), (2, "aij"), (2, "baij")):
        A = petsc_matrix(M := chain(12, block), block_size=block, kind=storage)
        parsolve.attach(A, coordinates=node[slice(*np.array(A.getOwnershipRange()) // block)] ** 2.0)
        subdomains = [np.flatnonzero(np.repeat(abs(node - 4 * s - 1.5) < 3, block)) for s in range(3)]
        P = np.kron(np.array([(node // 4 == s) * node ** (2 * i) for s in range(3) for i in (0, 1)]).T, np.eye(block))
        for shift, kind in enumerate(TYPES):
            with preconditioner(A, "Schwarz", **options(type=kind, subdomains=3, overlap=1)) as pc:
                A.shift(1)
                found.append(distance(pc, A, formula(M + (shift + 1) * np.eye(len(M)), kind, subdomains, P)))
        A.destroy()
    return found


def all_distances():
    return distances_on_dg() + distances_on_a_chain()


@pytest.mark.parametrize("ranks", [1, 3])
def test_each_operator_and_its_transpose_match_the_dense_formula(ranks):
    assert max(on_ranks(ranks, all_distances)) < 1e-9


def count(case, **values):
    solver = {"pc_type": "schwarz", "ksp_gmres_restart": 200, "ksp_rtol": 1e-8, **options(**values)}
    report = parsolve.solve(case | {"solver": solver}).report["transport"]
    assert report["preconditioner"] == "schwarz"
    assert report["residual"] <= 1e-8
    return report["iterations"]


def bare_count(side, **values):
    line = scipy.sparse.diags([-1.3, 2, -0.7], [-1, 0, 1], (side, side))
    A = petsc_matrix(scipy.sparse.kronsum(line, line))
    with preconditioner(A, "Schwarz", **options(**values)) as pc:
        ksp, (x, b) = PETSc.KSP().create(), A.createVecs()
        ksp.setPC(pc)
        ksp.setTolerances(rtol=1e-8)
        b.set(1)
        ksp.solve(b, x)
        assert ksp.getConvergedReason() > 0
        return ksp.getIterationNumber(), float(f"{ksp.getResidualNorm():.3g}")


def counts(files):
    terms = {"diffusivity": 0.02, "velocity": ["1 - y", "0.3 + x", 0], "source": 1, "exact": "x"}
    flat, solid = (box_case([1, 1], method="dg", **terms) | {"mesh": {"file": file, "refine": 1}} for file in files)
    return [
        count(box_case([12, 12], "triangle", method="dg", degree=2, **terms), type="multiplicative", subdomains=9),
        count(flat, type="hybrid", subdomains=7, order="downwind", coarsening=2),
        count(flat, type="hybrid_tabulated", subdomains=5, order="colour", overlap=1),
        count(flat, type="multiplicative", subdomains=1),
        count(solid, subdomains=6, coarsening=2),
        count(box_case([2, 1], method="dg", **terms), subdomains=2, coarsening=1, coarse_degree=0),
        count(box_case([20, 20], **terms), type="multiplicative", overlap=2),
        count(box_case([1, 1], **terms) | {"mesh": {"file": files[0], "refine": 2}}, subdomains=10),
        bare_count(30, type="multiplicative", subdomains=5, coarsening=2),
        bare_count(180, type="hybrid", subdomains=12, overlap=1, order="downwind"),  # contracted before it is cut
    ]


@pytest.fixture(scope="module")
def on_one_rank(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    files = unit_mesh_file(folder, "mixed2d", 6), unit_mesh_file(folder, "mixed3d", 2)
    return files, counts(files)


@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_the_counts_do_not_depend_on_the_ranks(on_one_rank, ranks):
    files, expected = on_one_rank
    assert expected[3] == 1
    assert on_ranks(ranks, counts, files) == expected


def test_the_counts_level_off_as_subdomains_are_added_only_with_a_coarse_space():
    def at(side, degree):
        case = box_case([4 * side] * 2, method="dg", diffusivity=1, velocity=[1, 1], source=1, exact=0)
        return count(case, subdomains=side**2, coarsening=2, coarse_degree=degree)

    assert at(16, 1) <= at(4, 1) + 2
    assert at(16, "none") > 2 * at(4, "none")


@pytest.mark.parametrize("wind", [[1, 2], [-1, 2], [-1, -2]])
def test_a_downwind_sweep_solves_pure_convection(wind):
    case = box_case([12, 12], method="dg", diffusivity=0, velocity=wind, source="sin(9*x*y)", exact=0)
    sweep = {"type": "multiplicative", "subdomains": 36, "coarse_degree": "none"}
    assert count(case, order="downwind", **sweep) == 1
    assert (count(case, **sweep) == 1) == (min(wind) > 0)


def test_a_coarse_space_that_is_the_fine_one_solves_at_once(tmp_path):
    case = box_case([1, 1], method="dg", degree=3, diffusivity=1, source=1, exact=0)
    case["mesh"] = {"file": unit_mesh_file(tmp_path, "triangle", 4)}
    assert count(case, type="multiplicative", coarsening=1, coarse_degree=3) == 1


def test_the_inner_solvers_take_options_and_show_in_the_view(tmp_path):
    inner = "-sub_ksp_type gmres -sub_pc_type ilu -sub_ksp_rtol 1e-3 -coarse_pc_type redundant"
    done = command(
        "layers", "-pc_type", "schwarz", "-ksp_view", *inner.split(), "--report", "r.json", ranks=2, cwd=tmp_path
    )
    assert done.returncode == 0
    for text in (
        "fgmres",
        "16 subdomains in a grid of 4 by 4",
        "gmres with ilu",
        "256 unknowns: preonly with redundant",
    ):
        assert text in done.stdout
    assert "not used" not in done.stdout + done.stderr
    assert '"inner_iterations": 0' not in (tmp_path / "r.json").read_text()


def test_a_singular_subdomain_is_named():
    M = scipy.linalg.block_diag(chain(6), np.ones((2, 2)))
    A = petsc_matrix(M)
    parsolve.attach(A, coordinates=np.arange(8.0))
    with (
        pytest.raises(BreakdownError, match="subdomain 3"),
        preconditioner(A, "Schwarz", **options(subdomains=4, coarse_degree="none")),
    ):
        pass


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["pc_schwarz_coarse_degree=2"], "above the fine degree"),
        (["pc_schwarz_coarse_degree=-2"], "whole number"),
        (["pc_schwarz_subdomains=65"], "only 64 cells"),
        (["pc_schwarz_subdomains=0"], "whole number"),
        (["pc_schwarz_coarsening=9"], "larger than the whole mesh"),
        (['pc_schwarz_type="hybird"'], "did you mean 'hybrid'"),
        (['sub_pc_type="lux"'], "options that start with -sub_"),
    ],
)
def test_impossible_requests(settings, message):
    solver = [f"solver.{setting}" for setting in ('pc_type="schwarz"', *settings)]
    with pytest.raises(parsolve.InputError, match=message):
        parsolve.solve(quiet_case("layers", "mesh.box.cells=[8, 8]", *solver))


def test_a_bare_matrix_has_no_coarse_degree_above_0():
    with pytest.raises(parsolve.InputError, match="needs the nodes' coordinates"):
        bare_count(4, coarse_degree=1)


def test_an_impossible_request_exits_with_2_on_several_ranks(tmp_path):
    done = command("layers", "-pc_type", "schwarz", "-pc_schwarz_subdomains", 2000, ranks=3, cwd=tmp_path)
    assert done.returncode == 2
    assert done.stderr.count("only 1,024 cells") == 1
    assert "Traceback" not in done.stderr


def scaled_applications(scales):
    results = []
    for scale in scales:
        A = petsc_matrix(scale * convection_diffusion(12))
        x, b = A.createVecs()
        b.set(scale)
        with preconditioner(A, "Schwarz", **options(subdomains=4)) as pc:
            pc.apply(b, x)
        results.append(x.array_r.copy())
    return results


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_coarse_solve_takes_a_matrix_of_any_scale(ranks):
    plain, tiny = on_ranks(ranks, scaled_applications, [1.0, 2.0**-100])
    assert tiny == pytest.approx(plain, rel=1e-12)
