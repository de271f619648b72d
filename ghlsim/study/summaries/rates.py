"""From a cell's replicates to its rates, comparisons, omissions and p-values' distribution."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from statsmodels.stats.contingency_tables import mcnemar

from ghlsim.array_types import Floats
from ghlsim.gof.outcome import Outcome
from ghlsim.study.model.cell import Reported
from ghlsim.study.summaries.adjustment import AdjustedRate, adjusted_rate
from ghlsim.study.summaries.columns import PLACE_COLUMNS
from ghlsim.study.summaries.intervals import wilson_interval

PVALUE_LEVELS = np.arange(1, 101) / 100
POOLED = 0  # the number of the block that stands for all of a cell's blocks, which count from 1
MOST_REASONS = 10  # a user's error messages may all differ

_RATE_COLUMNS = [
    "test",
    "alpha",
    "replicates",
    "omitted",
    "rejections",
    "rate",
    "mcse",
    "ci_low",
    "ci_high",
    "mean_statistic",
    "sd_statistic",
    "mean_df",
    "short_groups",
    "observed_only",
    "percentile",
]
_COMPARISON_COLUMNS = [
    "test_a",
    "test_b",
    "replicates",
    "only_a",
    "only_b",
    "pvalue",
    "threshold",
    "significant",
]


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _mean(values: NDArray[Any]) -> float:
    return float(values.mean()) if values.size else np.nan


def _users_averages(outcome: Outcome) -> dict[str, float]:
    return {f"mean_{name}": _mean(x[~np.isnan(x)]) for name, x in outcome.details.items()}


def _share_warned(outcome: Outcome) -> float:
    """A user's test is marked only where it has warned."""
    return _mean(outcome.column("warned")[np.isfinite(outcome.pvalue)] == 1)


def _rate_row(result: Reported, alpha: float) -> dict[str, Any]:
    outcome = result.outcome
    pvalues = _finite(outcome.pvalue)
    statistics = _finite(outcome.statistic)
    asymptotic_pvalues = _finite(outcome.column("asymptotic_pvalue"))
    return {
        **result.labels,
        "alpha": alpha,
        "replicates": len(pvalues),
        "omitted": len(outcome) - len(pvalues),
        "rejections": (pvalues <= alpha).sum(),
        "mean_statistic": _mean(statistics),
        "sd_statistic": statistics.std(ddof=1) if statistics.size > 1 else np.nan,
        "mean_df": _mean(_finite(outcome.df)),
        "short_groups": (outcome.column("groups_used") < result.labels["groups"]).sum(),
        "observed_only": (outcome.column("observed_only") == 1).sum(),
        "asymptotic_rate": _mean(asymptotic_pvalues <= alpha),
        "warned": _mean(_finite(outcome.column("warned"))),
    }


def _comparison_row(first: Reported, second: Reported, alpha: float) -> dict[str, Any]:
    """Compare two tests by McNemar's exact test, on the replicates where both have a result."""
    a = first.outcome.pvalue
    b = second.outcome.pvalue
    only_a = ((a <= alpha) & (b > alpha)).sum()
    only_b = ((b <= alpha) & (a > alpha)).sum()
    return {
        **first.labels,
        "alpha": alpha,
        "test_a": first.labels["test"],
        "test_b": second.labels["test"],
        "replicates": (np.isfinite(a) & np.isfinite(b)).sum(),
        "only_a": only_a,
        "only_b": only_b,
        "pvalue": mcnemar([[0, only_a], [only_b, 0]], exact=True).pvalue,
    }


def _omission_rows(result: Reported) -> list[dict[str, Any]]:
    is_omitted = ~np.isfinite(result.outcome.pvalue)
    reasons = Counter(result.outcome.status[is_omitted])
    listed = dict(reasons.most_common(MOST_REASONS))
    rest = reasons.total() - sum(listed.values())
    if rest:
        listed["other reasons"] = rest
    return [
        {**result.labels, "reason": reason, "replicates": count} for reason, count in listed.items()
    ]


def _table(rows: list[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=[*PLACE_COLUMNS, *columns])


class Summary:
    """It gathers a run's small tables, a cell at a time."""

    def __init__(
        self,
        alphas: Sequence[float],
        further_rate_columns: Sequence[str] = (),
        users_warned: bool = False,
    ) -> None:
        self._alphas = alphas
        self._further_rate_columns = further_rate_columns
        self._users_warned = users_warned
        self._rates: list[dict[str, Any]] = []
        self._comparisons: list[dict[str, Any]] = []
        self._omissions: list[dict[str, Any]] = []
        self._distributions: list[dict[str, Any]] = []

    def _rate_row(self, result: Reported, alpha: float) -> dict[str, Any]:
        row = _rate_row(result, alpha)
        if result.is_users:
            row |= _users_averages(result.outcome)
            if self._users_warned:
                row["warned"] = _share_warned(result.outcome)
        if result.null is not None:
            is_null = result.null is result.outcome
            row |= asdict(adjusted_rate(result.outcome.pvalue, result.null.pvalue, alpha, is_null))
        return row

    def add(self, reported: Sequence[Reported]) -> None:
        """Add all the results of one cell."""
        for result in reported:
            self._rates += [self._rate_row(result, alpha) for alpha in self._alphas]
            self._omissions += _omission_rows(result)
            pvalues = np.sort(_finite(result.outcome.pvalue))
            if pvalues.size:
                shares = np.searchsorted(pvalues, PVALUE_LEVELS, side="right") / pvalues.size
                self._distributions.append(
                    {**result.labels, "level": PVALUE_LEVELS, "share": shares}
                )
        for first, second in itertools.combinations(reported, 2):
            if first.labels["groups"] == second.labels["groups"]:
                self._comparisons += [_comparison_row(first, second, x) for x in self._alphas]

    def rates(self) -> pd.DataFrame:
        columns = [*_RATE_COLUMNS, *self._further_rate_columns]
        if any("adjusted_rate" in row for row in self._rates):
            columns += [column.name for column in fields(AdjustedRate)]
        rates = _table(self._rates, columns)
        rates["rate"] = rates["rejections"] / rates["replicates"]
        rates["mcse"] = (rates["rate"] * (1 - rates["rate"]) / rates["replicates"]) ** 0.5
        rates["ci_low"], rates["ci_high"] = wilson_interval(
            rates["rejections"].to_numpy(float), rates["replicates"].to_numpy(float)
        )
        return rates

    def comparisons(self) -> pd.DataFrame:
        """Bonferroni's family is all the pairs in all of a setting's scenarios, at one n and G."""
        pairs = _table(self._comparisons, [*_COMPARISON_COLUMNS, "alpha"])
        families = pairs.groupby(["setting", "n", "groups", "alpha"])
        pairs["threshold"] = pairs["alpha"].astype(float) / families["test_a"].transform("size")
        pairs["significant"] = pairs["pvalue"] < pairs["threshold"]
        return pairs if len(self._alphas) > 1 else pairs.drop(columns="alpha")

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return each table by the name under which it is stored."""
        distributions = _table(self._distributions, ["test", "level", "share"])
        distributions = distributions.explode(["level", "share"], ignore_index=True)
        return {
            "rates": self.rates(),
            "comparisons": self.comparisons(),
            "omitted": _table(self._omissions, ["test", "reason", "replicates"]),
            "pvalues": distributions.astype({"level": float, "share": float}),
        }


def block_tables(
    blocks: Iterable[tuple[int, Sequence[Reported]]], alpha: float
) -> dict[str, pd.DataFrame]:
    """Summarise each numbered block of replicates as if it were a run. No blocks give no tables."""
    summaries: dict[int, Summary] = {}
    for block, reported in blocks:
        if block not in summaries:
            summaries[block] = Summary([alpha])
        summaries[block].add(reported)
    if not summaries:
        return {}
    rates = []
    comparisons = []
    for block in sorted(summaries):
        rates.append(summaries[block].rates().assign(block=block))
        comparisons.append(summaries[block].comparisons().assign(block=block))
    return {
        "block_rates": pd.concat(rates, ignore_index=True),
        "block_comparisons": pd.concat(comparisons, ignore_index=True),
    }
