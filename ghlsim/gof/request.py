"""What a test is given for a batch of fits, and the outcome that it gives back.

A p-value that is drawn may stop early. In a study, most replicates are far from significant, and
all their draws would be wasted. So the draws stop once h of them are as extreme as the data, and
the p-value is h over the number made. That is a valid p-value at every level. Su-Wei's multiplier
draws and the bootstrap both use it.

Besag, J. and Clifford, P. (1991). Sequential Monte Carlo p-values. Biometrika 78, 301–304.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.special import chdtrc, ndtr, stdtr

from ghlsim.errors import plural
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.status import OK, SATURATED
from ghlsim.gof.scores.projection import Addition, Projection, SquaredResiduals
from ghlsim.gof.scores.saddlepoint import ScoreTails
from ghlsim.support.arrays import Bools, Floats, Ints, Seeds, Texts

Computed = TypeVar("Computed")


def besag_clifford_limit(draws: int, at_least: int) -> int:
    """Return the h at which a p-value from all the draws could no longer be 0.05 or less."""
    return max(at_least, math.ceil((draws + 1) / 20))


@dataclass
class DrawCount:
    """One test's running count of its draws, and of those as extreme as the data."""

    planned: int
    stop_at: int | None = None  # Besag and Clifford's h; with None, every draw is made
    made: int = 0
    failed: int = 0  # those that could not be fitted or tested
    exceedances: int = 0

    @property
    def usable(self) -> int:
        return self.made - self.failed

    @property
    def stopped_early(self) -> bool:
        return self.exceedances == self.stop_at

    @property
    def finished(self) -> bool:
        return self.made == self.planned or self.stopped_early

    @property
    def pvalue(self) -> float:
        if self.usable == 0:
            return np.nan
        if self.stopped_early:
            return self.exceedances / self.usable
        return (1 + self.exceedances) / (1 + self.usable)  # the data count as one more draw

    def add(self, is_extreme: Bools, has_failed: Bools | None = None) -> None:
        """Count a batch of draws in order, as far as the one at which the rule stops."""
        counted = min(len(is_extreme), self.planned - self.made)
        positions = is_extreme[:counted].nonzero()[0]
        if self.stop_at is not None and self.exceedances + len(positions) >= self.stop_at:
            positions = positions[: self.stop_at - self.exceedances]
            counted = int(positions[-1]) + 1
        self.made += counted
        self.exceedances += len(positions)
        if has_failed is not None:
            self.failed += int(has_failed[:counted].sum())


class Chosen(NamedTuple):
    """The most significant of the additions that a test tried."""

    addition: Addition
    tried: int
    part: str | None = None  # of a model for the zeros, to which it was added


class Draws(NamedTuple):
    """The bootstrap's draws behind a p-value."""

    made: int
    usable: int  # for a test with several parts, the fewest of any
    distribution: str  # the name of the one that was drawn from
    source: str  # the same, in words

    def __str__(self) -> str:
        return f"{plural(self.usable, 'draw')} from {self.source}"


@dataclass(frozen=True)
class Outcome:
    """A value for each replicate: NaN where it has no meaning, or the status is not OK."""

    statistic: Floats
    df: Floats
    pvalue: Floats
    status: Texts
    # Any further numbers of the test's own. A study stores each as a column of that name.
    details: dict[str, Floats] = field(default_factory=dict)
    # A calibration may add these to the outcome of a single fit.
    chosen: Chosen | None = None
    draws: Draws | None = None

    def __len__(self) -> int:
        return len(self.status)

    @classmethod
    def blank(cls, replicates: int, status: str | Texts = OK) -> "Outcome":
        """Make an outcome whose numbers are yet to be filled in."""
        statuses = np.empty(replicates, object)
        statuses[:] = status
        return cls(
            statistic=np.full(replicates, np.nan),
            df=np.full(replicates, np.nan),
            pvalue=np.full(replicates, np.nan),
            status=statuses,
        )

    @classmethod
    def from_columns(cls, columns: dict[str, Any]) -> "Outcome":
        details = dict(columns)
        return cls(
            statistic=details.pop("statistic"),
            df=details.pop("df"),
            pvalue=details.pop("pvalue"),
            status=details.pop("status"),
            details=details,
        )

    @classmethod
    def join(cls, parts: Sequence["Outcome"]) -> "Outcome":
        """Put outcomes one after the other. A detail is NaN in the parts that lack it."""
        columns = {}
        for part in parts:
            for name in part.columns:
                if name not in columns:
                    columns[name] = np.concatenate([each.column(name) for each in parts])
        return cls.from_columns(columns)

    @property
    def columns(self) -> dict[str, Any]:
        return {
            "statistic": self.statistic,
            "df": self.df,
            "pvalue": self.pvalue,
            "status": self.status,
            **self.details,
        }

    def column(self, name: str) -> Any:
        """Return a column, or NaN for each replicate if there is no such detail."""
        columns = self.columns
        if name in columns:
            return columns[name]
        return np.full(len(self), np.nan)

    def take(self, replicates: slice | Ints) -> "Outcome":
        """Return some of the replicates. As in numpy, a slice is a view, and indices copy."""
        return self.from_columns({name: part[replicates] for name, part in self.columns.items()})

    def record(self, replicates: Ints | Bools, other: "Outcome") -> None:
        """Give the replicates that `replicates` indexes the values of `other`."""
        for name in other.details:
            if name not in self.details:
                self.details[name] = np.full(len(self), np.nan)
        own = self.columns
        for name, values in other.columns.items():
            own[name][replicates] = values

    def refuse(self, replicates: Bools | int, reason: str) -> None:
        """Mark the replicates that `replicates` indexes as having no result."""
        for values in (self.statistic, self.df, self.pvalue):
            values[replicates] = np.nan
        self.status[replicates] = reason


def chi_squared_outcome(statistic: Floats, df: Any) -> Outcome:
    """Refer statistics to χ². With no degrees of freedom, there was nothing to test."""
    outcome = Outcome.blank(len(statistic))
    outcome.statistic[:] = statistic
    outcome.df[:] = df
    outcome.pvalue[:] = chdtrc(outcome.df, statistic)
    has_result = (outcome.df > 0) & ~np.isnan(statistic)
    outcome.refuse(~has_result, SATURATED)
    return outcome


@np.errstate(all="ignore")
def wald_outcome(estimate: Floats, se: Floats, df: Floats) -> Outcome:
    """Test whether a coefficient is 0, by the t law. An infinite `df` gives the normal."""
    outcome = Outcome.blank(len(estimate))
    outcome.statistic[:] = estimate / se
    outcome.df[:] = np.where(np.isfinite(df), df, np.nan)
    size = np.abs(outcome.statistic)
    outcome.pvalue[:] = 2 * np.where(np.isfinite(df), stdtr(df, -size), ndtr(-size))
    outcome.details.update(estimate=estimate, se=se)
    return outcome


@np.errstate(all="ignore")
def normal_outcome(excess: Floats, variance: Floats, rounding_error: Any = 0) -> Outcome:
    """Make a two-sided z-test. With a variance within rounding of 0, there was nothing to test."""
    outcome = Outcome.blank(len(excess))
    outcome.statistic[:] = excess / np.sqrt(variance)
    outcome.pvalue[:] = 2 * ndtr(-np.abs(outcome.statistic))
    outcome.refuse(~(variance > rounding_error), SATURATED)
    return outcome


class Calibrates(Protocol):
    """How a request's tests get their p-values. `gof.calibration` has the kinds."""

    def parts_of(self, test: Any, fits: FitBatch) -> list[Any]: ...

    def compute(self, test: Any, request: "Request") -> Outcome: ...

    def cautions(self, test: Any, request: "Request") -> list[Any]: ...


@dataclass(frozen=True)
class Request:
    """A batch of sound fits to test.

    Several tests often need the same thing, such as the groups or the leverages. They ask for it
    here, so that it is computed once.
    """

    fits: FitBatch
    groups: int
    seeds: Callable[[str], Seeds]  # it gives a seed for each fit, by what that is for
    stop_early: bool = False  # whether draws may stop once they cannot reject at 0.05
    calibration: Calibrates = field(kw_only=True)
    # A copy of the request with another number of groups shares this.
    _cache: dict[tuple[Any, ...], Any] = field(default_factory=dict, kw_only=True)

    def remembered(self, key: tuple[Any, ...], compute: Callable[[], Computed]) -> Computed:
        """Return `compute()`, which is called only the first time for this key."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def shared(self, function: Callable[..., Computed], *arguments: Any) -> Computed:
        """Return `function(fits, *arguments)`, which is computed only the first time."""
        return self.remembered((function, *arguments), lambda: function(self.fits, *arguments))

    @property
    def projection(self) -> Projection:
        return self.shared(Projection)

    @property
    def score_tails(self) -> ScoreTails:
        return self.remembered((ScoreTails,), lambda: ScoreTails(self.projection))

    @property
    def squared_residuals(self) -> SquaredResiduals:
        return self.shared(SquaredResiduals)

    @property
    def lost_to_fitting(self) -> Floats:
        """H τ / 2: about how much fitting takes from each row's squared Pearson residuals."""
        return self.projection.leverage * self.squared_residuals.excess_variance / 2

    def outcome(self, test: Hashable) -> Outcome:
        """Return a test's outcome, which is computed only the first time. Do not change it."""
        return self.remembered((test, self.groups), lambda: self.calibration.compute(test, self))

    def parts_with_results(self, test: Hashable) -> list[Any]:
        """List the parts of a test that have a result for a single fit."""
        parts = self.calibration.parts_of(test, self.fits)
        return [part for part in parts if self.outcome(part).status[0] == OK]

    def single(self, replicate: int) -> "Request":
        """Return the request for one of the fits."""
        only = slice(replicate, replicate + 1)

        def seeds(purpose: str) -> Seeds:
            return self.seeds(purpose)[only]

        fit = self.fits.take(only)
        return Request(fit, self.groups, seeds, self.stop_early, calibration=self.calibration)
