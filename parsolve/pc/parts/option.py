"""An option of a preconditioner, read from PETSc's database and checked."""

import math
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from parsolve.core.errors import InputError, unknown


@dataclass(frozen=True)
class Option:
    """One of `choices`, or else a number of the default's type from `low` to `high`."""

    default: Any
    choices: tuple[str, ...] = ()
    low: float = -math.inf
    high: float = math.inf

    def read(self, name: str) -> Any:
        """The value of the option with this full name, or the default."""
        database = PETSc.Options()
        if not database.hasName(name):
            return self.default
        text = database.getString(name, "")
        if self.choices:
            if text.lower() not in self.choices:
                raise InputError(f"-{name}: {unknown('choice', text, self.choices)}")
            return text.lower()
        try:
            value = type(self.default)(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and self.low <= value <= self.high):
            kind = "a whole number" if isinstance(self.default, int) else "a number"
            raise InputError(f"-{name} {text}: give {kind} from {self.low:g} to {self.high:g}")
        return value
