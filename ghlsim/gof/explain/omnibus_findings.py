"""The tables, plots and words of the tests that look for any misfit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ghlsim.gof.definition import GroupedTest
from ghlsim.gof.explain.explanation import (
    NORMAL_95_POINT,
    NULL_COLOUR,
    OBSERVED_COLOUR,
    Explanation,
    draw_band,
    draw_bounds,
    use_log_scale_if_wide,
    variance_of_totals,
)
from ghlsim.gof.methods import find_test
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.ghl import DEFAULT_TRIM, Ghl
from ghlsim.gof.methods.stute_zhu import StuteZhu, bandwidths_of, transform_all
from ghlsim.gof.methods.su_wei import SuWei
from ghlsim.gof.request import Outcome, Request
from ghlsim.gof.scores.groups import Groups
from ghlsim.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PROGRAMS = {"r": "R", "stata": "Stata", "sas": "SAS"}  # whose rule each choice of `cuts` follows
SHOWN_DRAWS = 30
_BROWNIAN_POINT = 2.2414  # the largest |B| on [0, 1] passes it with probability 0.05


def _group_table(groups: Groups, variance: Floats) -> pd.DataFrame:
    fit = groups.fits
    columns = {
        "size": np.rint(groups.total(fit.data.count)).astype(int),
        "observed": groups.total(fit.data.weighted(fit.data.y)),
        "expected": groups.total(fit.data.weighted(fit.mu)),
        "variance": variance * fit.dispersion[0],
        "residual": groups.residual,
        "weight": groups.total(fit.data.weight),
    }
    if fit.data.clusters is not None:
        columns["variance"] = variance_of_totals(fit, groups.labels[0])[None]
    used = groups.used[0]
    index = pd.RangeIndex(1, used + 1, name="group")
    return pd.DataFrame({name: values[0, :used] for name, values in columns.items()}, index=index)


def _describe_worst_group(table: pd.DataFrame) -> str:
    worst = table.loc[(table["residual"] ** 2 / table["variance"]).idxmax()]
    observed = worst["observed"] / worst["weight"]
    expected = worst["expected"] / worst["weight"]
    form = ",.0f" if 1000 <= abs(expected) < 1e9 else ".3g"
    return (
        f"the worst of {len(table)} groups has a mean of {observed:{form}}, "
        f"where {expected:{form}} is expected"
    )


def _plot_groups(table: pd.DataFrame, ax: "Axes") -> None:
    expected = table["expected"] / table["weight"]
    observed = table["observed"] / table["weight"]
    sd = np.sqrt(table["variance"])
    margin = NORMAL_95_POINT * sd / table["weight"]
    draw_band(ax, expected, expected - margin, expected + margin, "95% band for one group")
    ax.plot(expected, expected, color="0.3", linewidth=1, label="Expected")
    ax.plot(expected, observed, "o", color=OBSERVED_COLOUR, label="Observed")
    band_is_far_from_zero = table["expected"].min() > 4 * sd.max()
    if band_is_far_from_zero:
        use_log_scale_if_wide(ax, "x", [*expected, *observed])
        use_log_scale_if_wide(ax, "y", [*expected, *observed])
    ax.set(xlabel="Expected mean in the group", ylabel="Observed mean in the group")


def _describe_groups(test: GroupedTest, groups: int) -> str:
    if test.group_rule in _PROGRAMS:
        return f"{groups} groups by {_PROGRAMS[test.group_rule]}'s rule"
    if test.group_rule == "width":
        return f"{groups} groups of equal width"
    described = f"{groups} groups of about equal {test.group_rule}"
    if isinstance(test, Ghl) and test.trim != DEFAULT_TRIM:
        described += f", trimmed at {test.trim:g}"
    return described


def explain_groups(
    test: GroupedTest, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    groups = test.groups(request)
    table = _group_table(groups, test.variance(groups))
    return Explanation(
        method=_describe_groups(test, len(table)),
        table=table,
        plot=partial(_plot_groups, table),
        finding=_describe_worst_group(table),
        result_fields={"groups": len(table)},
    )


def _plot_departures(table: pd.DataFrame, sd: Floats, as_percentages: bool, ax: "Axes") -> None:
    """Plot observed − expected, which stays legible where it is small beside the means' range."""
    expected = table["expected"] / table["weight"]
    if as_percentages:
        unit = table["expected"] / 100
        ax.set_ylabel("Observed − expected, % of expected")
    else:
        unit = table["weight"]
        ax.set_ylabel("Observed − expected mean")
    margin = NORMAL_95_POINT * sd / unit
    draw_band(ax, expected, -margin, margin, "95% band, allowing for estimation")
    ax.axhline(0, color="0.3", linewidth=1)
    ax.plot(expected, table["residual"] / unit, "o", color=OBSERVED_COLOUR, label="Observed")
    use_log_scale_if_wide(ax, "x", expected)
    ax.set_xlabel("Expected mean in the group")


def explain_ghl(
    test: Ghl, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    explanation = explain_groups(test, request, outcome, columns)
    fit = request.fits
    if fit.held_out or fit.data.clusters is not None:
        return explanation  # these keep the usual calibration plot in a diagnosis too
    groups = test.groups(request)
    variances = groups.covariance[0].diagonal()[: groups.used[0]]
    sd = np.sqrt(np.maximum(variances, 0) * fit.dispersion[0])
    as_percentages = fit.family.mean_is_positive and not fit.family.has_trials
    plot = partial(_plot_departures, explanation.table, sd, as_percentages)
    return replace(explanation, diagnosis_plot=plot)


def _plot_partial_sums(
    table: pd.DataFrame, covariate: str, critical_value: float, is_signed: bool, ax: "Axes"
) -> None:
    null = table.filter(like="null_")
    lines = ax.step(table["value"], null, where="post", color=NULL_COLOUR, linewidth=0.6)
    lines[0].set_label(f"{null.shape[1]} null draws")
    ax.step(table["value"], table["process"], where="post", color=OBSERVED_COLOUR, label="Observed")
    draw_bounds(ax, critical_value, "5% critical value", both_sides=is_signed)
    ax.set_xlabel(covariate, parse_math=False)
    if is_signed:
        ax.set_ylabel("Cumulative residual / √n")
    else:
        ax.set_ylabel("|Cumulative residual| / √n,\nlargest over the other covariates")


def explain_su_wei(
    test: SuWei, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    simulation = test.simulation(request)
    process = simulation.last_process
    assert process is not None
    root_n = np.sqrt(request.fits.data.count.sum())

    seed = request.seeds("su_wei")[0]
    observed, null = process.profiles(seed, draws=min(SHOWN_DRAWS, test.n_resamples))
    paths = pd.DataFrame(null / root_n).add_prefix("null_")
    paths.insert(0, "process", observed / root_n)

    first_column = process.columns[0]
    values = np.empty(process.patterns)
    values[process.pattern_of_row] = request.fits.data.design[0, first_column]
    by_value = pd.Index(values, name="value")
    is_signed = len(process.levels) == 1
    if is_signed:  # one covariate's sums are recorded once for each value, with 0 in any ties
        table = paths.groupby(by_value).sum().reset_index()
    else:
        table = paths.abs().groupby(by_value).max().reset_index()

    critical_value = float(np.quantile(simulation.last_null_suprema, 0.95) / root_n)
    where = "the full grid" if process.on_grid else "the observed rows"
    return Explanation(
        method=f"supremum over {where}, {test.n_resamples:,} null draws",
        table=table,
        plot=partial(_plot_partial_sums, table, columns[first_column], critical_value, is_signed),
        result_fields={
            "supremum": "grid" if process.on_grid else "observed",
            "n_resamples": test.n_resamples,
        },
    )


def _plot_transformed_process(table: pd.DataFrame, ax: "Axes") -> None:
    ax.axhline(0, color=NULL_COLOUR, linewidth=1)
    ax.step(table["eta"], table["process"], where="post", color=OBSERVED_COLOUR, label="Observed")
    draw_bounds(ax, _BROWNIAN_POINT, "95% bounds of a Brownian motion")
    ax.set(xlabel="Linear predictor", ylabel="Transformed residual process")


def explain_stute_zhu(
    test: StuteZhu, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    k = test.choose(test.compute_candidates(request))
    percentile = float(test.percentiles[k])
    bandwidth = float(bandwidths_of(request.fits, test)[0])
    transformed = request.shared(transform_all, test).last_process
    covered = slice(transformed.values_covered[k])
    on_brownian_scale = transformed.process[covered] / np.sqrt(transformed.normaliser[k])
    table = pd.DataFrame({"eta": transformed.eta[covered], "process": on_brownian_scale})
    return Explanation(
        method=(
            f"up to the {percentile:g} quantile of the linear predictor, "
            f"bandwidth {bandwidth:.3g}, {test.normalisation} normalisation"
        ),
        table=table,
        plot=partial(_plot_transformed_process, table),
        result_fields={"percentile": percentile, "bandwidth": bandwidth},
    )


def _plot_evidence(table: pd.DataFrame, ax: "Axes") -> None:
    bottom_up = table[::-1]
    labels = [find_test(name).label for name in bottom_up["test"]]
    evidence = -np.log10(np.maximum(bottom_up["asymptotic_pvalue"], 1e-307))
    ax.barh(labels, evidence, color=OBSERVED_COLOUR)
    ax.axvline(-np.log10(0.05), color="0.2", linestyle="--", linewidth=1, label="p = 0.05")
    ax.set_xlabel("−log₁₀ of the asymptotic p-value")


def explain_combined(
    test: Combined, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    parts = request.parts_with_results(test)
    names = [part.name for part in parts]
    pvalues = [request.outcome(part).pvalue[0] for part in parts]
    table = pd.DataFrame({"test": names, "asymptotic_pvalue": pvalues})
    return Explanation(
        method=f"Simes's rule over {', '.join(names)}",
        table=table,
        plot=partial(_plot_evidence, table),
    )
