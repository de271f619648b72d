"""Each hand-written kernel against the library calls that could replace it, on one core."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special
from threadpoolctl import threadpool_limits

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import named_family
from ghlsim.glm.irls import fit_batch
from ghlsim.gof.definition import Request
from ghlsim.gof.groups import Groups
from ghlsim.gof.methods.stute_zhu import StuteZhu
from ghlsim.gof.methods.su_wei import SuWei
from ghlsim.kernels import grouping as groups
from ghlsim.kernels import linalg, martingale, multiplier, variates
from ghlsim.kernels.overdispersion import best_alphas
from ghlsim.kernels.sorting import sort_order
from ghlsim.kernels.spectrum import spectrum
from measurements.tools import Effort, Measurements, poisson_data, seconds

SHAPES = [(1250, 100, 2), (250, 500, 5), (60, 500, 50)]  # replicates in a chunk, n and d
Work = Callable[[], Any]
Contests = Iterator[tuple[str, Work, Work]]


def _fits(replicates: int, n: int, d: int) -> FitBatch:
    y, design = map(np.array, zip(*(poisson_data(n, d, r) for r in range(replicates)), strict=True))
    data = GlmData(design.mT.copy(), y.astype(float))
    return fit_batch(data, named_family("poisson"), Estimation())


def _fitting(fits: FitBatch) -> Contests:
    data, basis, beta, everyone = fits.data, fits.basis, fits.coefficients, np.arange(len(fits))
    upper = fits.information_root.mT.copy()

    def step() -> Any:
        residual = data.y - fits.mu
        scaled = data.weight * fits.slope / fits.variance
        information = basis * (scaled * fits.slope)[:, None] @ basis.mT
        solved = np.linalg.solve(information, basis @ (scaled * residual)[..., None])
        return solved, np.linalg.cholesky(information), (scaled * residual**2).sum(axis=-1)

    def alpha_score(r: int, log_alpha: float) -> float:
        y, mu, size = data.y[r], fits.mu[r] * 1.3, np.exp(-log_alpha)
        rise = special.digamma(y + size) - special.digamma(size)
        return float((rise - np.log1p(mu / size) + (mu - y) / (mu + size)).sum())

    parts = (data.y, data.weight, everyone, fits.mu, fits.slope, fits.variance)
    yield (
        "`scoring_step`, against `@` and `solve`",
        lambda: linalg.scoring_step(basis, fits.kept, *parts),
        step,
    )
    yield (
        "`orthonormalise`, against `qr`",
        lambda: linalg.orthonormalise(data.design.copy(), data.weight),
        lambda: np.linalg.qr((data.design * np.sqrt(data.weight)[:, None]).mT),
    )
    most = everyone[1:]  # some replicates have converged
    yield (
        "`combine`, against `@`",
        lambda: linalg.combine(basis, most, beta[1:]),
        lambda: beta[1:, None] @ basis[most],
    )
    yield (
        "`project`, against `@`",
        lambda: linalg.project(basis, data.y),
        lambda: basis @ data.y[..., None],
    )
    yield (
        "`back_solve`, against `solve`",
        lambda: linalg.back_solve(upper, beta),
        lambda: np.linalg.solve(upper, beta[..., None]),
    )
    yield (
        "`best_alphas`, against `brentq`",
        lambda: best_alphas(data.y, fits.mu * 1.3, data.count, data.count, np.full(len(fits), 0.5)),
        lambda: [
            optimize.brentq(partial(alpha_score, r), -13, 9, xtol=1e-10) for r in range(len(fits))
        ],
    )


def _grouping(fits: FitBatch) -> Contests:
    found, offsets = Groups.of(fits, 10, "size"), 10 * np.arange(len(fits))[:, None]

    def quantiles() -> Any:
        cuts = np.quantile(fits.mu, np.arange(1, 10) / 10, axis=-1)
        return (fits.mu > cuts[..., None]).sum(axis=0)

    def covariance() -> Any:
        members = (found.labels[:, None] == np.arange(10)[:, None]) * fits.slope[:, None]
        whitened = np.linalg.solve(fits.information_root, fits.basis @ members.mT)
        return found.variance[..., None] * np.eye(10) - whitened.mT @ whitened

    parts = (found.labels, found.variance, fits.slope, fits.basis, fits.information_root)
    yield (
        "`sort_order`, against `argsort`",
        lambda: sort_order(fits.mu),
        lambda: np.argsort(fits.mu),
    )
    yield (
        "`assign_groups`, against `quantile`",
        lambda: groups.assign_groups(
            fits.mu, np.argsort(fits.mu), fits.data.count, 10, groups.BY_SIZE
        ),
        quantiles,
    )
    yield (
        "`group_totals`, against `bincount`",
        lambda: found.total(fits.mu),
        lambda: np.bincount((found.labels + offsets).ravel(), fits.mu.ravel()),
    )
    yield (
        "`residual_covariance`, against `@` and `solve`",
        lambda: groups.residual_covariance(*parts),
        covariance,
    )
    for count in (10, 50):
        each = Groups.of(fits, count, "size")
        ours = partial(spectrum, each.covariance, each.residual)
        yield (
            f"`spectrum` at G = {count}, against `eigh`",
            ours,
            partial(np.linalg.eigh, each.covariance),
        )


def _drawing(fits: FitBatch) -> Contests:
    """The library's one generator is spared the reseeding that separate replicates would need."""
    rng, (count, n) = np.random.Generator(np.random.SFC64(0)), fits.mu.shape
    seeds = np.arange(count, dtype=np.uint64)
    yield (
        "`uniforms`, against numpy's",
        lambda: variates.uniforms(seeds, n),
        lambda: rng.random((count, n)),
    )
    yield (
        "`normals` with `elementary`, against numpy's",
        lambda: variates.normals(seeds, n),
        lambda: rng.standard_normal((count, n)),
    )
    yield (
        "`poisson_quantiles`, against numpy's `poisson`",
        lambda: variates.poisson_quantiles(variates.uniforms(seeds, n), fits.mu, np.exp(-fits.mu)),
        lambda: rng.poisson(fits.mu),
    )


def _processes(fits: FitBatch) -> Contests:
    """For one replicate."""
    basis, eta, rng = fits.basis[0], fits.eta[0], np.random.Generator(np.random.SFC64(0))
    n, effect, bandwidth = len(eta), basis.T.copy(), 0.5 / np.sqrt(len(eta))
    rows: list[Any] = [
        fits.eta,
        fits.eta_order,
        fits.data.count,
        fits.residual,
        fits.squared_residual,
    ]
    rows += [fits.variance, fits.slope, fits.data.weight, fits.basis, fits.kept]
    totals, columns, values = martingale.merge_ties(*[part[0] for part in rows])
    smooth = partial(martingale.smooth, totals[martingale.ETA], columns, values, bandwidth)
    sums, out = smooth(), np.empty((n, multiplier.LANES))

    def tails() -> Any:
        a = sums[:-1, :n].T
        matrices = (a[:, :, None] * a[:, None]).cumsum(axis=0) + 1e-9 * np.eye(len(basis))
        return np.linalg.solve(matrices, (a * eta[:, None]).cumsum(axis=0)[..., None])

    def ours() -> None:
        variates.fill_normal(out.reshape(-1), np.uint64(0), 0)
        multiplier.null_residuals(eta, effect, effect, out)

    def multiplied() -> Any:
        draws = rng.standard_normal(out.shape) * eta[:, None]
        return draws - effect @ (basis @ draws)

    yield (
        "`smooth`, against `exp` and `@`",
        smooth,
        lambda: basis @ np.exp(-0.5 * ((eta[:, None] - eta) / bandwidth) ** 2),
    )
    yield (
        "`transform`, against `cumsum` and `solve`",
        lambda: martingale.transform(totals, sums, values),
        tails,
    )
    yield (
        "`null_residuals`, against numpy's normals and `@`",
        ours,
        multiplied,
    )


def kernels(effort: Effort) -> Measurements:
    ratios: dict[str, list[str]] = {}
    with threadpool_limits(1):
        for shape in SHAPES:
            fits = _fits(*shape)
            for contests in (_fitting, _grouping, _drawing, _processes):
                for name, ours, theirs in contests(fits):
                    times = np.median(
                        [(seconds(theirs), seconds(ours)) for _ in effort.rounds(15)], axis=0
                    )
                    ratios.setdefault(name, []).append(f"{times[0] / times[1]:.1f}×")
    yield "Kernel's speed at n, d =", "; ".join(f"{n}, {d}" for _, n, d in SHAPES)
    yield from ((name, "; ".join(found)) for name, found in ratios.items())


def fit_and_test_times() -> list[float]:
    """Of the wide fit, Su-Wei and Stute-Zhu, which the arithmetic matters most to."""
    wide, narrow, seeds = _fits(*SHAPES[2]), _fits(100, 500, 2), np.arange(100, dtype=np.uint64)
    return [
        seconds(lambda: fit_batch(wide.data, wide.family, wide.estimation), 9),
        seconds(lambda: SuWei().compute(Request(narrow, 10, lambda _: seeds)), 9),
        seconds(lambda: StuteZhu().compute(Request(narrow, 10, lambda _: seeds)), 9),
    ]


def arithmetic(effort: Effort) -> Measurements:
    code = (
        "import sys; sys.modules['ghlsim.kernels.intrinsics'] = None\n"
        "from measurements.kernels import fit_and_test_times; print(*fit_and_test_times())"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(Path(__file__).parent.parent)}
        plain = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    names = ("a fit at n = 500, d = 50", "Su-Wei at n = 500", "Stute-Zhu at n = 500")
    for name, slow, fast in zip(names, plain.split(), fit_and_test_times(), strict=True):
        yield f"The intrinsics against their plain twin: {name}", f"{float(slow) / fast:.1f}×"
