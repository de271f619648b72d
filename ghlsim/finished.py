"""A finished study as its user sees it."""

import html
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.storage.manifest import StoredRun, levels_of, open_run


@dataclass(frozen=True, repr=False)
class Run(StoredRun):
    """A finished study, as `run_study` and `load_run` return it. A notebook shows its rates.

    Attributes
    ----------
    rates : pandas.DataFrame
        A row for each test in each cell, with its rejection rate. Like every table, it has a
        column for each factor.
    comparisons : pandas.DataFrame
        McNemar's test of each pair of tests.
    replicates : pandas.DataFrame
        Each replicate's results.
    estimates, performance : pandas.DataFrame or None
        With a setting's `estimates`: each replicate's, and their measures, such as the bias.
    importance : pandas.DataFrame
        Each factor's and each pair's share of the variation in each test's rates.
    omitted, pvalues : pandas.DataFrame
        Why replicates were left out, and the distribution of each test's p-values.
    application : pandas.DataFrame or None
        The tests of a setting's `cases`, if it was given their data.
    solutions, solution_points : pandas.DataFrame or None
        The answers to a setting's `solve`, and the power at each point that was tried.
    manifest : dict
        The resolved setting, the options and the versions.
    folder, figure_folder, report : pathlib.Path
        Where its tables, its figures and its page are.
    """

    def __repr__(self) -> str:
        return f"<ghlsim run in {self.folder}: see .rates, .comparisons and .replicates>"

    def _repr_html_(self) -> str:
        """Show the rates in a notebook, with a column for each test."""
        if self.rates.empty and self.application is not None:
            return str(self.application.to_html(index=False))
        if self.solutions is not None:
            return str(self.solutions.to_html(index=False, na_rep="–"))
        parts = [self._rates_as_html()] if len(self.rates) else []
        if self.performance is not None:
            shown = self.performance.query("given == 'all' and measure in ['bias', 'coverage']")
            rows = ["estimand", "n", "scenario", "fit"]
            rows = [name for name in ("setting", "groups") if shown[name].nunique() > 1] + rows
            table = shown.pivot_table("value", rows, "measure", sort=False)
            parts.append(table.to_html(float_format="{:.3g}".format, na_rep="–", max_rows=60))
        for setting in self.manifest["settings"]:
            parts += [f"<p>Warning: {html.escape(text)}</p>" for text in setting["warnings"]]
        return "".join(parts)

    def _rates_as_html(self) -> str:
        place = [name for name in ("setting", "alpha", "groups") if self.rates[name].nunique() > 1]
        table = self.rates.pivot_table(
            "rate", [*place, "n", "scenario"], "test", sort=False, dropna=True
        )
        levels = ", ".join(f"{alpha:g}" for alpha in levels_of(self.manifest))
        sentences = [
            f"Rejection rates at α = {levels}, in {self.folder}.",
            f"Monte Carlo standard errors are at most {self.rates['mcse'].max():.3f}.",
        ]
        if self.rates["omitted"].any():
            sentences.append("Some replicates are omitted: see .omitted.")
        shown = table.to_html(float_format="{:.3f}".format, na_rep="–", max_rows=60)
        return f"{shown}<p>{html.escape(' '.join(sentences))}</p>"

    @cached_property
    def importance(self) -> pd.DataFrame:
        from ghlsim.report.tables.importance import importance  # few users of a run need it

        return importance(self)

    def plot(
        self,
        ax: Any = None,
        *,
        figure: str | None = None,
        panel: int | str = 0,
        x: str | None = None,
        lines: str | Sequence[str] | None = None,
        rows: str | Sequence[str] | None = None,
        columns: str | Sequence[str] | None = None,
    ) -> Any:
        """Draw one of the run's figures, or one of its panels in axes of your own.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw a single panel, with its legend. Without it, a new figure is made.
        figure : str, optional
            The name of the figure's file, such as "plateau_adjusted", or only its end, such as
            "adjusted" or "overview". By default, the first figure of rates.
        panel : int or str
            Which of that figure's panels goes in `ax`: its position from 0, or its title.
        x : str, optional
            The factor for the horizontal axis. "n", "groups" and "test" count as factors.
        lines, rows, columns : str or list of str, optional
            The factors that get a line, a row of panels or a column of them for each level. If
            any factor is placed, the rates are averaged over those that are not, and the figure
            says so. The tests are never averaged.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            `ax` if that was given, and otherwise the new figure.
        """
        from ghlsim.report.figures.plot import plot_run  # matplotlib is slow to import

        places = {"x": x, "lines": lines, "rows": rows, "columns": columns}
        layout = {place: names for place, names in places.items() if names is not None}
        return plot_run(self, ax, figure, panel, layout)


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
    stored = open_run(Path(path).expanduser())
    return Run(**{field.name: getattr(stored, field.name) for field in fields(stored)})
