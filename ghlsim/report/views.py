"""One setting's part of a stored run."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ghlsim.gof.definition import GofTest
from ghlsim.gof.tests import TESTS, find_test
from ghlsim.storage.run import Run
from ghlsim.text import file_name


@dataclass(frozen=True)
class SettingView:
    run: Run
    entry: dict[str, Any]  # of the manifest

    @property
    def name(self) -> str:
        return str(self.entry["name"])

    @property
    def stem(self) -> str:
        return file_name(self.name)

    @property
    def title(self) -> str:
        return str(self.entry["description"] or self.name)

    @property
    def alpha(self) -> float:
        return float(self.run.manifest["config"]["alpha"])

    @property
    def is_null(self) -> bool:
        return bool(self.entry["null_hypothesis"])

    @property
    def measure(self) -> str:
        return "Type 1 error rate" if self.is_null else "Rejection rate"

    @property
    def labels(self) -> list[str]:
        return [scenario["label"] for scenario in self.entry["scenarios"]]

    @property
    def bootstrap(self) -> dict[str, int]:
        """The draws of each test that has a bootstrap."""
        return dict(self.entry["bootstrap"])

    @cached_property
    def sizes(self) -> list[int | None]:
        """The n of each panel. Where scenarios have their own, one panel (None) has them all."""
        cells = self.rates[["scenario", "n"]].drop_duplicates()
        own = len(cells) == len(self.labels) and len(self.entry["n"]) > 1
        return [None] if own else list(self.entry["n"])

    def built_in(self, test: str) -> type[GofTest] | None:
        """None for a user's own test, whatever its name."""
        return None if test in self.entry["own_tests"] or test not in TESTS else find_test(test)

    def label(self, test: str) -> str:
        return kind.label if (kind := self.built_in(test)) else test

    def at(self, table: pd.DataFrame, n: int | None) -> pd.DataFrame:
        return table if n is None else table[table["n"] == n]

    def part(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["setting"] == self.name]

    @cached_property
    def rates(self) -> pd.DataFrame:
        return self.part(self.run.rates)

    @cached_property
    def axis(self) -> str | None:
        """What to plot against: the first parameter that all scenarios vary, else the groups."""
        varied = [scenario["varied"] for scenario in self.entry["scenarios"]]
        for name in varied[0]:
            if all(name in each for each in varied) and len({each[name] for each in varied}) > 1:
                return str(name)
        return "groups" if len(self.entry["groups"]) > 1 else None

    @cached_property
    def plotted(self) -> pd.DataFrame:
        """The rates, with `x` on the axis and a `facet` naming whatever else varies but n."""
        scenarios = {scenario["label"]: scenario for scenario in self.entry["scenarios"]}

        def place(label: str, groups: int) -> tuple[float, str]:
            scenario = scenarios[label]
            rest = [scenario["variant"]]
            rest += [f"{k} = {v:.7g}" for k, v in scenario["varied"].items() if k != self.axis]
            if self.axis is None:
                return self.labels.index(label), ""
            if self.axis == "groups":
                return groups, ", ".join(filter(None, rest))
            rest += [f"G = {groups}"] * (len(self.entry["groups"]) > 1)
            return scenario["varied"][self.axis], ", ".join(filter(None, rest))

        x, facet = zip(*map(place, self.rates["scenario"], self.rates["groups"]), strict=True)
        return self.rates.assign(x=x, facet=facet)


def setting_views(run: Run) -> list[SettingView]:
    return [SettingView(run, entry) for entry in run.manifest["settings"]]
