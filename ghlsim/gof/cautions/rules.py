"""The reasons to doubt each test's asymptotic p-value.

The rules judge a whole batch of fits at once, so that a study can record which of them warn. Each
returns a list, which is empty if all is well, so that a test's can be added up. Their limits are
in `thresholds`.
"""

from dataclasses import dataclass, field, replace
from functools import singledispatch

import numpy as np

from ghlsim.errors import Message, Option
from ghlsim.glm.status import OK
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.measures import FitMeasures
from ghlsim.gof.definition import GofTest, GroupedTest, MeanTest, SpreadTest, is_binary
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.counts import Counts
from ghlsim.gof.methods.deviance import Deviance
from ghlsim.gof.methods.ghl import Ghl
from ghlsim.gof.methods.hosmer_lemeshow import HosmerLemeshow
from ghlsim.gof.methods.osius_rojek import OsiusRojek, pearson_variance
from ghlsim.gof.methods.pearson import Pearson
from ghlsim.gof.methods.stute_zhu import StuteZhu
from ghlsim.gof.methods.su_wei import ResidualProcess, SuWei, residual_processes
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.gof.request import Outcome, Request
from ghlsim.gof.scores.groups import Groups
from ghlsim.support.arrays import Bools, Floats

USE_BOOTSTRAP = Option("bootstrap", 999)


@dataclass(frozen=True)
class Caution:
    """A reason to doubt a test's asymptotic p-value."""

    cause: str  # its numbers are those of the batch's first fit
    # What to do, if the bootstrap is not enough. The warning then stands with the bootstrap too.
    other_remedy: str | None = None
    holds: Bools = field(default_factory=lambda: np.ones(1, bool), compare=False)  # for each fit

    @property
    def bootstrap_mends_it(self) -> bool:
        return self.other_remedy is None

    @property
    def message(self) -> Message:
        if self.other_remedy is None:
            return Message(self.cause, " Use ", USE_BOOTSTRAP, ".")
        return Message(self.cause, " ", self.other_remedy)


def _where(holds: Bools, cause: str, other_remedy: str | None = None) -> list[Caution]:
    if not holds.any():
        return []
    return [Caution(cause, other_remedy, holds)]


def any_holds(cautions: list[Caution], fits: int) -> Bools:
    """Say which of a batch's fits have any of these cautions."""
    holds = np.zeros(fits, bool)
    for caution in cautions:
        holds |= caution.holds
    return holds


def _only_for(chosen: Bools, cautions: list[Caution]) -> list[Caution]:
    narrowed = [replace(caution, holds=caution.holds & chosen) for caution in cautions]
    return [caution for caution in narrowed if caution.holds.any()]


def _or_else(first: list[Caution], others: list[Caution]) -> list[Caution]:
    """Give the `others` only to the fits that have none of the `first`."""
    if not first:
        return others
    return first + _only_for(~any_holds(first, fits=len(first[0].holds)), others)


def _measures(request: Request) -> FitMeasures:
    return request.shared(FitMeasures)


def too_wide(measures: FitMeasures, most_width: float, most_per_row: float) -> list[Caution]:
    """Check d² / events and, with an estimated alpha or a model of the zeros, d / rows."""
    d = measures.coefficients
    estimation = measures.fit.estimation

    def many_for(data: str) -> str:
        return f"{d[0]} coefficients are many for {data}, so the p-value is probably too small."

    information = f"about {measures.events[0]:,.0f} events' worth of information"
    for_events = _where(d**2 > most_width * measures.events, many_for(information))
    if not (estimation.parameter or estimation.zeros):
        return for_events
    rows = f"{measures.observations[0]:,.0f} rows"
    if estimation.parameter:
        rows += ", which must also give the family's parameter"
    return _or_else(for_events, _where(d > most_per_row * measures.observations, many_for(rows)))


def vague_dispersion(measures: FitMeasures, most_error: Floats | float) -> list[Caution]:
    """Check the relative error of an estimated dispersion, which the tests treat as known."""
    return _where(
        measures.dispersion_error > most_error,
        f"The dispersion is estimated to only ±{measures.dispersion_error[0]:.0%}, from "
        f"{measures.fit.residual_df[0]:,.0f} residual degrees of freedom, so the p-value may be "
        "too large or too small.",
    )


def long_tails(measures: FitMeasures) -> list[Caution]:
    """Check that a sum of the squared residuals can be taken as normal."""
    estimation_noise = measures.coefficients * measures.pearson_error**2
    has_enough_rows = estimation_noise <= thresholds.SPREAD_MOST_ESTIMATION_NOISE
    has_short_tails = measures.tail_weight <= thresholds.SPREAD_MOST_TAIL_WEIGHT
    is_nearly_normal = measures.variance_test_tail_error <= thresholds.SPREAD_MOST_TAIL_ERROR
    return _where(
        ~(has_enough_rows & has_short_tails & is_nearly_normal),
        "The squared residuals are few, or have long tails, so the p-value may be too large or "
        "too small.",
    )


def skewed_errors(measures: FitMeasures) -> list[Caution]:
    """Check that skewed errors do not bias a test along the fitted values."""
    return _where(
        ~(measures.bias_from_skewed_errors <= thresholds.SKEWED_ERRORS_MOST_BIAS),
        "The residuals are skewed, and the largest of them shape the fitted values, so the p-value "
        "may be too small.",
    )


@singledispatch
def cautions_of(test: GofTest, request: Request, outcome: Outcome) -> list[Caution]:
    """List the reasons to doubt the asymptotic p-values. They mean nothing for a fit with none."""
    return []


def _group_skewness(groups: Groups, measures: FitMeasures) -> Floats:
    """Return the root mean square of the group totals' skewness."""
    variance = measures.fit.dispersion[:, None] * groups.variance
    third_cumulant = groups.total(measures.cumulants.third)
    squares = np.zeros(variance.shape)
    np.divide(third_cumulant**2, variance**2 * variance, out=squares, where=variance > 0)
    return np.sqrt(squares.sum(axis=-1) / groups.used)


def _naive_width(measures: FitMeasures) -> list[Caution]:
    """Check whether the model has too many coefficients for G − 2 degrees of freedom."""
    d = measures.coefficients
    if (d <= 2).all():  # this spares a study the count of distinct values
        return []
    values = measures.distinct_fitted_values
    return _where(
        d - 2 > thresholds.NAIVE_MOST_COEFFICIENTS_PER_VALUE * values,
        f"G − 2 degrees of freedom do not allow for {d[0]} coefficients with {values[0]:,} "
        "distinct fitted values, so the p-value is probably too large.",
    )


def _ghl_width(measures: FitMeasures) -> list[Caution]:
    """In a wide model each row pulls its own fitted value, and so helps to choose its group."""
    return too_wide(
        measures,
        most_width=thresholds.GHL_MOST_WIDTH,
        most_per_row=thresholds.GHL_MOST_COEFFICIENTS_PER_ROW,
    )


def _classic_width(measures: FitMeasures) -> list[Caution]:
    """Where few binary rows are tied, overfitting offsets the error in G − 2, up to a point."""
    rows = measures.fit.data.count.sum(axis=-1)
    has_few_ties = rows < thresholds.CLASSIC_MOST_ROWS_PER_VALUE * measures.distinct_fitted_values
    is_narrow = measures.coefficients < thresholds.CLASSIC_MOST_COEFFICIENTS_PER_ROW * rows
    return _only_for(~(has_few_ties & is_narrow), _naive_width(measures))


@cautions_of.register
def _of_grouped_tests(test: GroupedTest, request: Request, outcome: Outcome) -> list[Caution]:
    groups = test.groups(request)
    measures = _measures(request)
    cautions = _where(
        (groups.used < groups.requested) & (test.group_rule != "width"),  # which expects that
        f"Only {groups.used[0]} of the {groups.requested} groups could be formed, because "
        "fitted values are tied or a few rows hold most of the variance. The test uses "
        "those, and may be inaccurate if they are small.",
    )

    if test.group_rule == "variance":
        most_skewness = thresholds.GROUPS_MOST_SKEWNESS_EQUAL_VARIANCE
    else:
        most_skewness = thresholds.GROUPS_MOST_SKEWNESS_EQUAL_SIZE
    key = (_group_skewness, groups.requested, test.group_rule)
    skewness = request.remembered(key, lambda: _group_skewness(groups, measures))
    cautions += _where(
        skewness > most_skewness,
        f"The group totals are skewed ({skewness[0]:.1f} on average), as they rest on few "
        "rows or events, so the p-value may be too small or too large.",
    )

    few_events = _where(
        measures.events < thresholds.GROUPS_FEWEST_EVENTS,
        f"The data have only about {measures.events[0]:.0f} events' worth of information, too "
        "little for the chi-squared law.",
    )
    if isinstance(test, Ghl):
        width = _ghl_width(measures)
    elif isinstance(test, HosmerLemeshow):
        width = _classic_width(measures)
    else:
        width = _naive_width(measures)
    cautions += _or_else(few_events, width)

    # The more degrees of freedom, the narrower χ² is, and the more the dispersion matters.
    most_error = np.sqrt(thresholds.GROUPS_MOST_DISPERSION_NOISE / outcome.df)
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
    dominated = _where(
        measures.coefficients * measures.skewness**2 > thresholds.MEAN_MOST_SKEWNESS,
        "A few rows dominate the residuals, so the p-value may be too small.",
    )
    return _or_else(cautions, dominated)


@cautions_of.register
def _of_spread_tests(test: SpreadTest, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    frequency = request.fits.data.frequency_or_ones
    leverage = request.projection.leverage / frequency
    weights = request.squared_residuals.dispersion_weights * frequency
    mean_leverage = (leverage * weights).sum(axis=-1) / weights.sum(axis=-1)
    absorbed = _where(
        mean_leverage > thresholds.SPREAD_MOST_LEVERAGE,
        f"The {measures.coefficients[0]} coefficients absorb {mean_leverage[0]:.0%} of the "
        "squared residuals, so the p-value may be too large or too small.",
    )
    return _or_else(absorbed, long_tails(measures) + skewed_errors(measures))


def _short_sums(test: SuWei, request: Request, is_off_grid: Bools) -> tuple[Floats, str]:
    """Count the rows in each fit's average sum, and say that of the first fit."""
    rows_in_sum = np.full(len(is_off_grid), np.inf)
    if not is_off_grid.any():
        return rows_in_sum, ""
    covariates = []
    processes = residual_processes(request.fits.take(is_off_grid), over=test.supremum)
    for position, process in zip(np.flatnonzero(is_off_grid), processes, strict=True):
        assert isinstance(process, ResidualProcess)
        rows_in_sum[position] = process.mean_patterns_in_sum()
        covariates.append(len(process.levels))
    words = (
        f"With {covariates[0]} covariates the maximum is over the observed rows, whose "
        f"sums take in only {rows_in_sum[0]:.1f} rows on average"
    )
    return rows_in_sum, words


@cautions_of.register
def _of_su_wei(test: SuWei, request: Request, outcome: Outcome) -> list[Caution]:
    is_off_grid = outcome.details["observed_only"] == 1
    rows_in_sum, short_sums = _short_sums(test, request, is_off_grid)
    powerless = _where(
        rows_in_sum < thresholds.SU_WEI_FEWEST_ROWS_FOR_POWER,
        f"{short_sums}, so the test has next to no power.",
        Message(USE_BOOTSTRAP, " corrects its size but not its power: use the GHL test."),
    )
    cautions = _where(
        rows_in_sum < thresholds.SU_WEI_FEWEST_ROWS_FOR_LEVEL,
        f"{short_sums}, so the p-value is probably too large.",
    )

    measures = _measures(request)
    own_leverage = request.projection.leverage / measures.residuals_per_row
    leverage = np.average(own_leverage, weights=request.fits.variance, axis=-1)
    factor = np.where(is_off_grid, thresholds.SU_WEI_SKEWNESS_FACTOR_OFF_GRID, 1)
    skewness = factor * measures.skewness

    net_leverage = leverage - thresholds.SU_WEI_LEVERAGE_OFFSET_BY_SKEWNESS * skewness
    cautions += _where(
        net_leverage > thresholds.SU_WEI_MOST_NET_LEVERAGE,
        f"The {measures.coefficients[0]} coefficients absorb {leverage[0]:.0%} of the residuals' "
        "variance, as in a small table, so the p-value is probably too small.",
    )
    has_long_tails = measures.squares_error - leverage > thresholds.SU_WEI_MOST_NET_SQUARES_ERROR
    is_skewed = skewness - leverage > thresholds.SU_WEI_MOST_NET_SKEWNESS
    cautions += _where(
        has_long_tails | is_skewed,
        "A few rows or events dominate the sums of residuals, so the p-value is probably "
        "too large.",
    )
    return _or_else(powerless, cautions)


@cautions_of.register
def _of_stute_zhu(test: StuteZhu, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    d = measures.coefficients
    values = measures.distinct_fitted_values
    has_few_values = values < thresholds.STUTE_ZHU_FEWEST_VALUES
    cautions = _where(
        has_few_values | (d > thresholds.STUTE_ZHU_MOST_COEFFICIENTS_PER_VALUE * values),
        f"There are only {values[0]:,} distinct linear predictors for {d[0]} coefficients. The "
        "test assumes many, so the p-value is probably too large.",
    )
    cautions += _where(
        d * measures.skewness**2 > thresholds.STUTE_ZHU_MOST_SKEWNESS,
        f"A few rows or events dominate the residual process (skewness "
        f"{measures.skewness[0]:.2f}), so the p-value is probably too large.",
    )
    cautions += vague_dispersion(measures, thresholds.STUTE_ZHU_MOST_DISPERSION_ERROR)
    return cautions + skewed_errors(measures)


@cautions_of.register
def _of_osius_rojek(test: OsiusRojek, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    d = measures.coefficients
    off_centre = []
    if test.centre == "textbook" and is_binary(request.fits.data, request.fits.family):
        off_centre = _where(
            d**2 > thresholds.OSIUS_ROJEK_MOST_WIDTH * pearson_variance(request).variance,
            "In these binary rows Pearson's statistic hardly varies, and the allowance of "
            f"{d[0]} for the coefficients outweighs it, so the p-value may be far too small.",
        )
    has_few_events = d > thresholds.OSIUS_ROJEK_MOST_COEFFICIENTS_PER_EVENT * measures.events
    not_normal = _where(
        has_few_events | (measures.tail_weight > thresholds.OSIUS_ROJEK_MOST_TAIL_WEIGHT),
        "Pearson's statistic is far from normal with so few events in each row, so the "
        "p-value may be too small or too large.",
    )
    return _or_else(off_centre, not_normal)


@cautions_of.register
def _of_pearson(test: Pearson, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    # χ² has each squared residual vary by 2. Fitting takes away all but τ of that.
    free_variance = measures.average(request.squared_residuals.excess_variance)
    few_trials = _where(
        free_variance < thresholds.PEARSON_FEWEST_FREE_VARIANCE,
        "The rows are binary or have very few trials, where the chi-squared law does not hold, so "
        "the p-value may be far too large or too small.",
    )
    kurtosis = measures.average(measures.squared_pearson_variance) - 2
    long_tailed = _where(
        kurtosis > thresholds.PEARSON_MOST_KURTOSIS,
        "The response has long tails, as small counts do, where the chi-squared law does not "
        "hold, so the p-value may be too small or too large.",
    )
    from_same_rows = _where(
        np.full(len(outcome), request.fits.estimation.parameter),
        "The family's parameter is estimated from the same residuals, so the p-value is probably "
        "too large.",
    )
    return _or_else(_or_else(few_trials, long_tailed), from_same_rows)


@cautions_of.register
def _of_deviance(test: Deviance, request: Request, outcome: Outcome) -> list[Caution]:
    measures = _measures(request)
    is_binary_fit = is_binary(request.fits.data, request.fits.family)
    if is_binary_fit and not request.fits.held_out:
        return _where(
            np.ones(len(outcome), bool),
            "The deviance of binary rows depends on little but the fitted values, so it says "
            "nothing of the fit.",
            "Use the GHL test.",
        )
    off_centre = _where(
        measures.deviance_shift > thresholds.DEVIANCE_MOST_SHIFT,
        "The response is too far from normal for the deviance to average its degrees of freedom, "
        "as with small counts, so the p-value may be far too small or too large.",
    )
    return _or_else(off_centre, _of_pearson(test, request, outcome))


@cautions_of.register
def _of_zeros(test: Zeros, request: Request, outcome: Outcome) -> list[Caution]:
    d = _measures(request).coefficients
    rows = _measures(request).observations
    return _where(
        d**2 > thresholds.ZEROS_MOST_WIDTH * rows,
        f"{d[0]} coefficients are many for {rows[0]:,.0f} rows, and bias the expected number of "
        "zeros, so the p-value may be too small.",
    )


@cautions_of.register
def _of_counts(test: Counts, request: Request, outcome: Outcome) -> list[Caution]:
    d = _measures(request).coefficients
    rows = _measures(request).observations
    return _where(
        d**2 > thresholds.COUNTS_MOST_WIDTH * rows,
        f"{d[0]} coefficients are many for {rows[0]:,.0f} rows, so the p-value may be wrong.",
    )


@cautions_of.register
def _of_combined(test: Combined, request: Request, outcome: Outcome) -> list[Caution]:
    """Pass on those of the first two parts with a result, which are usually GHL and the link test.

    The other parts' errors matter little once they are combined, unless a scale is estimated
    from squared residuals with long tails.
    """
    cautions: list[Caution] = []
    earlier_results = np.zeros(len(outcome), int)
    for part in request.calibration.parts_of(test, request.fits):
        own = request.outcome(part)
        has_result = own.status == OK
        is_heard = has_result & (earlier_results < 2)
        if is_heard.any():
            cautions += _only_for(is_heard, cautions_of(part, request, own))
        earlier_results += has_result
    if request.fits.dispersion_estimated or request.fits.estimation.parameter:
        cautions = _or_else(cautions, long_tails(_measures(request)))
    if len(outcome) == 1:  # two parts may give the same reason
        return list(dict.fromkeys(cautions))
    return cautions
