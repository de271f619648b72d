"""A run's folder as readers see it: the manifest and the tables."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.errors import GhlsimError
from ghlsim.storage.manifest import data_file_of, read_manifest


@dataclass(frozen=True, repr=False)
class Run:
    """A finished study, as `run_study` returns it.

    Attributes
    ----------
    rates : pandas.DataFrame
        A row for each test in each cell, with its rejection rate.
    comparisons : pandas.DataFrame
        McNemar's test of each pair of tests.
    replicates : pandas.DataFrame
        Each replicate's results. It is read when first used.
    omitted, pvalues : pandas.DataFrame
        Why replicates were left out, and the distribution of each test's p-values.
    application : pandas.DataFrame or None
        The tests of a setting's `cases`, if it was given their data.
    manifest : dict
        The resolved setting, the options and the versions.
    folder, figure_folder, report : pathlib.Path
        Where its tables, its figures and its page are.
    """

    folder: Path
    manifest: dict[str, Any]
    rates: pd.DataFrame
    comparisons: pd.DataFrame
    omitted: pd.DataFrame
    pvalues: pd.DataFrame
    application: pd.DataFrame | None

    def __repr__(self) -> str:
        return f"<ghlsim run in {self.folder}: see .rates, .comparisons and .replicates>"

    @cached_property
    def replicates(self) -> pd.DataFrame:
        return _read_table(self.folder, "replicates")

    @cached_property
    def blocks(self) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """The rates and comparisons by block, if the paper's settings ran past its size."""
        if not self.manifest.get("blocks"):
            return None
        rates = _read_table(self.folder, "block_rates")
        comparisons = _read_table(self.folder, "block_comparisons")
        return rates, comparisons

    @property
    def figure_folder(self) -> Path:
        folder = self.folder
        if folder.parent.name != "results":
            folder = folder.resolve()  # the path may be as short as "."
        if folder.parent.name != "results":  # it was moved
            return self.folder / "figures"
        return folder.parent.parent / "figures" / folder.name

    @property
    def report(self) -> Path:
        return self.folder / "report.html"


def _read_table(folder: Path, name: str) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    try:
        return pd.read_parquet(path)
    except (OSError, ValueError):
        raise GhlsimError(
            f"{path} is missing or damaged. Run the study again to mend it."
        ) from None


def open_run(folder: Path) -> Run:
    manifest = read_manifest(folder)
    if not manifest.get("complete"):
        raise GhlsimError(f"the run in {folder} is unfinished. Run its command again to finish it.")
    has_application = data_file_of(manifest) is not None
    return Run(
        folder=folder,
        manifest=manifest,
        rates=_read_table(folder, "rates"),
        comparisons=_read_table(folder, "comparisons"),
        omitted=_read_table(folder, "omitted"),
        pvalues=_read_table(folder, "pvalues"),
        application=_read_table(folder, "application") if has_application else None,
    )
