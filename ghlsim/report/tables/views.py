"""One setting's part of a stored run."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ghlsim.gof.definition import GofTest
from ghlsim.gof.methods import TESTS, find_test
from ghlsim.report.tables.factors import Factors
from ghlsim.storage.factor_columns import FactorColumns
from ghlsim.storage.manifest import StoredRun, levels_of
from ghlsim.study.model.estimates import name_of
from ghlsim.study.spec.config import default_options
from ghlsim.study.spec.setting import read_published_rates
from ghlsim.study.spec.setting_files import find_setting
from ghlsim.support.text import file_name

MANY_OMITTED = 0.05
OFTEN_WARNED = 0.5
_MANY_FACTORS = 3


@dataclass(frozen=True)
class SettingView:
    run: StoredRun
    entry: dict[str, Any]  # of the manifest
    alpha: float  # the level whose rates it shows
    # What its lines and its numbers are. A view of estimates has others.
    lines_are: ClassVar[str] = "Test"
    values_are: ClassVar[str] = "rates"

    @property
    def name(self) -> str:
        return str(self.entry["name"])

    @property
    def stem(self) -> str:
        """The start of its files' names."""
        return file_name(self.name)

    @property
    def title(self) -> str:
        return str(self.entry["description"] or self.name)

    @cached_property
    def at_each_level(self) -> list["SettingView"]:
        return [replace(self, alpha=alpha) for alpha in levels_of(self.run.manifest)]

    @property
    def level_suffix(self) -> str:
        """What sets its files apart from those of the run's main level."""
        return "" if self.alpha == self.run.manifest["config"]["alpha"] else f"_alpha{self.alpha:g}"

    @property
    def is_null(self) -> bool:
        return bool(self.entry["null_hypothesis"])

    @property
    def measure(self) -> str:
        return "Type 1 error rate" if self.is_null else "Rejection rate"

    @property
    def references(self) -> dict[str, float]:
        """The values that its figures mark with a line, by their labels."""
        return {f"α = {self.alpha:g}": self.alpha}

    @property
    def labels(self) -> list[str]:
        return [scenario["label"] for scenario in self.entry["scenarios"]]

    @cached_property
    def null_labels(self) -> list[str]:
        return [x["label"] for x in self.entry["scenarios"] if x["null_hypothesis"]]

    @property
    def nulls(self) -> dict[str, str | None]:
        """Each scenario's null, for adjusting its rates."""
        return {x["label"]: x.get("null_scenario") for x in self.entry["scenarios"]}

    @property
    def bootstrap(self) -> dict[str, int]:
        """The draws of each test that has a bootstrap."""
        return dict(self.entry["bootstrap"])

    @property
    def warnings(self) -> list[str]:
        return [f"Warning: {sentence}" for sentence in self.entry["warnings"]]

    @property
    def has_several_groups(self) -> bool:
        return len(self.entry["groups"]) > 1

    @cached_property
    def sizes(self) -> list[int | None]:
        """The n of each panel. Where scenarios have their own, one panel (None) has them all."""
        cells = self.rates[["scenario", "n"]].drop_duplicates()
        each_has_one_size = len(cells) == len(self.labels)
        if each_has_one_size and len(self.entry["n"]) > 1:
            return [None]
        return list(self.entry["n"])

    def built_in(self, test: str) -> type[GofTest] | None:
        """Return the class of the test, or of the one it is a variant of. A user's has none."""
        base = self.entry["variants"].get(test, test)
        if test in self.entry["own_tests"] or base not in TESTS:
            return None
        return find_test(base)

    def as_shipped(self, test: str) -> type[GofTest] | None:
        """Do as `built_in`, but not for a variant, which needs a label and a style of its own."""
        return None if test in self.entry["variants"] else self.built_in(test)

    def label(self, test: str) -> str:
        if test in self.entry["estimates"]:
            estimate = self.entry["estimates"][test]
            return name_of(self.named(estimate["estimand"]), self.named(estimate["fit"]))
        if test in self.entry["labels"]:
            return str(self.entry["labels"][test])
        shipped = self.as_shipped(test)
        return test if shipped is None else shipped.label

    def named(self, name: str, usual: str | None = None) -> str:
        """Return the label of a parameter or of a named scenario."""
        return str(self.entry["presentation"]["labels"].get(name, usual or name))

    def scenario_label(self, label: str) -> str:
        """Put any labels into a scenario's own, such as curve,b=0.5."""
        labels = self.entry["presentation"]["labels"]
        if label in labels:
            return str(labels[label])
        parts = []
        for part in label.split(","):
            name, equals, value = part.partition("=")
            parts.append(self.named(name) + equals + self.named(value))
        return ",".join(parts)

    def at(self, table: pd.DataFrame, n: int | None) -> pd.DataFrame:
        """Return a table's rows at one sample size, or all of them for None."""
        return table if n is None else table[table["n"] == n]

    def part(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows of one of the run's tables that are this setting's."""
        own = self.factor_columns.removed_from(table[table["setting"] == self.name])
        return own[own["alpha"] == self.alpha] if "alpha" in own else own

    @cached_property
    def factor_columns(self) -> FactorColumns:
        return FactorColumns(self.run.manifest)

    @cached_property
    def rates(self) -> pd.DataFrame:
        """Its rates, with each one's `omitted_share`. Not every release stored `warned`."""
        rates = self.part(self.run.rates)
        share = rates["omitted"] / (rates["omitted"] + rates["replicates"])
        return rates.assign(omitted_share=share, warned=rates.get("warned", math.nan))

    @cached_property
    def factors(self) -> Factors:
        return Factors(self)

    @property
    def has_many_factors(self) -> bool:
        if self.entry["solve"] or self.rates.empty:
            return False
        return len(self.factors.crossed) >= _MANY_FACTORS

    def layout(self, kind: str) -> dict[str, list[str]]:
        """Return the factors that the setting has given a place in its "figure" or "table"."""
        return dict(self.entry["presentation"]["layout"][kind])

    def often_warned(self, rates: Any) -> Any:
        """Find the rates of tests that mostly warned of their p-value, and had no bootstrap."""
        return (rates.warned > OFTEN_WARNED) & np.isin(rates.test, self._asymptotic_tests)

    @cached_property
    def _asymptotic_tests(self) -> list[str]:
        return [x for x in self.entry["tests"] if self.built_in(x) and x not in self.bootstrap]

    @cached_property
    def adjusted(self) -> pd.DataFrame:
        """The rates of the scenarios that have another as their null."""
        labels = [label for label, null in self.nulls.items() if null not in (None, label)]
        return self.rates[self.rates["scenario"].isin(labels)]

    @cached_property
    def published(self) -> dict[str, Any]:
        """The published table, if there is one. Release 0.1.0 did not store the paper's."""
        if "published" in self.entry or not self.entry["shipped"]:
            return self.entry.get("published") or {}
        return read_published_rates(find_setting(self.name), default_options()) or {}


def setting_views(run: StoredRun) -> list[SettingView]:
    return [
        SettingView(run, entry, run.manifest["config"]["alpha"])
        for entry in run.manifest["settings"]
    ]
