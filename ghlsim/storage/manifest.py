"""A run's folder as readers see it: its manifest, and its tables once it is finished."""

import io
import json
import platform
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ghlsim import __version__
from ghlsim.errors import GhlsimError
from ghlsim.storage.factor_columns import FactorColumns
from ghlsim.support.files import write_file

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
_OF_ESTIMATES = ("estimates", "performance", "intervals")
_LARGE_TABLES = ("replicates", "estimates", "intervals")
TABLES = (
    *_OF_ESTIMATES,
    *("replicates", "rates", "comparisons", "omitted", "pvalues"),
    *("application", "solutions", "solution_points", "block_rates", "block_comparisons"),
)
_REQUIRED_KEYS = {
    "computation_version",
    "design",
    "seed",
    "config",
    "settings",
    "application",
    "versions",
}
_TESTS_OF_FIRST_RELEASE = ("ghl", "naive_hl", "hosmer_lemeshow", "su_wei", "stute_zhu")
_PACKAGES = ("numpy", "scipy", "statsmodels", "numba", "pandas", "pyarrow", "joblib", "hydra-core")
ALL_TABLES = "tables/all.tex"  # every report has this file
_KEPT_BYTES = 30_000_000


class DamagedManifestError(GhlsimError):
    pass


def _add_later_keys(setting: dict[str, Any]) -> None:
    """Give a setting's entry the keys that earlier releases did not write."""
    references = {function["name"]: reference for reference, function in setting["code"].items()}
    not_built_in = [test for test in setting["tests"] if test not in _TESTS_OF_FIRST_RELEASE]
    own_tests = {test: references[test] for test in not_built_in if test in references}
    setting.setdefault("own_tests", own_tests)
    for key in ("bootstrap", "variants", "labels", "designs"):
        setting.setdefault(key, {})
    for scenario in setting["scenarios"]:
        scenario.setdefault("null_hypothesis", setting["null_hypothesis"])
        scenario.setdefault("sizes", [])
    for key in ("models", "warnings", "solved_parameters"):
        setting.setdefault(key, [])
    setting.setdefault("presentation", {"labels": {}, "figure": {}, "table": {}})
    setting["presentation"].setdefault("layout", {"figure": {}, "table": {}})
    setting.setdefault("estimates", {})
    setting.setdefault("solve", None)


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise GhlsimError(f"{folder} has no {MANIFEST}. Give a run's folder, such as results/NAME.")
    try:
        manifest = json.loads(path.read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
        manifest = {}
        newer = False
    if newer:
        raise GhlsimError(
            f"{folder} has format version {manifest['format_version']}, which is newer than this "
            f"ghlsim's ({FORMAT_VERSION}). Upgrade ghlsim to open it."
        )
    if not _REQUIRED_KEYS.issubset(manifest):
        raise DamagedManifestError(
            f"{path} is damaged. Run the study's command again: it reuses the finished chunks."
        )
    for setting in manifest["settings"]:
        _add_later_keys(setting)
    return manifest


def new_manifest(
    computation_version: int, corrections: int, design: str, resolved: dict[str, Any]
) -> dict[str, Any]:
    versions = {"ghlsim": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        versions[package] = version(package)
    return {
        "format_version": FORMAT_VERSION,
        "computation_version": computation_version,
        # A replay must know how many rounds of corrections the results have. Release 0.1.0 wrote
        # no such key, and 0.2.0 wrote true, which counts as 1.
        "corrected": corrections,
        "complete": False,
        "design": design,
        **resolved,
        "date": datetime.now(UTC).date().isoformat(),
        "versions": versions,
    }


def write_manifest(folder: Path, manifest: dict[str, Any]) -> None:
    write_file(folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")


def data_file_of(manifest: dict[str, Any]) -> dict[str, str] | None:
    """Return the name and digest of the real data that the run tested, if it had any."""
    application = manifest["application"] or {}
    return application.get("data")


def levels_of(manifest: dict[str, Any]) -> list[float]:
    """List the run's values of α."""
    return list(manifest["config"].get("alphas") or [manifest["config"]["alpha"]])


def tables_of(manifest: dict[str, Any]) -> set[str]:
    """Name the tables that a finished run has."""
    names = set(TABLES)
    if data_file_of(manifest) is None:
        names -= {"application"}
    if not any(setting["solve"] for setting in manifest["settings"]):
        names -= {"solutions", "solution_points"}
    if not any(setting["estimates"] for setting in manifest["settings"]):
        names -= set(_OF_ESTIMATES)
    if not manifest.get("blocks"):
        names -= {"block_rates", "block_comparisons"}
    return names


@dataclass(frozen=True, repr=False)
class StoredRun:
    """The tables of a finished study. `ghlsim.Run` adds what users see of them."""

    folder: Path
    manifest: dict[str, Any]
    rates: pd.DataFrame
    comparisons: pd.DataFrame
    omitted: pd.DataFrame
    pvalues: pd.DataFrame
    application: pd.DataFrame | None
    solutions: pd.DataFrame | None
    solution_points: pd.DataFrame | None
    performance: pd.DataFrame | None
    _large: dict[str, "_LargeTable"]  # they are read only when they are asked for

    def _read_large(self, name: str) -> pd.DataFrame:
        content, stamp = self._large[name]
        if content is None and _stamp(self.folder / f"{name}.parquet") != stamp:
            raise GhlsimError(
                f"a later run has replaced the {name} in {self.folder}. Open it again with "
                "ghlsim.load_run."
            )
        return _read_table(self.folder, self.manifest, name, content)

    @cached_property
    def replicates(self) -> pd.DataFrame:
        return self._read_large("replicates")

    @cached_property
    def estimates(self) -> pd.DataFrame | None:
        return None if self.performance is None else self._read_large("estimates")

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """Some of each cell's intervals, in a run with estimates."""
        return self._read_large("intervals")

    @cached_property
    def blocks(self) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The rates and comparisons by block, if the paper's settings ran past its size."""
        if not self.manifest.get("blocks"):
            return None
        rates = _read_table(self.folder, self.manifest, "block_rates")
        comparisons = _read_table(self.folder, self.manifest, "block_comparisons")
        return rates, comparisons

    @property
    def figure_folder(self) -> Path:
        return figure_folder_of(self.folder)

    @property
    def report(self) -> Path:
        return self.folder / "report.html"


def figure_folder_of(run_folder: Path) -> Path:
    folder = run_folder
    if folder.parent.name != "results":
        folder = folder.resolve()  # the path may be as short as "."
    if folder.parent.name != "results":  # it was moved
        return run_folder / "figures"
    return folder.parent.parent / "figures" / folder.name


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


class _LargeTable(NamedTuple):
    """A later run in the folder replaces the file, so a small one's bytes are kept."""

    content: bytes | None
    stamp: int | None

    @classmethod
    def at(cls, path: Path) -> "_LargeTable":
        is_small = path.exists() and path.stat().st_size < _KEPT_BYTES
        return cls(path.read_bytes() if is_small else None, _stamp(path))


def _read_table(
    folder: Path, manifest: dict[str, Any], name: str, content: bytes | None = None
) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    try:
        table = pd.read_parquet(path if content is None else io.BytesIO(content))
    except (OSError, ValueError):
        raise GhlsimError(
            f"{path} is missing or damaged. Run the study again to restore it."
        ) from None
    if manifest.get("factor_columns"):
        return table
    return FactorColumns(manifest).added_to(table)  # releases up to 0.3.0 stored none


def open_run(folder: Path) -> StoredRun:
    manifest = read_manifest(folder)
    if manifest.get("shard"):
        raise GhlsimError(f"{folder} is one shard. To gather them, run its command without shard.")
    if not manifest.get("complete"):
        raise GhlsimError(f"the run in {folder} is unfinished. Run its command again to finish it.")

    def optional(name: str) -> pd.DataFrame | None:
        return _read_table(folder, manifest, name) if name in tables_of(manifest) else None

    return StoredRun(
        folder=folder,
        manifest=manifest,
        rates=_read_table(folder, manifest, "rates"),
        comparisons=_read_table(folder, manifest, "comparisons"),
        omitted=_read_table(folder, manifest, "omitted"),
        pvalues=_read_table(folder, manifest, "pvalues"),
        application=optional("application"),
        solutions=optional("solutions"),
        solution_points=optional("solution_points"),
        performance=optional("performance"),
        _large={name: _LargeTable.at(folder / f"{name}.parquet") for name in _LARGE_TABLES},
    )
