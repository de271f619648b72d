"""The kinds of claim that the paper makes, each as a check that also gives its numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.gof.methods import find_test
from ghlsim.report.published_rates import LEVEL, z_limit

Verdict = tuple[bool, str]


class NotRunError(Exception):
    """The run lacks a cell that the claim is about."""


@dataclass(frozen=True)
class Summaries:
    """One setting's, of a whole run or of a block of its replicates."""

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
        for x in self.comparisons.itertuples():
            pairs[x.n, x.groups, x.scenario, x.test_a, x.test_b] = x.only_a, x.only_b, x.pvalue
            pairs[x.n, x.groups, x.scenario, x.test_b, x.test_a] = x.only_b, x.only_a, x.pvalue
        return pairs


@dataclass(frozen=True)
class Evidence:
    summaries: Summaries
    claim: dict[str, Any]  # with its scenarios, n, groups and threshold

    @property
    def tests(self) -> list[str]:
        return [self.claim["test"], *self.claim.get("others", [])]

    def rates(self, test: str | None = None, n: int | None = None) -> pd.DataFrame:
        """A row for each of the claim's scenarios."""
        claim, wanted = self.claim, self.claim["scenarios"]
        rows = self.summaries.cells.get((test or claim["test"], n or claim["n"], claim["groups"]))
        if rows is None or not set(wanted) <= set(rows.index):
            raise NotRunError
        return rows if list(rows.index) == wanted else rows.loc[wanted]

    def contests(self) -> Iterator[tuple[str, int, int, float]]:
        """Against each other test in each scenario: a label, wins, losses and McNemar's p-value."""
        claim = self.claim
        self.rates()
        for other in claim["others"]:
            for scenario in self.rates(other).index:
                key = claim["n"], claim["groups"], scenario, claim["test"], other
                yield f"{find_test(other).label} at {scenario}", *self.summaries.pairs[key]


def _listed(values: pd.Series, form: str = ".3f") -> str:
    return ", ".join(f"{label}: {value:{form}}" for label, value in values.items())


def _off(evidence: Evidence) -> tuple[int, str]:
    rates = evidence.rates()
    off = rates[(rates["ci_low"] > rates["alpha"]) | (rates["ci_high"] < rates["alpha"])]
    return len(off), f"differs in {len(off)} of {len(rates)}" + f" ({_listed(off['rate'])})" * bool(
        len(off)
    )


def off_level(evidence: Evidence) -> Verdict:
    count, numbers = _off(evidence)
    return count == evidence.claim["count"], numbers


def off_level_somewhere(evidence: Evidence) -> Verdict:
    count, numbers = _off(evidence)
    return count > 0, numbers


def under_level(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return (rates["ci_high"] < rates["alpha"]).all(), _listed(rates["rate"])


def has_power(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return (rates["ci_low"] > rates["alpha"]).all(), _listed(rates["rate"])


def _z_against_alpha(rates: pd.DataFrame) -> pd.Series:
    alpha = rates["alpha"]
    return (rates["rate"] - alpha) / np.sqrt(alpha * (1 - alpha) / rates["replicates"])


def lacks_power(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _z_against_alpha(rates).max() < z_limit(len(rates)), _listed(rates["rate"])


def rates_under(evidence: Evidence) -> Verdict:
    highest = max(evidence.rates(test)["rate"].max() for test in evidence.tests)
    return highest < evidence.claim["bound"], f"the highest rate is {highest:.3f}"


def _over_the_bound(evidence: Evidence) -> bool:
    rates = pd.concat(map(evidence.rates, evidence.tests))
    excess = rates["rate"] - evidence.claim["bound"]
    return bool((excess > z_limit(len(rates)) * rates["mcse"]).any())


def _distance(evidence: Evidence, n: int) -> tuple[float, float]:
    """The rates' mean distance from α, and its standard error."""
    rates = evidence.rates(n=n)
    return (rates["rate"] - rates["alpha"]).abs().mean(), np.hypot.reduce(rates["mcse"]) / len(
        rates
    )


def improves_with_n(evidence: Evidence) -> Verdict:
    small, large = (_distance(evidence, n)[0] for n in (100, 500))
    return large < small, f"mean distance {small:.4f} at n = 100, {large:.4f} at n = 500"


def _grows_with_n(
    measure: Callable[[Evidence, int], tuple[float, float]], evidence: Evidence
) -> bool:
    (small, small_error), (large, large_error) = (measure(evidence, n) for n in (100, 500))
    return bool(large - small > z_limit(1) * np.hypot(small_error, large_error))


def _all_contests(evidence: Evidence, must_win: bool) -> Verdict:
    """Whether the test wins every contest significantly, or else draws every one."""
    threshold = evidence.claim["threshold"]
    contests = sorted(evidence.contests(), key=lambda contest: contest[3], reverse=must_win)
    failed = [
        (label, won, lost, p)
        for label, won, lost, p in contests
        if not (won > lost and p < threshold if must_win else p >= threshold)
    ]
    shown = "; ".join(
        f"against {label}, {won} to {lost} (p = {p:.2g})"
        for label, won, lost, p in failed or contests[:1]
    )
    tally = f"{len(contests) - len(failed)} of {len(contests)}"
    return not failed, f"{tally}; {'not' if failed else 'closest:'} {shown}"


def beats(evidence: Evidence) -> Verdict:
    return _all_contests(evidence, must_win=True)


def ties(evidence: Evidence) -> Verdict:
    return _all_contests(evidence, must_win=False)


def leads(evidence: Evidence) -> Verdict:
    """A rate at least as high as any other's everywhere, and higher somewhere."""
    own = evidence.rates()["rate"]
    best = pd.concat(
        [evidence.rates(test)["rate"] for test in evidence.claim["others"]], axis=1
    ).max(axis=1)
    numbers = ", ".join(
        f"{label}: {own[label]:.3f} against {best[label]:.3f}" for label in own.index
    )
    return (own >= best).all() and (own > best).any(), numbers


def _overtaken(evidence: Evidence) -> bool:
    contests = list(evidence.contests())
    return any(lost > won and p < LEVEL / len(contests) for _, won, lost, p in contests)


def _mean_error(rates: pd.DataFrame) -> pd.Series:
    return rates["sd_statistic"] / np.sqrt(rates["replicates"])


def _falls(values: pd.Series, errors: pd.Series, form: str) -> Verdict:
    """A significant fall from first to last, and no significant rise on the way."""
    value, error = values.to_numpy(), errors.to_numpy()
    rises = np.diff(value) > z_limit(len(value) - 1) * np.hypot(error[1:], error[:-1])
    falls = value[0] - value[-1] > z_limit(1) * np.hypot(error[0], error[-1])
    return falls and not rises.any(), _listed(values, form)


def mean_falls(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _falls(rates["mean_statistic"], _mean_error(rates), ".2f")


def rate_falls(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _falls(rates["rate"], rates["mcse"], ".3f")


def _fall(evidence: Evidence, n: int) -> tuple[float, float]:
    """Of the mean statistic from the first scenario to the last, and its standard error."""
    ends = evidence.rates(n=n).iloc[[0, -1]]
    return -ends["mean_statistic"].diff().iloc[1], np.hypot(*_mean_error(ends))


def falls_less_with_n(evidence: Evidence) -> Verdict:
    small, large = (_fall(evidence, n)[0] for n in (100, 500))
    return large < small, f"it falls by {small:.2f} at n = 100 and {large:.2f} at n = 500"


def _holds(values: pd.Series, z: pd.Series, form: str) -> Verdict:
    largest, limit = z.abs().max(), z_limit(len(z))
    return largest < limit, f"{_listed(values, form)}; largest |z| {largest:.1f}, limit {limit:.1f}"


def mean_holds(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    expected = (rates["groups"] - 1).where(rates["short_groups"] == 0, rates["mean_df"])
    return _holds(
        rates["mean_statistic"], (rates["mean_statistic"] - expected) / _mean_error(rates), ".2f"
    )


def rate_holds(evidence: Evidence) -> Verdict:
    rates = evidence.rates()
    return _holds(rates["rate"], _z_against_alpha(rates), ".3f")


def _rates(evidence: Evidence) -> str:
    if len(evidence.tests) == 1:
        return _listed(evidence.rates()["rate"])
    by_test = {test: evidence.rates(test)["rate"] for test in evidence.tests}
    return f"at {', '.join(evidence.claim['scenarios'])}: " + "; ".join(
        f"{find_test(test).label} {', '.join(f'{rate:.3f}' for rate in rates)}"
        for test, rates in by_test.items()
    )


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
        return self.estimates(evidence) if self.estimates else self.judge(evidence)[1]


_OF_RATES = (off_level, off_level_somewhere, under_level, has_power, lacks_power, beats, ties)
CHECKS = {
    check.judge.__name__: check
    for check in (
        *(Check(judge, _rates) for judge in (*_OF_RATES, rate_falls, rate_holds)),
        *(Check(judge, _means) for judge in (mean_falls, mean_holds)),
        Check(leads, refuted=_overtaken),
        Check(rates_under, refuted=_over_the_bound),
        Check(improves_with_n, refuted=partial(_grows_with_n, _distance)),
        Check(falls_less_with_n, refuted=partial(_grows_with_n, _fall)),
    )
}
