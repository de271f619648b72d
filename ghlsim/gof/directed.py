"""What the tests that aim at one kind of misfit share.

A `MeanTest` looks for a fault in the mean, and a `SpreadTest` for one in the variance around it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.bins import Bins, variance_of_totals
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import (
    Caution,
    long_tails,
    skewed_errors,
    too_wide,
    vague_dispersion,
)
from ghlsim.gof.definition import Explanation, GofTest
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import (
    NORMAL_95_POINT,
    NULL_COLOUR,
    OBSERVED_COLOUR,
    draw_band,
    use_log_scale_if_wide,
)
from ghlsim.gof.request import Request
from ghlsim.kernels import scores
from ghlsim.kernels.jit import Kernel

if TYPE_CHECKING:
    from matplotlib.axes import Axes


COULD_BE_SUSPECT = 0.1  # an asymptotic p-value; the bootstrap's may be somewhat smaller


def is_binary(data: GlmData, family: Family) -> bool:
    if not family.has_trials:
        return False
    if data.trials is not None and (data.trials != 1).any():
        return False
    return bool(((data.y == 0) | (data.y == 1)).all())


def binomial_objection(
    label: str, data: GlmData, family: Family, estimation: Estimation
) -> str | None:
    if not family.has_trials:
        return f"the {label} test is for the binomial family, not {family.name}."
    if not estimation.has_default_or_unit_dispersion or data.precision is not None:
        return f"the {label} test needs a dispersion of 1, and no variance weights."
    return None


@dataclass(frozen=True)
class DirectedTest(GofTest):
    advice: ClassVar[Mapping[str, str]] = {
        SATURATED: "The model already holds all that this test looks for, as a single factor "
        "does. Use the other tests."
    }
    is_about_mean: ClassVar[bool]  # or else about the spread around it
    questions_dispersion: ClassVar[bool] = False  # which the other tests take as known


@dataclass(frozen=True)
class MeanTest(DirectedTest):
    """A score test of columns that the model lacks."""

    is_about_mean = True
    hypothesis = "the model's mean is correctly specified"

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [scores.whiten, scores.project_residuals]

    def cost(self, fit: FitBatch) -> float:
        rows = fit.mu.size
        columns = fit.kept.size
        return rows * (15 + 2 * columns + 0.1 * columns**2)

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        measures = request.measures
        cautions = too_wide(
            measures,
            most_width=thresholds.MEAN_MOST_WIDTH,
            most_per_row=thresholds.MEAN_MOST_COEFFICIENTS_PER_ROW,
        )
        cautions += vague_dispersion(measures, thresholds.MEAN_MOST_DISPERSION_ERROR)
        cautions += skewed_errors(measures)
        if cautions:
            return cautions
        if measures.coefficients * measures.skewness**2 > thresholds.MEAN_MOST_SKEWNESS:
            return [Caution("A few rows dominate the residuals, so the p-value may be too small.")]
        return []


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
class SpreadTest(DirectedTest):
    """A test of the squared residuals."""

    is_about_mean = False
    objection_to_clusters = "it tests the variance, which is then left free"

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        frequency = request.fits.data.frequency_or_ones
        leverage = request.projection.leverage / frequency
        weights = request.squared_residuals.dispersion_weights * frequency
        mean_leverage = np.average(leverage, weights=weights)
        if mean_leverage <= thresholds.SPREAD_MOST_LEVERAGE:
            return long_tails(request.measures) + skewed_errors(request.measures)
        cause = (
            f"The {request.measures.coefficients} coefficients absorb {mean_leverage:.0%} of the "
            "squared residuals, so the p-value may be too large or too small."
        )
        return [Caution(cause)]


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
    variance_of_mean = bins.mean(request.measures.squared_pearson_variance) / bins.total(frequency)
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
