"""What is said of one test of one fit, and how large a misfit of the mean is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.explain.plots import (
    COULD_BE_SUSPECT,
    MARKED_COLOUR,
    Bins,
    plot_residual_bins,
    residual_bins,
    variance_of_totals,
)
from ghlsim.gof.explain.words import average_change
from ghlsim.gof.request import Request
from ghlsim.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLIGHT = 0.02  # of the fitted means' own variation
_PLAINLY_OUTSIDE = 2.5  # a bin's standardised residual
_FEWER_BINS = (12, 8, 5, 3)


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """What a test says of a single fit, besides its statistic and p-value."""

    method: str
    table: pd.DataFrame
    # It draws the table; the title and legend are added afterwards. Use `functools.partial` of a
    # module's function, so that a result can be pickled.
    plot: Callable[["Axes"], None]
    diagnosis_plot: Callable[["Axes"], None] | None = None  # in its place, in a diagnosis
    finding: str = ""  # what was seen and how large it is, in the user's terms
    finding_if_passed: str = ""  # in its place, where the test does not reject
    next_step: str = ""  # what to try, if this test is a diagnosis's suspect
    is_slight: bool = False  # whether the misfit is too small to matter, however certain it is
    result_fields: Mapping[str, Any] = field(default_factory=dict)  # further ones of `GofResult`


def explanation_along_predictor(
    fit: FitBatch, *, method: str, finding: str, finding_if_passed: str = "", next_step: str = ""
) -> Explanation:
    """Make an explanation whose table and plot show the residuals along the linear predictor."""
    table = residual_bins(fit, fit.eta)
    return Explanation(
        method=method,
        table=table,
        plot=partial(plot_residual_bins, table),
        finding=finding,
        finding_if_passed=finding_if_passed,
        next_step=next_step,
    )


@dataclass(frozen=True)
class Movement:
    """How far adding some columns would move a single fit's means."""

    request: Request
    change: Floats  # in each row's total

    @classmethod
    def of(cls, request: Request, columns: Floats) -> "Movement":
        return cls(request, request.projection.change_in_totals(columns))

    def __str__(self) -> str:
        fit = self.request.fits
        moved = "predictions" if fit.held_out else "fitted means"
        return f"the {moved} by {average_change(fit, np.abs(self.change).sum())} on average"

    @property
    def is_slight(self) -> bool:
        """Whether it is small beside the means' variation, and beside the response's own noise."""
        fit = self.request.fits
        weight = fit.data.weight
        variation = weight * np.abs(fit.mu - np.average(fit.mu, weights=weight))
        noise = np.sqrt(fit.variance * fit.data.count * fit.dispersion[0])
        return bool(np.abs(self.change).sum() < _SLIGHT * min(variation.sum(), noise.sum()))


def _bins_with_trend(movement: Movement, values: Floats, bins: int | None) -> pd.DataFrame:
    """Standardise the residuals in bins, by what is left of their variance after the fitting."""
    fit = movement.request.fits
    projection = movement.request.projection
    binned = Bins.along(values, fit.data.count, bins, weight=fit.slope**2 / fit.variance)
    variance = binned.total(fit.variance)
    absorbed = np.zeros(len(variance))
    root_variance = np.sqrt(fit.variance)
    for direction in projection.directions[0]:
        absorbed += binned.total(direction * root_variance) ** 2
    left = np.maximum(variance - absorbed, 1e-6 * variance)
    sd = np.sqrt(variance_of_totals(fit, binned.labels) * left / variance)
    return pd.DataFrame(
        {
            "value": binned.mean(values),
            "residual": binned.total(fit.residual) / sd,
            "explained": binned.total(movement.change) / sd,
        }
    )


def _telling_bins(movement: Movement, values: Floats) -> pd.DataFrame:
    """Take the finest bins that show the misfit. A gentle trend needs wide ones to stand out."""
    finest = _bins_with_trend(movement, values, bins=None)
    tables = [finest]
    for bins in _FEWER_BINS:
        if tables[-1]["explained"].abs().max() > _PLAINLY_OUTSIDE:
            return tables[-1]
        if bins < len(finest):
            tables.append(_bins_with_trend(movement, values, bins))
    return max(tables, key=lambda table: table["residual"].abs().max())


def _plot_with_trend(table: pd.DataFrame, ax: "Axes", label: str) -> None:
    plot_residual_bins(table, ax, label)
    ax.plot(table["value"], table["explained"], "--", color=MARKED_COLOUR, label="The misfit")


def explanation_along(
    fit: FitBatch,
    values: Floats,
    *,
    axis_label: str,
    movement: Movement,
    pvalue: float,
    **words: Any,
) -> Explanation:
    """Make an explanation whose table and plot show the residuals along `values`.

    Where the test may be a diagnosis's suspect, that gets a plot which brings the misfit out.
    """
    table = residual_bins(fit, values)
    diagnosis_plot = None
    if pvalue <= COULD_BE_SUSPECT:
        telling = _telling_bins(movement, values)
        diagnosis_plot = partial(_plot_with_trend, telling, label=axis_label)
    return Explanation(
        table=table,
        plot=partial(plot_residual_bins, table, label=axis_label),
        diagnosis_plot=diagnosis_plot,
        is_slight=movement.is_slight,
        **words,
    )
