"""The formulas of docs/methods.md, written out slowly on a statsmodels fit without weights."""

import itertools
from types import SimpleNamespace

import numpy as np
from scipy import stats


def pieces(fit):
    family, X, mu = fit.model.family, fit.model.exog, np.asarray(fit.mu)
    eta = np.asarray(fit.model.predict(fit.params, which="linear"))
    slope, v = family.link.inverse_deriv(eta), fit.scale * family.variance(mu)
    C = X.T @ np.diag(slope**2 / v) @ X
    # Rounding makes ties exact, whatever order BLAS summed in.
    e = fit.model.endog - mu
    return SimpleNamespace(X=X, eta=eta.round(11), mu=mu.round(11), slope=slope, v=v, e=e, C=C)


def variance_cuts(mu, v, groups):
    values = np.unique(mu)
    weights = np.array([v[mu == value].sum() for value in values])
    cuts = []
    for k in range(groups, 1, -1):
        if not len(values):
            break
        F = np.cumsum(weights) / weights.sum()
        exact = np.abs(F - (k - 1) / k) <= 1e-12
        cuts.append(values[exact][0] if exact.any() else np.interp((k - 1) / k, F, values))
        values, weights = values[values < cuts[-1]], weights[values < cuts[-1]]
    return np.sort(cuts)


def group_labels(mu, sizes):
    """Label each row with its group. Groups of these sizes take the rows in order of mean."""
    labels = np.empty(len(mu), dtype=int)
    labels[np.argsort(np.asarray(mu), kind="stable")] = np.arange(len(sizes)).repeat(sizes)
    return labels


def grouped(fit, groups, grouping, trim=1.49e-8):
    p = pieces(fit)
    if grouping == "variance":
        cuts = variance_cuts(p.mu, p.v, groups)
    else:
        cuts = np.quantile(p.mu, np.arange(1, groups) / groups).round(12)
    labels = np.searchsorted(cuts, p.mu, side="left")
    G = (labels == np.unique(labels)[:, None]).astype(float)
    root_w = np.diag(p.slope / np.sqrt(p.v))
    hat = root_w @ p.X @ np.linalg.inv(p.C) @ p.X.T @ root_w
    sigma = (G * np.sqrt(p.v)) @ (np.eye(len(p.e)) - hat) @ (G * np.sqrt(p.v)).T
    S, sizes = G @ p.e, G.sum(axis=1)
    mean = G @ p.mu / sizes
    return SimpleNamespace(
        ghl=S @ np.linalg.pinv(sigma, rcond=trim) @ S,
        df=np.linalg.matrix_rank(sigma, rtol=trim),
        naive=(S**2 / (G @ p.v)).sum(),
        classic=(S**2 / (sizes * mean * (1 - mean))).sum(),
        sizes=sizes.tolist(),
    )


def orthants(fit, observed_only):
    """A row for each point t, marking the rows with z ≤ t."""
    z = fit.model.exog[:, np.ptp(fit.model.exog, axis=0) > 0]
    points = z if observed_only else itertools.product(*map(np.unique, z.T))
    return np.array([(z <= np.array(point)).all(axis=1) for point in points], dtype=float)


def su_wei(fit, normals, observed_only=False):
    """The statistic, and its null draws from `normals` (row, draw)."""
    p, below = pieces(fit), orthants(fit, observed_only)
    w = p.e[:, None] * normals
    w = w - np.diag(p.slope) @ p.X @ np.linalg.solve(p.C, p.X.T @ ((p.slope / p.v)[:, None] * w))
    root_n = np.sqrt(len(p.e))
    return np.abs(below @ p.e).max() / root_n, np.abs(below @ w).max(axis=0) / root_n


def stute_zhu(fit, percentile, bandwidth=None, original=False):
    p = pieces(fit)
    n = len(p.e)
    kernel = np.exp(-0.5 * ((p.eta[:, None] - p.eta) / (bandwidth or 0.5 / np.sqrt(n))) ** 2)
    a = kernel @ p.X / kernel.sum(axis=1)[:, None] * (p.slope / p.v)[:, None]
    used = np.flatnonzero(p.eta <= np.quantile(p.eta, percentile) + 1e-12)
    increments = np.zeros(n)
    for k in used:
        tail = p.eta >= p.eta[k]
        A, b = (p.v[tail, None] * a[tail]).T @ a[tail], a[tail].T @ p.e[tail]
        increments[k] = p.e[k] - p.v[k] * a[k] @ np.linalg.solve(A, b)
    T = np.array([increments[p.eta <= p.eta[i]].sum() for i in used])
    return (p.v[used] * T**2).sum() / (p.e[used] ** 2 if original else p.v[used]).sum() ** 2


def directed(fit):
    """A function for each test's statistic and p-value. The fit may have trials and weights."""
    model, family, mu = fit.model, fit.model.family, np.asarray(fit.mu)
    X, y, n = model.exog, model.endog, len(mu)
    eta, w, phi = family.link(mu), model.var_weights * model.n_trials, fit.scale
    V, step = family.variance(mu), 2e-3 * np.minimum(np.abs(mu), np.abs(1 - mu) + (mu.max() > 1))
    above, below = family.variance(mu + step), family.variance(mu - step)
    V1, V2 = (above - below) / (2 * step), (above - 2 * V + below) / step**2
    e, v = y - mu, phi * V / w
    r, scale = e / np.sqrt(v), family.link.inverse_deriv(eta) / np.sqrt(v)
    hat = (scale[:, None] * X) @ np.linalg.pinv(scale[:, None] * X)
    h, tau, R = r**2 - 1 - e * V1 / V, 2 + phi * V2 / w, np.eye(n) - hat

    def score(*columns):
        Z = scale[:, None] * np.column_stack(columns)
        left, lengths, _ = np.linalg.svd(
            R @ (Z / np.maximum(np.linalg.norm(Z, axis=0), 1e-99)), False
        )
        kept = left[:, lengths > 1e-7]
        statistic = ((kept.T @ r) ** 2).sum()
        return statistic, stats.chi2.sf(statistic, kept.shape[1])

    def normal(z):
        return z, 2 * stats.norm.sf(abs(z))

    varying = X[:, np.ptp(X, axis=0) > 0].T
    pairs = (
        itertools.combinations_with_replacement(varying, 2)
        if len(varying) <= 30
        else zip(varying, varying, strict=True)
    )
    products = [found for a, b in pairs if not np.isnan((found := score(a * b))[1])]
    u = {"Poisson": w * mu, "Binomial": model.n_trials}.get(type(family).__name__, 1)
    koenker = n * np.corrcoef(h, eta)[0, 1] ** 2
    found = {
        "link": lambda: score(np.ones(n), eta, eta**2),
        "terms": lambda: (max(products)[0], min(1, max(products)[1] * len(products))),
        "dispersion": lambda: normal(
            (u * (h + hat.diagonal() * tau / 2)).sum() / np.sqrt((u**2 * tau).sum())
        ),
        "variance": lambda: (koenker, stats.chi2.sf(koenker, 1)),
        "stukel": lambda: score(eta**2 * (eta >= 0), eta**2 * (eta < 0)),
        "osius_rojek": lambda: normal(
            ((r**2).sum() - n + hat.diagonal() @ tau / 2)
            / np.sqrt(tau.sum() + ((R @ ((1 - 2 * mu) / (w * np.sqrt(v)))) ** 2).sum())
        ),
        "sum_of_squares": lambda: normal(
            (e**2 - v).sum() / np.linalg.norm(R @ ((1 - 2 * mu) * np.sqrt(v)))
        ),
    }

    def zeros():
        alpha = getattr(family, "alpha", None)
        p0 = (
            stats.nbinom(w / alpha, 1 / (1 + alpha * mu)) if alpha else stats.poisson(w * mu)
        ).pmf(0)
        count, along = (y == 0).sum(), mu * p0 / np.sqrt(v)
        z, pvalue = normal(
            (count - p0.sum()) / np.sqrt((p0 * (1 - p0)).sum() - along @ hat @ along)
        )
        tail = min(stats.poisson.cdf(count, p0.sum()), stats.poisson.sf(count - 1, p0.sum()))
        return z, pvalue if p0.sum() >= 5 else min(1, 2 * tail)

    return found | {"zeros": zeros}
