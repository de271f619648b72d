"""From a cell's replicates to rates, comparisons and the other stored tables."""

import itertools
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from statsmodels.stats.contingency_tables import mcnemar
from statsmodels.stats.proportion import proportion_confint

from ghlsim.glm import status as why
from ghlsim.storage.results import Results
from ghlsim.study.spec.cell import Cell, Slot

PVALUE_LEVELS = np.arange(1, 101) / 100
MOST_REASONS = 10  # a user's error messages may all differ

_PLACE = {"setting": pa.string(), "scenario": pa.string(), "n": pa.int64(), "groups": pa.int64()}
REPLICATE_SCHEMA = pa.schema(
    _PLACE
    | {"replicate": pa.int64(), "test": pa.string()}
    | dict.fromkeys(["statistic", "df", "pvalue"], pa.float64())
    | {"status": pa.string(), "groups_used": pa.float64(), "observed_only": pa.bool_()}
    | {"percentile": pa.float64()}
)
_COLUMNS = {
    "rates": "test alpha replicates omitted rejections rate mcse ci_low ci_high mean_statistic "
    "sd_statistic mean_df short_groups observed_only percentile",
    "comparisons": "test_a test_b replicates only_a only_b pvalue threshold significant",
    "omitted": "test reason replicates",
    "pvalues": "test level share",
}


@dataclass(frozen=True)
class Reported:
    """A cell's results with one row for each test at each number of groups."""

    cell: Cell
    slots: list[Slot]  # with the groups filled in
    results: Results

    @classmethod
    def of(cls, cell: Cell, results: Results, percentile: float | None = None) -> "Reported":
        """Stute-Zhu takes the highest percentile that works throughout, unless one is given."""
        tried = {slot.percentile: k for k, slot in enumerate(cell.slots) if slot.percentile}
        if tried and percentile is None:
            working = (p for p, k in tried.items() if not (results.status[k] == why.SINGULAR).any())
            percentile = next(working, min(tried))
        chosen = [
            (k, slot._replace(groups=groups))
            for groups in cell.groups
            for k, slot in enumerate(cell.slots)
            if slot.groups in (None, groups) and slot.percentile in (None, percentile)
        ]
        return cls(cell, [slot for _, slot in chosen], results.select([k for k, _ in chosen]))

    def place(self, slot: Slot) -> dict[str, Any]:
        scenario = self.cell.scenario
        return {
            "setting": self.cell.setting,
            "scenario": scenario.label,
            "n": scenario.n,
            "groups": slot.groups,
        }

    def replicate_table(self, first: int = 0) -> pa.Table:
        count = self.results.pvalue.shape[1]
        labels = [self.place(s) | {"test": s.test, "percentile": s.percentile} for s in self.slots]
        slot_of_row = np.repeat(np.arange(len(labels)), count)
        columns: dict[str, Any] = {
            name: pa.array(
                [label[name] for label in labels], REPLICATE_SCHEMA.field(name).type
            ).take(slot_of_row)
            for name in labels[0]
        }
        columns["replicate"] = np.tile(np.arange(first, first + count), len(labels))
        columns |= {name: values.ravel() for name, values in vars(self.results).items()}
        return pa.table(columns, schema=REPLICATE_SCHEMA)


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
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=lambda: {t: [] for t in _COLUMNS})

    def add(self, reported: Reported) -> None:
        results = reported.results
        used, rejected = np.isfinite(results.pvalue), results.pvalue <= self.alpha
        for k, slot in enumerate(reported.slots):
            place = reported.place(slot) | {"test": slot.test}
            statistic = results.statistic[k][np.isfinite(results.statistic[k])]
            self.rows["rates"].append(
                place
                | {
                    "alpha": self.alpha,
                    "replicates": used[k].sum(),
                    "omitted": (~used[k]).sum(),
                    "rejections": rejected[k].sum(),
                    "mean_statistic": _mean(statistic),
                    "sd_statistic": statistic.std(ddof=1) if statistic.size > 1 else np.nan,
                    "mean_df": _mean(results.df[k]),
                    "short_groups": (results.groups_used[k] < slot.groups).sum(),
                    "observed_only": results.observed_only[k].sum(),
                    "percentile": slot.percentile or np.nan,
                }
            )
            self._add_reasons(place, Counter(results.status[k, ~used[k]]))
            if used[k].any():
                at_most = np.searchsorted(
                    np.sort(results.pvalue[k, used[k]]), PVALUE_LEVELS, "right"
                )
                shares = at_most / used[k].sum()
                self.rows["pvalues"].append(place | {"level": PVALUE_LEVELS, "share": shares})
        for (a, first), (b, second) in itertools.combinations(enumerate(reported.slots), 2):
            if first.groups == second.groups:
                both = used[a] & used[b]
                only_a, only_b = (
                    (both & rejected[i] & ~rejected[j]).sum() for i, j in [(a, b), (b, a)]
                )
                self.rows["comparisons"].append(
                    reported.place(first)
                    | {"test_a": first.test, "test_b": second.test, "replicates": both.sum()}
                    | {"only_a": only_a, "only_b": only_b}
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
        return tables
