"""From a cell's replicates to rates, comparisons and the other stored tables."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from statsmodels.stats.contingency_tables import mcnemar
from statsmodels.stats.proportion import proportion_confint

from ghlsim.gof.outcome import Outcome
from ghlsim.storage.chunks import BOOTSTRAP_COLUMNS, stacked

PVALUE_LEVELS = np.arange(1, 101) / 100
POOLED = 0  # the block that stands for all of a cell's blocks, which count from 1
ADJUSTED_COLUMNS = (
    "adjusted_rate",
    "adjusted_mcse",
    "adjusted_ci_low",
    "adjusted_ci_high",
    "critical_pvalue",
)
MOST_REASONS = 10  # a user's error messages may all differ

_PLACE = {"setting": pa.string(), "scenario": pa.string(), "n": pa.int64(), "groups": pa.int64()}
_REPLICATE_COLUMNS = (
    _PLACE
    | {"replicate": pa.int64(), "test": pa.string()}
    | dict.fromkeys(["statistic", "df", "pvalue"], pa.float64())
    | {"status": pa.string(), "groups_used": pa.float64(), "observed_only": pa.bool_()}
    | {"percentile": pa.float64()}
)
_COLUMNS = {
    "rates": "test alpha replicates omitted rejections rate mcse ci_low ci_high mean_statistic "
    "sd_statistic mean_df short_groups observed_only percentile asymptotic_rate warned "
    + " ".join(ADJUSTED_COLUMNS),
    "comparisons": "test_a test_b replicates only_a only_b pvalue threshold significant",
    "omitted": "test reason replicates",
    "pvalues": "test level share",
}


class Labelled(NamedTuple):
    """One test's outcome in a cell, at one number of groups."""

    labels: dict[str, Any]  # the columns that are the same in all its replicates
    outcome: Outcome


def replicate_schema(bootstrapped: bool) -> pa.Schema:
    return pa.schema(
        _REPLICATE_COLUMNS | dict.fromkeys(BOOTSTRAP_COLUMNS * bootstrapped, pa.float64())
    )


def replicate_table(reported: Sequence[Labelled], schema: pa.Schema, first: int = 0) -> pa.Table:
    count = len(reported[0].outcome)
    columns = stacked([outcome for _, outcome in reported])
    columns["replicate"] = np.tile(np.arange(first, first + count), len(reported))
    owner = np.repeat(np.arange(len(reported)), count)
    for column in schema:
        if column.name not in columns:
            labels = [labels.get(column.name) for labels, _ in reported]
            columns[column.name] = pa.array(labels, column.type).take(owner)
    return pa.table(columns, schema=schema)


def wilson(rejections: Any, replicates: Any) -> tuple[Any, Any]:
    with np.errstate(all="ignore"):
        low, high = proportion_confint(rejections, replicates, method="wilson")
        rate = np.divide(rejections, replicates)
    return np.minimum(low, rate), np.maximum(high, rate)  # rounding can cross a rate of 0 or 1


def _mean(values: Any) -> float:
    values = values[np.isfinite(values)]
    return float(values.mean()) if values.size else np.nan


@dataclass
class Summary:
    """Gathers the small tables, a cell at a time."""

    alpha: float
    bootstrapped: bool
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {t: [] for t in _COLUMNS})

    def add(self, reported: Sequence[Labelled]) -> None:
        for labels, outcome in reported:
            self._add_rate(labels, outcome)
        for first, second in itertools.combinations(reported, 2):
            if first.labels["groups"] == second.labels["groups"]:
                self._add_comparison(first, second)

    def _add_rate(self, labels: dict[str, Any], outcome: Outcome) -> None:
        used, statistic = np.isfinite(outcome.pvalue), outcome.statistic
        statistic = statistic[np.isfinite(statistic)]
        self.rows["rates"].append(
            labels
            | {
                "alpha": self.alpha,
                "replicates": used.sum(),
                "omitted": (~used).sum(),
                "rejections": (outcome.pvalue <= self.alpha).sum(),
                "mean_statistic": _mean(statistic),
                "sd_statistic": statistic.std(ddof=1) if statistic.size > 1 else np.nan,
                "mean_df": _mean(outcome.df),
                "short_groups": (outcome.column("groups_used") < labels["groups"]).sum(),
                "observed_only": (outcome.column("observed_only") == 1).sum(),
                "asymptotic_rate": _mean(
                    np.heaviside(self.alpha - outcome.column("asymptotic_pvalue"), 1)
                ),
                "warned": _mean(outcome.column("warned")),
            }
        )
        self._add_reasons(labels, Counter(outcome.status[~used]))
        if used.any():
            at_most = np.searchsorted(np.sort(outcome.pvalue[used]), PVALUE_LEVELS, "right")
            shares = at_most / used.sum()
            self.rows["pvalues"].append(labels | {"level": PVALUE_LEVELS, "share": shares})

    def _add_comparison(self, first: Labelled, second: Labelled) -> None:
        a, b = first.outcome.pvalue, second.outcome.pvalue
        only_a, only_b = (((x <= self.alpha) & (y > self.alpha)).sum() for x, y in [(a, b), (b, a)])
        self.rows["comparisons"].append(
            first.labels
            | {"test_a": first.labels["test"], "test_b": second.labels["test"]}
            | {"replicates": np.isfinite(a + b).sum(), "only_a": only_a, "only_b": only_b}
            | {"pvalue": mcnemar([[0, only_a], [only_b, 0]], exact=True).pvalue}
        )

    def _add_reasons(self, place: dict[str, Any], reasons: Counter[str]) -> None:
        listed = dict(reasons.most_common(MOST_REASONS))
        if rest := reasons.total() - sum(listed.values()):
            listed["other reasons"] = rest
        self.rows["omitted"] += [place | {"reason": r, "replicates": c} for r, c in listed.items()]

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {
            name: pd.DataFrame(self.rows[name], columns=[*_PLACE, *columns.split()])
            for name, columns in _COLUMNS.items()
        }
        rates, pairs = tables["rates"], tables["comparisons"]
        counts = rates[["rejections", "replicates"]].to_numpy(float).T
        rates["rate"] = rates["rejections"] / rates["replicates"]
        rates["mcse"] = (rates["rate"] * (1 - rates["rate"]) / rates["replicates"]) ** 0.5
        rates["ci_low"], rates["ci_high"] = wilson(*counts)
        family = pairs.groupby(["setting", "n", "groups"])["test_a"].transform("size")
        pairs["threshold"] = self.alpha / family
        pairs["significant"] = pairs["pvalue"] < pairs["threshold"]
        spread = tables["pvalues"].explode(["level", "share"], ignore_index=True)
        tables["pvalues"] = spread.astype({"level": float, "share": float})
        unused = ["asymptotic_rate", "warned"] * (not self.bootstrapped)
        if not any("adjusted_rate" in row for row in self.rows["rates"]):
            unused += ADJUSTED_COLUMNS
        return tables | {"rates": rates.drop(columns=unused)}


def block_tables(
    blocks: Iterable[tuple[int, Sequence[Labelled]]], alpha: float
) -> dict[str, pd.DataFrame]:
    """The rates and comparisons of each numbered block of replicates, as if it were a run."""
    summaries: dict[int, Summary] = {}
    for block, reported in blocks:
        summaries.setdefault(block, Summary(alpha, bootstrapped=False)).add(reported)
    tables = {block: summary.tables() for block, summary in sorted(summaries.items())}
    return {
        f"block_{name}": pd.concat(
            [own[name].assign(block=k) for k, own in tables.items()], ignore_index=True
        )
        for name in ("rates", "comparisons")
        if tables
    }
