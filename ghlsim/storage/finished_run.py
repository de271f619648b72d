"""A run's folder as readers see it: the manifest and the tables."""

import html
import io
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.errors import GhlsimError
from ghlsim.storage.manifest import data_file_of, read_manifest

_KEPT_BYTES = 30_000_000


@dataclass(frozen=True, repr=False)
class Run:
    """A finished study, as `run_study` and `load_run` return it. A notebook shows its rates.

    Attributes
    ----------
    rates : pandas.DataFrame
        A row for each test in each cell, with its rejection rate.
    comparisons : pandas.DataFrame
        McNemar's test of each pair of tests.
    replicates : pandas.DataFrame
        Each replicate's results.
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
    # A later run in the folder replaces the table of replicates, so a small one's bytes are kept.
    _replicates_file: bytes | None = None
    _replicates_stamp: int | None = None

    def __repr__(self) -> str:
        return f"<ghlsim run in {self.folder}: see .rates, .comparisons and .replicates>"

    @cached_property
    def replicates(self) -> pd.DataFrame:
        if self._replicates_file is not None:
            return _read_table(self.folder, "replicates", self._replicates_file)
        if _stamp(self.folder / "replicates.parquet") != self._replicates_stamp:
            raise GhlsimError(
                f"a later run has replaced the replicates in {self.folder}. Open it again with "
                "ghlsim.load_run."
            )
        return _read_table(self.folder, "replicates")

    def _repr_html_(self) -> str:
        """Show the rates in a notebook, with a column for each test."""
        if self.rates.empty and self.application is not None:
            return str(self.application.to_html(index=False))
        place = [name for name in ("setting", "groups") if self.rates[name].nunique() > 1]
        table = self.rates.pivot_table(
            "rate", [*place, "n", "scenario"], "test", sort=False, dropna=True
        )
        alpha = self.manifest["config"]["alpha"]
        sentences = [
            f"Rejection rates at α = {alpha:g}, in {self.folder}.",
            f"Monte Carlo standard errors are at most {self.rates['mcse'].max():.3f}.",
        ]
        if self.rates["omitted"].any():
            sentences.append("Some replicates are omitted: see .omitted.")
        for setting in self.manifest["settings"]:
            sentences += [f"Warning: {sentence}" for sentence in setting["warnings"]]
        shown = table.to_html(float_format="{:.3f}".format, na_rep="–", max_rows=60)
        return f"{shown}<p>{html.escape(' '.join(sentences))}</p>"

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


def _stamp(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None


def _read_table(folder: Path, name: str, content: bytes | None = None) -> pd.DataFrame:
    path = folder / f"{name}.parquet"
    try:
        return pd.read_parquet(path if content is None else io.BytesIO(content))
    except (OSError, ValueError):
        raise GhlsimError(
            f"{path} is missing or damaged. Run the study again to mend it."
        ) from None


def open_run(folder: Path) -> Run:
    manifest = read_manifest(folder)
    if not manifest.get("complete"):
        raise GhlsimError(f"the run in {folder} is unfinished. Run its command again to finish it.")
    has_application = data_file_of(manifest) is not None
    replicates = folder / "replicates.parquet"
    is_small = replicates.exists() and replicates.stat().st_size < _KEPT_BYTES
    return Run(
        folder=folder,
        manifest=manifest,
        rates=_read_table(folder, "rates"),
        comparisons=_read_table(folder, "comparisons"),
        omitted=_read_table(folder, "omitted"),
        pvalues=_read_table(folder, "pvalues"),
        application=_read_table(folder, "application") if has_application else None,
        _replicates_file=replicates.read_bytes() if is_small else None,
        _replicates_stamp=_stamp(replicates),
    )


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open a finished run. None of its code is run, and nothing is written.

    Parameters
    ----------
    path : str or path
        The run's folder, such as `results/power_link`.

    Returns
    -------
    Run
        Its tables, as `run_study` returned them.

    Examples
    --------
    >>> import ghlsim
    >>> run = ghlsim.run_study("power_link", n=50, tests="ghl", replicates=20, report=False)
    >>> ghlsim.load_run(run.folder).rates.equals(run.rates)
    True
    """
    return open_run(Path(path).expanduser())
