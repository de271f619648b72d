"""The confidence interval of a rejection rate."""

from typing import Any

import numpy as np
from statsmodels.stats.proportion import proportion_confint


def wilson_interval(rejections: Any, replicates: Any) -> tuple[Any, Any]:
    """Return the ends of Wilson's 95% interval. They are NaN where there are no replicates."""
    with np.errstate(all="ignore"):
        low, high = proportion_confint(rejections, replicates, method="wilson")
        rate = np.divide(rejections, replicates)
    return np.minimum(low, rate), np.maximum(high, rate)  # rounding can cross a rate of 0 or 1
