"""docs/guide/tutorial.md, as written: its files are saved, its commands run, and what it shows is what they print."""

import os
import subprocess
import sys
from pathlib import Path

import meshio
import pytest
from pages import BLOCK, is_printed
from support import ROOT, TIMEOUT


def shell(folder):
    """Runs commands in `folder`, where `parsolve` is this checkout's, whether or not it is installed."""
    tools = folder / "tools"
    tools.mkdir()
    for name, words in (("python", ""), ("parsolve", "-m parsolve")):
        (tools / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" {words} "$@"\n')
        (tools / name).chmod(0o755)
    path = os.pathsep.join([str(tools), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "TMPDIR": str(tools)}
    environment |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}

    def run(commands):
        done = subprocess.run(
            ["sh", "-ec", commands],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
            input="",
        )
        assert done.returncode == 0 and "parsolve:" not in done.stderr, commands + done.stdout + done.stderr
        return done.stdout

    return run


def test_the_tutorial(tmp_path):
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be imported: {error}")
    run, printed, checked = shell(tmp_path), "", 0
    for name, language, text in BLOCK.findall((ROOT / "docs/guide/tutorial.md").read_text(encoding="utf-8")):
        if name:
            (tmp_path / name).write_text(text)
        elif language == "sh":
            printed = run(text)
        else:
            for line in text.splitlines():
                assert is_printed(line, printed), f"{line}\nis not in\n{printed}"
                checked += 1
    assert checked > 10 and "with composed" in printed
    assert all((tmp_path / name).read_bytes().startswith(b"\x89PNG") for name in ("rod.png", "compare.png"))
    assert set(meshio.read(tmp_path / "rod.vtu").point_data) == {"u", "velocity", "pressure"}
