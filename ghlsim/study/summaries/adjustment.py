"""Size-adjusted power: a test's rejection rate at the critical value of a simulated null."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from ghlsim.array_types import Floats
from ghlsim.study.summaries.intervals import wilson_interval

_QUANTILES = (np.arange(400) + 0.5) / 400  # for averaging over the critical value's own error


@dataclass(frozen=True)
class AdjustedRate:
    """The fields are stored as columns. They are NaN if the null has too few results to reach α."""

    adjusted_rate: float = np.nan
    adjusted_mcse: float = np.nan
    adjusted_ci_low: float = np.nan
    adjusted_ci_high: float = np.nan
    critical_pvalue: float = np.nan


def _critical_pvalues(null: Floats, sizes: Floats) -> Floats:
    """Find the order statistics of the sorted null p-values that give these sizes."""
    ranks = np.ceil(sizes * len(null) - 1e-9).astype(int)
    return null[np.clip(ranks - 1, 0, len(null) - 1)]


def _under_and_equal(sorted_pvalues: Floats, critical: Floats) -> tuple[Any, Any]:
    under = np.searchsorted(sorted_pvalues, critical, side="left")
    through = np.searchsorted(sorted_pvalues, critical, side="right")
    return under, through - under


def _power_at(pvalues: Floats, null: Floats, sizes: Floats) -> Floats:
    """Return the rejection rates when the null is given these sizes. Both samples are sorted.

    P-values that equal the critical one count in part, so that ties cannot change the size.
    """
    critical = _critical_pvalues(null, sizes)
    null_under, null_equal = _under_and_equal(null, critical)
    share_of_equal = np.clip((sizes * len(null) - null_under) / null_equal, 0, 1)
    under, equal = _under_and_equal(pvalues, critical)
    return (under + share_of_equal * equal) / len(pvalues)


def adjusted_rate(
    pvalues: Floats, null: Floats, alpha: float, is_null: bool = False
) -> AdjustedRate:
    """Adjust a scenario's rate by its null's p-values. The null's own rate is α by construction."""
    pvalues = np.sort(pvalues[np.isfinite(pvalues)])
    null = np.sort(null[np.isfinite(null)])
    rank = alpha * len(null)
    if rank < 1 or not len(pvalues):
        return AdjustedRate()
    critical = float(_critical_pvalues(null, np.array([alpha]))[0])
    if is_null:
        return AdjustedRate(
            adjusted_rate=alpha,
            adjusted_mcse=0,
            adjusted_ci_low=alpha,
            adjusted_ci_high=alpha,
            critical_pvalue=critical,
        )

    rate = float(_power_at(pvalues, null, np.array([alpha]))[0])
    # The critical value is itself estimated. The true size at an order statistic of the null has a
    # beta distribution, and the rate's variance over that adds to its binomial variance.
    true_sizes = betaincinv(rank, len(null) - rank + 1, _QUANTILES)
    variance = rate * (1 - rate) / len(pvalues) + _power_at(pvalues, null, true_sizes).var()
    # The interval is Wilson's, for the number of plain replicates that have the same variance.
    effective_replicates = rate * (1 - rate) / variance if 0 < rate < 1 else len(pvalues)
    low, high = wilson_interval(rate * effective_replicates, effective_replicates)
    if rate * (1 - rate) < variance:  # near 0 or 1, no number of replicates has so much variance
        low, high = wilson_interval(rate * len(pvalues), len(pvalues))
        low = max(min(low, rate - 1.96 * variance**0.5), 0)
        high = min(max(high, rate + 1.96 * variance**0.5), 1)
    return AdjustedRate(
        adjusted_rate=rate,
        adjusted_mcse=variance**0.5,
        adjusted_ci_low=low,
        adjusted_ci_high=high,
        critical_pvalue=critical,
    )
