"""The columns that give each row of a run's tables the level of each factor."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd

VARIANT = "variant"  # the column for the names under `scenarios`
SIZE_LEVELS = {"n": "n_level", "groups": "groups_level"}  # for sizes that are expressions
_PLACE = ("setting", "scenario", "n", "groups")
# A factor never has these names, though some tables lack them, as readers look for them.
_RESERVED = ("alpha", "block", "test", "warned", VARIANT, *SIZE_LEVELS.values())


def column_of(factor: str) -> str:
    """Name a factor under `vary` so that it cannot be taken for something of the run's."""
    return f"own_{factor}" if factor in _RESERVED else factor


def level_text(level: Any) -> str:
    return level if isinstance(level, str) else f"{level:.7g}"


def _type_of(levels: list[Any]) -> type:
    if any(isinstance(level, str) for level in levels):
        return str
    if all(level is not None and level % 1 == 0 and abs(level) < 2**53 for level in levels):
        return int
    return float


class FactorColumns:
    """It finds the levels in a manifest, so that it serves the runs of every release."""

    def __init__(self, manifest: Mapping[str, Any]) -> None:
        self._scenarios: dict[tuple[str, str], tuple[dict[str, Any], list[dict[str, Any]]]] = {}
        listed = []
        size_levels = set()
        self.as_written: dict[str, str] = {}  # each factor's name under `vary`
        for setting in manifest["settings"]:
            for scenario in setting["scenarios"]:
                levels = {VARIANT: scenario["variant"]} if scenario["variant"] else {}
                levels |= {column_of(name): x for name, x in scenario["varied"].items()}
                listed.append(levels)
                self.as_written |= {column_of(name): name for name in scenario["varied"]}
                size_levels |= {name for size in scenario["sizes"] for name in size}
                self._scenarios[setting["name"], scenario["label"]] = (levels, scenario["sizes"])
                if setting["solve"]:
                    self._add_search(setting, scenario, levels)

        names = dict.fromkeys(name for levels in listed for name in levels)
        self.types = {name: _type_of([levels.get(name) for levels in listed]) for name in names}
        self.types |= {name: str for name in SIZE_LEVELS.values() if name in size_levels}
        solved = [column_of(x["solve"]["for"]) for x in manifest["settings"] if x["solve"]]
        self._solved = set(solved)

    def _add_search(
        self, setting: dict[str, Any], scenario: dict[str, Any], levels: dict[str, Any]
    ) -> None:
        """A search goes by its scenario's label without the parameter that is solved for."""
        solved = setting["solve"]["for"]
        parts = [x for x in scenario["label"].split(",") if not x.startswith(f"{solved}=")]
        fixed = {name: level for name, level in levels.items() if name != column_of(solved)}
        key = (setting["name"], ",".join(parts) or "default")
        self._scenarios.setdefault(key, (fixed, scenario["sizes"]))

    def levels_at(self, place: Mapping[str, Any]) -> list[dict[str, Any]]:
        """List a cell's levels. It has several sets if two expressions give the same size."""
        levels, sizes = self._scenarios[place["setting"], place["scenario"]]
        found = []
        for size in sizes:
            if all(size[name] == place.get(name) for name in SIZE_LEVELS if name in size):
                found.append(levels | {x: size[x] for x in SIZE_LEVELS.values() if x in size})
        return found or [levels]

    def names_beside(self, columns: Collection[str]) -> dict[str, str]:
        """Name each factor's column in a table that has these already."""
        names: dict[str, str] = {}
        for factor in self.types:
            name = factor
            while name in columns or (name != factor and name in self.types):
                name = f"own_{name}"
            names[factor] = name
        return names

    def typed_at(self, place: Mapping[str, Any], names: dict[str, str]) -> list[dict[str, Any]]:
        """Give a cell's levels as they are stored, under their columns' `names`."""
        rows = []
        for levels in self.levels_at(place):
            row = dict.fromkeys(names.values())
            for factor, level in levels.items():
                kind = self.types[factor]
                row[names[factor]] = level_text(level) if kind is str else kind(level)
            rows.append(row)
        return rows

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put the factors after a table's own columns."""
        if not self.types or "scenario" not in table:
            return table
        names = self.names_beside(table.columns)
        keys = [name for name in _PLACE if name in table]
        places = table[keys].drop_duplicates()
        levels = [self.typed_at(place, names) for place in places.to_dict("records")]
        rows = [row for own in levels for row in own]
        added = places.loc[places.index.repeat([len(own) for own in levels])]
        added = added.reset_index(drop=True)
        for factor, name in names.items():
            column = pd.Series([row.get(name) for row in rows])
            is_searched = factor in self._solved and "solved_for" in table
            if is_searched and column.isna().all():  # the table has it as `value`
                continue
            if self.types[factor] is str:
                added[name] = column.astype(str).where(column.notna())
            else:
                added[name] = column.astype(float if column.isna().any() else self.types[factor])
        return table.merge(added, on=keys, how="left")

    def removed_from(self, table: pd.DataFrame) -> pd.DataFrame:
        """Give a table as it is without the factors, with one row for each result."""
        added = []
        for factor in self.types:
            name = factor
            while f"own_{name}" in table and f"own_{name}" not in self.types:
                name = f"own_{name}"
            if name in table and not (factor in self._solved and "solved_for" in table):
                added.append(name)
        plain = table.drop(columns=added)
        has_repeats = self.types.keys() & SIZE_LEVELS.values()
        return plain.drop_duplicates() if has_repeats else plain
