"""The direct solve that ends the fallback: its options, and what it will cost."""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.errors import InputError
from parsolve.core.memory import machine_memory
from parsolve.core.petsc import factor_symbolically

FALLBACK_PREFIX = "fallback_"
# MUMPS's numbers for its controls and results.
_SPARE_PERCENT, _OWN_MEGABYTES, _FLOPS = 14, 15, 1


@dataclass(frozen=True)
class Analysis:
    """What MUMPS foretells of a factorisation. The memory is in bytes, on the machine that is shortest of it."""

    flops: float
    needed: float
    available: float

    @property
    def fits(self) -> bool:
        return self.needed <= self.available


class FactorsTooLargeError(InputError):
    def __init__(self, analysis: Analysis) -> None:
        super().__init__(
            f"a direct solve needs {analysis.needed / 1e9:.3g} GB of memory on a machine that has "
            f"{analysis.available / 1e9:.3g} GB; use more machines, a smaller problem, or another -pc_type"
        )


def direct_options() -> dict[str, Any]:
    """A pivoting LU inside flexible GMRES, which refines its answer."""
    options: dict[str, Any] = {"ksp_type": "fgmres", "ksp_max_it": 20, "pc_type": "lu"}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}
    return options | {"pc_type": "redundant", "redundant_pc_factor_nonzeros_along_diagonal": ""}


def analyse(pc: PETSc.PC) -> Analysis | None:
    """For an LU that is not set up yet; None unless MUMPS makes it. The set-up reuses this work. Collective."""
    if pc.getType() != "lu" or pc.getFactorSolverType() != "mumps":
        return None
    pc.setFactorSetUpSolverType()
    factors, comm = pc.getFactorMatrix(), pc.comm.tompi4py()
    factors.setOptionsPrefix(pc.getOptionsPrefix())
    factor_symbolically(factors, pc.getOperators()[1])
    # The room that is asked for beyond the estimate stays untouched unless pivoting needs it.
    own = 1e6 * factors.getMumpsInfo(_OWN_MEGABYTES) / (1 + factors.getMumpsIcntl(_SPARE_PERCENT) / 100)
    flops = comm.allreduce(factors.getMumpsRinfog(_FLOPS), MPI.MAX)
    factors.destroy()  # our reference to them
    machine = comm.Split_type(MPI.COMM_TYPE_SHARED)
    needed = machine.allreduce(own)
    machine.Free()
    needed, available = max(comm.allgather((needed, machine_memory())), key=lambda pair: pair[0] / pair[1])
    return Analysis(flops, needed, available)
