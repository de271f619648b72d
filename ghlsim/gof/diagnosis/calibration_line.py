"""The calibration intercept and slope of held-out predictions."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ghlsim.glm.batch import FitBatch
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import CONSTANT_MEAN, OK
from ghlsim.gof.explain.words import average_change
from ghlsim.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Calibration:
    table: pd.DataFrame  # estimate, low and high; NaN where the regression has no maximum
    text: str


class Regression(NamedTuple):
    coefficients: Floats  # NaN where there is no maximum
    standard_errors: Floats
    mu: Floats


def _covariance_by_clusters(scores: Floats, clusters: Ints) -> Floats:
    """Return the middle of a sandwich: HC0 for single rows, and otherwise as statsmodels has it."""
    totals = np.array([np.bincount(clusters, score) for score in scores])
    columns, rows = scores.shape
    count = totals.shape[1]
    if count == rows:
        return totals @ totals.T
    return count / (count - 1) * (rows - 1) / (rows - columns) * totals @ totals.T


def _regress(fit: FitBatch, columns: list[Floats], offset: Floats | None) -> Regression:
    """Fit the outcomes on these columns, in the predictions' family and link."""
    design = np.stack(columns, axis=1)
    data = replace(fit.data, design=design, offset=offset)
    refit = fit_batch(data, fit.family, replace(fit.estimation, predictions=None), start=fit.eta)
    if refit.status[0] not in (OK, CONSTANT_MEAN) or not refit.kept.all():
        missing = np.full(len(columns), np.nan)
        return Regression(missing, missing, refit.mu)
    weights = refit.slope**2 / refit.variance
    information = (design[0] * weights) @ design[0].T
    inverse = np.linalg.inv(information)
    if data.clusters is None:
        covariance = refit.dispersion[0] * inverse
    else:
        scores = design[0] * refit.slope / refit.variance * refit.residual
        covariance = inverse @ _covariance_by_clusters(scores, data.clusters[0]) @ inverse
    return Regression(refit.coefficients[0], np.sqrt(covariance.diagonal()), refit.mu)


def calibrate(fit: FitBatch) -> Calibration:
    """Regress the outcomes on the predictions, on the link's scale, with Wald's 95% intervals."""
    ones = np.ones(fit.eta.shape)
    free_slope = _regress(fit, [ones, fit.eta], offset=None)
    unit_slope = _regress(fit, [ones], offset=fit.eta)
    estimate = np.concatenate([free_slope.coefficients, unit_slope.coefficients])
    errors = np.concatenate([free_slope.standard_errors, unit_slope.standard_errors])
    margin = ndtri(0.975) * errors
    table = pd.DataFrame(
        {"estimate": estimate, "low": estimate - margin, "high": estimate + margin},
        index=["intercept", "slope", "intercept at slope 1"],
    )
    if np.isnan(estimate).any():
        return Calibration(
            table, "No slope can be estimated: the predictions separate the outcomes."
        )

    # There are enough decimals to show two digits of the narrowest margin.
    decimals = int(np.clip(1 - np.floor(np.log10(margin.min())), 2, 6))

    def shown(name: str) -> str:
        row = table.loc[name]
        return f"{row.estimate:.{decimals}f} ({row.low:.{decimals}f} to {row.high:.{decimals}f})"

    total_change = fit.data.weighted(np.abs(free_slope.mu - fit.mu)).sum()
    text = (
        f"On the {fit.family.link_name} scale, with 95% intervals: intercept {shown('intercept')} "
        f"and slope {shown('slope')}, where 0 and 1 are right. With the slope held at 1, the "
        f"intercept is {shown('intercept at slope 1')}. The fitted line differs from the "
        f"predictions by {average_change(fit, total_change)} on average."
    )
    return Calibration(table, text)
