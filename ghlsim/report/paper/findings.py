"""The kinds of claim that the paper makes, each as a check that also gives its numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ghlsim.gof.tests import find_test
from ghlsim.report.views import SettingView

LEVEL = 0.05  # of these checks themselves
Verdict = tuple[bool, str]


class NotRunError(Exception):
    """The run lacks a cell that the claim is about."""


def z_limit(comparisons: int) -> float:
    """The two-sided Bonferroni limit for a family of z-scores."""
    return float(-ndtri(LEVEL / (2 * comparisons)))


@dataclass(frozen=True)
class Evidence:
    view: SettingView
    claim: dict[str, Any]
    threshold: float

    def rates(self, test: str | None = None, n: int | None = None) -> pd.DataFrame:
        """A row for each of the claim's scenarios."""
        rates, claim = self.view.rates, self.claim
        wanted = (test or claim["test"], n or claim.get("n", 100), claim.get("groups", 10))
        rows = rates[
            (rates[["test", "n", "groups"]] == list(wanted)).all(axis=1) & (rates["replicates"] > 1)
        ]
        scenarios = claim.get("scenarios", self.view.labels)
        if not set(scenarios) <= set(rows["scenario"]):
            raise NotRunError
        return rows.set_index("scenario").loc[scenarios]

    def contests(self) -> Iterator[tuple[str, int, int, float]]:
        """Against each other test in each scenario: a label, wins, losses and McNemar's p-value."""
        pairs = self.view.part(self.view.run.comparisons)
        pairs = pairs.set_index(["scenario", "n", "groups", "test_a", "test_b"])
        test = self.claim["test"]
        self.rates()
        for other in self.claim["others"]:
            for scenario, row in self.rates(other).iterrows():
                place = (scenario, row["n"], row["groups"])
                first = (*place, test, other) in pairs.index
                pair = pairs.loc[(*place, test, other) if first else (*place, other, test)]
                counts = (pair["only_a"], pair["only_b"])[:: 1 if first else -1]
                yield (
                    f"{find_test(other).label} at {scenario}",
                    counts[0],
                    counts[1],
                    pair["pvalue"],
                )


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
    tests = [evidence.claim["test"], *evidence.claim["others"]]
    highest = max(evidence.rates(test)["rate"].max() for test in tests)
    return highest < evidence.claim["bound"], f"the highest rate is {highest:.3f}"


def improves_with_n(evidence: Evidence) -> Verdict:
    both = (evidence.rates(n=n) for n in (100, 500))
    small, large = ((rates["rate"] - rates["alpha"]).abs().mean() for rates in both)
    return large < small, f"mean distance {small:.4f} at n = 100, {large:.4f} at n = 500"


def _all_contests(evidence: Evidence, must_win: bool) -> Verdict:
    """Whether the test wins every contest significantly, or else draws every one."""
    contests = sorted(evidence.contests(), key=lambda contest: contest[3], reverse=must_win)
    failed = [
        (label, won, lost, p)
        for label, won, lost, p in contests
        if not (won > lost and p < evidence.threshold if must_win else p >= evidence.threshold)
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


def falls_less_with_n(evidence: Evidence) -> Verdict:
    means = (evidence.rates(n=n)["mean_statistic"] for n in (100, 500))
    small, large = (mean.iloc[0] - mean.iloc[-1] for mean in means)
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


CHECKS: dict[str, Callable[[Evidence], Verdict]] = {
    check.__name__: check
    for check in (
        *(off_level, off_level_somewhere, under_level, has_power, lacks_power, rates_under),
        *(improves_with_n, beats, ties, leads, mean_falls, rate_falls, falls_less_with_n),
        *(mean_holds, rate_holds),
    )
}
