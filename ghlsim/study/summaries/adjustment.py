"""Size-adjusted power: a test's rejection rate at the critical value of a simulated null."""

import numpy as np
from scipy.special import betaincinv

from ghlsim.array_types import Floats
from ghlsim.study.summaries.rates import ADJUSTED_COLUMNS, wilson

_LEVELS = (np.arange(400) + 0.5) / 400  # for averaging over the critical value's own error


def _power_at(pvalues: Floats, null: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """The rates and critical p-values that give the null these sizes. Both samples are sorted.

    P-values that equal the critical one count in part, so that ties cannot change the size.
    """
    wanted = sizes * len(null)
    critical = null[np.clip(np.ceil(wanted - 1e-9).astype(int) - 1, 0, len(null) - 1)]
    null_under, null_through, under, through = (
        np.searchsorted(x, critical, side) for x in (null, pvalues) for side in ("left", "right")
    )
    part = np.clip((wanted - null_under) / (null_through - null_under), 0, 1)
    return (under + part * (through - under)) / len(pvalues), critical


def adjusted_rate(pvalues: Floats, null: Floats, alpha: float) -> dict[str, float]:
    """The stored columns. They are empty if the null has too few results to reach α."""
    is_the_null = pvalues is null
    pvalues, null = (np.sort(x[np.isfinite(x)]) for x in (pvalues, null))
    rank = alpha * len(null)
    if rank < 1 or not len(pvalues):
        return dict.fromkeys(ADJUSTED_COLUMNS, np.nan)
    rate, critical = (float(x[0]) for x in _power_at(pvalues, null, np.array([alpha])))
    if is_the_null:
        return dict(zip(ADJUSTED_COLUMNS, [alpha, 0, alpha, alpha, critical], strict=True))
    # The true size at an order statistic of the null has a beta distribution.
    sizes = betaincinv(rank, len(null) - rank + 1, _LEVELS)
    variance = rate * (1 - rate) / len(pvalues) + _power_at(pvalues, null, sizes)[0].var()
    worth = rate * (1 - rate) / variance if 0 < rate < 1 else len(pvalues)  # in plain replicates
    low, high = wilson(rate * worth, worth)
    return dict(zip(ADJUSTED_COLUMNS, [rate, variance**0.5, low, high, critical], strict=True))
