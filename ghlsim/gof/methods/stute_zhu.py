"""The test of Stute and Zhu (2002): a Cramér-von Mises statistic of the residual process.

The residuals are summed along the linear predictor. Estimating the coefficients would make the
distribution of that process depend on the model, so a martingale transform first turns it into a
Brownian motion. The transform does not exist at the highest predictors, which is why the statistic
stops at a percentile. docs/methods.md has the formulas, and `kernels/martingale.py` the loops.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Ints
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.brownian import upper_tail
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.common import Caution, skewed_errors, vague_dispersion
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Rng, size_objection
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NULL_COLOUR, OBSERVED_COLOUR, draw_bounds
from ghlsim.gof.request import Request
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import refuses_clusters, result_of
from ghlsim.kernels import martingale
from ghlsim.kernels.jit import Kernel
from ghlsim.validation import number_between, one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PERCENTILES = (0.99, 0.98, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
MAX_ROWS = 100_000
MAX_COLUMNS = 100
SINGULAR = "singular Stute-Zhu transform"
_BROWNIAN_POINT = 2.2414  # the largest |B| on [0, 1] passes it with probability 0.05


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


def _bandwidths(fits: FitBatch, test: "StuteZhu") -> Floats:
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
    bandwidths = _bandwidths(fits, test)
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


def _transform_all(fits: FitBatch, test: "StuteZhu") -> Transforms:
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


def _plot_process(table: pd.DataFrame, ax: "Axes") -> None:
    ax.axhline(0, color=NULL_COLOUR, linewidth=1)
    ax.step(table["eta"], table["process"], where="post", color=OBSERVED_COLOUR, label="Observed")
    draw_bounds(ax, _BROWNIAN_POINT, "95% bounds of a Brownian motion")
    ax.set(xlabel="Linear predictor", ylabel="Transformed residual process")


@dataclass(frozen=True)
class StuteZhu(GofTest):
    name = "stute_zhu"
    label = "Stute-Zhu"
    title = "Stute-Zhu test"
    style = LineStyle("#D55E00", "D", "-.")
    objection_to_clusters = "it is not a score test"
    advice: ClassVar[Mapping[str, str]] = {
        SINGULAR: "The rows with the highest linear predictors do not determine every coefficient, "
        "as is common with factors or many terms. Try a lower percentile, or the GHL test."
    }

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
        return request.shared(_transform_all, self).outcomes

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

    def cautions(self, request: Request, outcome: Outcome) -> list[Caution]:
        measures = request.measures
        d = measures.coefficients
        values = measures.distinct_fitted_values
        cautions = []
        has_few_values = values < thresholds.STUTE_ZHU_FEWEST_VALUES
        if has_few_values or d > thresholds.STUTE_ZHU_MOST_COEFFICIENTS_PER_VALUE * values:
            cause = (
                f"There are only {values:,} distinct linear predictors for {d} coefficients. The "
                "test assumes many, so the p-value is probably too large."
            )
            cautions.append(Caution(cause))
        if d * measures.skewness**2 > thresholds.STUTE_ZHU_MOST_SKEWNESS:
            cause = (
                f"A few rows or events dominate the residual process (skewness "
                f"{measures.skewness:.2f}), so the p-value is probably too large."
            )
            cautions.append(Caution(cause))
        cautions += vague_dispersion(measures, thresholds.STUTE_ZHU_MOST_DISPERSION_ERROR)
        return cautions + skewed_errors(measures)

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        k = self.choose(self.compute_candidates(request))
        percentile = float(self.percentiles[k])
        bandwidth = float(_bandwidths(request.fits, self)[0])
        transformed = request.shared(_transform_all, self).last_process
        covered = slice(transformed.values_covered[k])
        on_brownian_scale = transformed.process[covered] / np.sqrt(transformed.normaliser[k])
        table = pd.DataFrame({"eta": transformed.eta[covered], "process": on_brownian_scale})
        return Explanation(
            method=(
                f"up to the {percentile:g} quantile of the linear predictor, "
                f"bandwidth {bandwidth:.3g}, {self.normalisation} normalisation"
            ),
            table=table,
            plot=partial(_plot_process, table),
            result_fields={"percentile": percentile, "bandwidth": bandwidth},
        )


@refuses_clusters(StuteZhu)
def stute_zhu_test(
    fit: Any,
    *,
    percentile: float | None = None,
    bandwidth: float | None = None,
    normalisation: Literal["variance", "original"] = "variance",
    bootstrap: int = 0,
    rng: Rng = None,
    dispersion: Dispersion = None,
) -> GofResult:
    """Run Stute and Zhu's test, on the martingale transform of the residual process.

    It is strong against a missing curve, and needs a linear predictor with many distinct values.

    Parameters
    ----------
    fit, bootstrap, rng, dispersion
        As in `ghl_test`.
    percentile : float, optional
        Use the rows up to this quantile of the linear predictor, such as 0.9. By default, the
        highest from 0.99 down to 0.7 at which the transform exists.
    bandwidth : float, optional
        The Gaussian kernel's standard deviation. By default 0.5/√n, times the linear predictor's
        standard deviation where that has the response's units.
    normalisation : {"variance", "original"}
        By the model's variance, or by the squared residuals, which ignores overdispersion.

    Returns
    -------
    GofResult
        Its `table` has the transformed process.

    References
    ----------
    Stute, W. and Zhu, L.-X. (2002). Model checks for generalized linear models. Scandinavian
    Journal of Statistics 29, 535–545.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> fit = smf.poisson("TVnews ~ age", data).fit(disp=0)
    >>> result = ghlsim.stute_zhu_test(fit)
    >>> round(result.statistic, 2), round(result.pvalue, 3)
    (4.9, 0.001)
    """
    return result_of(
        StuteZhu(percentile, bandwidth, normalisation),
        fit,
        dispersion=dispersion,
        bootstrap=bootstrap,
        rng=rng,
    )
