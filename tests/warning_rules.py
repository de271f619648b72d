"""The warnings of docs/methods.md, written out with their numbers, for one fit without weights.

Each rule returns a few words of every warning that is due.
"""

from types import SimpleNamespace

import numpy as np
import oracles
import pandas as pd
from scipy import stats


def measures(fits):
    X, mu, phi = fits.data.design[0].T, fits.mu[0], fits.dispersion[0]
    n, d = len(mu), np.linalg.matrix_rank(X)
    trials = np.ones(n) if fits.data.trials is None else fits.data.trials[0]
    alpha = float(np.ravel(fits.family.parameters.get("alpha", 0))[0])
    V, slope, curvature = {
        "binomial": (mu * (1 - mu), 1 - 2 * mu, -2),
        "poisson": (mu, 2 - 1 / phi if phi > 1 else 1, 0),
        "negative_binomial": (mu + alpha * mu**2, 1 + 2 * alpha * mu, 2 * alpha),
        "gaussian": (np.ones(n), 0, 0),
        "gamma": (mu**2, 2 * mu, 2),
    }[fits.family.name]
    second = trials * phi * V
    third = second * phi * slope
    fourth = second * phi**2 * (slope**2 + curvature * V)
    root_weight = fits.family.link.inverse_deriv(fits.eta[0]) * np.sqrt(trials / V)
    hat = (X * root_weight[:, None]) @ np.linalg.pinv(X * root_weight[:, None])
    pearson_error = np.sqrt(np.mean(fourth / second**2 + 2) / (n - d))
    discrete = fits.family.name not in ("gaussian", "gamma")
    return SimpleNamespace(
        family=fits.family.name,
        X=X,
        n=n,
        d=d,
        mu=mu,
        e=fits.data.y[0] - mu,
        trials=trials,
        second=second,
        third=third,
        fourth=fourth,
        free_variance=2 + phi * curvature / trials,
        hat=hat,
        values=len(np.unique(fits.eta[0].round(10))),
        events=(trials * V).sum() / phi if discrete else np.inf,
        skewness=abs(third.sum()) / second.sum() ** 1.5,
        squares_error=np.sqrt((fourth + 2 * second**2 / trials).sum()) / second.sum(),
        pearson_error=pearson_error,
        dispersion_error=pearson_error if fits.dispersion_estimated else 0,
        alpha_estimated=fits.estimation.parameter,
    )


def due(**conditions):
    return [words.replace("_", " ") for words, holds in conditions.items() if holds]


def grouped(m, outcome, cuts, most_skewness, width):
    groups = np.searchsorted(cuts, m.mu - 1e-11 * np.abs(m.mu))
    totals = pd.DataFrame({"second": m.second, "third": m.third}).groupby(groups).sum()
    return due(
        groups_could_be_formed=len(totals) < 10,
        totals_are_skewed=np.mean(totals.third**2 / totals.second**3) > most_skewness**2,
        too_little=m.events < 4.5,
        coefficients=m.events >= 4.5 and width,
        dispersion_is_estimated=outcome.df[0] * m.dispersion_error**2 > 0.52,
        residuals_are_skewed=bias(m) > 0.5,
    )


def variance_cuts(m):
    return np.sort(oracles.variance_cuts(m.mu.round(13), m.second, 10))


def ghl(m, outcome):
    width = m.d**2 > 6 * m.events or (m.alpha_estimated and m.d > 0.15 * m.n)
    return grouped(m, outcome, variance_cuts(m), 1.45, width)


def naive_hl(m, outcome):
    return grouped(m, outcome, variance_cuts(m), 1.45, m.d - 2 > 0.12 * m.values)


def hosmer_lemeshow(m, outcome):
    rows = m.trials.sum()
    spared = rows < 1.5 * m.values and m.d < 0.22 * rows
    cuts = np.quantile(m.mu.repeat(m.trials.astype(int)), np.arange(1, 10) / 10)
    return grouped(m, outcome, cuts, 3, m.d - 2 > 0.12 * m.values and not spared)


def su_wei(m, outcome):
    rows_in_sum, skewness = np.inf, m.skewness
    if outcome.details["observed_only"][0]:
        rows = np.unique(m.X, axis=0)
        rows_in_sum = (rows[:, None] <= rows).all(axis=2).sum() / len(rows)
        skewness *= 2
    if rows_in_sum < 2:
        return ["next to no power"]
    leverage = np.average(m.hat.diagonal() / m.trials, weights=m.second)
    return due(
        observed_rows=rows_in_sum < 4.5,
        small_table=leverage - 0.3 * skewness > 0.22,
        dominate=skewness - leverage > 0.27 or m.squares_error - leverage > 0.36,
    )


def stute_zhu(m, outcome):
    return due(
        distinct_linear_predictors=m.values < 20 or m.d > 0.09 * m.values,
        dominate=m.d * m.skewness**2 > 2,
        dispersion_is_estimated=m.dispersion_error > 0.4,
        residuals_are_skewed=bias(m) > 0.5,
    )


def link(m, outcome):
    return due(
        coefficients=m.d**2 > 3.3 * m.events or (m.alpha_estimated and m.d > 0.1 * m.n),
        dispersion_is_estimated=m.dispersion_error > 0.3,
        residuals_are_skewed=bias(m) > 0.5,
    ) or due(dominate=m.d * m.skewness**2 > 4)


def is_not_normal(m):
    is_large = abs(stats.skew(m.e)) > 0.5 or stats.kurtosis(m.e) > 1
    return m.family == "gaussian" and is_large and stats.jarque_bera(m.e).statistic > 16


def bias(m):
    if not is_not_normal(m):
        return 0
    explained = m.n * m.mu.var() / m.second[0]
    return abs(stats.skew(m.e)) * m.d / np.sqrt((stats.kurtosis(m.e) + 2) * explained)


def tail_error(m):
    if not is_not_normal(m):
        return 0
    skewness = stats.skew(m.e**2) * stats.skew(m.mu) / np.sqrt(m.n)
    kurtosis = stats.kurtosis(m.e**2) * (stats.kurtosis(m.mu) + 3) / m.n
    z = stats.norm.isf(0.005)
    return skewness**2 * z**6 / 72 + kurtosis * z**4 / 24


def long_tails(m):
    by_model = m.d * m.pearson_error**2 > 0.5 or m.n * m.pearson_error**2 > 20
    return due(long_tails=by_model or tail_error(m) > 2)


def dispersion(m, outcome):
    weights = m.mu if m.family == "poisson" else m.trials
    leverage = np.average(m.hat.diagonal(), weights=weights)
    return due(absorb=leverage > 0.1) or long_tails(m) + due(residuals_are_skewed=bias(m) > 0.5)


def zeros(m, outcome):
    return due(coefficients=m.d**2 > 0.4 * m.n)


def counts(m, outcome):
    return due(coefficients=m.d**2 > m.n)


def osius_rojek(m, outcome):
    return due(far_from_normal=m.d > 0.3 * m.events or m.n * m.pearson_error**2 > 5)


def textbook_osius_rojek(m, outcome):
    linear = (1 - 2 * m.mu) / np.sqrt(m.second)
    variance = ((linear - m.hat @ linear) ** 2).sum()
    hardly_varies = m.trials.max() == 1 and m.d**2 > 0.1 * variance
    return due(hardly_varies=hardly_varies) or osius_rojek(m, outcome)


def pearson(m, outcome):
    return (
        due(very_few_trials=np.mean(m.free_variance) < 1.3)
        or due(long_tails=np.mean(m.fourth / m.second**2) > 0.7)
        or due(same_residuals=m.alpha_estimated)
    )


def deviance(m, outcome):
    if m.family == "binomial" and m.trials.max() == 1:
        return ["says nothing"]
    bartlett = (5 * m.third**2 / m.second**3 - 3 * m.fourth / m.second**2) / 12
    shift = np.minimum(bartlett, 1).sum() / np.sqrt(2 * (m.n - m.d))
    return due(far_from_normal=shift > 0.24) or pearson(m, outcome)


RULES = {
    "ghl": ghl,
    "naive_hl": naive_hl,
    "hosmer_lemeshow": hosmer_lemeshow,
    "su_wei": su_wei,
    "stute_zhu": stute_zhu,
    "pearson": pearson,
    "deviance": deviance,
    "link": link,
    "terms": link,
    "shape": link,
    "stukel": link,
    "sum_of_squares": link,
    "dispersion": dispersion,
    "variance": dispersion,
    "spread": dispersion,
    "zeros": zeros,
    "counts": counts,
    "osius_rojek": osius_rojek,
    "textbook": textbook_osius_rojek,
}
