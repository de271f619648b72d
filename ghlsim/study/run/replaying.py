"""Making one stored replicate again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.errors import GhlsimError, one_of, whole_number
from ghlsim.gof.methods.stute_zhu import StuteZhu
from ghlsim.storage.manifest import StoredRun
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.identities import (
    COMPUTATION_VERSION,
    corrections_to,
    corrections_to_data,
    has_corrected_bandwidth,
)
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import DesignTable
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.run.simulate import samples, simulate
from ghlsim.study.spec.setting import StoredScenario, parse_setting
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.summaries.rates import replicate_schema, replicate_table
from ghlsim.support.arrays import Bools


@dataclass(frozen=True)
class Replay:
    cell: Cell
    data: pd.DataFrame | None  # None where the user's generator raised
    results: pd.DataFrame
    matches: bool | None  # None where the run's per-replicate table is absent
    corrected: list[str]  # a sentence for each result that differs, if corrections explain them all


def _choose(kind: str, given: object, choices: list[str]) -> str:
    if given is not None:
        return one_of(kind, str(given), choices)
    if len(choices) != 1:
        raise GhlsimError(f"give --{kind}, from: {', '.join(choices)}.")
    return choices[0]


def _choose_setting(run: StoredRun, name: str | None, scenario: str | None) -> dict[str, Any]:
    """Find a setting's entry in the manifest. A scenario that only one has is enough to name it."""
    by_name = {entry["name"]: entry for entry in run.manifest["settings"]}
    if not by_name:
        raise GhlsimError("this run has no simulated replicates.")
    choices = list(by_name)
    if not name:
        owners = [key for key, entry in by_name.items() if scenario in _labels_in(entry)]
        choices = owners or choices
    return by_name[_choose("setting", name, choices)]


def _labels_in(entry: dict[str, Any]) -> list[str]:
    return [info["label"] for info in entry["scenarios"]]


def _stored_scenario(run: StoredRun, entry: dict[str, Any], label: str) -> StoredScenario:
    code = {key: UserFunction.from_description(x, run.folder) for key, x in entry["code"].items()}
    table = None
    if label in entry["designs"]:
        table = DesignTable.load(run.folder, entry["designs"][label])
    info = next(info for info in entry["scenarios"] if info["label"] == label)
    return StoredScenario(info["variant"], info["varied"], code, table)


def _as_first_released(cell: Cell) -> Cell:
    """Give Stute-Zhu the bandwidth that it had in release 0.1.0, which is still an option."""
    tests = dict(cell.tests)
    for name, test in cell.tests.items():
        if isinstance(test, StuteZhu) and has_corrected_bandwidth(test, cell.scenario.fit.family):
            tests[name] = replace(test, bandwidth=0.5 / np.sqrt(cell.scenario.n))
    return replace(cell, tests=tests)


def _rebuild(run: StoredRun, name: str | None, scenario: str | None, n: int | None) -> Cell:
    """Build one of a run's cells again, from its folder alone."""
    manifest = run.manifest
    if manifest["computation_version"] != COMPUTATION_VERSION:
        made_by = manifest["versions"]["ghlsim"]
        raise GhlsimError(f"this run's random numbers are those of ghlsim {made_by}. Use that.")
    entry = _choose_setting(run, name, scenario)
    label = _choose("scenario", scenario, _labels_in(entry))
    rates = run.rates[(run.rates["setting"] == entry["name"]) & (run.rates["scenario"] == label)]
    size = int(_choose("n", n, [str(value) for value in rates["n"].unique()]))

    rates = rates[rates["n"] == size]
    groups = [count for count in entry["groups"] if count in set(rates["groups"])]
    tests = []
    for test in rates["test"].unique():
        is_listed_by_reference = test in entry["own_tests"] and test not in entry["variants"]
        tests.append(entry["own_tests"][test] if is_listed_by_reference else test)
    setting = parse_setting(
        SettingFile(entry["name"], entry["definition"], source=str(run.folder), folders=()),
        defaults={},
        overrides=Node({"n": size, "groups": groups, "tests": tests}).entries(),
        seed=manifest["seed"],
        stored=_stored_scenario(run, entry, label),
    )
    cell = setting.cells[0]
    if manifest.get("corrected"):
        return cell
    return _as_first_released(cell)


def _stored_results(run: StoredRun, cell: Cell, index: int) -> pd.DataFrame | None:
    path = run.folder / "replicates.parquet"
    if not path.exists():
        return None
    place = cell.place | {"replicate": index}
    stored = pd.read_parquet(path, filters=[(key, "==", value) for key, value in place.items()])
    return stored.drop_duplicates(["groups", "test"])  # two levels of n or groups may be equal


def _are_equal(stored: pd.DataFrame, results: pd.DataFrame) -> Bools:
    """Compare the results row by row. Another processor may round differently."""
    numbers = ["statistic", "df", "pvalue"]
    is_close = np.isclose(stored[numbers], results[numbers], rtol=1e-6, atol=0, equal_nan=True)
    return is_close.all(axis=1) & (stored["status"].to_numpy() == results["status"].to_numpy())


def _explain(run: StoredRun, cell: Cell, changed: pd.DataFrame) -> list[str]:
    """Say which corrections came after each of these stored results, if each has any."""
    rounds = run.manifest.get("corrected", 0)
    sentences = []
    for name, pvalue in zip(changed["test"], changed["pvalue"], strict=True):
        known = corrections_to_data(cell.scenario) + corrections_to(
            cell.tests[name], cell.scenario.fit
        )
        corrections = [correction.change for correction in known if correction.round > rounds]
        if not corrections:
            return []
        sentences.append(f"{name} had the p-value {pvalue:.6g}, but {'; and '.join(corrections)}.")
    return list(dict.fromkeys(sentences))  # a test without groups repeats at each number of them


def replay(
    run: StoredRun, setting: str | None, scenario: str | None, n: int | None, index: int
) -> Replay:
    cell = _rebuild(run, setting, scenario, n)
    rates = run.rates
    for column, value in cell.place.items():
        rates = rates[rates[column] == value]
    whole_number("--replicate", index, 0, (rates["replicates"] + rates["omitted"]).max() - 1)

    only = range(index, index + 1)
    # One replicate alone cannot tell what each test chose from all of the cell's.
    reported = cell.reported(simulate(cell, only), choices=rates.to_dict("records"))
    results = replicate_table(reported, replicate_schema(), first_replicate=index).to_pandas()
    _, sample = next(samples(cell, only))
    data = None if isinstance(sample, str) else sample.frame(0)
    if data is not None and cell.scenario.validation_rows:
        data["validation"] = (data.index >= cell.scenario.n).astype(int)
    stored = _stored_results(run, cell, index)
    if stored is None:
        return Replay(cell, data, results, matches=None, corrected=[])
    # In a search for a power, not every test has every replicate.
    results = stored[["groups", "test"]].merge(results)[results.columns]
    if stored.empty or len(stored) != len(results):
        return Replay(cell, data, results, matches=False, corrected=[])
    changed = stored[~_are_equal(stored, results)]
    return Replay(
        cell, data, results, matches=changed.empty, corrected=_explain(run, cell, changed)
    )
