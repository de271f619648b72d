import numpy as np
from scipy import stats


def pearson(replicate):
    statistic = np.sum((replicate.y - replicate.mu) ** 2 / replicate.variance)
    return statistic, stats.chi2.sf(statistic, len(replicate.y))


def votes(n, rng):
    x = rng.normal(size=n)
    return {"x": x, "y": rng.random(n) < stats.norm.cdf(x)}
