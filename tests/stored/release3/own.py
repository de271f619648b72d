from pathlib import Path

import numpy as np
from scipy import stats


def pearson(replicate, allowance=0):
    statistic = np.sum((replicate.y - replicate.mu) ** 2 / replicate.variance)
    df = len(replicate.y) - allowance
    return {"statistic": statistic, "pvalue": stats.chi2.sf(statistic, df), "ratio": statistic / df}


def largest(replicate):
    power = float((Path(__file__).parent / "power.txt").read_text())
    return {"statistic": np.abs(replicate.y - replicate.mu).max() ** power}


def counts(n, rng):
    x = rng.normal(size=n)
    return {"x": x, "y": rng.poisson(np.exp(1 + x / 2))}
