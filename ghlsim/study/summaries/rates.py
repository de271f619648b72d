"""From a cell's replicates to its rates, comparisons, omissions and p-values' distribution.

A released column keeps its name, its type and its place, since users' programs read them.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray
from scipy.special import betaincinv
from statsmodels.stats.contingency_tables import mcnemar
from statsmodels.stats.proportion import proportion_confint

from ghlsim.gof.request import Outcome
from ghlsim.study.model.cell import Reported
from ghlsim.support.arrays import Floats

PLACE_COLUMNS = ("setting", "scenario", "n", "groups")
# Every run has these, even if none of its tests fills the last three.
_REPLICATE_COLUMNS = {
    "setting": pa.string(),
    "scenario": pa.string(),
    "n": pa.int64(),
    "groups": pa.int64(),
    "replicate": pa.int64(),
    "test": pa.string(),
    "statistic": pa.float64(),
    "df": pa.float64(),
    "pvalue": pa.float64(),
    "status": pa.string(),
    "groups_used": pa.float64(),
    "observed_only": pa.bool_(),
    "percentile": pa.float64(),
}
# These have few distinct values, and are stored as dictionaries.
REPETITIVE_COLUMNS = [*PLACE_COLUMNS, "test", "df", "status", "groups_used", "percentile"]
BOOTSTRAP_DETAILS = ("asymptotic_pvalue", "warned")
_QUANTILES = (np.arange(400) + 0.5) / 400  # for averaging over the critical value's own error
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


def replicate_schema(details: Collection[str] = ()) -> pa.Schema:
    """Lay out the table of replicates, with a column of numbers for each of the tests' details."""
    types = dict(_REPLICATE_COLUMNS)
    bootstrap_details = [name for name in BOOTSTRAP_DETAILS if name in details]
    for name in [*bootstrap_details, *sorted(details)]:
        types.setdefault(name, pa.float64())
    types.setdefault("warned", pa.float64())
    return pa.schema(types)


def replicate_table(
    reported: Sequence[Reported], schema: pa.Schema, first_replicate: int = 0
) -> pa.Table:
    """Make a cell's rows: all the replicates of its first result, and then those of the next."""
    count = len(reported[0].outcome)
    outcomes = Outcome.join([result.outcome for result in reported])
    result_of_row = np.repeat(np.arange(len(reported)), count)
    label_names = {name for result in reported for name in result.labels} | {"percentile"}

    columns = {}
    for column in schema:
        if column.name == "replicate":
            columns[column.name] = np.tile(first_replicate + np.arange(count), len(reported))
        elif column.name in label_names:
            labels = [result.labels.get(column.name) for result in reported]
            columns[column.name] = pa.array(labels, column.type).take(result_of_row)
        elif column.type == pa.bool_():
            columns[column.name] = outcomes.column(column.name) == 1
        else:
            columns[column.name] = outcomes.column(column.name)
    return pa.table(columns, schema=schema)


def wilson_interval(rejections: Any, replicates: Any) -> tuple[Any, Any]:
    """Return the ends of Wilson's 95% interval. They are NaN where there are no replicates."""
    with np.errstate(all="ignore"):
        low, high = proportion_confint(rejections, replicates, method="wilson")
        rate = np.divide(rejections, replicates)
    return np.minimum(low, rate), np.maximum(high, rate)  # rounding can cross a rate of 0 or 1


@dataclass(frozen=True)
class AdjustedRate:
    """The fields are stored as columns. They are NaN if the null has too few results to reach α."""

    adjusted_rate: float = np.nan
    adjusted_mcse: float = np.nan
    adjusted_ci_low: float = np.nan
    adjusted_ci_high: float = np.nan
    critical_pvalue: float = np.nan


def _critical_pvalues(null: Floats, sizes: Floats) -> Floats:
    """Find the order statistics of the sorted null p-values that give these sizes."""
    ranks = np.ceil(sizes * len(null) - 1e-9).astype(int)
    return null[np.clip(ranks - 1, 0, len(null) - 1)]


def _under_and_equal(sorted_pvalues: Floats, critical: Floats) -> tuple[Any, Any]:
    under = np.searchsorted(sorted_pvalues, critical, side="left")
    through = np.searchsorted(sorted_pvalues, critical, side="right")
    return under, through - under


def _power_at(pvalues: Floats, null: Floats, sizes: Floats) -> Floats:
    """Return the rejection rates when the null is given these sizes. Both samples are sorted.

    P-values that equal the critical one count in part, so that ties cannot change the size.
    """
    critical = _critical_pvalues(null, sizes)
    null_under, null_equal = _under_and_equal(null, critical)
    share_of_equal = np.clip((sizes * len(null) - null_under) / null_equal, 0, 1)
    under, equal = _under_and_equal(pvalues, critical)
    return (under + share_of_equal * equal) / len(pvalues)


def adjusted_rate(
    pvalues: Floats, null: Floats, alpha: float, is_null: bool = False
) -> AdjustedRate:
    """Adjust a scenario's rate by its null's p-values. The null's own rate is α by construction."""
    pvalues = np.sort(pvalues[np.isfinite(pvalues)])
    null = np.sort(null[np.isfinite(null)])
    rank = alpha * len(null)
    if rank < 1 or not len(pvalues):
        return AdjustedRate()
    critical = float(_critical_pvalues(null, np.array([alpha]))[0])
    if is_null:
        return AdjustedRate(
            adjusted_rate=alpha,
            adjusted_mcse=0,
            adjusted_ci_low=alpha,
            adjusted_ci_high=alpha,
            critical_pvalue=critical,
        )

    rate = float(_power_at(pvalues, null, np.array([alpha]))[0])
    # The critical value is itself estimated. The true size at an order statistic of the null has a
    # beta distribution, and the rate's variance over that adds to its binomial variance.
    true_sizes = betaincinv(rank, len(null) - rank + 1, _QUANTILES)
    variance = rate * (1 - rate) / len(pvalues) + _power_at(pvalues, null, true_sizes).var()
    # The interval is Wilson's, for the number of plain replicates that have the same variance.
    effective_replicates = rate * (1 - rate) / variance if 0 < rate < 1 else len(pvalues)
    low, high = wilson_interval(rate * effective_replicates, effective_replicates)
    if rate * (1 - rate) < variance:  # near 0 or 1, no number of replicates has so much variance
        low, high = wilson_interval(rate * len(pvalues), len(pvalues))
        low = max(min(low, rate - 1.96 * variance**0.5), 0)
        high = min(max(high, rate + 1.96 * variance**0.5), 1)
    return AdjustedRate(
        adjusted_rate=rate,
        adjusted_mcse=variance**0.5,
        adjusted_ci_low=low,
        adjusted_ci_high=high,
        critical_pvalue=critical,
    )


def _finite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _mean(values: NDArray[Any]) -> float:
    return float(values.mean()) if values.size else np.nan


def _users_averages(outcome: Outcome) -> dict[str, float]:
    averages = {}
    for name, values in outcome.details.items():
        known = values[~np.isnan(values)]
        averages[f"mean_{name}"] = _mean(known)
        if known.size > 1 and np.isfinite(known).all():
            averages[f"mcse_{name}"] = known.std(ddof=1) / np.sqrt(known.size)
    return averages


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
    is_omitted = ~np.isfinite(result.outcome.column("estimate" if result.is_estimate else "pvalue"))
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
        self._has_estimates = False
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
        """Add all the results of one cell. Of its estimates, only the failures count here."""
        self._omissions += [row for result in reported for row in _omission_rows(result)]
        self._has_estimates |= any(result.is_estimate for result in reported)
        reported = [result for result in reported if not result.is_estimate]
        for result in reported:
            self._rates += [self._rate_row(result, alpha) for alpha in self._alphas]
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
        if "warned" not in columns:
            columns.append("warned")
        columns += [
            x.replace("mean_", "mcse_", 1)
            for x in self._further_rate_columns
            if x.startswith("mean_")
        ]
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
        of_estimates = ["fit", "estimand"] if self._has_estimates else []
        return {
            "rates": self.rates(),
            "comparisons": self.comparisons(),
            "omitted": _table(self._omissions, ["test", "reason", "replicates", *of_estimates]),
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
