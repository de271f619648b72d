"""The tables, plots and words of the tests of the variance, the counts and dependence."""

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ghlsim.errors import plural
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.explain.explanation import (
    MARKED_COLOUR,
    OBSERVED_COLOUR,
    Bins,
    Explanation,
    is_near_one,
    plot_variance_bins,
    telling_variance_plot,
    variance_bins,
)
from ghlsim.gof.explain.words import round_number
from ghlsim.gof.methods.counts import Counts, cell_table
from ghlsim.gof.methods.dependence import Dependence, cluster_totals
from ghlsim.gof.methods.dispersion import DispersionTest
from ghlsim.gof.methods.pearson import Pearson
from ghlsim.gof.methods.spread import Spread, spread_statistics
from ghlsim.gof.methods.variance import Variance
from ghlsim.gof.methods.zeros import FEW_ZEROS, Zeros, zero_chances
from ghlsim.gof.request import Outcome, Request
from ghlsim.gof.scores.counts import CountScores
from ghlsim.gof.scores.ranks import ranked_covariates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_COUNT_SHOWN = 15
_SLIGHT_SHARE_OF_ZEROS = 0.02  # of the zeros that are expected
_ROOM_FOR_NAMES = 55  # characters along the rootogram's axis
_SLIGHT_SHARE_OF_ROWS = 0.01  # of the rows, that would have to change their cell


def explain_dispersion(
    test: DispersionTest, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    is_overdispersed = bool(outcome.statistic[0] > 0)
    if request.fits.estimation.zeros:
        ratio = request.squared_residuals.squared.mean()
    else:
        ratio = request.squared_residuals.pearson[0] / request.fits.residual_df[0]
    size = f"{ratio:.2f}" if 0.1 < ratio < 1.5 else round_number(ratio)
    finding = f"the variance is {size} times the model's"
    # The ratio weights all rows alike and the statistic does not, so they can disagree.
    if is_overdispersed and ratio <= 1:
        finding += " on average, but more in the rows that tell most"
    elif not is_overdispersed and ratio > 1:
        finding += " on average, but less in the rows that tell most"
    kind = "overdispersed" if is_overdispersed else "underdispersed"
    table = variance_bins(request)
    ratio_at_ends = table["ratio"].to_numpy()[[0, -1]]
    return Explanation(
        method="two-sided score test, as a z-score",
        table=table,
        plot=partial(plot_variance_bins, table),
        diagnosis_plot=telling_variance_plot(request, outcome),
        finding=f"{kind}: {finding}",
        finding_if_passed=finding,
        is_slight=is_near_one(ratio) and is_near_one(ratio_at_ends),
    )


def explain_pearson(
    test: Pearson, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    table = variance_bins(request)
    ratio = outcome.statistic[0] / outcome.df[0]
    return Explanation(
        method="a sum over the rows, on the residual degrees of freedom",
        table=table,
        plot=partial(plot_variance_bins, table),
        finding=f"the statistic is {ratio:.2f} times its degrees of freedom",
    )


def explain_variance(
    test: Variance, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    fit = request.fits
    thirds = Bins.along(fit.mu, fit.data.frequency_or_ones, bins=3)
    ratios = thirds.mean(request.squared_residuals.squared)
    table = variance_bins(request)
    return Explanation(
        method="correlation of the squared residuals with the linear predictor",
        table=table,
        plot=partial(plot_variance_bins, table),
        diagnosis_plot=telling_variance_plot(request, outcome),
        finding=(
            f"the variance is {ratios[0]:.2f} times the model's at the lowest fitted means, "
            f"and {ratios[-1]:.2f} at the highest"
        ),
        is_slight=is_near_one(ratios),
    )


def explain_spread(
    test: Spread, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    statistics = spread_statistics(request)[0]
    ranked = request.shared(ranked_covariates)[statistics.argmax()]
    name = ranked.covariate.name(columns)
    values = ranked.covariate.values
    frequency = request.fits.data.frequency_or_ones
    if ranked.distinct_values[0] == 2:  # a rare value would share its third with the other
        ends = Bins((values[0] > values.min()).astype(int), frequency)
    else:
        ends = Bins.along(values, frequency, bins=3)
    ratios = ends.mean(request.squared_residuals.squared)
    table = variance_bins(request, along=values)
    tests_tried = plural(int((statistics >= 0).sum()), "correlation")
    return Explanation(
        method=f"the largest of {tests_tried} of squared residuals with a covariate's ranks",
        table=table.rename(columns={"mean": "value"}),
        plot=partial(plot_variance_bins, table, label=name),
        diagnosis_plot=telling_variance_plot(request, outcome, along=values, label=name),
        finding=(
            f"the variance is {ratios[0]:.2f} times the model's where {name} is lowest, "
            f"and {ratios[-1]:.2f} where it is highest"
        ),
        is_slight=is_near_one(ratios),
    )


def _count_table(fit: FitBatch) -> pd.DataFrame:
    """Tabulate how often the smallest counts occur, and how often they should."""
    frequency = fit.data.frequency_or_ones
    precision = fit.data.precision_or_one
    totals = np.rint(fit.data.y * precision)
    mean = fit.mu * precision
    alpha = fit.family.count_alpha / precision

    rows = []
    chances = zero_chances(fit)
    for count in range(int(min(totals.max(), _LARGEST_COUNT_SHOWN)) + 1):
        observed = frequency[totals == count].sum()
        expected = (frequency * chances).sum()
        rows.append((count, observed, expected))
        # This is P(count + 1) / P(count) for the negative binomial, and at alpha = 0 the Poisson.
        chances = chances * mean / (1 + alpha * mean) * (1 + count * alpha) / (count + 1)
    return pd.DataFrame(rows, columns=["count", "observed", "expected"])


def _plot_counts(table: pd.DataFrame, ax: "Axes") -> None:
    ax.bar(table["count"], table["observed"], color=OBSERVED_COLOUR, alpha=0.75, label="Observed")
    ax.plot(table["count"], table["expected"], "o-", color="0.2", markersize=4, label="Expected")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=f"Count, up to {table['count'].max()}", ylabel="Observations")


def explain_zeros(
    test: Zeros, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    table = _count_table(request.fits)
    zeros = int(table.loc[0, "observed"])
    expected = table.loc[0, "expected"]
    reference = "by the Poisson law" if expected < FEW_ZEROS else "as a z-score"
    shown = round_number(expected) if expected >= 0.01 else "under 0.01"
    return Explanation(
        method=f"two-sided, {reference}",
        table=table,
        plot=partial(_plot_counts, table),
        finding=f"{plural(zeros, 'zero')}, where {shown} are expected",
        is_slight=bool(abs(zeros - expected) < _SLIGHT_SHARE_OF_ZEROS * expected),
    )


def _cell_name(first: int, last: float) -> str:
    if last == np.inf:
        return f"{first}+"
    if last == first:
        return str(first)
    return f"{first}–{last:.0f}"


def _plot_rootogram(table: pd.DataFrame, ax: "Axes") -> None:
    """Hang the observed bars from the expected curve, so that a misfit shows at the zero line."""
    ax.use_sticky_edges = False  # or the lowest bar would touch the frame
    places = np.arange(len(table))
    observed = np.sqrt(table["observed"])
    expected = np.sqrt(table["expected"])
    ax.bar(
        places,
        observed,
        bottom=expected - observed,
        color=OBSERVED_COLOUR,
        alpha=0.6,
        label="Observed",
    )
    ax.plot(places, expected, "o-", color=MARKED_COLOUR, markersize=4, label="Expected")
    ax.axhline(0, color="0.3", linewidth=1)
    names = list(map(_cell_name, table["first"], table["last"]))
    width = len(names) * max(map(len, names))
    step = math.ceil(width / _ROOM_FOR_NAMES)
    ax.set_xticks(places[::step], names[::step], fontsize="small")
    ax.set(xlabel="Count", ylabel="Square root of the number of rows")


def explain_counts(
    test: Counts, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    table = cell_table(request.shared(CountScores.of).sums)
    gap = table["observed"] - table["expected"]
    worst = int((gap**2 / table["expected"]).idxmax())
    name = _cell_name(table["first"][worst], table["last"][worst])
    observed = plural(int(table["observed"][worst]), "count")
    expected = round_number(table["expected"][worst])
    return Explanation(
        method=f"chi-squared test of the frequencies in {len(table)} bins",
        table=table,
        plot=partial(_plot_rootogram, table),
        finding=f"the worst bin has {observed} of {name}, where {expected} are expected",
        is_slight=bool(gap.abs().sum() / 2 < _SLIGHT_SHARE_OF_ROWS * table["expected"].sum()),
    )


def _plot_clusters(table: pd.DataFrame, ax: "Axes") -> None:
    quantiles = ndtri((np.arange(len(table)) + 0.5) / len(table))
    ax.plot(quantiles, quantiles, color="0.3", linewidth=1, label="If rows are independent")
    ax.plot(quantiles, np.sort(table["residual"]), "o", color=OBSERVED_COLOUR, label="Cluster")
    ax.set(xlabel="Normal quantile", ylabel="Standardised residual of the cluster")


def explain_dependence(
    test: Dependence, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    data = request.fits.data
    assert data.clusters is not None
    totals = cluster_totals(request)
    left = np.maximum(totals.information - totals.followed, 1e-8 * totals.information)
    table = pd.DataFrame(
        {"size": np.bincount(data.clusters[0]), "residual": totals.score / np.sqrt(left)},
        index=data.cluster_labels,
    )
    design_effect = (totals.score**2).sum() / left.sum()
    return Explanation(
        method="one-sided score test of a random intercept, as a z-score",
        table=table,
        plot=partial(_plot_clusters, table),
        finding=(
            "rows in a cluster are alike, so standard errors that ignore the clusters may be "
            f"about {np.sqrt(max(design_effect, 1)):.1f} times too small"
        ),
        finding_if_passed="no clear likeness between rows in a cluster",
    )
