"""Each test on one model: a batch of one, turned into a result or a refusal."""

from typing import Any

import numpy as np
import pandas as pd

from ghlsim.advice import Message, Option
from ghlsim.errors import GhlsimError, InfeasibleTestError
from ghlsim.glm import status as why
from ghlsim.glm.model import FittedModel
from ghlsim.gof import grouped, stute_zhu, su_wei
from ghlsim.gof.grouped import Groups
from ghlsim.gof.options import (
    DEFAULT_TRIM,
    GROUPED_TESTS,
    OPTIONS,
    StuteZhuOptions,
    SuWeiOptions,
    checked_groups,
)
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.results import GofResult

FEW_VALUES = 20  # with 10, Stute-Zhu rejects a correct model about 1% of the time at α = 0.05
THIN = 5  # the least variance of a count's group, and the least rows in a skewed response's


def _result(
    test: str, model: FittedModel, outcome: Outcome, cautions: list[str], **details: Any
) -> GofResult:
    return GofResult(
        test=test,
        statistic=float(outcome.statistic[0]),
        pvalue=float(outcome.pvalue[0]),
        model=repr(model),
        dispersion=float(model.fits.dispersion[0]),
        warnings=(*model.cautions, *cautions),
        **details,
    )


def _require_result(outcome: Outcome, limits: str = "") -> None:
    if outcome.status[0] == why.TOO_LARGE:
        raise InfeasibleTestError(f"this fit is past the size limit: {limits}. Use the GHL test.")
    if outcome.status[0] != why.OK:
        raise why.refusal(outcome.status[0])


def _thin_groups(model: FittedModel, groups: Groups) -> int:
    if model.fits.family.name == "gaussian":
        return 0
    sizes = (
        groups.variance if model.fits.family.is_discrete else groups.total(model.fits.data.count)
    )
    return int((sizes[0, : groups.used[0]] < THIN).sum())


def _group_cautions(model: FittedModel, groups: Groups, grouping: str, df: int) -> list[str]:
    used, cautions = int(groups.used[0]), []
    if used < groups.requested:
        cautions.append(
            f"Only {used} of the {groups.requested} groups could be formed, because fitted values "
            "are tied or a few rows hold most of the variance. The test uses those."
        )
    if thin := _thin_groups(model, groups):
        candidates = np.unique(np.geomspace(3, max(used - 1, 3), 20).round().astype(int))[::-1]
        fewer = (
            g for g in candidates if not _thin_groups(model, Groups.of(model.fits, g, grouping))
        )
        suggestion = next(fewer, None)
        advice = (
            Message("Try ", Option("groups", int(suggestion)), ".")
            if suggestion
            else "Even 3 groups would be thin."
        )
        if not suggestion and grouping == "variance" and not model.fits.family.is_discrete:
            advice = Message("Try ", Option("grouping", "size"), ".")
        measure = (
            f"a variance under {THIN}" if model.fits.family.is_discrete else f"under {THIN} rows"
        )
        cautions.append(
            Message(
                f"{thin} of the {used} groups {'is' if thin == 1 else 'are'} thin, "
                f"with {measure}, "
                f"so the chi-squared p-value may be inaccurate. ",
                advice,
            )
        )
    residual_df = model.fits.residual_df[0]
    if model.fits.dispersion_estimated and residual_df < 3 * df:
        cautions.append(
            f"The dispersion rests on only {residual_df:.0f} residual degrees of freedom, so the "
            "p-value is too large. Use fewer groups, or give the dispersion if it is known."
        )
    return cautions


def _group_table(groups: Groups, variance: Any) -> pd.DataFrame:
    fits = groups.fits
    expected = groups.total(fits.data.weighted(fits.mu))
    columns = {
        "size": np.rint(groups.total(fits.data.count)).astype(int),
        "observed": groups.total(fits.data.weighted(fits.data.y)),
        "expected": expected,
        "variance": variance * fits.dispersion[0],
        "residual": groups.residual,
        "weight": groups.total(fits.data.weight),
    }
    used = groups.used[0]
    index = pd.RangeIndex(1, used + 1, name="group")
    return pd.DataFrame({name: values[0, :used] for name, values in columns.items()}, index=index)


def grouped_result(test: str, model: FittedModel, count: int, options: Any) -> GofResult:
    classic = test == "hosmer_lemeshow"
    if classic and model.fits.family.name != "binomial":
        raise InfeasibleTestError(
            f"the classic Hosmer-Lemeshow test is for binary responses, not {model.fits.family.name}. "
            "Use the GHL test."
        )
    grouping = options.grouping
    groups = Groups.of(model.fits, checked_groups(count), grouping)
    method = f"{groups.used[0]} groups of about equal {grouping}"
    if test == "ghl" and options.trim != DEFAULT_TRIM:
        method += f", trimmed at {options.trim:g}"
    outcome = grouped.grouped_test(test, groups, options)
    _require_result(outcome)
    df = int(outcome.df[0])
    table = _group_table(groups, grouped.classic_variance(groups) if classic else groups.variance)
    cautions = _group_cautions(model, groups, grouping, df)
    return _result(
        test, model, outcome, cautions, df=df, table=table, method=method, groups=len(table)
    )


def _sparse_cautions(model: FittedModel) -> list[str]:
    """For the tests without groups, which reject far too rarely in such data."""
    if model.fits.family.is_discrete and model.fits.variance.sum() < 2 * THIN:
        return [f"Events are few (a total variance under {2 * THIN}), so the p-value is too large."]
    return []


def _seed(rng: Any) -> Any:
    try:
        return np.random.default_rng(rng).integers(2**64, size=1, dtype=np.uint64)
    except (TypeError, ValueError):
        raise GhlsimError("rng must be a whole number from 0, a numpy Generator or None.") from None


def su_wei_result(model: FittedModel, options: SuWeiOptions, rng: Any) -> GofResult:
    fits, seeds = model.fits, _seed(rng)
    found = su_wei.su_wei(fits, seeds, options)
    _require_result(found.outcome, su_wei.LIMITS)
    process = found.last_process
    assert process is not None
    root_n = np.sqrt(fits.data.count.sum())

    values = np.empty(len(process.spread))
    values[process.pattern] = fits.data.design[0, process.columns[0]]
    observed, null = process.profiles(seeds[0])
    paths = pd.DataFrame(null[:, : options.n_resamples] / root_n).add_prefix("null_")
    paths.insert(0, "process", observed / root_n)
    by_value = pd.Index(values, name="value")
    # One covariate's sums are recorded once for each value, and keep their sign.
    signed = len(process.levels) == 1
    table = paths.groupby(by_value).sum() if signed else paths.abs().groupby(by_value).max()

    cautions = _sparse_cautions(model)
    if not process.grid and options.supremum == "auto":
        cautions.append(
            "The full grid of covariate values is out of reach, so the maximum is over the "
            "observed rows. The test remains valid."
        )
    where = "the full grid" if process.grid else "the observed rows"
    return _result(
        "su_wei",
        model,
        found.outcome,
        cautions,
        table=table.reset_index(),
        method=f"supremum over {where}, {options.n_resamples:,} null draws",
        supremum="grid" if process.grid else "observed",
        n_resamples=options.n_resamples,
        _plot_hints={
            "covariate": model.columns[process.columns[0]],
            "covariates": len(process.levels),
            "critical": float(np.quantile(found.last_null, 0.95) / root_n),
        },
    )


def stute_zhu_result(model: FittedModel, options: StuteZhuOptions) -> GofResult:
    found = stute_zhu.stute_zhu(model.fits, options)
    outcomes = found.by_percentile
    percentile = next((p for p in outcomes if outcomes[p].status[0] == why.OK), min(outcomes))
    _require_result(outcomes[percentile], stute_zhu.LIMITS)
    eta, process = found.last_paths[percentile]
    bandwidth = float(found.bandwidth[0])
    cautions = _sparse_cautions(model)
    if len(eta) < FEW_VALUES:
        cautions.append(
            f"Only {len(eta)} distinct linear predictors enter the statistic. The test assumes "
            "a continuous one, so the p-value is too large: prefer the GHL or Su-Wei test."
        )
    return _result(
        "stute_zhu",
        model,
        outcomes[percentile],
        cautions,
        table=pd.DataFrame({"eta": eta, "process": process}),
        method=f"up to the {percentile:g} quantile of the linear predictor, "
        f"bandwidth {bandwidth:.3g}, {options.normalisation} normalisation",
        percentile=percentile,
        bandwidth=bandwidth,
    )


def run_test(
    test: str, model: FittedModel, *, groups: int = 10, rng: Any = None, **options: Any
) -> GofResult:
    """Any test by name. It issues no warnings: the result carries them."""
    checked = OPTIONS[test](**options)
    if test in GROUPED_TESTS:
        return grouped_result(test, model, groups, checked)
    if test == "su_wei":
        return su_wei_result(model, checked, rng)
    return stute_zhu_result(model, checked)
