"""Stute and Zhu's test: a Cramér-von Mises statistic of the transformed residual process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families import Dispersion
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import SATURATED
from ghlsim.gof.brownian import upper_tail
from ghlsim.gof.cautions.measures import FitMeasures, doubts
from ghlsim.gof.definition import Explanation, GofTest, LineStyle, Request, Rng, size_objection
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NULL, OBSERVED, draw_bounds
from ghlsim.gof.results import GofResult
from ghlsim.gof.single import result_of
from ghlsim.kernels import martingale
from ghlsim.validation import number_between, one_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PERCENTILES = (0.99, 0.98, 0.95, 0.9, 0.85, 0.8, 0.75, 0.7)
MAX_ROWS = 100_000
MAX_COLUMNS = 100
FEW_VALUES = 20  # with 10, the test rejects a correct model about 1% of the time at α = 0.05
SINGULAR = "singular Stute-Zhu transform"
_BROWNIAN_POINT = 2.2414  # the largest |B| on [0, 1] passes it with probability 0.05


@dataclass(frozen=True)
class Transforms:
    by_percentile: dict[float, Outcome]  # from the highest down
    bandwidth: Floats
    # Of the last replicate, for each percentile: η, and the process on Brownian motion's scale.
    last_paths: dict[float, tuple[Floats, Floats]]


def _has_units(family: Family) -> bool:
    """Whether the linear predictor's spread depends on the response's units."""
    return not family.is_discrete and not family.has_log_link


def _usual_bandwidth(fits: FitBatch) -> Floats:
    count, n = fits.data.count, fits.data.count.sum(axis=-1)
    if not _has_units(fits.family):
        return 0.5 / np.sqrt(n)
    centred = fits.eta - ((count * fits.eta).sum(axis=-1) / n)[:, None]
    return 0.5 * np.sqrt((count * centred**2).sum(axis=-1)) / n


def transform(fits: FitBatch, test: "StuteZhu") -> Transforms:
    """Test each fit at each candidate percentile."""
    data, count, percentiles = fits.data, len(fits), np.array(test.percentiles)
    outcomes = {float(percentile): Outcome.blank(count) for percentile in percentiles}
    bandwidth = _usual_bandwidth(fits) if test.bandwidth is None else np.full(count, test.bandwidth)
    original = test.normalisation == "original"
    normaliser = martingale.SQUARED_RESIDUAL if original else martingale.VARIANCE
    rows: list[Any] = [fits.eta, fits.eta_order, data.count, fits.residual, fits.squared_residual]
    rows += [fits.variance, fits.slope, data.weight, fits.basis, fits.kept]
    integrals, scales = np.empty((2, count, len(percentiles)))
    distinct = np.empty(count, int)
    for r in range(count):
        totals, columns, values = martingale.merge_ties(*[part[r] for part in rows])
        sums = martingale.smooth(totals[martingale.ETA], columns, values, bandwidth[r])
        process = martingale.transform(totals, sums, values)
        integrals[r], scales[r], covered = martingale.integrate(
            totals, process, percentiles, normaliser
        )
        distinct[r] = values

    dispersion = fits.dispersion[:, None]
    if not original:
        scales *= dispersion
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = dispersion * integrals / scales**2
        paths = {
            percentile: (totals[martingale.ETA, :end], process[:end] / np.sqrt(scale))
            for percentile, end, scale in zip(outcomes, covered, scales[-1], strict=True)
        }
    saturated = distinct <= fits.kept.sum(axis=-1)
    for outcome, statistic in zip(outcomes.values(), statistics.T, strict=True):
        outcome.statistic[:] = statistic
        outcome.pvalue[:] = upper_tail(outcome.statistic)
        outcome.refuse(~np.isfinite(statistic), SINGULAR)
        outcome.refuse(saturated, SATURATED)
    return Transforms(outcomes, bandwidth, paths)


@dataclass(frozen=True)
class StuteZhu(GofTest):
    name = "stute_zhu"
    label = "Stute-Zhu"
    title = "Stute-Zhu test"
    style = LineStyle("#D55E00", "D", "-.")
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

    def _is_rescaled(self, family: Family) -> bool:
        return self.bandwidth is None and _has_units(family)

    def identity(self, family: Family) -> dict[str, Any]:
        return super().identity(family) | ({"rescaled": True} if self._is_rescaled(family) else {})

    def uncorrected(self, family: Family, n: int) -> "StuteZhu":
        return replace(self, bandwidth=0.5 / np.sqrt(n)) if self._is_rescaled(family) else self

    @property
    def percentiles(self) -> tuple[float, ...]:
        return PERCENTILES if self.percentile is None else (self.percentile,)

    @property
    def candidates(self) -> Sequence[Mapping[str, float]]:
        return [{"percentile": percentile} for percentile in self.percentiles]

    def compute_candidates(self, request: Request) -> list[Outcome]:
        return list(request.shared(transform, self).by_percentile.values())

    def choose(self, outcomes: Sequence[Outcome]) -> int:
        """The highest percentile that works in every replicate, or else the lowest."""
        working = (k for k, outcome in enumerate(outcomes) if SINGULAR not in outcome.status)
        return next(working, len(outcomes) - 1)

    def compute(self, request: Request) -> Outcome:
        """Each fit at the highest percentile that works for it."""
        chosen = Outcome.blank(len(request.fits), SINGULAR)
        for outcome in self.compute_candidates(request):
            still_open = np.flatnonzero(chosen.status == SINGULAR)
            chosen.record(still_open, outcome.take(still_open))
        return chosen

    def work(self, fit: FitBatch) -> float:
        """Each row is smoothed with its neighbours, of which there are about √n."""
        rows, columns = fit.mu.size, fit.kept.size
        return rows * (100 + 5 * columns**2 + np.sqrt(rows) * (4 + columns))

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        measures, causes = request.shared(FitMeasures), []
        d, values = measures.coefficients, measures.fitted_values
        if values < FEW_VALUES or d > 0.09 * values:
            causes.append(
                f"There are only {values:,} distinct linear predictors for {d} coefficients. The "
                "test assumes many, so the p-value is probably too large."
            )
        if d * measures.skewness**2 > 2:
            causes.append(
                f"A few rows or events dominate the residual process (skewness "
                f"{measures.skewness:.2f}), so the p-value is probably too large."
            )
        return doubts(*causes, *measures.vague_dispersion(0.4))

    def explain(self, request: Request, outcome: Outcome, columns: Sequence[str]) -> Explanation:
        found = request.shared(transform, self)
        percentile = float(self.percentiles[self.choose(self.compute_candidates(request))])
        (eta, process), bandwidth = found.last_paths[percentile], float(found.bandwidth[0])
        method = (
            f"up to the {percentile:g} quantile of the linear predictor, "
            f"bandwidth {bandwidth:.3g}, {self.normalisation} normalisation"
        )
        table = pd.DataFrame({"eta": eta, "process": process})
        return Explanation(method, table, {"percentile": percentile, "bandwidth": bandwidth})

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table = result.table
        ax.axhline(0, color=NULL, linewidth=1)
        ax.step(table["eta"], table["process"], where="post", color=OBSERVED, label="Observed")
        draw_bounds(ax, _BROWNIAN_POINT, "95% bounds of a Brownian motion")
        ax.set(xlabel="Linear predictor", ylabel="Transformed residual process")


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
    """Stute and Zhu's test, on the martingale transform of the residual process.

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
        StuteZhu(percentile, bandwidth, normalisation), fit, dispersion, bootstrap, rng
    )
