"""What the tests share: running under mpiexec, model problems, and dense views of PETSc objects."""

import json
import os
import pickle
import runpy
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
TIMEOUT = int(os.environ.get("PARSOLVE_TEST_TIMEOUT", "240"))
LAUNCHER = ThreadPoolExecutor(1)


def give_way_to_ranks():
    """Lower this thread's priority, but not the launcher's, which the ranks inherit.

    A rank that waits for a message yields its core. Beside a serial test of equal priority it would lose a whole
    time slice each time.
    """
    LAUNCHER.submit(int).result()  # starts the thread
    if sys.platform == "linux":  # where a priority is a thread's
        os.nice(15)


def data_file(name):
    """A file of other projects' test data, such as "meshes/wedge_inv.su2". Skips the test without it."""
    folder = os.environ.get("PARSOLVE_TEST_DATA")
    if not folder:
        pytest.skip("PARSOLVE_TEST_DATA is not set")
    return Path(folder) / name


def launch(words, ranks=1, cwd=None):
    """Run Python. The environment is the one from before this process started MPI."""
    environment = {name: value for name, value in os.environ.items() if name != "PARSOLVE_TRACEBACK"}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    environment |= {"OMPI_MCA_mpi_yield_when_idle": "1", "OMPI_MCA_hwloc_base_binding_policy": "none"}
    command = ["mpiexec", "-n", str(ranks), sys.executable, *map(str, words)]
    with tempfile.TemporaryDirectory() as scratch:  # two mpiexecs that share one race to create it
        environment["TMPDIR"] = scratch
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        with LAUNCHER.submit(subprocess.Popen, command, cwd=cwd, env=environment, **pipes).result() as process:
            try:
                out, err = process.communicate(timeout=TIMEOUT)
            except BaseException:
                process.terminate()  # a killed mpiexec would leave its ranks spinning
                raise
        return subprocess.CompletedProcess(command, process.returncode, out, err)


def command(*words, ranks=1, cwd):
    return launch(["-m", "parsolve", *words], ranks, cwd)


def report_of(*words, ranks=1, cwd, status=0):
    """The JSON report of a command that must end with `status`."""
    done = command(*words, "--report", "report.json", ranks=ranks, cwd=cwd)
    assert done.returncode == status, done.stderr
    return json.loads((Path(cwd) / "report.json").read_text())


def on_ranks(ranks, function, *arguments):
    """Call a test module's top-level function on each of `ranks` processes, and return rank 0's result."""
    if ranks == 1:
        return function(*arguments)
    with tempfile.TemporaryDirectory() as folder:
        parcel = Path(folder) / "call.pickle"
        parcel.write_bytes(pickle.dumps((function.__code__.co_filename, function.__name__, arguments)))
        done = launch(["-m", "mpi4py", __file__, parcel], ranks, cwd=folder)
        assert done.returncode == 0, done.stdout + done.stderr
        return pickle.loads(parcel.read_bytes())


def about_the_solver(warnings):
    """All but the warning of overshoots, which most coarse meshes earn."""
    return [warning for warning in warnings if "where its data allow" not in warning]


def box_case(cells, cell=None, *, box=None, refine=0, solver=None, **transport):
    """A case on a box, solved tightly. Without a `boundary`, the exact solution holds on all of it."""
    if "boundary" not in transport:
        transport["boundary"] = {"rim": {"where": "all", "value": transport["exact"]}}
    mesh = {"box": {"cells": list(cells), **({"cell": cell} if cell else {}), **(box or {})}, "refine": refine}
    return {"mesh": mesh, "transport": transport, "solver": {"ksp_rtol": 1e-12, **(solver or {})}}


def quiet_case(name, *settings):
    """A built-in case that writes no files."""
    import parsolve

    return parsolve.load_case(name, settings=['output.file=""', 'output.plot=""', *settings])


def solutions(cases):
    """Each case's report, and rows of a point and its u in an order that does not depend on the ranks."""
    from mpi4py import MPI

    import parsolve

    found = []
    for case in cases:
        result = parsolve.solve(case)
        rows = np.vstack(MPI.COMM_WORLD.allgather(np.column_stack([result.points, result.fields["u"]])))
        found.append((result.report, rows[np.lexsort(rows[:, :-1].round(9).T)]))
    return found


@contextmanager
def assembled(case):
    """A case's transport system on all ranks, with its hints attached."""
    from mpi4py import MPI

    import parsolve
    from parsolve.core.progress import Progress
    from parsolve.driver.problem import Problem

    problem = Problem(parsolve.load_case(case), MPI.COMM_WORLD, Progress())
    problem.solve_flow()
    with problem.transport_system() as system:
        yield system


def convection_diffusion(n, wind=(20, 10), dimension=2):
    """Upwind differences on a grid of n points a side, with unit diffusivity and zero boundary values."""
    import scipy.sparse

    lines = [
        scipy.sparse.diags([-1 - max(a, 0) / n, 2 + abs(a) / n, -1 + min(a, 0) / n], [-1, 0, 1], (n, n))
        for a in (*wind, 0)[:dimension]
    ]
    return reduce(scipy.sparse.kronsum, lines).tocsr()


def petsc_matrix(matrix, *, block_size=1, kind="aij"):
    """A SciPy or dense matrix that every rank has, as a PETSc matrix over all ranks."""
    import scipy.sparse
    from petsc4py import PETSc

    matrix = scipy.sparse.csr_matrix(matrix)
    A = PETSc.Mat().create()
    A.setSizes(matrix.shape, bsize=block_size)
    A.setType("aij")
    A.setUp()
    mine = matrix[slice(*A.getOwnershipRange())]
    A.setPreallocationCSR((mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data))
    A.assemble()
    return A if kind == "aij" else A.convert(kind, PETSc.Mat())


def dense(apply, A):
    """On every rank, the dense matrix of `apply(x, y)`, which acts on vectors laid out like A's."""
    x, y = A.createVecs()
    first, last = A.getOwnershipRange()
    columns = []
    for column in range(A.getSize()[1]):
        x.array[:] = np.arange(first, last) == column
        apply(x, y)
        columns.append(y.array_r.copy())
    return np.vstack(A.comm.tompi4py().allgather(np.array(columns).T))


@contextmanager
def preconditioner(A, name, **options):
    """A PC of the class `name`, made as any petsc4py program would. Options go without their dash.

    A set-up that marks the PC as failed raises its reason.
    """
    from petsc4py import PETSc

    from parsolve.core.errors import BreakdownError
    from parsolve.linear.options import overridden

    pc = PETSc.PC().create(A.comm)
    pc.setOperators(A)
    try:
        with overridden({"pc_type": "python", "pc_python_type": f"parsolve.pc.{name}", **options}):
            pc.setFromOptions()
            pc.setUp()
            if failure := pc.getPythonContext().failure:
                raise BreakdownError(failure)
            yield pc
    except PETSc.Error as error:  # newer petsc4py wraps what a Python preconditioner raises
        raise error.__cause__ or error from None
    finally:
        pc.destroy()


if __name__ == "__main__":
    from mpi4py import MPI

    source, name, arguments = pickle.loads(Path(sys.argv[1]).read_bytes())
    result = runpy.run_path(source)[name](*arguments)
    MPI.COMM_WORLD.Barrier()
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_bytes(pickle.dumps(result))
