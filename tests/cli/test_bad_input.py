"""Bad input gets one message and status 2, and damages nothing."""

import pytest
from commands import assert_refused, run_all
from meshing import unit_mesh, write_su2
from support import ROOT, command, on_ranks

CASE = """
[mesh]
box = { cells = [12, 12] }
[transport]
diffusivity = 0.01
velocity = [1, 0.5]
[transport.boundary.rim]
where = "all"
value = "x"
[output]
file = "old.vtu"
"""
CORNER = "where(x > 0.9 and y > 0.9, log(-x), 1)"  # one rank alone meets it


def changed(*settings):
    return ["case.toml", *(word for setting in settings for word in ("--set", setting))]


# The words, PETSc's options, and what the message names.
BAD = {
    "missing case": (["absent.toml"], {}, "absent.toml"),
    "unknown case": (["swirll"], {}, "did you mean 'swirl'"),
    "broken case": (["broken.toml"], {}, "line 2"),
    "mesh for a case": (["flat.su2"], {}, "flat.su2"),
    "unknown command": (["matirx", "A.mtx"], {}, "did you mean 'matrix'"),
    "unknown option": (["case.toml", "--outptu", "a.vtu"], {}, "--outptu"),
    "missing mesh": (changed("mesh.file=absent.msh"), {}, "absent.msh"),
    "folder for a mesh": (changed("mesh.file=folder.vtu"), {}, "folder.vtu"),
    "truncated mesh": (changed("mesh.file=cut.msh"), {}, "truncated"),
    "degenerate cell": (changed("mesh.file=flat.su2"), {}, "degenerate"),
    "huge mesh": (changed("mesh.refine=20"), {}, "mesh.refine"),
    "unknown key": (changed("transport.difusivity=1"), {}, "did you mean 'diffusivity'"),
    "setting without a value": (changed("transport.source"), {}, "KEY=VALUE"),
    "unknown boundary": (changed("transport.boundary.lfet.value=1"), {}, "left, right"),
    "empty boundary": (changed("transport.boundary.rim.where=x > 5"), {}, "rim"),
    "wrong dimension": (changed("transport.velocity=[1, 0, 2]"), {}, "velocity"),
    "probe outside": (changed("output.probes=[[3, 3]]"), {}, "probes"),
    "bad expression": (changed("transport.source=sin(x"), {}, "transport.source"),
    "code for an expression": (changed("transport.source=x.real"), {}, "not allowed"),
    "negative diffusivity": (changed("transport.diffusivity=0.9 - x"), {}, "diffusivity"),
    **{
        f"{key} not finite": (changed(f"transport.{key}={CORNER}"), {}, f"{key} is not finite")
        for key in ("diffusivity", "source", "reaction", "exact", "boundary.rim.value", "boundary.rim.where")
    },
    "velocity not finite": (changed(f'transport.velocity=[1, "{CORNER}"]'), {}, "not finite"),
    "flux not finite": (
        changed(f"transport.boundary.top.flux={CORNER}", "transport.reaction=1"),
        {},
        "flux is not finite",
    ),
    "no value anywhere": (changed("transport.boundary.rim.flux=0"), {}, "singular"),
    "no equation": (changed("transport.diffusivity=0", "transport.velocity=[0, 0]"), {}, "singular"),
    "output in no folder": (["case.toml", "--output", "absent/a.vtu"], {}, "absent"),
    "output is a folder": (["case.toml", "--output", "folder.vtu"], {}, "folder"),
    "output below a file": (["case.toml", "--output", "old.vtu/a.vtu"], {}, "cannot write"),
    "output format": (["case.toml", "--output", "a.txt"], {}, ".xdmf"),
    "report over the case": (["case.toml", "--report", "case.toml"], {}, "another name"),
    "unknown preconditioner": (["case.toml"], {"pc_type": "linlet"}, "did you mean 'linelet'"),
    "unknown preconditioner in the case": (changed("solver.pc_type=magic"), {}, "magic"),
    "unknown class": (["case.toml"], {"pc_type": "python", "pc_python_type": "parsolve.pc.Magic"}, "Magic"),
    "unknown Krylov method": (["case.toml"], {"ksp_type": "gmers"}, "did you mean 'gmres'"),
    "unknown block preconditioner": (["case.toml"], {"pc_type": "asm", "sub_pc_type": "magic"}, "magic"),
    "bad tolerance": (["case.toml"], {"ksp_rtol": "small"}, "small"),
    "negative tolerance": (["case.toml"], {"ksp_rtol": -1}, "ksp_rtol"),
    "bad limit": (["case.toml"], {"ksp_max_it": "1.5"}, "1.5"),
    "negative limit": (["case.toml"], {"ksp_max_it": -5}, "ksp_max_it"),
    "bad choice": (["case.toml"], {"pc_type": "streamline", "pc_streamline_type": "fast"}, "bidiagonal"),
    "bad number of ours": (["case.toml"], {"pc_type": "linelet", "pc_linelet_aspect": "big"}, "big"),
    "missing options file": (["case.toml", "-options_file", "absent.txt"], {}, "absent.txt"),
    "mesh command": (["mesh", "cut.msh"], {}, "truncated"),
    "cases command": (["cases", "magic"], {}, "swirl"),
}


def run_bad(folder):
    return run_all(folder, {name: entry[:2] for name, entry in BAD.items()})


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bad")
    (folder / "case.toml").write_text(CASE)
    (folder / "broken.toml").write_text("[mesh]\nfile = wing\n")
    (folder / "old.vtu").write_text("an earlier result")
    (folder / "folder.vtu").mkdir()
    (folder / "cut.msh").write_bytes((ROOT / "meshes/sphere.msh").read_bytes()[:9000])
    points, blocks = unit_mesh("triangle")
    points[blocks["triangle"][4, 0]] = points[blocks["triangle"][4, 1]]
    write_su2(folder / "flat.su2", points, blocks)
    return folder


@pytest.fixture(scope="module", params=[1, 3])
def outcomes(request, folder):
    before = contents(folder)
    return on_ranks(request.param, run_bad, folder), before, contents(folder)


@pytest.mark.parametrize("name", BAD)
def test_one_message_names_the_cause(outcomes, name):
    assert_refused(outcomes[0][name], BAD[name][2])


def test_no_file_is_touched(outcomes):
    assert outcomes[1] == outcomes[2]


@pytest.mark.parametrize(
    ("words", "ranks", "cause"),
    [
        ([*changed(f"transport.source={CORNER}")], 3, "not finite"),
        (["case.toml", "-ksp_rtol", "small"], 3, "small"),
        (["case.toml", "-options_file"], 1, "-options_file"),
        (["case.toml", "-ksp_monitor", ":absent/log.txt"], 3, "absent/log.txt"),
    ],
)
def test_under_mpiexec(folder, words, ranks, cause):
    done = command(*words, ranks=ranks, cwd=folder)
    assert done.returncode == 2, done.stderr
    assert done.stderr.count("parsolve:") == 1 and cause in done.stderr, done.stderr
    assert "Traceback" not in done.stderr and "PETSC ERROR" not in done.stderr
