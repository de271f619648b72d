import numpy as np
from scipy import stats


def pearson(replicate, allowance=0):
    statistic = np.sum((replicate.y - replicate.mu) ** 2 / replicate.variance)
    df = len(replicate.y) - allowance
    return {"statistic": statistic, "df": df, "pvalue": stats.chi2.sf(statistic, df)}


def counts(n, rng):
    x = rng.normal(size=n)
    return {"x": x, "y": rng.poisson(np.exp(1 + x / 2))}
