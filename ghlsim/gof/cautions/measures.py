"""Warnings about a single fit's asymptotic p-values, and the measures that they rest on.

The thresholds are where sizes at 0.05 leave 0.02 to 0.08 in simulation; see docs/methods.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.gof.options import USUAL_DRAWS
from ghlsim.kernels.grouping import TIE

USE_BOOTSTRAP = Option("bootstrap", USUAL_DRAWS)


class Doubt(Message):
    """A reason to doubt an asymptotic p-value, followed by the advice to bootstrap."""

    @classmethod
    def because(cls, *cause: object) -> "Doubt":
        return cls(*cause, " Use ", USE_BOOTSTRAP, ".")

    @property
    def cause(self) -> Message:
        return Message(*self.parts[:-3])


def doubts(*causes: str) -> list[str]:
    return [Doubt.because(cause) for cause in causes]


@dataclass(frozen=True)
class FitMeasures:
    """How far a single fit is from the large samples that the tests' theory assumes."""

    fit: FitBatch

    @cached_property
    def coefficients(self) -> int:
        return int(self.fit.kept.sum())

    @cached_property
    def observations(self) -> float:
        """A binomial row's trials count as one."""
        return float(self.fit.residual_df[0]) + self.coefficients

    @cached_property
    def pieces(self) -> Floats | float:
        """How many independent residuals each row has."""
        data = self.fit.data
        if self.fit.independent_trials:
            return data.count
        return 1.0 if data.frequency is None else data.frequency

    @cached_property
    def fitted_values(self) -> int:
        """How many distinct ones there are."""
        mu = self.fit.mu[0, self.fit.mu_order[0]]
        return 1 + int((np.diff(mu) > TIE * np.abs(mu[1:])).sum())

    @cached_property
    def events(self) -> float:
        """For counts and binomials: about the number of events, or of the rarer outcome."""
        fit = self.fit
        return fit.variance.sum() / fit.dispersion[0] if fit.family.is_discrete else np.inf

    @cached_property
    def cumulants(self) -> tuple[Floats, Floats, Floats]:
        """The second to fourth of each row's residual, as (1, row)."""
        fit, dispersion = self.fit, self.fit.dispersion[0]
        slope, curvature = fit.family.variance_slopes(fit.mu)
        if fit.family.is_discrete and dispersion > 1:  # as skewed as a negative binomial
            slope = slope * (2 - 1 / dispersion)
        variance = dispersion * fit.variance
        fourth = slope**2 + curvature * fit.variance / fit.data.weight
        return variance, variance * dispersion * slope, variance * dispersion**2 * fourth

    @cached_property
    def skewness(self) -> float:
        """Of the sum of all the residuals, without its sign."""
        variance, third, _ = self.cumulants
        return float(abs(third.sum()) / variance.sum() ** 1.5)

    @cached_property
    def squares_error(self) -> float:
        """The relative standard error of Σe²."""
        variance, _, fourth = self.cumulants
        spread = (fourth + 2 * variance**2 / self.pieces).sum()
        return float(np.sqrt(max(spread, 0)) / variance.sum())

    @cached_property
    def pearson_error(self) -> float:
        """The relative standard error of Pearson's estimate of the dispersion."""
        fit, (variance, _, fourth) = self.fit, self.cumulants
        frequency = 1 if fit.data.frequency is None else fit.data.frequency
        spread = (frequency * (frequency * fourth / variance**2 + 2)).sum() / self.observations
        return float(np.sqrt(max(spread, 0) / fit.residual_df[0]))

    @property
    def dispersion_error(self) -> float:
        return self.pearson_error if self.fit.dispersion_estimated else 0.0

    # The causes of doubt that several tests share, each at its own threshold.

    def too_wide(self, per_event: float, per_row: float) -> list[str]:
        """The limits are on d² / events, and on d / rows where alpha is estimated."""
        d, rows = self.coefficients, self.observations
        if d**2 > per_event * self.events:
            scarce = f"about {self.events:,.0f} events' worth of information"
        elif self.fit.estimation.parameter and d > per_row * rows:
            scarce = f"{rows:,.0f} rows, which must also give the family's parameter"
        else:
            return []
        return [f"{d} coefficients are many for {scarce}, so the p-value is probably too small."]

    def vague_dispersion(self, most_error: float) -> list[str]:
        if self.dispersion_error <= most_error:
            return []
        return [
            f"The dispersion is estimated to only ±{self.dispersion_error:.0%}, from "
            f"{self.fit.residual_df[0]:,.0f} residual degrees of freedom, so the p-value may be "
            "too large or too small."
        ]

    def long_tails(self) -> list[str]:
        """For the tests of the squared residuals."""
        if (
            self.coefficients * self.pearson_error**2 <= 0.5
            and self.observations * self.pearson_error**2 <= 20
        ):
            return []
        return [
            "The squared residuals are few, or have long tails, so the p-value may be too large or "
            "too small."
        ]


def bootstrap_cautions(made: int, usable: int) -> list[str]:
    if made - usable <= made / 10:
        return []
    return [
        f"{made - usable:,} of the {made:,} bootstrap draws could not be fitted or tested, and are "
        "left out. The fit is near separation or its link's boundary, or the test near its limits, "
        "so the p-value may be inaccurate. Fewer terms would help."
    ]
