import numpy as np
from scipy import stats


def pearson(replicate):
    statistic = np.sum((replicate.y - replicate.mu) ** 2 / replicate.variance)
    df = len(replicate.y) - 2
    return {"statistic": statistic, "pvalue": stats.chi2.sf(statistic, df), "ratio": statistic / df}
