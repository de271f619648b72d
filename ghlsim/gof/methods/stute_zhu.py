"""The test of Stute and Zhu (2002): a Cramér-von Mises statistic of the residual process.

The residuals are summed along the linear predictor. Estimating the coefficients would make the
distribution of that process depend on the model, so a martingale transform first turns it into a
Brownian motion. The transform does not exist at the highest predictors, which is why the statistic
stops at a percentile. docs/methods.md has the formulas, and `kernels/martingale.py` the loops.

The statistic's law is that of the integral of a squared Brownian motion over [0, 1].
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import binom, erfc

from ghlsim.errors import number_between, one_of
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.definition import GofTest, size_objection
from ghlsim.gof.request import Outcome, Request
from ghlsim.kernels import martingale
from ghlsim.kernels.jit import Kernel
from ghlsim.support.arrays import Floats, Ints

# Up to here, one minus the series for the distribution function still has 11 good digits.
_FAR_TAIL = 6.0
_SERIES_TERMS = 11
_QUADRATURE_NODES = 256
PERCENTILES = (0.99, 0.98, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
MAX_ROWS = 100_000
MAX_COLUMNS = 100
SINGULAR = "singular Stute-Zhu transform"


def _distribution_function(x: Floats) -> Floats:
    """Sum the series √2 Σₖ C(−½, k) erfc((4k + 1) / √(8x)).

    It is the Laplace transform, 1 / √cosh √(2s), expanded in powers of exp(−2√(2s)) and inverted
    term by term.
    """
    k = np.arange(_SERIES_TERMS)
    with np.errstate(divide="ignore"):
        arguments = (4 * k + 1) / np.sqrt(8 * x[:, None])
    return (np.sqrt(2) * binom(-0.5, k) * erfc(arguments)).sum(axis=-1)


def _far_tail(x: Floats) -> Floats:
    """Compute the first term of Smirnov's formula. The second is smaller by exp(−29 x).

    It is the integral of (2/π) exp(−s² x / 2) / (s √(−cos s)) from π/2 to 3π/2. Chebyshev's nodes
    absorb the poles at both ends.
    """
    angles = (np.arange(_QUADRATURE_NODES) + 0.5) * np.pi / _QUADRATURE_NODES
    nodes = np.pi - np.pi / 2 * np.cos(angles)
    weights = np.pi / _QUADRATURE_NODES * np.sin(angles) / (nodes * np.sqrt(-np.cos(nodes)))
    # At the other nodes, the integrand is under exp(−58) = 1e-25 of its peak.
    matters = (nodes**2 - nodes[0] ** 2) * _FAR_TAIL / 2 < 58
    decay = np.exp(-x[:, None] * nodes[matters] ** 2 / 2)
    return (weights[matters] * decay).sum(axis=-1)


def upper_tail(x: Floats) -> Floats:
    """Return P(∫B² > x), with full relative accuracy however small it is."""
    tail = np.full(x.shape, np.nan)
    near = x < _FAR_TAIL
    far = x >= _FAR_TAIL
    tail[near] = 1 - _distribution_function(x[near])
    if far.any():
        tail[far] = _far_tail(x[far])
    return tail


@dataclass(frozen=True)
class TransformedProcess:
    """One fit's process, at each distinct value of its linear predictor."""

    eta: Floats
    process: Floats
    # The rest have a value for each candidate percentile.
    integral: Floats  # Σ v T², without the dispersion
    normaliser: Floats  # Σ v with the dispersion, or Σ e² for the original normalisation
    values_covered: Ints


def predictor_has_units(family: Family) -> bool:
    """Say whether the linear predictor's spread depends on the response's units."""
    return not family.is_discrete and not family.has_log_link


def bandwidths_of(fits: FitBatch, test: "StuteZhu") -> Floats:
    if test.bandwidth is not None:
        return np.full(len(fits), test.bandwidth)
    count = fits.data.count
    bandwidth = 0.5 / np.sqrt(count.sum(axis=-1))
    if not predictor_has_units(fits.family):
        return bandwidth
    # Without this correction, the result would change with the response's units.
    mean = np.average(fits.eta, weights=count, axis=-1, keepdims=True)
    sd = np.sqrt(np.average((fits.eta - mean) ** 2, weights=count, axis=-1))
    return bandwidth * sd


def _transformed_processes(fits: FitBatch, test: "StuteZhu") -> Iterator[TransformedProcess]:
    percentiles = np.array(test.percentiles)
    bandwidths = bandwidths_of(fits, test)
    is_original = test.normalisation == "original"
    normaliser_row = martingale.SQUARED_RESIDUAL if is_original else martingale.VARIANCE
    for r in range(len(fits)):
        totals, columns, values = martingale.merge_ties(
            eta=fits.eta[r],
            order=fits.eta_order[r],
            count=fits.data.count[r],
            residual=fits.residual[r],
            squared_residual=fits.squared_residual[r],
            variance=fits.variance[r],
            slope=fits.slope[r],
            weight=fits.data.weight[r],
            basis=fits.basis[r],
            kept=fits.kept[r],
        )
        eta = totals[martingale.ETA]
        smoothed = martingale.smooth(eta, columns, values, bandwidths[r])
        process = martingale.transform(totals, smoothed, values)
        integral, normaliser, covered = martingale.integrate(
            totals, process, percentiles, normaliser_row
        )
        if not is_original:
            normaliser *= fits.dispersion[r]
        yield TransformedProcess(eta[:values], process, integral, normaliser, covered)


class Transforms(NamedTuple):
    outcomes: list[Outcome]  # one for each percentile, from the highest down
    last_process: TransformedProcess  # for a single fit, it is the one to draw


def transform_all(fits: FitBatch, test: "StuteZhu") -> Transforms:
    integrals = np.empty((len(fits), len(test.percentiles)))
    normalisers = np.empty(integrals.shape)
    distinct_values = np.empty(len(fits), int)
    for r, transformed in enumerate(_transformed_processes(fits, test)):
        integrals[r] = transformed.integral
        normalisers[r] = transformed.normaliser
        distinct_values[r] = len(transformed.eta)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = fits.dispersion[:, None] * integrals / normalisers**2
    is_saturated = distinct_values <= fits.kept.sum(axis=-1)

    outcomes = []
    for statistic in statistics.T:
        outcome = Outcome.blank(len(fits))
        outcome.statistic[:] = statistic
        outcome.pvalue[:] = upper_tail(statistic)
        outcome.refuse(~np.isfinite(statistic), SINGULAR)
        outcome.refuse(is_saturated, SATURATED)
        outcomes.append(outcome)
    return Transforms(outcomes, last_process=transformed)


@dataclass(frozen=True)
class StuteZhu(GofTest):
    name = "stute_zhu"
    label = "Stute-Zhu"
    title = "Stute-Zhu test"

    percentile: float | None = None
    bandwidth: float | None = None
    normalisation: str = "variance"

    def __post_init__(self) -> None:
        if self.percentile is not None:
            number_between("percentile", self.percentile, 0, 1)
        if self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth, 0)
        one_of("normalisation", self.normalisation, ("variance", "original"))

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        return size_objection(self.label, data, MAX_ROWS, MAX_COLUMNS)

    def kernels(self, in_study: bool) -> list[Kernel]:
        return [
            martingale.merge_ties,
            martingale.smooth,
            martingale.transform,
            martingale.integrate,
        ]

    @property
    def percentiles(self) -> tuple[float, ...]:
        return PERCENTILES if self.percentile is None else (self.percentile,)

    @property
    def candidates(self) -> Sequence[Mapping[str, float]]:
        return [{"percentile": percentile} for percentile in self.percentiles]

    def compute_candidates(self, request: Request) -> list[Outcome]:
        return request.shared(transform_all, self).outcomes

    def choose(self, outcomes: Sequence[Outcome]) -> int:
        """Take the highest percentile that works in every replicate, or else the lowest."""
        for k, outcome in enumerate(outcomes):
            if SINGULAR not in outcome.status:
                return k
        return len(outcomes) - 1

    def compute(self, request: Request) -> Outcome:
        """Test each fit at the highest percentile that works for it."""
        chosen = Outcome.blank(len(request.fits), SINGULAR)
        for outcome in self.compute_candidates(request):
            still_open = np.flatnonzero(chosen.status == SINGULAR)
            chosen.record(still_open, outcome.take(still_open))
        return chosen

    def cost(self, fit: FitBatch) -> float:
        """Each row is smoothed with its neighbours, of which there are about √n."""
        rows = fit.mu.size
        columns = fit.kept.size
        return rows * (100 + 5 * columns**2 + np.sqrt(rows) * (4 + columns))
