"""manifest.json: what a run is, and whether it is finished."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ghlsim import __version__
from ghlsim.errors import GhlsimError
from ghlsim.support.files import write_file

FORMAT_VERSION = 2
MANIFEST = "manifest.json"
TABLES = (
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
    setting.setdefault("models", [])
    setting.setdefault("warnings", [])
    setting.setdefault("presentation", {"labels": {}, "figure": {}, "table": {}})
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
    if not manifest.get("blocks"):
        names -= {"block_rates", "block_comparisons"}
    return names
