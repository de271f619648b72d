"""The reasons to doubt each test's asymptotic p-value.

Each check returns a list, which is empty if all is well, so that a test's can be added up. Their
limits are in `thresholds`.
"""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from ghlsim.errors import Message, Option
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.definition import GofTest, GroupedTest, MeanTest, SpreadTest, is_binary
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.counts import Counts
from ghlsim.gof.methods.ghl import Ghl
from ghlsim.gof.methods.hosmer_lemeshow import HosmerLemeshow
from ghlsim.gof.methods.osius_rojek import OsiusRojek, pearson_variance
from ghlsim.gof.methods.stute_zhu import StuteZhu
from ghlsim.gof.methods.su_wei import ResidualProcess, SuWei, first_process
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.gof.request import Outcome, Request
from ghlsim.gof.scores.groups import Groups

USE_BOOTSTRAP = Option("bootstrap", 999)


@dataclass(frozen=True)
class Caution:
    """A reason to doubt a test's asymptotic p-value."""

    cause: str
    # What to do, if the bootstrap is not enough. The warning then stands with the bootstrap too.
    other_remedy: str | None = None

    @property
    def bootstrap_mends_it(self) -> bool:
        return self.other_remedy is None

    @property
    def message(self) -> Message:
        if self.other_remedy is None:
            return Message(self.cause, " Use ", USE_BOOTSTRAP, ".")
        return Message(self.cause, " ", self.other_remedy)


def _measures(request: Request) -> FitMeasures:
    return request.shared(FitMeasures)


def too_wide(measures: FitMeasures, most_width: float, most_per_row: float) -> list[Caution]:
    """Check d² / events and, with an estimated alpha or a model of the zeros, d / rows."""
    d = measures.coefficients
    rows = measures.observations
    if d**2 > most_width * measures.events:
        data = f"about {measures.events:,.0f} events' worth of information"
    elif measures.fit.estimation.parameter and d > most_per_row * rows:
        data = f"{rows:,.0f} rows, which must also give the family's parameter"
    elif measures.fit.estimation.zeros and d > most_per_row * rows:
        data = f"{rows:,.0f} rows"
    else:
        return []
    return [Caution(f"{d} coefficients are many for {data}, so the p-value is probably too small.")]


def vague_dispersion(measures: FitMeasures, most_error: float) -> list[Caution]:
    """Check the relative error of an estimated dispersion, which the tests treat as known."""
    if measures.dispersion_error <= most_error:
        return []
    cause = (
        f"The dispersion is estimated to only ±{measures.dispersion_error:.0%}, from "
        f"{measures.fit.residual_df[0]:,.0f} residual degrees of freedom, so the p-value may be "
        "too large or too small."
    )
    return [Caution(cause)]


def long_tails(measures: FitMeasures) -> list[Caution]:
    """Check that a sum of the squared residuals can be taken as normal."""
    estimation_noise = measures.coefficients * measures.pearson_error**2
    has_enough_rows = estimation_noise <= thresholds.SPREAD_MOST_ESTIMATION_NOISE
    has_short_tails = measures.tail_weight <= thresholds.SPREAD_MOST_TAIL_WEIGHT
    is_nearly_normal = measures.variance_test_tail_error <= thresholds.SPREAD_MOST_TAIL_ERROR
    if has_enough_rows and has_short_tails and is_nearly_normal:
        return []
    cause = (
        "The squared residuals are few, or have long tails, so the p-value may be too large or "
        "too small."
    )
    return [Caution(cause)]


def skewed_errors(measures: FitMeasures) -> list[Caution]:
    """Check that skewed errors do not bias a test along the fitted values."""
    if measures.bias_from_skewed_errors <= thresholds.SKEWED_ERRORS_MOST_BIAS:
        return []
    cause = (
        "The residuals are skewed, and the largest of them shape the fitted values, so the p-value "
        "may be too small."
    )
    return [Caution(cause)]


@singledispatch
def cautions_of(test: GofTest, request: Request, outcome: Outcome) -> list[Caution]:
    """List the reasons to doubt the asymptotic p-value of a single fit that has one."""
    return []


def _group_skewness(groups: Groups, measures: FitMeasures) -> float:
    """Return the root mean square of the group totals' skewness."""
    used = groups.used[0]
    variance = groups.total(measures.cumulants.variance)[0, :used]
    third_cumulant = groups.total(measures.cumulants.third)[0, :used]
    return float(np.sqrt(np.mean(third_cumulant**2 / variance**3)))


def _naive_width(measures: FitMeasures) -> list[Caution]:
    """Check whether the model has too many coefficients for G − 2 degrees of freedom."""
    d = measures.coefficients
    values = measures.distinct_fitted_values
    if d - 2 <= thresholds.NAIVE_MOST_COEFFICIENTS_PER_VALUE * values:
        return []
    cause = (
        f"G − 2 degrees of freedom do not allow for {d} coefficients with {values:,} distinct "
        "fitted values, so the p-value is probably too large."
    )
    return [Caution(cause)]


def _ghl_width(measures: FitMeasures) -> list[Caution]:
    """In a wide model each row pulls its own fitted value, and so helps to choose its group."""
    return too_wide(
        measures,
        most_width=thresholds.GHL_MOST_WIDTH,
        most_per_row=thresholds.GHL_MOST_COEFFICIENTS_PER_ROW,
    )


def _classic_width(measures: FitMeasures) -> list[Caution]:
    """Where few binary rows are tied, overfitting offsets the error in G − 2, up to a point."""
    rows = measures.fit.data.count.sum()
    has_few_ties = rows < thresholds.CLASSIC_MOST_ROWS_PER_VALUE * measures.distinct_fitted_values
    is_narrow = measures.coefficients < thresholds.CLASSIC_MOST_COEFFICIENTS_PER_ROW * rows
    if has_few_ties and is_narrow:
        return []
    return _naive_width(measures)


@cautions_of.register
def _of_grouped_tests(test: GroupedTest, request: Request, outcome: Outcome) -> list[Caution]:
    groups = test.groups(request)
    measures = _measures(request)
    cautions = []

    if groups.used[0] < groups.requested:
        cause = (
            f"Only {groups.used[0]} of the {groups.requested} groups could be formed, because "
            "fitted values are tied or a few rows hold most of the variance. The test uses "
            "those, and may be inaccurate if they are small."
        )
        cautions.append(Caution(cause))

    if test.group_rule == "variance":
        most_skewness = thresholds.GROUPS_MOST_SKEWNESS_EQUAL_VARIANCE
    else:
        most_skewness = thresholds.GROUPS_MOST_SKEWNESS_EQUAL_SIZE
    skewness = _group_skewness(groups, measures)
    if skewness > most_skewness:
        cause = (
            f"The group totals are skewed ({skewness:.1f} on average), as they rest on few "
            "rows or events, so the p-value may be too small or too large."
        )
        cautions.append(Caution(cause))

    if measures.events < thresholds.GROUPS_FEWEST_EVENTS:
        cause = (
            f"The data have only about {measures.events:.0f} events' worth of information, too "
            "little for the chi-squared law."
        )
        cautions.append(Caution(cause))
    elif isinstance(test, Ghl):
        cautions += _ghl_width(measures)
    elif isinstance(test, HosmerLemeshow):
        cautions += _classic_width(measures)
    else:
        cautions += _naive_width(measures)

    # The more degrees of freedom, the narrower χ² is, and the more the dispersion matters.
    most_error = np.sqrt(thresholds.GROUPS_MOST_DISPERSION_NOISE / outcome.df[0])
    cautions += vague_dispersion(measures, most_error)
    return cautions + skewed_errors(measures)


@cautions_of.register
def _of_mean_tests(test: MeanTest, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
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


@cautions_of.register
def _of_spread_tests(test: SpreadTest, request: Request, outcome: Outcome) -> list[Caution]:
    frequency = request.fits.data.frequency_or_ones
    leverage = request.projection.leverage / frequency
    weights = request.squared_residuals.dispersion_weights * frequency
    mean_leverage = np.average(leverage, weights=weights)
    if mean_leverage <= thresholds.SPREAD_MOST_LEVERAGE:
        return long_tails(_measures(request)) + skewed_errors(_measures(request))
    cause = (
        f"The {_measures(request).coefficients} coefficients absorb {mean_leverage:.0%} of the "
        "squared residuals, so the p-value may be too large or too small."
    )
    return [Caution(cause)]


@cautions_of.register
def _of_su_wei(test: SuWei, request: Request, outcome: Outcome) -> list[Caution]:
    process = request.shared(first_process, test.supremum)
    assert isinstance(process, ResidualProcess)
    cautions = []

    rows_in_sum = process.mean_patterns_in_sum()
    short_sums = (
        f"With {len(process.levels)} covariates the maximum is over the observed rows, whose "
        f"sums take in only {rows_in_sum:.1f} rows on average"
    )
    if rows_in_sum < thresholds.SU_WEI_FEWEST_ROWS_FOR_POWER:
        remedy = Message(USE_BOOTSTRAP, " mends its level but not its power: use the GHL test.")
        return [Caution(f"{short_sums}, so the test has next to no power.", other_remedy=remedy)]
    if rows_in_sum < thresholds.SU_WEI_FEWEST_ROWS_FOR_LEVEL:
        cautions.append(Caution(f"{short_sums}, so the p-value is probably too large."))

    measures = _measures(request)
    own_leverage = request.projection.leverage / measures.residuals_per_row
    leverage = np.average(own_leverage, weights=request.fits.variance)
    skewness = measures.skewness
    if not process.on_grid:
        skewness *= thresholds.SU_WEI_SKEWNESS_FACTOR_OFF_GRID

    net_leverage = leverage - thresholds.SU_WEI_LEVERAGE_OFFSET_BY_SKEWNESS * skewness
    if net_leverage > thresholds.SU_WEI_MOST_NET_LEVERAGE:
        cause = (
            f"The {measures.coefficients} coefficients absorb {leverage:.0%} of the residuals' "
            "variance, as in a small table, so the p-value is probably too small."
        )
        cautions.append(Caution(cause))
    has_long_tails = measures.squares_error - leverage > thresholds.SU_WEI_MOST_NET_SQUARES_ERROR
    is_skewed = skewness - leverage > thresholds.SU_WEI_MOST_NET_SKEWNESS
    if has_long_tails or is_skewed:
        cause = (
            "A few rows or events dominate the sums of residuals, so the p-value is probably "
            "too large."
        )
        cautions.append(Caution(cause))
    return cautions


@cautions_of.register
def _of_stute_zhu(test: StuteZhu, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    d = measures.coefficients
    values = measures.distinct_fitted_values
    cautions = []
    has_few_values = values < thresholds.STUTE_ZHU_FEWEST_VALUES
    if has_few_values or d > thresholds.STUTE_ZHU_MOST_COEFFICIENTS_PER_VALUE * values:
        cause = (
            f"There are only {values:,} distinct linear predictors for {d} coefficients. The "
            "test assumes many, so the p-value is probably too large."
        )
        cautions.append(Caution(cause))
    if d * measures.skewness**2 > thresholds.STUTE_ZHU_MOST_SKEWNESS:
        cause = (
            f"A few rows or events dominate the residual process (skewness "
            f"{measures.skewness:.2f}), so the p-value is probably too large."
        )
        cautions.append(Caution(cause))
    cautions += vague_dispersion(measures, thresholds.STUTE_ZHU_MOST_DISPERSION_ERROR)
    return cautions + skewed_errors(measures)


@cautions_of.register
def _of_osius_rojek(test: OsiusRojek, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    d = measures.coefficients
    if test.centre == "textbook" and is_binary(request.fits.data, request.fits.family):
        variance = pearson_variance(request).variance[0]
        if d**2 > thresholds.OSIUS_ROJEK_MOST_WIDTH * variance:
            cause = (
                "In these binary rows Pearson's statistic hardly varies, and the allowance of "
                f"{d} for the coefficients outweighs it, so the p-value may be far too small."
            )
            return [Caution(cause)]
    has_few_events = d > thresholds.OSIUS_ROJEK_MOST_COEFFICIENTS_PER_EVENT * measures.events
    if has_few_events or measures.tail_weight > thresholds.OSIUS_ROJEK_MOST_TAIL_WEIGHT:
        cause = (
            "Pearson's statistic is far from normal with so few events in each row, so the "
            "p-value may be too small or too large."
        )
        return [Caution(cause)]
    return []


@cautions_of.register
def _of_zeros(test: Zeros, request: Request, outcome: Outcome) -> list[Caution]:
    d = _measures(request).coefficients
    rows = _measures(request).observations
    if d**2 > thresholds.ZEROS_MOST_WIDTH * rows:
        cause = (
            f"{d} coefficients are many for {rows:,.0f} rows, and bias the expected number of "
            "zeros, so the p-value may be too small."
        )
        return [Caution(cause)]
    return []


@cautions_of.register
def _of_counts(test: Counts, request: Request, outcome: Outcome) -> list[Caution]:
    d = _measures(request).coefficients
    rows = _measures(request).observations
    if d**2 > thresholds.COUNTS_MOST_WIDTH * rows:
        cause = f"{d} coefficients are many for {rows:,.0f} rows, so the p-value may be wrong."
        return [Caution(cause)]
    return []


@cautions_of.register
def _of_combined(test: Combined, request: Request, outcome: Outcome) -> list[Caution]:
    """Pass on those of the first two parts, which are usually GHL and the link test.

    The other parts' errors matter little once they are combined, unless a scale is estimated
    from squared residuals with long tails.
    """
    cautions = []
    for part in request.parts_with_results(test)[:2]:
        cautions += cautions_of(part, request, request.outcome(part))
    if cautions:
        return list(dict.fromkeys(cautions))
    if request.fits.dispersion_estimated or request.fits.estimation.parameter:
        return long_tails(_measures(request))
    return []
