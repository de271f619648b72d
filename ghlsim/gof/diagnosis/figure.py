"""A diagnosis as one figure."""

import math
from textwrap import shorten

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.gof.definition import GroupedTest
from ghlsim.gof.diagnosis.diagnose import DiagnosisDetails
from ghlsim.gof.diagnosis.suspects import is_test_of_mean, is_test_of_spread
from ghlsim.gof.explain.explanation import (
    MARKED_COLOUR,
    OBSERVED_COLOUR,
    use_log_scale_if_wide,
)
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.remedies.curves import MOST_POINTS, covariate_at_fault, draw_curves
from ghlsim.gof.scores.projection import SquaredResiduals

_MOST_LABELS = 5


def _panels(parts: list[Assessment], suspect: str | None) -> list[Assessment]:
    """Choose GHL, and one test each of the mean and the spread, with the suspect among them."""
    grouped = [part for part in parts if isinstance(part.test, GroupedTest)]
    of_mean = [part for part in parts if is_test_of_mean(part.test)]
    of_mean.sort(key=lambda part: (part.test.name != suspect, part.asymptotic_pvalue))
    of_spread = [part for part in parts if is_test_of_spread(part.test)]
    of_spread.sort(key=lambda part: (part.test.name != suspect, part.test.name != "counts"))

    panels = grouped + of_mean[:1]
    if of_spread:
        return [*panels, of_spread[0]]
    # A binary fit has no test of the spread. It gets a second of the mean, unless that is the same.
    for part in of_mean[1:]:
        if abs(part.statistic - of_mean[0].statistic) > 1e-6 * part.statistic:
            return [*panels, part]
    return panels


def _draw_rows(details: DiagnosisDetails, ax: Axes) -> None:
    """Draw single rows' residuals: all the named ones, and an even sample of the others."""
    fit = details.fit
    mean = fit.mu[0]
    residual = np.sign(fit.residual[0]) * np.sqrt(SquaredResiduals(fit).squared[0])
    step = math.ceil(len(mean) / MOST_POINTS)
    label = "Row" if step == 1 else f"One row in {step:,}"
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot(mean[::step], residual[::step], ".", color=OBSERVED_COLOUR, alpha=0.5, label=label)

    named = details.rows.positions[:MOST_POINTS]
    if named.size:
        ax.plot(
            mean[named], residual[named], "o", color=MARKED_COLOUR, label="Far out or influential"
        )
    aside = list(details.remedies.tried[0].choice("rows") or ()) if details.remedies.best else []
    if aside:
        ax.plot(mean[aside], residual[aside], "x", color="0.1", label="To check")
    for position, name in zip(named[:_MOST_LABELS], details.rows.table.index, strict=False):
        ax.annotate(
            shorten(str(name), width=20, placeholder="…"),
            (mean[position], residual[position]),
            xytext=(5, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
            parse_math=False,
        )
    ax.margins(0.1)
    ax.locator_params(axis="x", nbins=6)
    use_log_scale_if_wide(ax, "x", mean)
    ax.set(title="Single rows", xlabel="Fitted mean", ylabel="Pearson residual")


def draw_diagnosis(details: DiagnosisDetails, figure: Figure) -> None:
    suspect = details.suspect
    best = details.remedies.best
    if best and best[0].rows:
        suspect = "rows"
    elif best and suspect == "rows":  # the remedy has cleared them
        suspect = None
    panels = _panels(details.parts, suspect)
    names = [part.test.name for part in panels] + ["rows"]
    columns = 2 if len(names) == 4 else len(names)
    covariate = covariate_at_fault(details.remedies)
    rows_above = 0 if covariate is None else 1
    rows = rows_above + len(names) // columns
    figure.set_size_inches(4.6 * columns, 4.2 * rows - rows_above)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(rows, columns)
    axes = {}
    for place, part in enumerate(panels, start=rows_above * columns):
        axes[part.test.name] = figure.add_subplot(grid[place])
        part.draw(axes[part.test.name], in_diagnosis=True)
    if covariate is not None:
        axes["curves"] = figure.add_subplot(grid[0, :])
        draw_curves(details.remedies, covariate, axes["curves"])
    axes["rows"] = figure.add_subplot(grid[-1, -1])
    _draw_rows(details, axes["rows"])

    for name, ax in axes.items():
        if name == suspect:
            ax.set_title(f"Suspect: {ax.get_title()}", fontweight="bold")
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
            ncols=4 if name == "curves" else 3,
            fontsize="small",
            frameon=False,
        )
        ax.title.set_fontsize("medium")
    figure.suptitle(details.headline)
