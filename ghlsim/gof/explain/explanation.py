"""What is said and drawn of one test of one fit, and the plots that several tests share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import gammaincinv

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.explain.words import average_change
from ghlsim.gof.request import Outcome, Request
from ghlsim.kernels.grouping import BY_SIZE, BY_VARIANCE, assign_groups
from ghlsim.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OBSERVED_COLOUR = "#0072B2"
MARKED_COLOUR = "#D55E00"
NULL_COLOUR = "#BBBBBB"
NORMAL_95_POINT = 1.96
COULD_BE_SUSPECT = 0.1  # an asymptotic p-value; the bootstrap's may be somewhat smaller
_SLIGHT = 0.02  # of the fitted means' own variation
_PLAINLY_OUTSIDE = 2.5  # a bin's standardised residual
_FEWER_BINS = (12, 8, 5, 3)


def draw_bounds(ax: "Axes", bound: float, label: str, both_sides: bool = True) -> None:
    ax.axhline(bound, color="0.2", linestyle="--", linewidth=1, label=label)
    if both_sides:
        ax.axhline(-bound, color="0.2", linestyle="--", linewidth=1)


def draw_band(ax: "Axes", x: Any, low: Any, high: Any, label: str) -> None:
    ax.fill_between(x, low, high, color=NULL_COLOUR, alpha=0.5, linewidth=0, label=label)


def use_log_scale_if_wide(ax: "Axes", axis: str, values: Any) -> None:
    """Make the "x" or "y" axis logarithmic for positive values that span orders of magnitude."""
    if np.min(values) > 0 and np.max(values) > 30 * np.min(values):
        ax.set(**{f"{axis}scale": "log"})


@dataclass(frozen=True)
class Bins:
    """The bins of a single fit, whose arrays are (1, row). Ties are kept together."""

    labels: Ints  # each row's bin
    count: Floats  # how many observations each row stands for

    @classmethod
    def along(
        cls, values: Floats, count: Floats, bins: int | None = None, weight: Floats | None = None
    ) -> "Bins":
        """Make bins of about equal `weight`, or else of equal `count`. There are 4 to 25."""
        if bins is None:
            bins = int(np.clip(np.sqrt(count.sum()) / 1.5, 4, 25))
        values = np.ascontiguousarray(values)
        order = np.argsort(values, axis=-1)
        if weight is None:
            labels, _ = assign_groups(values, order, count, bins, BY_SIZE)
        else:
            labels, _ = assign_groups(values, order, weight, bins, BY_VARIANCE)
        return cls(labels[0], count)

    def total(self, values: Floats) -> Floats:
        return np.bincount(self.labels, values[0]).astype(float)

    def mean(self, values: Floats) -> Floats:
        return self.total(values * self.count) / self.total(self.count)


def variance_of_totals(fit: FitBatch, labels: Ints) -> Floats:
    """Return the variance of each bin's total residual, as if the coefficients were known.

    It is the model's or, with clusters, the sum of the squares of their totals in the bin.
    """
    if fit.data.clusters is None:
        return np.bincount(labels, fit.variance[0]) * fit.dispersion[0]
    totals = sparse.csr_array((fit.residual[0], (labels, fit.data.clusters[0])))  # it adds repeats
    return np.maximum((totals * totals).sum(axis=1), np.finfo(float).tiny)


def residual_bins(fit: FitBatch, values: Floats) -> pd.DataFrame:
    """Standardise the residuals in bins along `values`.

    The bins hold about equal information, so that the rows that can show a misfit get their share.
    """
    information = fit.slope**2 / fit.variance
    bins = Bins.along(values, fit.data.count, weight=information)
    sd = np.sqrt(variance_of_totals(fit, bins.labels))
    return pd.DataFrame({"value": bins.mean(values), "residual": bins.total(fit.residual) / sd})


def plot_residual_bins(table: pd.DataFrame, ax: "Axes", label: str = "Linear predictor") -> None:
    ax.axhspan(
        -NORMAL_95_POINT,
        NORMAL_95_POINT,
        color=NULL_COLOUR,
        alpha=0.5,
        linewidth=0,
        label="95% band for one bin",
    )
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot(
        table["value"],
        table["residual"],
        "o-",
        color=OBSERVED_COLOUR,
        linewidth=0.8,
        label="Observed",
    )
    ax.locator_params(axis="x", nbins=6)
    use_log_scale_if_wide(ax, "x", table["value"])
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("Standardised residual of the bin")


def variance_bins(
    request: Request, along: Floats | None = None, number: int | None = None
) -> pd.DataFrame:
    """Average the squared Pearson residuals in bins, with a 95% band.

    The bins lie along the fitted mean, unless other values are given.
    """
    if along is None:
        along = request.fits.mu
    frequency = request.fits.data.frequency_or_ones
    bins = Bins.along(along, frequency, bins=number)
    variance_of_mean = bins.mean(request.shared(FitMeasures).squared_pearson_variance) / bins.total(
        frequency
    )
    # The band is that of a gamma distribution with a mean of 1 and that variance. For normal
    # errors this is exact, as it is then χ² over its degrees of freedom.
    shape = 1 / np.maximum(variance_of_mean, 1e-9)
    return pd.DataFrame(
        {
            "mean": bins.mean(along),
            "ratio": bins.mean(request.squared_residuals.squared),
            "low": gammaincinv(shape, 0.025) / shape,
            "high": gammaincinv(shape, 0.975) / shape,
        }
    )


def is_near_one(ratios: Floats | float) -> bool:
    """Say whether a variance's ratios to the model's would move standard errors by under 5%."""
    return bool(np.all(np.abs(ratios - 1) < 0.1))


def plot_variance_bins(table: pd.DataFrame, ax: "Axes", label: str = "Fitted mean") -> None:
    draw_band(ax, table["mean"], table["low"], table["high"], "95% band for one bin")
    ax.axhline(1, color="0.3", linewidth=1)
    ax.plot(
        table["mean"], table["ratio"], "o-", color=OBSERVED_COLOUR, linewidth=0.8, label="Observed"
    )
    use_log_scale_if_wide(ax, "x", table["mean"])
    use_log_scale_if_wide(ax, "y", [*table["ratio"], 1])
    ax.set_xlabel(label, parse_math=False)
    ax.set_ylabel("Variance ÷ the model's variance")


def telling_variance_plot(
    request: Request, outcome: Outcome, along: Floats | None = None, label: str = "Fitted mean"
) -> Callable[["Axes"], None] | None:
    """Make a diagnosis's plot, with the finest bins of which a third lie outside the band."""
    if outcome.pvalue[0] > COULD_BE_SUSPECT:
        return None
    usual = variance_bins(request, along)
    table = usual
    for number in (8, 3):
        is_outside = ~table["ratio"].between(table["low"], table["high"])
        if is_outside.mean() < 1 / 3 and number < len(usual):
            table = variance_bins(request, along, number)
    return partial(plot_variance_bins, table, label=label)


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
    is_slight: bool = False  # whether the misfit is too small to matter, however certain it is
    result_fields: Mapping[str, Any] = field(default_factory=dict)  # further ones of `GofResult`


def explanation_along_predictor(
    fit: FitBatch, *, method: str, finding: str, finding_if_passed: str = ""
) -> Explanation:
    """Make an explanation whose table and plot show the residuals along the linear predictor."""
    table = residual_bins(fit, fit.eta)
    return Explanation(
        method=method,
        table=table,
        plot=partial(plot_residual_bins, table),
        finding=finding,
        finding_if_passed=finding_if_passed,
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
