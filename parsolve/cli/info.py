"""parsolve info"""

import os
import platform
import re
import shutil
import subprocess
from argparse import Namespace
from importlib import import_module
from pathlib import Path
from typing import Any

from parsolve import __version__
from parsolve.cli.console import Console, ignore_closed_pipes
from parsolve.cli.launch import launcher_mismatch

LIBRARIES = ("numpy", "scipy", "matplotlib", "h5py", "lz4", "meshio", "msgspec", "pymetis", "mpi4py", "petsc4py")
PETSC_PACKAGES = ("hypre", "mumps", "superlu_dist", "suitesparse", "metis", "ptscotch")
MAPS = Path("/proc/self/maps")
INSTALL = (
    "on Debian or Ubuntu, install python3-petsc4py, python3-mpi4py, openmpi-bin and libpetsc-real-dev, and make "
    "the environment with /usr/bin/python3 -m venv --system-site-packages"
)


def run(arguments: Namespace | None, comm: Any) -> int:
    """Exits with 1 if it finds a problem. `comm` is None where MPI cannot start."""
    rows = [("parsolve", __version__), ("Python", platform.python_version())]
    problems = []
    for name in LIBRARIES:
        try:
            module = import_module(name)
            rows.append((name, str(getattr(module, "__version__", None) or getattr(module, "version", ""))))
        except Exception as error:  # a binary mismatch can raise anything
            problems.append(f"{name} does not import ({error}); {INSTALL if '4py' in name else 'install it with pip'}")
    if comm is not None:
        _mpi(comm, rows, problems)
        _petsc(rows, problems)
        if len(libraries := _mpi_libraries()) > 1:
            problems.append(
                f"PETSc and mpi4py use different MPIs, {' and '.join(libraries)}; install both from one source"
            )
    threads = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS")
    rows.append(("BLAS threads", threads or "not set; under mpiexec, export OMP_NUM_THREADS=1"))
    Console(comm).table([*rows, *(("problem", text) for text in problems or ["none found"])])
    return 1 if problems else 0


def _mpi(comm: Any, rows: list[tuple[str, str]], problems: list[str]) -> None:
    from mpi4py import MPI

    library = MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0 ")
    launcher = shutil.which("mpiexec")
    rows += [("MPI", library), ("ranks", str(comm.size)), ("mpiexec", launcher or "not found")]
    if mismatch := launcher_mismatch(comm):
        problems.append(mismatch)
    elif launcher and comm.size == 1:
        banner = subprocess.run([launcher, "--version"], capture_output=True, text=True, check=False).stdout
        if ("Open MPI" in library and "HYDRA" in banner) or ("MPICH" in library and "Open" in banner):
            problems.append(f"mpi4py uses {library}, and {launcher} is from another MPI; install both from one source")


def _mpi_libraries() -> list[str]:
    """Those that this process has loaded, where the system tells."""
    maps = MAPS.read_text(errors="replace") if MAPS.exists() else ""
    return sorted(set(re.findall(r"/\S*/libmpi(?:ch)?\.so\S*", maps)))


def _petsc(rows: list[tuple[str, str]], problems: list[str]) -> None:
    try:
        import numpy as np
        from petsc4py import PETSc
    except Exception as error:
        advice = "install the NumPy that petsc4py was built for" if "numpy" in str(error).lower() else INSTALL
        problems.append(f"PETSc does not start ({error}); {advice}")
        return
    ignore_closed_pipes()
    version = ".".join(map(str, PETSc.Sys.getVersion()))
    rows.append(("PETSc", f"{version}, {np.dtype(PETSc.ScalarType)} values, {np.dtype(PETSc.IntType)} indices"))
    rows.append(("PETSc packages", ", ".join(filter(PETSc.Sys.hasExternalPackage, PETSC_PACKAGES)) or "none"))
    if PETSc.ScalarType != np.float64:
        problems.append("parsolve needs a PETSc built for real numbers in double precision")
