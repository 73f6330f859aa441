"""What a solver must know of a preconditioner. Ours say it themselves, and a table says it for PETSc's."""

from dataclasses import dataclass, replace

from petsc4py import PETSc

from parsolve.pc.parts.operator import Operator

_FIXED_METHODS = {"preonly", "richardson", "chebyshev"}  # which do the same whatever the right-hand side


@dataclass(frozen=True)
class Traits:
    nested: bool = False  # it iterates inside, and so is no fixed operator
    needs_entries: bool = True  # it cannot work from a matrix-free operator
    takes_blocks: bool = True  # it accepts a BAIJ matrix
    serial: bool = False  # it runs on one rank only, unless another package factorises for it
    divides_by_diagonal: bool = False  # and does not check it first
    exact: bool = False  # it is a complete factorisation
    inner: tuple[str, ...] = ()  # the prefixes of the solvers inside it


_PETSC = {
    "none": Traits(needs_entries=False),
    "sor": Traits(divides_by_diagonal=True),
    "ilu": Traits(serial=True),
    "icc": Traits(serial=True),
    "lu": Traits(exact=True),
    "redundant": Traits(exact=True),
    "bjacobi": Traits(inner=("sub",)),
    "asm": Traits(inner=("sub",)),
    "gasm": Traits(inner=("sub",)),
    "gamg": Traits(takes_blocks=False, inner=("mg_levels", "mg_coarse")),
    "fieldsplit": Traits(takes_blocks=False),
    "ksp": Traits(nested=True),
}


def traits_of(pc: PETSc.PC, operator: Operator | None, database: PETSc.Options) -> Traits:
    """`operator` is the one behind the PC, if that is ours. `database` has the solver's prefix."""
    if operator is not None:
        return Traits(nested=operator.nested, needs_entries=operator.needs_entries)
    traits = _PETSC.get(pc.getType(), Traits())
    methods = {database.getString(f"{name}_ksp_type", "preonly") for name in traits.inner}
    return traits if methods <= _FIXED_METHODS else replace(traits, nested=True)
