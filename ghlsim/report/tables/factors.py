"""A setting's factors, and its rates averaged over those that a figure or a table leaves out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from ghlsim.errors import listed
from ghlsim.storage.factor_columns import SIZE_LEVELS, VARIANT, level_text

if TYPE_CHECKING:
    from ghlsim.report.tables.views import SettingView

TEST = "test"
# These two only lay out tables. No factor of a user's can have such a name.
WHOLE_SCENARIO = "(scenario)"
ALPHA = "(alpha)"
_CELL = ["scenario", "n", "groups"]
_NO_LEVEL = "–"  # where a scenario lacks a factor that others have
# An average has the worst of these among its cells, so that it hides no doubt.
_DOUBTS = ("omitted_share", "warned")


@dataclass(frozen=True)
class StudyFactor:
    name: str
    label: str
    levels: tuple[Any, ...]  # None is that of the scenarios that lack it
    texts: tuple[str, ...]

    @property
    def code(self) -> str:
        """The column that has each row's level, by its place in `levels`."""
        return f"@{self.name}"

    @property
    def is_numeric(self) -> bool:
        return not any(isinstance(level, str) for level in self.levels)

    def heading(self, code: int) -> str:
        """Name a level where the factor's own name is not in sight."""
        if self.name in (TEST, VARIANT, WHOLE_SCENARIO):
            return self.texts[code]
        return "" if self.levels[code] is None else f"{self.label} = {self.texts[code]}"


def heading_of(factors: Sequence[StudyFactor], codes: Iterable[int]) -> str:
    headings = [factor.heading(code) for factor, code in zip(factors, codes, strict=True)]
    return ", ".join(filter(None, headings))


def codes_of(factors: Iterable[StudyFactor]) -> list[str]:
    return [factor.code for factor in factors]


def combinations_in(rates: pd.DataFrame, factors: Sequence[StudyFactor]) -> list[tuple[int, ...]]:
    """List the levels that occur together, in dictionary order. No factors have one, the empty."""
    return sorted(set(map(tuple, rates[codes_of(factors)].to_numpy().tolist())))


def varying(factors: Iterable[StudyFactor], rates: pd.DataFrame) -> list[StudyFactor]:
    return [factor for factor in factors if rates[factor.code].nunique() > 1]


def is_balanced(rates: pd.DataFrame, factors: Sequence[StudyFactor]) -> bool:
    """Say whether each level of a factor occurs with every combination of the others."""
    possible = 1
    for factor in factors:
        possible *= rates[factor.code].nunique()
    return len(combinations_in(rates, factors)) == possible


class Factors:
    """It has every factor of a setting by its name, with n, the groups and the test."""

    def __init__(self, view: "SettingView") -> None:
        self._view = view
        cells = view.rates[_CELL].drop_duplicates().to_dict("records")
        placed = [(cell, levels) for cell in cells for levels in self._levels_at(cell)]
        names = dict.fromkeys(name for _, levels in placed for name in levels)
        self.by_name: dict[str, StudyFactor] = {}
        self._cells = pd.DataFrame([cell for cell, _ in placed])
        for name in [*(x for x in names if x not in SIZE_LEVELS), *SIZE_LEVELS]:
            levels = [own.get(name) for _, own in placed]
            if name in SIZE_LEVELS and len(set(levels)) == 1:  # one expression: show its values
                levels = [cell[name] for cell, _ in placed]
            factor = self._add(name, levels)
            codes = {level: code for code, level in enumerate(factor.levels)}
            self._cells[factor.code] = [codes[level] for level in levels]
        self._add(TEST, view.entry["tests"])
        self._add(WHOLE_SCENARIO, view.labels)
        self._add(ALPHA, [each.alpha for each in view.at_each_level])

    def _levels_at(self, cell: Any) -> list[dict[str, Any]]:
        found = []
        for stored in self._view.factor_columns.levels_at({"setting": self._view.name, **cell}):
            levels = {name: x for name, x in stored.items() if name not in SIZE_LEVELS.values()}
            for name, column in SIZE_LEVELS.items():
                levels[name] = stored.get(column, cell[name])
            found.append(levels)
        return found

    def _text(self, name: str, level: Any) -> str:
        if level is None:
            return _NO_LEVEL
        if name == TEST:
            return self._view.label(level)
        if name == WHOLE_SCENARIO:
            return self._view.scenario_label(level)
        if name in SIZE_LEVELS:
            return str(level)
        return self._view.named(level) if isinstance(level, str) else level_text(level)

    def _add(self, name: str, of_cells: Sequence[Any]) -> StudyFactor:
        levels = [level for level in dict.fromkeys(of_cells) if level is not None]
        if name != ALPHA and not any(isinstance(level, str) for level in levels):
            levels.sort()
        if None in of_cells:
            levels.insert(0, None)
        usual = {
            TEST: self._view.lines_are,
            VARIANT: "Scenario",
            WHOLE_SCENARIO: "Scenario",
            ALPHA: "α",
        }
        label = usual.get(name) or self._view.named(
            self._view.factor_columns.as_written.get(name, name), "G" if name == "groups" else None
        )
        texts = tuple(self._text(name, level) for level in levels)
        self.by_name[name] = StudyFactor(name, label, tuple(levels), texts)
        return self.by_name[name]

    def named(self, names: Iterable[str]) -> list[StudyFactor]:
        """Find factors by name. `skip` may have left none of the scenarios that had one."""
        return [self.by_name[name] for name in names if name in self.by_name]

    @cached_property
    def crossed(self) -> list[StudyFactor]:
        """The factors that vary in their own right. An n that the scenario decides does not."""
        cells = self._cells
        sizes = cells.groupby("scenario")["@n"].nunique()
        groups = cells.groupby(["scenario", "n"])["@groups"].nunique()
        follows = {"n": sizes.max() == 1, "groups": groups.max() == 1}
        of_cells = [factor for factor in self.by_name.values() if factor.code in cells]
        return [factor for factor in varying(of_cells, cells) if not follows.get(factor.name)]

    @property
    def are_plain_numbers(self) -> bool:
        """Whether no level is a word or an expression. The names of scenarios do not count."""
        scenarios = self._view.entry["scenarios"]
        has_words = any(isinstance(x, str) for own in scenarios for x in own["varied"].values())
        return not has_words and not any(scenario["sizes"] for scenario in scenarios)

    def coded(self, rates: pd.DataFrame) -> pd.DataFrame:
        """Add each factor's `code`, and `is_null`. A cell that is of two levels gets two rows."""
        coded = rates.merge(self._cells, on=_CELL)
        for name, column in {TEST: "test", WHOLE_SCENARIO: "scenario", ALPHA: "alpha"}.items():
            factor = self.by_name[name]
            codes = {level: code for code, level in enumerate(factor.levels)}
            coded[factor.code] = coded[column].map(codes)
        return coded.assign(is_null=coded["scenario"].isin(self._view.null_labels))

    def averaged(
        self, rates: pd.DataFrame, kept: Sequence[StudyFactor]
    ) -> tuple[pd.DataFrame, str]:
        """Average coded rates over all but these factors, and say so in a sentence or a few."""
        keys = codes_of(kept)
        over = [factor for factor in varying(self.crossed, rates) if factor not in kept]
        if not over or self.by_name[WHOLE_SCENARIO] in kept:
            return rates, ""
        has_only_nulls = rates.groupby(keys)["is_null"].transform("all")
        used = rates[has_only_nulls | ~rates["is_null"]]
        groups = used.groupby(keys)
        numbers = [x for x in used.select_dtypes("number") if x not in keys]
        means = groups[numbers].mean()
        means = means.where(groups[numbers].count().eq(groups.size(), axis=0))  # not of a part
        means[list(_DOUBTS)] = groups[list(_DOUBTS)].max()
        means[["is_null", "test", "alpha"]] = groups[["is_null", "test", "alpha"]].first()

        values = self._view.values_are.capitalize()
        sentences = [f"{values} are averaged over {listed([x.label for x in over])}."]
        used_levels = groups[codes_of(over)].apply(combinations_in, over).map(tuple)
        if used_levels.groupby(means["is_null"]).nunique().max() > 1:
            sentences.append("Not every average is over the same levels.")
        if len(used) < len(rates):
            sentences.append("Correct models are left out of averages with wrong ones.")
        return means.reset_index(), " ".join(sentences)
