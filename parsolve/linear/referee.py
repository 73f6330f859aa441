"""The error of a solution that somebody else's solver found, measured with a solver that we trust."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

from parsolve.core.errors import BreakdownError, InputError
from parsolve.linear.accuracy import Accuracy
from parsolve.linear.direct import direct_options
from parsolve.linear.estimator import Estimator
from parsolve.linear.krylov import Krylov
from parsolve.linear.patience import Patience
from parsolve.linear.refinement import Refinement
from parsolve.linear.target import Gauge, Target
from parsolve.linear.vectors import residual, scratch

PREFIX = "estimate_"
SHARE = 0.3  # of itself: how closely the error is to be known
LIMIT = 300  # iterations for one estimate
SMALL = 50_000  # unknowns up to which an estimate is worth a factorisation


class Referee:
    """Corrects a copy of the solution, and sees how far it moves. Every method is collective.

    It uses the default preconditioner, which `defaults` may name. Where that fails it uses a direct solve, if the
    system is small. The preconditioner is `built_from` another matrix, if one is given.
    """

    def __init__(
        self, A: PETSc.Mat, gauge: Gauge, defaults: Mapping[str, Any] | None = None, built_from: PETSc.Mat | None = None
    ) -> None:
        self.matrix, self.gauge, self.built_from = A, gauge, built_from
        self._choices = [defaults or {}] + [direct_options()] * (A.getSize()[0] <= SMALL)
        self._estimator: Estimator | None = None
        self.iterations = 0  # of the last judgement

    def _estimators(self) -> Iterator[Estimator]:
        """The one in use. If the caller asks for more, that one is given up."""
        while self._estimator or self._choices:
            if self._estimator is None:
                krylov = Krylov(self.matrix, PREFIX, self._choices.pop(0))
                if self.built_from is not None and not krylov.traits.exact:
                    krylov.ksp.setOperators(self.matrix, self.built_from)
                self._estimator = Estimator(krylov, self.gauge)
            yield self._estimator
            self.destroy()

    def judge(
        self, b: PETSc.Vec, x: PETSc.Vec, target: Target, better: PETSc.Vec, own: Estimator | None = None
    ) -> Accuracy:
        """The accuracy of `x`. The corrected copy is left in `better`.

        `own` has the preconditioner that found `x`. It comes first if we trust it, and otherwise last.
        """
        trusted = own is not None and (own.krylov.is_default or own.krylov.traits.exact)
        found, self.iterations = Accuracy(math.inf, enforced=False), 0
        for group in ([own] if trusted else [], self._estimators(), [] if trusted else [own]):
            for estimator in filter(None, group):
                x.copy(better)
                with suppress(BreakdownError, InputError):
                    estimator.krylov.set_up()
                    found, sure = self._measure(estimator, b, better, target)
                    if sure:
                        return found
        return found

    def _measure(self, estimator: Estimator, b: PETSc.Vec, x: PETSc.Vec, target: Target) -> tuple[Accuracy, bool]:
        """The accuracy that `x` had before this corrected it, and whether the preconditioner could tell."""
        with scratch(x, 1) as (r,):
            residual(estimator.krylov.matrix, b, x, r)
            lack = target.lack(r) / 2
            refinement = Refinement(estimator, target, (b, x), Patience, limit=LIMIT)
            rest = refinement.run(r, share=SHARE)
            self.iterations += refinement.iterations
            sure = refinement.error <= SHARE * refinement.moved or refinement.settled
            imbalance = max(target.imbalance(lack, x, rest.span), rest.imbalance)
        return replace(rest, error=refinement.moved + rest.error, imbalance=imbalance, enforced=False), sure

    def destroy(self) -> None:
        if self._estimator:
            self._estimator.destroy()
            self._estimator.krylov.destroy()
        self._estimator = None
