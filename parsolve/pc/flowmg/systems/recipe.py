"""What the forms of FlowMG for systems have in common."""

from mpi4py import MPI

from parsolve.core.arrays import Floats
from parsolve.core.petsc import Rows
from parsolve.pc.flowmg.systems import tuning
from parsolve.pc.flowmg.systems.level import BlockLevel, Form
from parsolve.pc.flowmg.systems.probe import Trial, trial


class Recipe:
    """A finest level, and what a kind of system builds on it. Every method is collective.

    `factor` takes rows of blocks. A later call with the same pattern renews the values.
    """

    title: str
    left = 0.0  # of the residual in the trial of the whole cycle; 0 if it needed none
    singular = False  # whether the matrix is known to be; single precision would leave it only nearly so
    level: BlockLevel | None = None

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.notes = comm, list[str]()

    def factor(self, rows: Rows) -> None:
        raise NotImplementedError

    def smoothed(self, rows: Rows, scales: Floats, form: Form) -> BlockLevel:
        """The finest level with its smoother alone. If an old order no longer suits the values, it starts afresh."""
        self.left, self.notes = 0.0, []
        if self.level and self.level.smoother:
            before = self.level.smoother.decay.left
            after = self.level.smooth(rows, scales).decay.left
            if before > tuning.ALONE or after <= max(min(tuning.SLOWER * before, tuning.ALONE), tuning.QUICK):
                return self.level
        self.destroy()
        form.double = self.singular
        self.level = BlockLevel(self.comm, rows, form)
        self.level.smooth(rows, scales)
        return self.level

    def tried(self, sources: Floats, most: int = tuning.TRIAL_STEPS) -> Trial:
        """Try the cycle as it stands, and keep the outcome in `left`."""
        assert self.level
        found = trial(self.comm, self.solve, self.level.matrix.residual, sources, most, tuning.TRIAL_GOAL)
        self.left = found.left
        return found

    def solve(self, r: Floats, z: Floats, transpose: bool = False) -> None:
        assert self.level
        self.level.cycle.solve(r, z, transpose)

    @property
    def nbytes(self) -> int:
        """On this rank."""
        return self.level.nbytes if self.level else 0

    def describe(self) -> list[str]:
        assert self.level
        return [self.title, *self.level.describe(), *self.notes]

    def destroy(self) -> None:
        if self.level:
            self.level.destroy()
        self.level = None
