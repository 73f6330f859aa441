"""The directions of the sweeps: their names, and the choice that suits a wind and a grid."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parsolve.core.arrays import Floats
from parsolve.core.errors import InputError, unknown
from parsolve.ordering.grid import Grid
from parsolve.pc.parts.option import Option

WIND_LINES = 33  # grid lines of each axis at which the wind is read
LINE_STRETCH = 3.0  # the ratio of a cell's sides from which lines must run along the shorter
DIFFUSIVE = 0.4  # the share of convection in a row below which a smoother need not follow the wind


class Direction(NamedTuple):
    """The sweep advances along `axis`, in the sense of `sign`."""

    axis: int
    sign: int

    @property
    def opposite(self) -> "Direction":
        return Direction(self.axis, -self.sign)

    def nesting(self, dimension: int) -> list[int]:
        """The axes from the slowest to that of the lines. Each axis has its turn as the lines' axis."""
        return [(self.axis + step) % dimension for step in range(dimension)]

    def __str__(self) -> str:
        return next(name for name, direction in NAMES.items() if direction == self)


NAMES = {
    "up": Direction(1, 1),
    "right": Direction(0, 1),
    "back": Direction(2, 1),
    "down": Direction(1, -1),
    "left": Direction(0, -1),
    "front": Direction(2, -1),
}
SCHEMES = ("auto", "flow", "against", "symmetric", "two", "four")
_COUNTS = {"1": "flow", "2": "two", "4": "four"}


@dataclass(frozen=True)
class DirectionsOption(Option):
    """One of the schemes, or names of directions joined by commas."""

    def read(self, name: str) -> Any:
        database = PETSc.Options()
        text = database.getString(name, "").lower() if database.hasName(name) else self.default
        text = _COUNTS.get(text, text)
        for word in [] if text in SCHEMES else text.split(","):
            if word not in NAMES:
                advice = unknown("direction", word, NAMES)
                raise InputError(f"-{name}: {advice}, joined by commas; or give one of {', '.join(SCHEMES)}")
        return text


class Currents:
    """How strongly the wind blows each way along each axis, anywhere on the grid. Construction is collective."""

    def __init__(self, A: PETSc.Mat, grid: Grid, velocity: Floats | None) -> None:
        self.grid, d = grid, grid.dimension
        self.strength = np.zeros((2, d))  # with the axis, and against it, as a share of the matrix's diagonal
        lines = [np.unique(np.linspace(0, len(axis) - 1, WIND_LINES).round().astype(int)) for axis in grid.axes]
        sample = grid.select(lines)
        places = np.nonzero(sample.table >= 0)[::-1]
        nodes = sample.table[places[::-1]]
        vector = A.getDiagonal()
        if velocity is not None and len(nodes):
            widths = np.column_stack(
                [np.gradient(grid.axes[a])[lines[a][sample.window(a)[places[a]]]] for a in range(d)]
            )
            diagonal = abs(vector.array_r[nodes, None])
            flux = velocity[nodes, :d] * widths.prod(axis=1, keepdims=True) / widths
            share = np.divide(flux, diagonal, out=np.zeros_like(flux), where=diagonal > 0)
            self.strength[:] = share.max(axis=0, initial=0), -share.min(axis=0, initial=0)
        vector.destroy()
        A.comm.tompi4py().Allreduce(MPI.IN_PLACE, self.strength, MPI.MAX)

    @property
    def convective(self) -> bool:
        return self.strength.max() > DIFFUSIVE

    def downwind(self, axis: int) -> Direction:
        return Direction(axis, 1 if self.strength[0, axis] >= (1 - 1e-6) * self.strength[1, axis] else -1)

    def choose(self, text: str, *, smoothing: bool) -> list[Direction]:
        """The sweeps of one step, for a value of -pc_linegs_directions."""
        d = self.grid.dimension
        axes = [1, 0, 2][:d]
        if text not in SCHEMES:
            if any(NAMES[word].axis >= d for word in text.split(",")):
                raise InputError(f"-pc_linegs_directions {text}: a 2D grid has only up, down, left and right")
            return [NAMES[word] for word in text.split(",")]
        reverse, peak = self.strength.min(axis=0), self.strength.max(axis=0)
        two_way = reverse > max(DIFFUSIVE if smoothing else 0, 1e-3 * peak.max())

        def crossed(axis: int) -> list[int]:  # the lines themselves take a wind of either sign
            return Direction(axis, 1).nesting(d)[:-1]

        # Ties go to lines along x, which are the fastest. So does a wind too weak to matter to a smoother.
        rank = np.round(peak / (peak.max() or 1), 1) * (self.convective or not smoothing)
        main = self.downwind(min(axes, key=lambda a: (two_way[crossed(a)].sum(), -rank[a])))
        every = [direction for direction in NAMES.values() if direction.axis < d]
        if text != "auto":
            one_each = [self.downwind(axis) for axis in axes]
            plans = {"flow": [main], "against": [main.opposite], "symmetric": [main, main.opposite]}
            return (plans | {"two": one_each, "four": every})[text]
        if two_way[crossed(main.axis)].any():
            return every
        plan = [main]
        for axis in axes:
            if axis != main.axis and (self.convective or self._thin(Direction(axis, 1).nesting(d)[-1])):
                plan += [self.downwind(axis), self.downwind(axis).opposite][: 1 + two_way[crossed(axis)].any()]
        return plan

    def _thin(self, axis: int) -> bool:
        """Whether some cells are much shorter along `axis` than along another."""
        widths = [np.diff(lines) for lines in self.grid.axes]
        return LINE_STRETCH * widths[axis].min() < max(other.max() for a, other in enumerate(widths) if a != axis)
