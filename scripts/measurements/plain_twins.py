"""What numpy and scipy would do in place of each kernel.

They take the kernels' arguments, and give their results on the benchmark's data. They leave out
what those data never need, such as ties, aliased columns and singular matrices, so any saving from
that counts against the kernel.
"""

from typing import Any

import numpy as np
from scipy import linalg, optimize, special

from ghlsim.kernels import grouping, martingale
from ghlsim.kernels.su_wei import DRAWS_PER_BLOCK
from ghlsim.kernels.variates import STEP

# The fit.


def orthonormalise(basis: Any, weight: Any) -> Any:
    root_weight = np.sqrt(weight[: len(basis), None])
    columns, triangle = np.linalg.qr((basis * root_weight).mT)
    basis[:] = columns.mT / root_weight
    return triangle, np.ones(basis.shape[:2], bool)


def _of_active(basis: Any, active: Any) -> Any:
    if len(basis) in (1, len(active)):
        return basis
    return basis[active]


def combine(basis: Any, active: Any, coefficients: Any) -> Any:
    # `@` may round two equal rows differently, which would split a tie.
    return np.einsum("...k,...ki->...i", coefficients, _of_active(basis, active))


def scoring_step(
    basis: Any, kept: Any, y: Any, weight: Any, active: Any, mu: Any, slope: Any, variance: Any
) -> Any:
    basis = _of_active(basis, active)
    residual = y[active] - mu
    precision = weight[active] / variance
    information = (basis * (precision * slope**2)[:, None]) @ basis.mT
    score = basis @ (precision * slope * residual)[..., None]
    step = np.linalg.solve(information, score)
    decrement = (step * score).sum(axis=(1, 2))
    pearson = (precision * residual**2).sum(axis=-1)
    return step[..., 0], np.linalg.cholesky(information), decrement, pearson


def _alpha_score(log_alpha: float, y: Any, mu: Any) -> float:
    size = np.exp(-log_alpha)
    digammas = special.digamma(y + size) - special.digamma(size)
    return float((digammas - np.log1p(mu / size) + (mu - y) / (mu + size)).sum())


def best_alphas(y: Any, mu: Any, count: Any, precision: Any, start: Any) -> Any:
    roots = [
        optimize.brentq(_alpha_score, -5, 5, args=(y[r], mu[r]), xtol=1e-10) for r in range(len(y))
    ]
    return np.exp(roots)


# The grouped tests.


_compiled_assign_groups = grouping.assign_groups


def assign_groups(mu: Any, order: Any, weight: Any, groups: int, rule: int) -> Any:
    if rule != grouping.BY_VARIANCE:
        return _compiled_assign_groups(mu, order, weight, groups, rule)
    cumulative = np.take_along_axis(weight, order, axis=-1).cumsum(axis=-1)
    replicates = np.arange(len(mu))
    starts_group = np.zeros(mu.shape, np.int64)
    top = np.full(len(mu), mu.shape[1] - 1)
    for k in range(groups, 1, -1):
        target = cumulative[replicates, top] * (k - 1) / k
        top = (cumulative <= target[:, None]).sum(axis=-1) - 1
        starts_group[replicates, top + 1] = 1
    labels = np.empty(mu.shape, np.int64)
    np.put_along_axis(labels, order, starts_group.cumsum(axis=-1), axis=-1)
    return labels, starts_group.sum(axis=-1) + 1


def residual_covariance(labels: Any, variance: Any, slope: Any, basis: Any, lower: Any) -> Any:
    groups = variance.shape[1]
    slopes_by_group = (labels[:, None] == np.arange(groups)[:, None]) * slope[:, None]
    whitened = np.linalg.solve(lower, basis @ slopes_by_group.mT)
    return variance[..., None] * np.eye(groups) - whitened.mT @ whitened


def spectrum(matrices: Any, vectors: Any) -> Any:
    eigenvalues, axes = np.linalg.eigh(matrices)
    return eigenvalues, (vectors[:, None] @ axes)[:, 0]


# The score tests.


def project_residuals(
    directions: Any, scale: Any, residual: Any, columns: Any, size: int, fitted: Any
) -> Any:
    vectors = columns * scale[:, None]
    whole = np.einsum("rki,rki->rk", vectors, vectors)
    vectors -= vectors @ directions.mT @ directions
    for k in range(1, size):  # the workloads have only one run of several columns
        for earlier in range(k):
            direction = vectors[:, earlier]
            length = np.einsum("ri,ri->r", direction, direction)
            overlap = np.einsum("ri,ri->r", direction, vectors[:, k]) / length
            vectors[:, k] -= (
                np.where(length > 1e-14 * whole[:, earlier], overlap, 0)[:, None] * direction
            )
    left = np.einsum("rki,rki->rk", vectors, vectors)
    is_new = left > 1e-14 * whole
    products = (vectors @ residual[..., None])[..., 0]
    factors = np.where(is_new, products / np.where(is_new, left, 1), 0)
    if fitted.size:
        fitted += (factors[:, None] @ vectors)[:, 0]
    by_run = (len(vectors), -1, size)
    return (factors * products).reshape(by_run).sum(axis=-1), is_new.reshape(by_run).sum(axis=-1)


# Random numbers. A seed must keep its results, so numpy's own generators cannot stand in.


def _split_mix(seeds: Any, count: int) -> Any:
    bits = seeds[:, None] + np.arange(1, count + 1, dtype=np.uint64) * STEP
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


def uniforms(seeds: Any, count: int) -> Any:
    return (_split_mix(seeds, count) >> 12) * 2.0**-52


def normals(seeds: Any, count: int) -> Any:
    half = (count + 1) // 2
    bits = _split_mix(seeds, 2 * half)
    uniform = (bits >> 12) * 2.0**-52
    radius = np.sqrt(-2 * np.log(1 - uniform[:, :half]))
    radius = np.where(bits[:, half:] & 1, -radius, radius)
    angle = (uniform[:, half:] - 0.5) * np.pi
    return np.hstack([radius * np.cos(angle), radius * np.sin(angle)])


def poisson_quantiles(levels: Any, means: Any, zero_chances: Any) -> Any:
    counts = np.zeros(levels.shape)
    chances = zero_chances.copy()
    left = levels - chances
    k = 0
    while left.max() > 0 and k < 1000:
        k += 1
        counts += left > 0
        chances *= means / k
        left -= chances
    return counts


# Su-Wei.


def find_patterns(design: Any, column_orders: Any, kept: Any, eta: Any, order: Any) -> Any:
    columns = np.flatnonzero(np.ptp(design, axis=-1) > 0)
    ranks = np.array([np.unique(design[k], return_inverse=True)[1] for k in columns])
    levels = ranks.max(axis=-1) + 1
    by_levels = np.argsort(-levels, kind="stable")
    in_order = np.lexsort(ranks[by_levels][::-1])
    sorted_ranks = np.ascontiguousarray(ranks[by_levels][:, in_order])
    return np.argsort(in_order), sorted_ranks, levels[by_levels], columns[by_levels]


def merge_rows(
    pattern: Any,
    patterns: int,
    residual: Any,
    squared_residual: Any,
    slope: Any,
    variance: Any,
    basis: Any,
    lower: Any,
) -> Any:
    slopes = np.array([np.bincount(pattern, slope * column) for column in basis])
    effect = np.ascontiguousarray(
        linalg.solve_triangular(lower, slopes, lower=True, check_finite=False).T
    )
    spread = np.sqrt(np.bincount(pattern, squared_residual))
    score = effect / np.bincount(pattern, variance)[:, None]
    return np.bincount(pattern, residual)[:, None], spread, score, effect


def null_residuals(spread: Any, score: Any, effect: Any, out: Any) -> None:
    out *= spread[:, None]
    out -= effect @ (score.T @ out)


def fill_normal(out: Any, seed: Any, block: int) -> None:
    start = np.array([block * out.size], np.uint64) * STEP + seed
    out[:] = normals(start, out.size)[0]


def null_suprema_in_double_precision(
    process: Any, seed: Any, draws: int, observed: float, enough: int
) -> Any:
    blocks: list[Any] = []
    past = 0
    while past < enough and len(blocks) * DRAWS_PER_BLOCK < draws:
        blocks.append(process.suprema(process.null_block(seed, len(blocks))))
        past += int(np.count_nonzero(blocks[-1] >= observed))
    return np.concatenate(blocks)[:draws]


# Stute-Zhu.


def merge_ties(
    eta: Any,
    order: Any,
    count: Any,
    residual: Any,
    squared_residual: Any,
    variance: Any,
    slope: Any,
    weight: Any,
    basis: Any,
    kept: Any,
) -> Any:
    starts = np.flatnonzero(np.diff(eta[order], prepend=-np.inf) > 1e-12)
    rows = np.vstack(
        [eta, count, residual, squared_residual, variance, slope, weight * basis, weight]
    )
    table = np.zeros((len(rows), len(eta) + martingale.PADDING))
    table[:, : len(starts)] = np.add.reduceat(rows[:, order], starts, axis=-1)
    table[martingale.ETA, len(starts) :] = np.inf
    return table[:6], table[6:], len(starts)


def smooth(eta: Any, columns: Any, values: int, bandwidth: float) -> Any:
    distances = (eta[:values, None] - eta[:values]) / bandwidth
    return columns[:, :values] @ np.exp(-0.5 * distances**2)


def transform(totals: Any, sums: Any, values: int) -> Any:
    variance = totals[martingale.VARIANCE, :values]
    residual = totals[martingale.RESIDUAL, :values]
    scale = totals[martingale.SLOPE, :values] / (variance * sums[-1, :values])
    smoothed = (sums[:-1, :values] * scale).T
    outer = variance[:, None, None] * smoothed[:, :, None] * smoothed[:, None]
    tail_matrices = outer[::-1].cumsum(axis=0)[::-1] + 1e-13 * np.eye(smoothed.shape[1])
    tail_scores = (smoothed * residual[:, None])[::-1].cumsum(axis=0)[::-1]
    coefficients = np.linalg.solve(tail_matrices, tail_scores[..., None])[..., 0]
    return np.cumsum(residual - variance * (smoothed * coefficients).sum(axis=-1))


def integrate(totals: Any, process: Any, percentiles: Any, normaliser_row: int) -> Any:
    totals = totals[:, : process.size]
    seen = totals[martingale.COUNT].cumsum()
    last = np.searchsorted(seen, np.floor((seen[-1] - 1) * percentiles + 1e-9) + 0.5)
    integrals = np.cumsum(totals[martingale.VARIANCE] * process**2)
    return integrals[last], totals[normaliser_row].cumsum()[last], last + 1
