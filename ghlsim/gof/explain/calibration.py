"""The calibration intercept and slope of held-out predictions."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.irls import fit_batch
from ghlsim.glm.status import CONSTANT_MEAN, OK
from ghlsim.gof.directed import average_change

_ROWS = ("intercept", "slope", "intercept at slope 1")


@dataclass(frozen=True)
class Calibration:
    table: pd.DataFrame  # estimate, low and high; NaN where the regression has no maximum
    text: str


def _regress(
    fit: FitBatch, columns: list[Floats], offset: Floats | None
) -> tuple[Floats, Floats, Floats]:
    """The coefficients, their standard errors and the fitted means."""
    design = np.stack(columns, axis=1)
    data = replace(fit.data, design=design, offset=offset)
    found = fit_batch(data, fit.family, replace(fit.estimation, predictions=None), fit.eta)
    if found.status[0] not in (OK, CONSTANT_MEAN) or not found.kept.all():
        return np.full(len(columns), np.nan), np.full(len(columns), np.nan), found.mu
    information = design[0] * (found.slope**2 / found.variance) @ design[0].T
    errors = np.sqrt(np.linalg.inv(information).diagonal() * found.dispersion[0])
    return found.coefficients[0], errors, found.mu


def calibrate(fit: FitBatch) -> Calibration:
    """Regress the outcomes on the predictions, on the link's scale, with Wald's 95% intervals."""
    ones = np.ones(fit.eta.shape)
    line, line_errors, recalibrated = _regress(fit, [ones, fit.eta], None)
    level, level_error, _ = _regress(fit, [ones], fit.eta)
    estimate, margin = np.r_[line, level], ndtri(0.975) * np.r_[line_errors, level_error]
    columns = {"estimate": estimate, "low": estimate - margin, "high": estimate + margin}
    table = pd.DataFrame(columns, index=list(_ROWS))
    if np.isnan(estimate).any():
        return Calibration(
            table, "No slope can be estimated: the predictions separate the outcomes."
        )
    digits = int(np.clip(1 - np.floor(np.log10(margin.min())), 2, 6))
    shown = [
        f"{b:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
        for b, low, high in table.to_numpy()
    ]
    change = average_change(fit, fit.data.weighted(np.abs(recalibrated - fit.mu)).sum())
    text = (
        f"On the {fit.family.link_name} scale, with 95% intervals: intercept {shown[0]} and slope "
        f"{shown[1]}, where 0 and 1 are right. With the slope held at 1, the intercept is "
        f"{shown[2]}. The fitted line differs from the predictions by {change} on average."
    )
    return Calibration(table, text)
