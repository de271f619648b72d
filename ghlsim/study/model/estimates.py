"""What a study estimates, and by which fits.

An estimator's outcome is stored as a test's is. Its statistic and p-value are those of Wald's test
of 0, and its details are the estimate and its standard error. So growing, reuse, replay and solving
for a power need nothing more. Intervals, and fits that a test's verdict chooses, are worked out
from stored outcomes, so that a change of alpha computes nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ghlsim.glm.status import OK
from ghlsim.gof.definition import Analysis
from ghlsim.gof.request import Outcome
from ghlsim.study.model.expressions import Expression
from ghlsim.study.model.scenario import FitSpec
from ghlsim.support.arrays import Floats

TESTED_FIT = "fit"  # the name of the one that the tests see
NUMBERS = ("estimate", "se", "ci_low", "ci_high", "truth")


@dataclass(frozen=True, eq=False)
class Estimator(Analysis):
    """One coefficient of one of our fits."""

    fit: FitSpec
    term: str
    is_of_zero_part: bool
    is_robust: bool  # whether its standard error is a sandwich's
    clusters: str | None  # the covariate that gives them

    @property
    def identity(self) -> dict[str, Any]:
        return {
            "fit": dict(sorted(self.fit.node.value.items())),
            "term": [self.term, self.is_of_zero_part],
            "se": [self.is_robust, self.clusters],
        }


@dataclass(frozen=True, eq=False)
class DrawnTruth(Analysis):
    """A true value that differs between replicates. It is its outcome's statistic."""

    expression: Expression


class Pretest(NamedTuple):
    """The names of a test, and of the estimates to take if it rejects and if it does not."""

    test: str
    then: str
    otherwise: str


def name_of(estimand: str, fit: str) -> str:
    """Name an estimate among a cell's tests. No test can have such a name."""
    return f"{estimand} ({fit})"


def _critical_values(df: Floats, alpha: float) -> Floats:
    critical = np.full(len(df), -ndtri(alpha / 2))
    for own_df in np.unique(df[np.isfinite(df)]):
        critical[df == own_df] = -stdtrit(own_df, alpha / 2)
    return critical


@dataclass(frozen=True)
class FitEstimate:
    """One fit's estimate of one estimand, as it is reported."""

    estimand: str
    fit: str
    truth: float | str  # a number, or the name of a `DrawnTruth`
    pretest: Pretest | None = None

    @property
    def name(self) -> str:
        return name_of(self.estimand, self.fit)

    @property
    def sources(self) -> list[str]:
        """The names of the outcomes that it is made from."""
        sources = [self.name] if self.pretest is None else list(self.pretest)
        return [*sources, self.truth] if isinstance(self.truth, str) else sources

    def _chosen(self, outcomes: Mapping[str, Outcome], alpha: float) -> Outcome:
        if self.pretest is None:
            return Outcome.join([outcomes[self.name]])  # a copy
        test, then, otherwise = (outcomes[name] for name in self.pretest)
        chosen = Outcome.join([otherwise])
        rejects = np.flatnonzero(test.pvalue <= alpha)
        chosen.record(rejects, then.take(rejects))
        for k in np.flatnonzero(np.isnan(test.pvalue)):
            chosen.refuse(int(k), f"{self.pretest.test} has no result: {test.status[k]}")
        return chosen

    def outcome(self, outcomes: Mapping[str, Outcome], alpha: float) -> Outcome:
        """Return its outcome, with all of `NUMBERS` as its details."""
        outcome = self._chosen(outcomes, alpha)
        numbers = {name: outcome.column(name) for name in NUMBERS}
        if isinstance(self.truth, str):
            numbers["truth"] = outcomes[self.truth].statistic
            outcome.refuse(~np.isfinite(numbers["truth"]), "the truth is not a finite number")
        else:
            numbers["truth"] = np.full(len(outcome), self.truth)

        margin = _critical_values(outcome.df, alpha) * numbers["se"]
        lacks_interval = np.isnan(numbers["ci_low"])  # a user's function may have given its own
        numbers["ci_low"][lacks_interval] = (numbers["estimate"] - margin)[lacks_interval]
        numbers["ci_high"][lacks_interval] = (numbers["estimate"] + margin)[lacks_interval]
        for name in NUMBERS[:-1]:
            numbers[name][outcome.status != OK] = np.nan
        return Outcome(outcome.statistic, outcome.df, outcome.pvalue, outcome.status, numbers)


def misses(outcome: Outcome, value: Floats | float | None = None) -> Floats:
    """Give 1 where the interval misses a value, by default the truth; 0 where not; or NaN."""
    low, high = outcome.details["ci_low"], outcome.details["ci_high"]
    value = outcome.details["truth"] if value is None else value
    return np.where(np.isnan(low), np.nan, (value < low) | (value > high))
