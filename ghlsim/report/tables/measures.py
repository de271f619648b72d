"""A setting's measures of its estimates, each in the form that its rates have.

The fits take the tests' place, and a measure takes the rate's. So every table and figure of rates,
with its layouts, its averages and its overview, can show estimates too.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghlsim.gof.definition import GofTest
from ghlsim.report.tables.views import SettingView
from ghlsim.study.model.estimates import name_of
from ghlsim.study.summaries.performance import ALL, MISSED_AND_PASSED, passing
from ghlsim.study.summaries.rates import wilson_interval
from ghlsim.support.text import file_name

LABELS = {
    "bias": "Bias",
    "empirical_se": "Empirical SE",
    "model_se": "Model SE",
    "coverage": "Coverage",
    "rejection": "Rejects 0",
    "mse": "Mean squared error",
    "relative_se_error": "Relative error of the SE",
    "centred_coverage": "Centred coverage",
    "width": "Width",
    "relative_precision": "Relative precision",
    MISSED_AND_PASSED: "Misses and passes",
}
SHARES = ("coverage", "centred_coverage", "rejection", MISSED_AND_PASSED)
_CELL = ["scenario", "n", "groups"]


class Series(NamedTuple):
    """One line of a figure of estimates."""

    label: str
    test: str | None = None  # whose colour it has
    is_dashed: bool = False


@dataclass(frozen=True, eq=False)
class MeasureView(SettingView):
    lines_are = "Fit"
    values_are = "values"

    setting: SettingView
    estimand: str
    kind: str  # a key of LABELS, or else the end of its files' names
    series: dict[str, Series]
    values: pd.DataFrame

    @property
    def stem(self) -> str:
        return f"{self.setting.stem}_{file_name(self.estimand)}_{self.kind}"

    @property
    def title(self) -> str:
        return f"{self.setting.title}: {self.named(self.estimand)}"

    @property
    def measure(self) -> str:
        return LABELS.get(self.kind, "Share of replicates")

    @property
    def references(self) -> dict[str, float]:
        level = {f"Nominal coverage, {1 - self.alpha:g}": 1 - self.alpha}
        if self.kind == "bias":
            return {"No bias": 0}
        return level if self.kind == "coverage" else level | super().references

    @cached_property
    def at_each_level(self) -> list[SettingView]:
        return [self]

    @cached_property
    def rates(self) -> pd.DataFrame:
        return self.values

    @cached_property
    def adjusted(self) -> pd.DataFrame:
        return self.values[:0]

    def built_in(self, test: str) -> type[GofTest] | None:
        return None

    def label(self, test: str) -> str:
        return self.series[test].label


@dataclass(frozen=True)
class Estimand:
    """One of a setting's estimands, with all its measures."""

    view: SettingView
    name: str

    @cached_property
    def fits(self) -> list[str]:
        return [
            x["fit"] for x in self.view.entry["estimates"].values() if x["estimand"] == self.name
        ]

    @cached_property
    def _performance(self) -> pd.DataFrame:
        view = self.view
        assert view.run.performance is not None
        table = view.part(view.run.performance)
        table = table[table["estimand"] == self.name]
        omitted = view.part(view.run.omitted)
        omitted = omitted[omitted["test"].isin([name_of(self.name, fit) for fit in self.fits])]
        failed = omitted.groupby([*_CELL, "fit"])["replicates"].sum()
        used = table[(table["given"] == ALL) & (table["measure"] == "bias")]
        used = used.set_index([*_CELL, "fit"])["replicates"]
        failed = failed.reindex(used.index, fill_value=0).astype(int)
        counts = pd.DataFrame({"omitted": failed, "omitted_share": failed / (failed + used)})
        return table.join(counts, on=[*_CELL, "fit"])

    def values(self, measure: str, given: str = ALL) -> pd.DataFrame:
        """Return one measure, under the columns of a table of rates."""
        table = self._performance
        table = table[(table["measure"] == measure) & (table["given"] == given)]
        low = table["value"] - 1.96 * table["mcse"]
        high = table["value"] + 1.96 * table["mcse"]
        if measure in SHARES:
            counts = table["replicates"].to_numpy(float)
            low, high = wilson_interval(table["value"].to_numpy() * counts, counts)
        table = table.rename(columns={"fit": "test", "value": "rate"})
        return table.assign(ci_low=low, ci_high=high, alpha=self.view.alpha, warned=np.nan)

    def _view(self, kind: str, series: dict[str, Series], values: pd.DataFrame) -> MeasureView:
        view = self.view
        entry: dict[str, Any] = dict(view.entry, tests=list(series), bootstrap={}, published=None)
        values = values.reset_index(drop=True)
        return MeasureView(view.run, entry, view.alpha, view, self.name, kind, series, values)

    def of(self, measure: str) -> MeasureView:
        series = {fit: Series(self.view.named(fit)) for fit in self.fits}
        return self._view(measure, series, self.values(measure))

    def consequences(self) -> MeasureView:
        """Set each test's power beside the first fit's coverage, and how often both fail."""
        view = self.view
        fit = self.fits[0]
        coverage = self.values("coverage").query("test == @fit")
        series = {fit: Series(f"Coverage of {view.named(fit)}")}
        parts = [coverage]
        for test in view.entry["tests"]:
            rates = view.rates[view.rates["test"] == test].merge(coverage[_CELL])
            unseen = self.values(MISSED_AND_PASSED, passing(test)).query("test == @fit")
            parts += [rates.assign(test=f"{test} rejects"), unseen.assign(test=passing(test))]
            label = view.label(test)
            series[f"{test} rejects"] = Series(f"{label} rejects", test)
            series[passing(test)] = Series(f"{label} passes, interval misses", test, is_dashed=True)
        return self._view("consequences", series, pd.concat(parts)[coverage.columns])


def estimands_of(view: SettingView) -> list[Estimand]:
    """A setting that solves for a power has no grid of measures to show."""
    names = dict.fromkeys(x["estimand"] for x in view.entry["estimates"].values())
    return [] if view.entry["solve"] else [Estimand(view, name) for name in names]
