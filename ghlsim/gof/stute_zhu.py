"""Stute and Zhu's test: a Cramér-von Mises statistic of the transformed residual process."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm import status as why
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.brownian import upper_tail
from ghlsim.gof.options import StuteZhuOptions
from ghlsim.gof.outcome import Outcome
from ghlsim.kernels import martingale

PERCENTILES = (0.99, 0.98, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
MAX_ROWS = 100_000
MAX_COLUMNS = 100
LIMITS = f"Stute-Zhu takes up to {MAX_ROWS:,} rows and {MAX_COLUMNS} coefficients"


@dataclass(frozen=True)
class StuteZhuOutcome:
    by_percentile: dict[float, Outcome]  # from the highest down
    bandwidth: Floats
    # Of the last replicate, for each percentile: η, and the process on Brownian motion's scale.
    last_paths: dict[float, tuple[Floats, Floats]]


def within_limits(rows: int, columns: int) -> bool:
    return rows <= MAX_ROWS and columns <= MAX_COLUMNS


def stute_zhu(fits: FitBatch, options: StuteZhuOptions) -> StuteZhuOutcome:
    """Test each fit at the chosen percentile, or else at all the candidates."""
    data, count = fits.data, len(fits)
    percentiles = np.array(PERCENTILES if options.percentile is None else [options.percentile])
    outcomes = {float(percentile): Outcome.blank(count) for percentile in percentiles}
    bandwidth = 0.5 / np.sqrt(data.count.sum(axis=-1))
    if options.bandwidth is not None:
        bandwidth[:] = options.bandwidth
    if not within_limits(fits.mu.shape[1], fits.kept.shape[1]):
        for outcome in outcomes.values():
            outcome.refuse(np.ones(count, bool), why.TOO_LARGE)
        return StuteZhuOutcome(outcomes, bandwidth, {})

    original = options.normalisation == "original"
    normaliser = martingale.SQUARED_RESIDUAL if original else martingale.VARIANCE
    rows: list[Any] = [fits.eta, fits.eta_order, data.count, fits.residual, fits.squared_residual]
    rows += [fits.variance, fits.slope, data.weight, fits.basis, fits.kept]
    integrals, scales = np.empty((2, count, len(percentiles)))
    distinct = np.empty(count, int)
    for r in range(count):
        totals, columns, values = martingale.merge_ties(*[part[r] for part in rows])
        sums = martingale.smooth(totals[martingale.ETA], columns, values, bandwidth[r])
        process = martingale.transform(totals, sums, values)
        integrals[r], scales[r], covered = martingale.integrate(
            totals, process, percentiles, normaliser
        )
        distinct[r] = values

    dispersion = fits.dispersion[:, None]
    if not original:
        scales *= dispersion
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = dispersion * integrals / scales**2
        paths = {
            percentile: (totals[martingale.ETA, :end], process[:end] / np.sqrt(scale))
            for percentile, end, scale in zip(outcomes, covered, scales[-1], strict=True)
        }
    saturated = distinct <= fits.kept.sum(axis=-1)
    for outcome, statistic in zip(outcomes.values(), statistics.T, strict=True):
        outcome.statistic[:] = statistic
        outcome.pvalue[:] = upper_tail(outcome.statistic)
        outcome.refuse(~np.isfinite(statistic), why.SINGULAR)
        outcome.refuse(saturated, why.SATURATED)
    return StuteZhuOutcome(outcomes, bandwidth, paths)
