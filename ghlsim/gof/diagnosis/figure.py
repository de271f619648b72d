"""A diagnosis as one figure."""

import math
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.glm.user.source import Parts
from ghlsim.gof.definition import GroupedTest, is_binary
from ghlsim.gof.diagnosis.diagnose import DiagnosisDetails
from ghlsim.gof.diagnosis.suspects import is_test_of_mean, is_test_of_spread
from ghlsim.gof.explain.explanation import (
    MARKED_COLOUR,
    OBSERVED_COLOUR,
    Bins,
    use_log_scale_if_wide,
)
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.remedies.drafts import Covariate, Draft
from ghlsim.gof.remedies.remedy import Remedies
from ghlsim.gof.remedies.search import rows_to_search
from ghlsim.gof.scores.projection import SquaredResiduals
from ghlsim.support.arrays import Bools, Floats, Ints

_MOST_POINTS = 2000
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
    step = math.ceil(len(mean) / _MOST_POINTS)
    label = "Row" if step == 1 else f"One row in {step:,}"
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot(mean[::step], residual[::step], ".", color=OBSERVED_COLOUR, alpha=0.5, label=label)

    named = details.rows.positions[:_MOST_POINTS]
    if named.size:
        ax.plot(
            mean[named], residual[named], "o", color=MARKED_COLOUR, label="Far out or influential"
        )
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


def _covariate_at_fault(remedies: Remedies) -> Covariate | None:
    """Find the one covariate that the first remedy bends, or else the model's only one."""
    if not remedies.best or remedies.searched is None:
        return None
    covariates = remedies.searched.covariates
    changes = remedies.tried[0].changes
    bent = {x.subject[0] for x in changes if x.kind in ("transform", "square", "spline")}
    if not bent and len(remedies.searched.terms) <= 2:
        bent = set(covariates)
    return covariates[bent.pop()] if len(bent) == 1 else None


def _draw_curves(remedies: Remedies, covariate: Covariate, ax: Axes) -> None:
    """Draw the data and both models' means. Other terms are averaged over, in bins."""
    searched = remedies.searched
    assert searched is not None
    remedy = remedies.tried[0]
    own_fit = remedies.model.fits
    in_search = np.ones(own_fit.mu.size, bool)
    if len(searched.labels) < own_fit.mu.size:
        in_search = rows_to_search(Draft.of(remedies.model))
    has_remedy = np.ones(len(searched.labels), bool)
    for change in remedy.changes:
        if change.kind == "rows":
            has_remedy[list(change.choice)] = False

    x = covariate.values
    exposure = np.ones(len(x))
    offset = remedy.fit.data.offset
    is_rate = offset is not None and remedy.fit.family.has_log_link and has_remedy.all()
    if offset is not None and is_rate and not own_fit.estimation.predictions:
        exposure = np.exp(offset[0])
    y = searched.data.y[0]
    step = math.ceil(len(x) / _MOST_POINTS)
    ax.plot(x[::step], (y / exposure)[::step], ".", color="0.55", alpha=0.5, label="Row")

    has_other_terms = bool(remedy.draft.terms.keys() - {(), *_own_terms(remedy.draft)})
    bins = np.unique(x, return_inverse=True)[1]
    if has_other_terms or is_binary(searched.data, searched.family):
        wide_bins = Bins.along(x[None], searched.data.count).labels
        bins = wide_bins if has_other_terms else bins

    def draw(means: Floats, rows: Bools, bins: Ints, *style: str, **options: Any) -> None:
        weight = searched.data.weight[0, rows]
        totals = pd.DataFrame({"x": x[rows], "mean": means, "exposure": exposure[rows], "n": 1})
        totals = totals.mul(weight, axis=0).groupby(bins[rows]).sum()
        ax.plot(totals["x"] / totals["n"], totals["mean"] / totals["exposure"], *style, **options)

    everywhere = np.ones(len(x), bool)
    if has_other_terms or is_binary(searched.data, searched.family):
        draw(y, everywhere, wide_bins, "o", color="0.1", label="Mean of a bin")
    draw(own_fit.mu[0, in_search], everywhere, bins, "--", color=MARKED_COLOUR, label="This model")
    draw(remedy.fit.mu[0], has_remedy, bins, "-", color=OBSERVED_COLOUR, label="First remedy")
    response = searched.source.response or "Response"
    if searched.data.trials is not None:
        response = "Proportion"
    ax.set_title("The data, with this model and the first remedy")
    ax.set_xlabel(covariate.code, parse_math=False)
    ax.set_ylabel(
        f"{response} per unit of exposure" if (exposure != 1).any() else response, parse_math=False
    )


def _own_terms(draft: Draft) -> tuple[Parts, ...]:
    """Return the terms of a model's only covariate. With several, none are its own."""
    if len(draft.covariates) != 1:
        return ()
    [covariate] = draft.covariates.values()
    return covariate.terms


def draw_diagnosis(details: DiagnosisDetails, figure: Figure) -> None:
    suspect = details.suspect
    best = details.remedies.best
    if suspect == "rows" and best and not best[0].rows:  # the remedy has cleared them
        suspect = None
    panels = _panels(details.parts, suspect)
    names = [part.test.name for part in panels] + ["rows"]
    columns = 2 if len(names) == 4 else len(names)
    layout = [names[first : first + columns] for first in range(0, len(names), columns)]
    covariate = _covariate_at_fault(details.remedies)
    if covariate is not None:
        layout.insert(0, ["curves"] * columns)
    figure.set_size_inches(4.6 * columns, 4.2 * len(layout) - (covariate is not None))
    figure.set_layout_engine("constrained")
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    for part in panels:
        part.draw(axes[part.test.name], in_diagnosis=True)
    _draw_rows(details, axes["rows"])
    if covariate is not None:
        _draw_curves(details.remedies, covariate, axes["curves"])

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
