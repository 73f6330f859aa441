"""The preconditioner: its options, and the pieces that they choose."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import BreakdownError, InputError
from parsolve.pc.base import Preconditioner
from parsolve.pc.hints import Subdomains, hints_of
from parsolve.pc.parts.operator import Operator
from parsolve.pc.parts.option import Option
from parsolve.pc.substructuring.elements import SpectralElements
from parsolve.pc.substructuring.interface import Complement, InterfaceInverse, InterfaceSolver, Stop
from parsolve.pc.substructuring.sparse import SparseComplement, SparseRobin
from parsolve.pc.substructuring.sweep import Sweep, TooLargeError
from parsolve.pc.substructuring.tensor import ElementComplement, ElementRobin

EXACT = Stop(rtol=1e-14, steps=400)
INEXACT = Stop(rtol=0.1, steps=20)
OUTER_SHARE = 0.5  # of the outer method's tolerance that an exact interface solve may leave
MAX_SWEPT_RIM = 128  # nodes: every degree in 2D, and up to 4 in 3D
NODES_PER_SUBDOMAIN = 4000

MISSING = (
    "substructuring needs each subdomain's own, unassembled matrix, which this matrix does not come with; "
    'solve a case with transport.method = "spectral", "supg" or "galerkin", or use -pc_type flowmg'
)


class Condensation(Operator):
    """Solves on the interface between two solves in the interiors."""

    OPTIONS: ClassVar = {
        "substructuring_type": Option("schur", ("schur", "jacobi")),
        "substructuring_interface": Option(None, ("none", "neumann", "robin", "sweep")),
        "substructuring_robin": Option("consistent", ("consistent", "report")),
        "substructuring_subdomains": Option(0, low=0, high=1e9),
    }
    nested = True
    needs_entries = False
    outer_rtol = 1e-12  # the tolerance of the Krylov method outside

    def __init__(self, options: Mapping[str, Any] | None = None, prefix: str = "") -> None:
        super().__init__(options, prefix)
        self._built, self._prefix = ExitStack(), f"{prefix}interface_"

    def analyse(self, A: PETSc.Mat) -> None:
        hints, self._comm = hints_of(A), A.comm.tompi4py()
        self._parts: SpectralElements | Subdomains
        if hints.has(SpectralElements):
            self._parts = hints.make(SpectralElements)
        elif hints.has(Subdomains):
            for name, value in (("interface", "sweep"), ("type", "jacobi"), ("robin", "report")):
                if self.options[f"substructuring_{name}"] == value:
                    raise InputError(f'-pc_substructuring_{name} {value} needs transport.method = "spectral"')
            usual = max(2, round(A.getSize()[0] / NODES_PER_SUBDOMAIN))
            self._parts = hints.make(Subdomains, self.options["substructuring_subdomains"] or usual)
        else:
            raise InputError(MISSING)

    def factor(self, A: PETSc.Mat) -> None:
        self._built.close()
        parts, chosen = self._parts, self.options["substructuring_interface"]
        S: Complement
        if isinstance(parts, SpectralElements):
            S = self._keep(tensor := ElementComplement(parts, coupled=self.options["substructuring_type"] == "schur"))
            self._kind, inverse = _element_inverse(tensor, chosen, self.options["substructuring_robin"])
        else:
            S = self._keep(sparse := SparseComplement(A, parts))
            self._kind = chosen or "robin"
            inverse = None if chosen == "none" else SparseRobin(sparse, parts, robin=self._kind == "robin")
        if inverse:
            self._keep(inverse)
        self._complement, self._watched = S, S.exact and not chosen
        stop = EXACT if S.exact else INEXACT
        self._interface: InterfaceSolver = self._keep(InterfaceSolver(A.comm, self._prefix, S, inverse, stop))
        self._interface.read_options()

    def _keep(self, item: Any) -> Any:
        self._built.callback(item.destroy)
        return item

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        S, size = self._complement, np.sqrt(self._comm.allreduce(r @ r))
        # With exact interiors all of the residual is on the interface, and one outer step is enough.
        target = OUTER_SHARE * self.outer_rtol * size if S.exact else None
        S.expand(r, self._interface.solve(S.condense(r, transpose), transpose, target), z, transpose)
        self.inner_iterations += self._interface.ksp.getIterationNumber()
        if self._watched and self._interface.stalled(size):  # the outer method would take very long to notice
            raise BreakdownError(f"its interface solve stalled for {EXACT.steps} steps")

    def describe(self) -> list[str]:
        ksp = self._interface.ksp
        rtol, atol, _, steps = ksp.getTolerances()
        size = self._comm.allreduce(self._complement.size)
        follows = self._complement.exact and not self._interface.tolerance_given
        stop = "the outer tolerance" if follows else f"rtol {rtol:g}, atol {atol:g}"
        return [
            self._complement.describe(),
            f"interface of {size:,} unknowns: KSP ({self._prefix}) {ksp.getType()} "
            f"with {self._kind}, to {stop} or {steps} steps",
        ]

    def destroy(self) -> None:
        self._built.close()


class Substructuring(Preconditioner[Condensation]):
    """Eliminate the subdomains' interiors, solve on their interface with the KSP ``interface_``, and substitute back.

    Subdomains are spectral elements, or ``-pc_substructuring_subdomains`` parts of a mesh of linear ones.
    ``-pc_substructuring_interface`` preconditions the interface: ``none``, ``neumann``, ``robin``, or ``sweep``.
    ``-pc_substructuring_robin`` is the ``consistent`` Robin term, or that of Lott and Elman's ``report``.
    ``-pc_substructuring_type jacobi`` drops the coupling between the interiors and the interface.

    Spectral elements whose coefficients vary or whose corners are not square are replaced by boxes with the mean
    coefficients, and the interface solve is then cut short.
    """

    def __init__(self) -> None:
        super().__init__(Condensation)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._configured(pc).outer_rtol = ksp.getTolerances()[0]


def _element_inverse(S: ElementComplement, chosen: str | None, term: str) -> tuple[str, InterfaceInverse | None]:
    """By default the sweep, unless its dense blocks cost more than they save or do not fit."""
    if chosen == "sweep":
        return chosen, Sweep(S)
    if not chosen and len(S.elements.basis.rim) <= MAX_SWEPT_RIM:
        with suppress(TooLargeError):
            return "sweep", Sweep(S)
    if chosen == "none":
        return chosen, None
    return chosen or "robin", ElementRobin(S.elements, None if chosen == "neumann" else term)
