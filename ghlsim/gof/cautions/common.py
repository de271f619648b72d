"""What a warning about an asymptotic p-value is, and those that several tests share.

Each check returns a list, which is empty if all is well, so that a test can add them up.
"""

from dataclasses import dataclass

from ghlsim.advice import Message, Option
from ghlsim.gof.cautions import thresholds
from ghlsim.gof.cautions.measures import FitMeasures

USE_BOOTSTRAP = Option("bootstrap", 999)


@dataclass(frozen=True)
class Caution:
    """A reason to doubt a test's asymptotic p-value."""

    cause: str
    # What to do, if the bootstrap is not enough. The warning then stands with the bootstrap too.
    other_remedy: str | None = None

    @property
    def bootstrap_mends_it(self) -> bool:
        return self.other_remedy is None

    @property
    def message(self) -> Message:
        if self.other_remedy is None:
            return Message(self.cause, " Use ", USE_BOOTSTRAP, ".")
        return Message(self.cause, " ", self.other_remedy)


def too_wide(measures: FitMeasures, most_width: float, most_per_row: float) -> list[Caution]:
    """Check d² / events and, with an estimated alpha or a model of the zeros, d / rows."""
    d = measures.coefficients
    rows = measures.observations
    if d**2 > most_width * measures.events:
        data = f"about {measures.events:,.0f} events' worth of information"
    elif measures.fit.estimation.parameter and d > most_per_row * rows:
        data = f"{rows:,.0f} rows, which must also give the family's parameter"
    elif measures.fit.estimation.zeros and d > most_per_row * rows:
        data = f"{rows:,.0f} rows"
    else:
        return []
    return [Caution(f"{d} coefficients are many for {data}, so the p-value is probably too small.")]


def vague_dispersion(measures: FitMeasures, most_error: float) -> list[Caution]:
    """Check the relative error of an estimated dispersion, which the tests treat as known."""
    if measures.dispersion_error <= most_error:
        return []
    cause = (
        f"The dispersion is estimated to only ±{measures.dispersion_error:.0%}, from "
        f"{measures.fit.residual_df[0]:,.0f} residual degrees of freedom, so the p-value may be "
        "too large or too small."
    )
    return [Caution(cause)]


def long_tails(measures: FitMeasures) -> list[Caution]:
    """Check that a sum of the squared residuals can be taken as normal."""
    estimation_noise = measures.coefficients * measures.pearson_error**2
    has_enough_rows = estimation_noise <= thresholds.SPREAD_MOST_ESTIMATION_NOISE
    has_short_tails = measures.tail_weight <= thresholds.SPREAD_MOST_TAIL_WEIGHT
    is_nearly_normal = measures.variance_test_tail_error <= thresholds.SPREAD_MOST_TAIL_ERROR
    if has_enough_rows and has_short_tails and is_nearly_normal:
        return []
    cause = (
        "The squared residuals are few, or have long tails, so the p-value may be too large or "
        "too small."
    )
    return [Caution(cause)]


def skewed_errors(measures: FitMeasures) -> list[Caution]:
    """Check that skewed errors do not bias a test along the fitted values."""
    if measures.bias_from_skewed_errors <= thresholds.SKEWED_ERRORS_MOST_BIAS:
        return []
    cause = (
        "The residuals are skewed, and the largest of them shape the fitted values, so the p-value "
        "may be too small."
    )
    return [Caution(cause)]
