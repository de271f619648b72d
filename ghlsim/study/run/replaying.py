"""Making one stored replicate again."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ghlsim.errors import GhlsimError, one_of, whole_number
from ghlsim.gof.methods.stute_zhu import StuteZhu
from ghlsim.storage.manifest import StoredRun
from ghlsim.study.model.cell import Cell, Reported
from ghlsim.study.model.estimates import NUMBERS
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
from ghlsim.study.summaries.performance import ALL, ESTIMATE_SCHEMA
from ghlsim.study.summaries.rates import PLACE_COLUMNS, replicate_schema, replicate_table


@dataclass(frozen=True)
class Replay:
    cell: Cell
    data: pd.DataFrame | None  # None where the user's generator raised
    results: pd.DataFrame  # of its tests
    estimates: pd.DataFrame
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
    tests = dict(cell.analyses)
    for name, test in cell.tests.items():
        if isinstance(test, StuteZhu) and has_corrected_bandwidth(test, cell.scenario.fit.family):
            tests[name] = replace(test, bandwidth=0.5 / np.sqrt(cell.scenario.n))
    return replace(cell, analyses=tests)


def _cells_of(run: StoredRun) -> pd.DataFrame:
    """List the cells, which a study without tests has only among its measures."""
    tables = [table for table in (run.rates, run.performance) if table is not None and len(table)]
    return pd.concat([table[list(PLACE_COLUMNS)].drop_duplicates() for table in tables])


def _at(table: pd.DataFrame, **place: Any) -> pd.DataFrame:
    return table[(table[list(place)] == list(place.values())).all(axis=1)]


def _rebuild(run: StoredRun, name: str | None, scenario: str | None, n: int | None) -> Cell:
    """Build one of a run's cells again, from its folder alone."""
    manifest = run.manifest
    if manifest["computation_version"] != COMPUTATION_VERSION:
        made_by = manifest["versions"]["ghlsim"]
        raise GhlsimError(f"this run's random numbers are those of ghlsim {made_by}. Use that.")
    entry = _choose_setting(run, name, scenario)
    label = _choose("scenario", scenario, _labels_in(entry))
    cells = _at(_cells_of(run), setting=entry["name"], scenario=label)
    size = int(_choose("n", n, [str(value) for value in cells["n"].unique()]))

    groups = [count for count in entry["groups"] if count in set(_at(cells, n=size)["groups"])]
    names = _at(run.rates, setting=entry["name"], scenario=label, n=size)["test"].unique()
    if entry["solve"] and entry["estimates"]:  # a fit may need a test that no search had here
        names = entry["tests"]
    tests = []
    for test in names:
        is_listed_by_reference = test in entry["own_tests"] and test not in entry["variants"]
        tests.append(entry["own_tests"][test] if is_listed_by_reference else test)
    setting = parse_setting(
        SettingFile(entry["name"], entry["definition"], source=str(run.folder), folders=()),
        defaults={},
        overrides=Node({"n": size, "groups": groups, "tests": tests}).entries(),
        seed=manifest["seed"],
        alpha=manifest["config"]["alpha"],
        stored=_stored_scenario(run, entry, label),
    )
    cell = setting.cells[0]
    if manifest.get("corrected"):
        return cell
    return _as_first_released(cell)


class _Kind(NamedTuple):
    """How the tests or the estimates of a replicate are stored, and compared."""

    table: str
    schema: pa.Schema
    keys: list[str]
    numbers: list[str]


_TESTS = _Kind("replicates", replicate_schema(), ["groups", "test"], ["statistic", "df", "pvalue"])
_ESTIMATES = _Kind("estimates", ESTIMATE_SCHEMA, ["groups", "fit", "estimand"], list(NUMBERS))


def _compared(
    run: StoredRun, cell: Cell, index: int, reported: list[Reported], kind: _Kind
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the new results, and any stored ones with the column `is_equal`."""
    if not reported:
        return kind.schema.empty_table().to_pandas(), None
    results = replicate_table(reported, kind.schema, first_replicate=index).to_pandas()
    path = run.folder / f"{kind.table}.parquet"
    if not path.exists():
        return results, None
    place = cell.place | {"replicate": index}
    stored = pd.read_parquet(path, filters=[(key, "==", value) for key, value in place.items()])
    stored = stored.drop_duplicates(kind.keys)  # two levels of n or groups may be equal
    # In a search for a power, not every test has every replicate.
    results = stored[kind.keys].merge(results, how="left")[results.columns]
    # Another processor may round differently.
    is_close = np.isclose(
        stored[kind.numbers], results[kind.numbers], rtol=1e-6, atol=0, equal_nan=True
    )
    has_same_status = stored["status"].to_numpy() == results["status"].to_numpy()
    return results, stored.assign(is_equal=is_close.all(axis=1) & has_same_status)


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
    rates = _at(run.rates, **cell.place)
    counts = list(rates["replicates"] + rates["omitted"])
    if run.performance is not None:
        measured = _at(run.performance, **cell.place, given=ALL, measure="bias")
        omitted = _at(run.omitted, **cell.place).groupby(_ESTIMATES.keys)["replicates"].sum()
        counts += [
            x.replicates + omitted.get((x.groups, x.fit, x.estimand), 0)
            for x in measured.itertuples()
        ]
    whole_number("--replicate", index, 0, max(counts) - 1)

    only = range(index, index + 1)
    # One replicate alone cannot tell what each test chose from all of the cell's.
    reported = cell.reported(simulate(cell, only), choices=rates.to_dict("records"))
    _, sample = next(samples(cell, only))
    data = None if isinstance(sample, str) else sample.frame(0)
    if data is not None and cell.scenario.validation_rows:
        data["validation"] = (data.index >= cell.scenario.n).astype(int)

    results, of_tests = _compared(
        run, cell, index, [x for x in reported if not x.is_estimate], _TESTS
    )
    estimates, of_fits = _compared(
        run, cell, index, [x for x in reported if x.is_estimate], _ESTIMATES
    )
    verdicts = [list(stored["is_equal"]) for stored in (of_tests, of_fits) if stored is not None]
    matches = (any(verdicts) and all(map(all, verdicts))) if verdicts else None
    corrected = []
    if of_tests is not None and (of_fits is None or of_fits["is_equal"].all()):
        corrected = _explain(run, cell, of_tests[~of_tests["is_equal"]])
    return Replay(cell, data, results, estimates, matches, corrected)
