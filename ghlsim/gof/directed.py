"""What the tests that aim at one kind of misfit share."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaincinv, ndtr

from ghlsim.array_types import Floats
from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.gof.bins import Bins, scale_to_fit
from ghlsim.gof.cautions.measures import FitMeasures, doubts
from ghlsim.gof.definition import GofTest, Request
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.plotting import NORMAL_POINT, NULL, OBSERVED
from ghlsim.gof.projection import Projection
from ghlsim.gof.results import GofResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NOTHING_TO_TEST = "saturated model"


def is_binary(data: GlmData, family: Family) -> bool:
    single = family.has_trials and (data.trials is None or bool((data.trials == 1).all()))
    return single and bool(((data.y == 0) | (data.y == 1)).all())


def binomial_objection(
    label: str, data: GlmData, family: Family, estimation: Estimation
) -> str | None:
    if not family.has_trials:
        return f"the {label} test is for the binomial family, not {family.name}."
    if estimation.dispersion not in (None, 1) or data.precision is not None:
        return f"the {label} test needs a dispersion of 1, and no variance weights."
    return None


def chi_squared_outcome(statistic: Floats, df: Any) -> Outcome:
    outcome = Outcome.blank(len(statistic))
    outcome.statistic[:], outcome.df[:] = statistic, df
    outcome.pvalue[:] = chdtrc(outcome.df, statistic)
    outcome.refuse(~(outcome.df > 0) | np.isnan(statistic), NOTHING_TO_TEST)
    return outcome


@np.errstate(all="ignore")
def normal_outcome(excess: Floats, variance: Floats, noise: Any = 0) -> Outcome:
    """Two-sided. A variance at or under `noise` is rounding error."""
    outcome = Outcome.blank(len(excess))
    outcome.statistic[:] = excess / np.sqrt(variance)
    outcome.pvalue[:] = 2 * ndtr(-np.abs(outcome.statistic))
    outcome.refuse(~(variance > noise), NOTHING_TO_TEST)
    return outcome


def round_number(value: float) -> str:
    """To two or three digits, without an exponent where one is not needed."""
    return f"{value:,.0f}" if 9.95 <= abs(value) < 1e9 else f"{value:.2g}"


def average_change(fit: FitBatch, total: float) -> str:
    """A weighted total of changes to a single fit's means, on a scale that suits its family."""
    if fit.family.has_trials:
        return f"{round_number(100 * total / fit.data.weight.sum())} percentage points"
    if fit.family.mean_is_positive:
        return f"{round_number(100 * total / fit.data.weighted(fit.mu).sum())}%"
    return round_number(total / fit.data.weight.sum())


@dataclass(frozen=True)
class DirectedTest(GofTest):
    advice: ClassVar[Mapping[str, str]] = {
        NOTHING_TO_TEST: "The model already holds all that this test looks for, as a single factor "
        "does. Use the other tests."
    }
    is_about_mean: ClassVar[bool]  # or else about the spread around it
    questions_dispersion: ClassVar[bool] = False  # which the other tests take as known

    def next_step(self, result: GofResult, fit: FitBatch) -> str:
        """What to try if this test is a diagnosis's suspect."""
        raise NotImplementedError


@dataclass(frozen=True)
class MeanTest(DirectedTest):
    """A score test of columns that the model lacks."""

    is_about_mean = True
    hypothesis = "the model's mean is correctly specified"

    def work(self, fit: FitBatch) -> float:
        return fit.mu.size * (15 + 2 * fit.kept.size + 0.1 * fit.kept.size**2)

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        measures = request.shared(FitMeasures)
        causes = measures.too_wide(3.3, 0.1) + measures.vague_dispersion(0.3)
        if not causes and measures.coefficients * measures.skewness**2 > 4:
            causes = ["A few rows dominate the residuals, so the p-value may be too small."]
        return doubts(*causes)

    @staticmethod
    def movement(request: Request, columns: Floats) -> str:
        """How far adding the columns would move the fitted means."""
        fit, shift = request.fits, request.shared(Projection).shift(columns)
        moved = "predictions" if fit.held_out else "fitted means"
        return f"the {moved} by {average_change(fit, np.abs(shift).sum())} on average"

    @staticmethod
    def residuals_along(fit: FitBatch, values: Floats) -> pd.DataFrame:
        """In bins of about equal information, so that those which show a misfit get their share."""
        bins = Bins.along(values, fit.data.count, weight=fit.slope**2 / fit.variance)
        spread = np.sqrt(bins.total(fit.variance) * fit.dispersion[0])
        return pd.DataFrame(
            {"value": bins.mean(values), "residual": bins.total(fit.residual) / spread}
        )

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table = result.table
        ax.axhspan(
            -NORMAL_POINT,
            NORMAL_POINT,
            color=NULL,
            alpha=0.5,
            linewidth=0,
            label="95% band for one bin",
        )
        ax.axhline(0, color="0.3", linewidth=1)
        ax.plot(
            table["value"], table["residual"], "o-", color=OBSERVED, linewidth=0.8, label="Observed"
        )
        ax.locator_params(axis="x", nbins=6)
        scale_to_fit(ax, "x", table["value"])
        ax.set_xlabel(str(result._plot_hints.get("axis", "Linear predictor")), parse_math=False)
        ax.set_ylabel("Standardised residual of the bin")


@dataclass(frozen=True)
class SquaredResiduals:
    """Each observation's squared standardised residual, and what is made from it."""

    fits: FitBatch

    @cached_property
    def frequency(self) -> Floats:
        data = self.fits.data
        return np.ones(data.y.shape) if data.frequency is None else data.frequency

    @cached_property
    def weights(self) -> tuple[Any, Any]:
        """The variance weights and the trials."""
        data = self.fits.data
        return (
            1.0 if data.precision is None else data.precision,
            1.0 if data.trials is None else data.trials,
        )

    @cached_property
    def _parts(self) -> tuple[Floats, Floats, Any]:
        fits, (precision, trials) = self.fits, self.weights
        error, variance = fits.data.y - fits.mu, fits.family.variance(fits.mu)
        slope, curvature = fits.family.variance_slopes(fits.mu)
        spread, scaled = fits.dispersion[:, None] / (precision * trials), error / variance
        squared = error * scaled / spread
        return squared, squared - 1 - scaled * slope, np.maximum(2 + spread * curvature, 0)

    @property
    def squared(self) -> Floats:
        return self._parts[0]

    @property
    def excess(self) -> Floats:
        """Farrington's h, which has mean 0 and no correlation with the response."""
        return self._parts[1]

    @property
    def excess_variance(self) -> Any:
        return self._parts[2]

    @property
    def pearson(self) -> Floats:
        return (self.frequency * self.squared).sum(axis=-1)


@dataclass(frozen=True)
class SpreadTest(DirectedTest):
    """A test of the squared residuals."""

    is_about_mean = False

    def cautions(self, request: Request, outcome: Outcome) -> list[str]:
        fit, measures, squares = (
            request.fits,
            request.shared(FitMeasures),
            request.shared(SquaredResiduals),
        )
        leverage = request.shared(Projection).leverage / squares.frequency
        weights = fit.family.dispersion_weights(fit.mu, *squares.weights)
        absorbed = np.average(leverage, weights=weights * squares.frequency)
        if absorbed <= 0.1:
            return doubts(*measures.long_tails())
        return doubts(
            f"The {measures.coefficients} coefficients absorb {absorbed:.0%} of the squared "
            "residuals, so the p-value may be too large or too small."
        )

    @staticmethod
    def variance_table(request: Request) -> pd.DataFrame:
        fit, squares, measures = (
            request.fits,
            request.shared(SquaredResiduals),
            request.shared(FitMeasures),
        )
        bins, frequency = Bins.along(fit.mu, squares.frequency), squares.frequency
        variance, _, fourth = measures.cumulants
        spread = bins.mean(frequency * fourth / variance**2 + 2) / bins.total(frequency)
        # The band is that of a gamma law with the same mean and variance.
        shape = 1 / np.maximum(spread, 1e-9)
        columns = {"mean": bins.mean(fit.mu), "ratio": bins.mean(squares.squared)}
        band = {"low": gammaincinv(shape, 0.025) / shape, "high": gammaincinv(shape, 0.975) / shape}
        return pd.DataFrame(columns | band)

    @classmethod
    def plot(cls, result: GofResult, ax: "Axes") -> None:
        table = result.table
        band = (table["mean"], table["low"], table["high"])
        ax.fill_between(*band, color=NULL, alpha=0.5, linewidth=0, label="95% band for one bin")
        ax.axhline(1, color="0.3", linewidth=1)
        ax.plot(
            table["mean"], table["ratio"], "o-", color=OBSERVED, linewidth=0.8, label="Observed"
        )
        scale_to_fit(ax, "x", table["mean"])
        scale_to_fit(ax, "y", [*table["ratio"], 1])
        ax.set(xlabel="Fitted mean", ylabel="Variance ÷ the model's variance")
