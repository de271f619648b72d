"""Making one stored replicate again."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ghlsim.errors import GhlsimError
from ghlsim.storage.finished_run import Run
from ghlsim.study.model.cell import COMPUTATION_VERSION, Cell
from ghlsim.study.model.design_table import DesignTable
from ghlsim.study.model.nodes import Node
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.run.simulate import samples, simulate
from ghlsim.study.spec.setting import Stored, parse_setting
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.summaries.rates import replicate_schema, replicate_table
from ghlsim.validation import one_of, whole_number


@dataclass(frozen=True)
class Replay:
    cell: Cell
    data: pd.DataFrame | None  # None where the user's generator raised
    results: pd.DataFrame
    matches: bool | None  # None where the run's per-replicate table is absent


def _choose(kind: str, given: object, choices: list[str]) -> str:
    if given is not None:
        return one_of(kind, str(given), choices)
    if len(choices) != 1:
        raise GhlsimError(f"give --{kind}, from: {', '.join(choices)}.")
    return choices[0]


def _rebuild(run: Run, name: str | None, scenario: str | None, n: int | None) -> Cell:
    manifest = run.manifest
    if manifest["computation_version"] != COMPUTATION_VERSION:
        made_by = manifest["versions"]["ghlsim"]
        raise GhlsimError(f"this run's random numbers are those of ghlsim {made_by}. Use that.")
    by_name = {setting["name"]: setting for setting in manifest["settings"]}
    if not by_name:
        raise GhlsimError("this run has no simulated replicates.")
    owners = [k for k, s in by_name.items() if scenario in [i["label"] for i in s["scenarios"]]]
    stored = by_name[_choose("setting", name, owners if owners and not name else list(by_name))]
    label = _choose("scenario", scenario, [info["label"] for info in stored["scenarios"]])
    rates = run.rates[(run.rates["setting"] == stored["name"]) & (run.rates["scenario"] == label)]
    size = int(_choose("n", n, [str(value) for value in rates["n"].unique()]))

    code = {
        reference: UserFunction(**parts | {"sources": tuple(map(tuple, parts["sources"]))})
        for reference, parts in stored["code"].items()
    }
    references = {k: x for k, x in stored["own_tests"].items() if k not in stored["variants"]}
    tests = [references.get(test, test) for test in rates["test"].unique()]
    table = (
        DesignTable.load(run.folder, digest) if (digest := stored["designs"].get(label)) else None
    )
    options = Node({"n": size, "groups": stored["groups"], "tests": tests}).entries()
    file = SettingFile(stored["name"], stored["definition"], str(run.folder), ())
    (cell,) = parse_setting(file, {}, options, manifest["seed"], Stored(label, code, table)).cells
    if manifest.get("corrected"):
        return cell
    family = cell.scenario.fit.family
    return replace(
        cell, tests={k: test.uncorrected(family, size) for k, test in cell.tests.items()}
    )


def replay(
    run: Run, setting: str | None, scenario: str | None, n: int | None, index: int
) -> Replay:
    cell = _rebuild(run, setting, scenario, n)
    place = cell.place
    rates = run.rates[(run.rates[list(place)] == pd.Series(place)).all(axis=1)]
    whole_number("--replicate", index, 0, (rates["replicates"] + rates["omitted"]).max() - 1)

    only = range(index, index + 1)
    # One replicate alone cannot tell what each test chose from all of the cell's.
    reported = cell.reported(simulate(cell, only), rates.to_dict("records"))
    results = replicate_table(reported, replicate_schema(False), index).to_pandas()
    sample = next(samples(cell, only))[1]

    matches, path = None, run.folder / "replicates.parquet"
    if path.exists():
        filters = [(key, "==", value) for key, value in (place | {"replicate": index}).items()]
        stored = pd.read_parquet(path, filters=filters)
        numbers = ["statistic", "df", "pvalue"]
        # Another processor may round differently.
        matches = list(stored["status"]) == list(results["status"]) and bool(
            np.allclose(stored[numbers], results[numbers], rtol=1e-6, atol=0, equal_nan=True)
        )
    return Replay(cell, None if isinstance(sample, str) else sample.frame(0), results, matches)
