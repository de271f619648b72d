"""Computing a stored study again from its folder alone, and comparing the two runs."""

import contextlib
import itertools
import logging
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghlsim.errors import GhlsimError, plural
from ghlsim.report.tables.published_rates import two_sample_z, z_limit
from ghlsim.storage.manifest import StoredRun
from ghlsim.study.model.estimates import NUMBERS
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.run.source_folder import SOURCE, setting_path
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import SettingFile, find_setting
from ghlsim.study.summaries.performance import ALL
from ghlsim.study.summaries.rates import PLACE_COLUMNS
from ghlsim.workflow import execute

IDENTICAL = "identical"
TO_ROUNDING = "equal to rounding"
WITHIN_ERROR = "within Monte Carlo error"
DIFFERENT = "different"
_PLACE = list(PLACE_COLUMNS)
_OF_TESTS = ["statistic", "df", "pvalue"]
log = logging.getLogger("ghlsim")


class Comparison(NamedTuple):
    verdict: str
    evidence: list[str]


class _Compared(NamedTuple):
    """The rows of one table, counted by how alike they are in the two runs."""

    rows: int
    inexact: int
    unequal: int  # beyond rounding, or in one run only


def _compare_rows(
    old: pd.DataFrame, new: pd.DataFrame, keys: list[str], numbers: list[str]
) -> _Compared:
    both = old.drop_duplicates(keys).merge(new.drop_duplicates(keys), "outer", keys, indicator=True)
    first, second = (both[[f"{x}_{side}" for x in numbers]].to_numpy(float) for side in "xy")
    is_alike = (both["_merge"] == "both").to_numpy()
    if "status" in old:
        is_alike = is_alike & (both["status_x"] == both["status_y"]).to_numpy()
    is_exact = np.isclose(first, second, rtol=0, atol=0, equal_nan=True).all(axis=1)
    is_close = np.isclose(first, second, rtol=1e-6, atol=1e-300, equal_nan=True).all(axis=1)
    return _Compared(
        len(both), int((~(is_alike & is_exact)).sum()), int((~(is_alike & is_close)).sum())
    )


def _first_replicates(
    old: pd.DataFrame, new: pd.DataFrame, count: int
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Cut the old table down. A test's choice from all of a cell's replicates may then differ."""
    old = old[old["replicate"] < count]
    if "percentile" not in old:
        return old, new
    keys = [*_PLACE, "test"]
    choices = pd.concat([old, new]).drop_duplicates([*keys, "percentile"])
    unsettled = pd.MultiIndex.from_frame(choices.loc[choices.duplicated(keys), keys])
    if len(unsettled):
        log.warning(
            f"In {plural(len(unsettled), 'cell')}, Stute-Zhu chose another percentile from these "
            "few replicates, so it is not compared there."
        )
    old, new = (x[~pd.MultiIndex.from_frame(x[keys]).isin(unsettled)] for x in (old, new))
    return old, new


def _compare_results(old: StoredRun, new: StoredRun, first: int | None) -> _Compared | None:
    """Compare each replicate's results or, if the folder has none, the summaries."""
    compared = []
    kinds = [("replicates", ["test"], _OF_TESTS), ("estimates", ["fit", "estimand"], list(NUMBERS))]
    for name, keys, numbers in kinds:
        if (old.folder / f"{name}.parquet").exists():
            tables = (getattr(old, name), getattr(new, name))
            if first is not None:
                tables = _first_replicates(*tables, count=first)
            compared.append(_compare_rows(*tables, [*_PLACE, "replicate", *keys], numbers))
    if not compared and first is not None:
        return None
    if not compared:
        numbers = ["replicates", "rejections", "mean_statistic"]
        compared.append(_compare_rows(old.rates, new.rates, [*_PLACE, "test", "alpha"], numbers))
        if old.performance is not None and new.performance is not None:
            keys = [*_PLACE, "fit", "estimand", "given", "measure"]
            compared.append(_compare_rows(old.performance, new.performance, keys, ["value"]))
    return _Compared(*map(sum, zip(*compared, strict=True)))


def _z_scores(old: StoredRun, new: StoredRun) -> list[float]:
    """Compare the rates, biases and coverages as if the runs were independent."""
    is_search = old.solutions is not None  # two searches need not try the same points
    scores = []
    rates = old.rates.merge(
        new.rates, "inner" if is_search else "outer", [*_PLACE, "test", "alpha"]
    )
    shares = (
        [rates.rename(columns={"rate_x": "value_x", "rate_y": "value_y"})] if len(rates) else []
    )
    if old.performance is not None and new.performance is not None:
        keys = [*_PLACE, "fit", "estimand", "given", "measure"]
        both = old.performance.merge(new.performance, "inner" if is_search else "outer", keys)
        both = both[both["given"] == ALL]
        shares.append(both[both["measure"] == "coverage"])
        biases = both[both["measure"] == "bias"].dropna(subset=["mcse_x", "mcse_y"])
        gaps = biases["value_x"] - biases["value_y"]
        scores += list((gaps / np.hypot(biases["mcse_x"], biases["mcse_y"])).fillna(0))
    for row in itertools.chain(*(table.itertuples() for table in shares)):
        if row.replicates_x > 0 and row.replicates_y > 0:
            scores.append(
                two_sample_z(row.value_x, row.replicates_x, row.value_y, row.replicates_y)
            )
        elif row.replicates_x != 0 or row.replicates_y != 0:  # only one of them has any result
            scores.append(np.inf)
    return scores


def compare(old: StoredRun, new: StoredRun, first: int | None) -> Comparison:
    """`first` is the number of replicates, if only so many were computed again."""
    evidence = []
    found = _compare_results(old, new, first)
    if old.application is not None and new.application is not None:
        cases = _compare_rows(
            old.application, new.application, ["case", "groups", "test"], _OF_TESTS
        )
        if cases.unequal:
            return Comparison(DIFFERENT, [f"{cases.unequal} results for the data file differ."])
        found = found and _Compared(*map(sum, zip(found, cases, strict=True)))
    if found is None:
        evidence.append("The folder has no replicates.parquet, so only the summaries are compared.")
    elif not found.unequal:
        verdict = TO_ROUNDING if found.inexact else IDENTICAL
        return Comparison(verdict, [f"{plural(found.rows, 'result')} compared."])
    else:
        evidence.append(
            f"{found.unequal:,} of {plural(found.rows, 'result')} differ beyond rounding."
        )

    scores = np.abs(_z_scores(old, new))
    if not scores.size:
        return Comparison(DIFFERENT, [*evidence, "They have no summary in common."])
    limit = z_limit(len(scores))
    evidence.append(
        f"In their summaries the largest |z| is {scores.max():.2f}, and the limit is {limit:.2f}."
    )
    return Comparison(WITHIN_ERROR if scores.max() <= limit else DIFFERENT, evidence)


def _with_pickles(file: SettingFile, run: StoredRun) -> SettingFile:
    """Supply any function whose source could not be kept. That needs the same Python."""
    for setting in run.manifest["settings"]:
        for reference, entry in setting["code"].items():
            if not entry["module"] and reference in str([file.definition, file.options]):
                with UserFunction.from_description(entry, run.folder).loaded() as function:
                    file.objects[reference] = function
    return file


def _free_name(results: Path, stem: str) -> str:
    """Find a folder that is new, so that no result of an earlier rerun can be reused."""
    names = (f"{stem[:100]}-rerun{count if count > 1 else ''}" for count in itertools.count(1))
    return next(name for name in names if not (results / name).exists())


def rerun(
    run: StoredRun, output_dir: Path, replicates: int | None, data: Path | None, n_jobs: int
) -> tuple[StoredRun, Comparison]:
    """Run the folder's code in a copy of its source, so that the folder itself is not changed."""
    folder = run.folder.resolve()
    setting = setting_path(run.manifest["setting"])
    if not (folder / setting).is_file():
        raise GhlsimError(
            f"{run.folder} has no {setting}, which releases up to 0.3.0 did not write. Have its "
            "author run the study's command again, which adds it and reuses the results."
        )
    options: dict[str, Any] = {"output_dir": output_dir.absolute(), "n_jobs": n_jobs}
    options["name"] = _free_name(output_dir / "results", folder.name)
    if data is not None:
        options["data"] = data.absolute()
    if replicates is not None and run.solutions is not None:
        log.warning("A search chooses its own replicates, so it is run in full.")
        replicates = None
    if replicates is not None:
        replicates = min(replicates, run.manifest["config"]["replicates"])
        options |= {"replicates": replicates, "target_mcse": None}

    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for name in (SOURCE, "designs"):
            if (folder / name).is_dir():
                shutil.copytree(folder / name, Path(scratch, name))
        file = _with_pickles(find_setting(Path(scratch, setting)), run)
        if replicates is not None:
            file.options.pop("max_replicates", None)
        file = replace(file, name=run.manifest["setting"], source=str(run.folder / setting))
        with contextlib.chdir(Path(scratch, SOURCE)):
            new, _ = execute(resolve_study(file, options), progress=True, alone=True)
    return new, compare(run, new, first=replicates)
