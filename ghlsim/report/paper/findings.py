"""The kinds of claim that the paper makes, each as a check that also gives its numbers.

published.yaml names a check for each claim. The checks are the public functions here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghlsim.gof.methods import find_test
from ghlsim.report.tables.published_rates import LEVEL, z_limit


class NotRunError(Exception):
    """The run lacks a cell that the claim is about."""


class Contest(NamedTuple):
    """McNemar's comparison of the claim's test with a rival, in one scenario."""

    label: str
    won: int  # replicates in which only the claim's test rejects
    lost: int
    pvalue: float


@dataclass(frozen=True)
class SettingTables:
    """One setting's rates and comparisons, from a whole run or a block of its replicates."""

    rates: pd.DataFrame
    comparisons: pd.DataFrame

    @cached_property
    def cells(self) -> dict[Any, pd.DataFrame]:
        """The scenarios' rates, by test, n and groups."""
        usable = self.rates[self.rates["replicates"] > 1].set_index("scenario")
        return dict(list(usable.groupby(["test", "n", "groups"])))

    @cached_property
    def pairs(self) -> dict[Any, tuple[int, int, float]]:
        """Wins, losses and McNemar's p-value, by n, groups, scenario, test and rival."""
        pairs = {}
        for row in self.comparisons.itertuples():
            cell = (row.n, row.groups, row.scenario)
            pairs[*cell, row.test_a, row.test_b] = (row.only_a, row.only_b, row.pvalue)
            pairs[*cell, row.test_b, row.test_a] = (row.only_b, row.only_a, row.pvalue)
        return pairs


@dataclass(frozen=True)
class Evidence:
    tables: SettingTables
    claim: dict[str, Any]  # an entry of published.yaml, with its scenarios, n, groups and threshold

    @property
    def tests(self) -> list[str]:
        return [self.claim["test"], *self.claim.get("others", [])]

    def rates(self, test: str | None = None, n: int | None = None) -> pd.DataFrame:
        """Return a row for each of the claim's scenarios, by default for its own test and n."""
        claim = self.claim
        scenarios = claim["scenarios"]
        rows = self.tables.cells.get((test or claim["test"], n or claim["n"], claim["groups"]))
        if rows is None or not set(scenarios).issubset(rows.index):
            raise NotRunError
        if list(rows.index) == scenarios:
            return rows
        return rows.loc[scenarios]

    def contests(self) -> list[Contest]:
        """Compare the claim's test with each of its others, in each scenario."""
        claim = self.claim
        self.rates()  # this raises if the claim's own test was not run
        contests = []
        for rival in claim["others"]:
            for scenario in self.rates(rival).index:
                key = (claim["n"], claim["groups"], scenario, claim["test"], rival)
                won, lost, pvalue = self.tables.pairs[key]
                contests.append(
                    Contest(f"{find_test(rival).label} at {scenario}", won, lost, pvalue)
                )
        return contests


class Verdict(NamedTuple):
    holds: bool
    numbers: str


class Estimate(NamedTuple):
    value: float
    standard_error: float


def _listed(values: pd.Series, form: str = ".3f") -> str:
    return ", ".join(f"{label}: {value:{form}}" for label, value in values.items())


# Claims about a rate and the level α.


def _off_level(evidence: Evidence) -> tuple[int, str]:
    """Count the scenarios whose interval misses α, and describe them."""
    rates = evidence.rates()
    off = rates[(rates["ci_low"] > rates["alpha"]) | (rates["ci_high"] < rates["alpha"])]
    numbers = f"differs in {len(off)} of {len(rates)}"
    if len(off):
        numbers += f" ({_listed(off['rate'])})"
    return len(off), numbers


def off_level(evidence: Evidence) -> Verdict:
    count, numbers = _off_level(evidence)
    return Verdict(count == evidence.claim["count"], numbers)


def off_level_somewhere(evidence: Evidence) -> Verdict:
    count, numbers = _off_level(evidence)
    return Verdict(count > 0, numbers)


def under_level(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return Verdict((rates["ci_high"] < rates["alpha"]).all(), _listed(rates["rate"]))


def has_power(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return Verdict((rates["ci_low"] > rates["alpha"]).all(), _listed(rates["rate"]))


def _z_against_alpha(rates: pd.DataFrame) -> pd.Series:
    alpha = rates["alpha"]
    return (rates["rate"] - alpha) / np.sqrt(alpha * (1 - alpha) / rates["replicates"])


def lacks_power(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return Verdict(_z_against_alpha(rates).max() < z_limit(len(rates)), _listed(rates["rate"]))


def rates_under(evidence: Evidence) -> Verdict:
    highest = max(evidence.rates(test)["rate"].max() for test in evidence.tests)
    return Verdict(highest < evidence.claim["bound"], f"the highest rate is {highest:.3f}")


def _over_the_bound(evidence: Evidence) -> bool:
    rates = pd.concat(map(evidence.rates, evidence.tests))
    excess = rates["rate"] - evidence.claim["bound"]
    return bool((excess > z_limit(len(rates)) * rates["mcse"]).any())


# Claims that compare tests.


def _describe_contests(contests: list[Contest], failed: list[Contest]) -> Verdict:
    """Show the contests that go against the claim, or else the closest, which comes first."""
    shown = "; ".join(
        f"against {x.label}, {x.won} to {x.lost} (p = {x.pvalue:.2g})"
        for x in failed or contests[:1]
    )
    tally = f"{len(contests) - len(failed)} of {len(contests)}"
    if failed:
        return Verdict(False, f"{tally}; not {shown}")
    return Verdict(True, f"{tally}; closest: {shown}")


def beats(evidence: Evidence) -> Verdict:
    """Check that the test wins every contest significantly."""
    threshold = evidence.claim["threshold"]
    contests = sorted(evidence.contests(), key=lambda contest: contest.pvalue, reverse=True)
    failed = [x for x in contests if not (x.won > x.lost and x.pvalue < threshold)]
    return _describe_contests(contests, failed)


def ties(evidence: Evidence) -> Verdict:
    """Check that no contest is significant."""
    contests = sorted(evidence.contests(), key=lambda contest: contest.pvalue)
    failed = [contest for contest in contests if contest.pvalue < evidence.claim["threshold"]]
    return _describe_contests(contests, failed)


def leads(evidence: Evidence) -> Verdict:
    """Check that the rate is at least as high as any other's everywhere, and higher somewhere."""
    own = evidence.rates()["rate"]
    others = [evidence.rates(test)["rate"] for test in evidence.claim["others"]]
    best = pd.concat(others, axis=1).max(axis=1)
    numbers = ", ".join(
        f"{label}: {own[label]:.3f} against {best[label]:.3f}" for label in own.index
    )
    return Verdict((own >= best).all() and (own > best).any(), numbers)


def _is_overtaken(evidence: Evidence) -> bool:
    contests = evidence.contests()
    return any(x.lost > x.won and x.pvalue < LEVEL / len(contests) for x in contests)


# Claims about a trend over the scenarios, which are in order of the model's size.


def _mean_error(rates: pd.DataFrame) -> pd.Series:
    return rates["sd_statistic"] / np.sqrt(rates["replicates"])


def _falls(values: pd.Series, errors: pd.Series, form: str) -> Verdict:
    """Check for a significant fall from first to last, and no significant rise on the way."""
    value = values.to_numpy()
    error = errors.to_numpy()
    rises = np.diff(value) > z_limit(len(value) - 1) * np.hypot(error[1:], error[:-1])
    falls = value[0] - value[-1] > z_limit(1) * np.hypot(error[0], error[-1])
    return Verdict(falls and not rises.any(), _listed(values, form))


def mean_falls(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _falls(rates["mean_statistic"], _mean_error(rates), ".2f")


def rate_falls(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _falls(rates["rate"], rates["mcse"], ".3f")


def _holds(values: pd.Series, z: pd.Series, form: str) -> Verdict:
    largest = z.abs().max()
    limit = z_limit(len(z))
    numbers = f"{_listed(values, form)}; largest |z| {largest:.1f}, limit {limit:.1f}"
    return Verdict(largest < limit, numbers)


def mean_holds(evidence: Evidence) -> Verdict:
    """Check that the mean statistic is G − 1, or the mean df where some groups were lost."""
    rates = evidence.rates()
    expected = (rates["groups"] - 1).where(rates["short_groups"] == 0, rates["mean_df"])
    z = (rates["mean_statistic"] - expected) / _mean_error(rates)
    return _holds(rates["mean_statistic"], z, ".2f")


def rate_holds(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _holds(rates["rate"], _z_against_alpha(rates), ".3f")


# Claims that a fault is smaller at n = 500 than at n = 100.


def _distance_from_level(evidence: Evidence, n: int) -> Estimate:
    rates = evidence.rates(n=n)
    distance = (rates["rate"] - rates["alpha"]).abs().mean()
    return Estimate(distance, standard_error=np.hypot.reduce(rates["mcse"]) / len(rates))


def improves_with_n(evidence: Evidence) -> Verdict:
    small = _distance_from_level(evidence, n=100).value
    large = _distance_from_level(evidence, n=500).value
    return Verdict(large < small, f"mean distance {small:.4f} at n = 100, {large:.4f} at n = 500")


def _fall_of_mean(evidence: Evidence, n: int) -> Estimate:
    """Measure how far the mean statistic falls from the first scenario to the last."""
    rates = evidence.rates(n=n)
    means = rates["mean_statistic"].to_numpy()
    errors = _mean_error(rates).to_numpy()
    return Estimate(means[0] - means[-1], standard_error=np.hypot(errors[0], errors[-1]))


def falls_less_with_n(evidence: Evidence) -> Verdict:
    small = _fall_of_mean(evidence, n=100).value
    large = _fall_of_mean(evidence, n=500).value
    return Verdict(large < small, f"it falls by {small:.2f} at n = 100 and {large:.2f} at n = 500")


def _grows_with_n(measure: Callable[[Evidence, int], Estimate], evidence: Evidence) -> bool:
    small = measure(evidence, 100)
    large = measure(evidence, 500)
    error = np.hypot(small.standard_error, large.standard_error)
    return bool(large.value - small.value > z_limit(1) * error)


# The table of checks.


def _rates(evidence: Evidence) -> str:
    if len(evidence.tests) == 1:
        return _listed(evidence.rates()["rate"])
    parts = []
    for test in evidence.tests:
        rates = ", ".join(f"{rate:.3f}" for rate in evidence.rates(test)["rate"])
        parts.append(f"{find_test(test).label} {rates}")
    return f"at {', '.join(evidence.claim['scenarios'])}: {'; '.join(parts)}"


def _means(evidence: Evidence) -> str:
    return _listed(evidence.rates()["mean_statistic"], ".2f")


@dataclass(frozen=True)
class Check:
    judge: Callable[[Evidence], Verdict]
    # For a claim about significance: the estimates behind it, which hold at any size.
    estimates: Callable[[Evidence], str] | None = None
    # For a claim about the rates themselves: whether they say otherwise, beyond Monte Carlo error.
    refuted: Callable[[Evidence], bool] | None = None

    @property
    def about_significance(self) -> bool:
        return self.refuted is None

    def numbers(self, evidence: Evidence) -> str:
        return self.estimates(evidence) if self.estimates else self.judge(evidence).numbers


CHECKS = {
    "off_level": Check(off_level, estimates=_rates),
    "off_level_somewhere": Check(off_level_somewhere, estimates=_rates),
    "under_level": Check(under_level, estimates=_rates),
    "has_power": Check(has_power, estimates=_rates),
    "lacks_power": Check(lacks_power, estimates=_rates),
    "beats": Check(beats, estimates=_rates),
    "ties": Check(ties, estimates=_rates),
    "rate_falls": Check(rate_falls, estimates=_rates),
    "rate_holds": Check(rate_holds, estimates=_rates),
    "mean_falls": Check(mean_falls, estimates=_means),
    "mean_holds": Check(mean_holds, estimates=_means),
    "leads": Check(leads, refuted=_is_overtaken),
    "rates_under": Check(rates_under, refuted=_over_the_bound),
    "improves_with_n": Check(improves_with_n, refuted=partial(_grows_with_n, _distance_from_level)),
    "falls_less_with_n": Check(falls_less_with_n, refuted=partial(_grows_with_n, _fall_of_mean)),
}
