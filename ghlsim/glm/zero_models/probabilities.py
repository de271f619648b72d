"""The chance of each count in a row, and its derivatives with respect to the row's predictors.

With f the Poisson or negative binomial probabilities, and π from the zero part:

    inflated    p₀ = π + (1 − π) f₀    pₖ = (1 − π) fₖ
    hurdle      p₀ = π                 pₖ = (1 − π) fₖ / (1 − f₀)
    truncated   p₀ = 0                 pₖ = fₖ / (1 − f₀)

As in statsmodels, a hurdle's π is the chance of 0 in a second count model. All else in this folder
works from these probabilities, and does not know which model gave them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import betaln, digamma, expit, gammaln, log_expit, log_ndtr

from ghlsim.support.arrays import Floats

# The parts of a model. Each has a predictor, and an alpha's is one number: its logarithm.
COUNT = "count"
ZERO = "zero"
ALPHA = "alpha"
ZERO_ALPHA = "zero alpha"
Predictors = dict[str, Floats]

_LOG_ODDS_OF_TAIL = 30  # counts that are less likely than e⁻³⁰ in all are left out of sums


@dataclass(frozen=True)
class LogChance:
    """The logarithm of a chance, with its derivative by each predictor: that part's score."""

    value: Floats
    scores: dict[str, Floats]

    def _scores_with(self, weight: Any, other: "LogChance", other_weight: Any) -> dict[str, Floats]:
        scores = {part: weight * score for part, score in self.scores.items()}
        for part, score in other.scores.items():
            scores[part] = scores.get(part, 0) + other_weight * score
        return scores

    def times(self, other: "LogChance") -> "LogChance":
        return LogChance(self.value + other.value, self._scores_with(1, other, 1))

    def over(self, other: "LogChance") -> "LogChance":
        return LogChance(self.value - other.value, self._scores_with(1, other, -1))

    def plus(self, other: "LogChance") -> "LogChance":
        total = np.logaddexp(self.value, other.value)
        own_share = np.exp(self.value - total)
        other_share = np.exp(other.value - total)
        return LogChance(total, self._scores_with(own_share, other, other_share))

    def complement(self) -> "LogChance":
        value = np.minimum(self.value, -1e-300)  # a chance that has rounded to 1
        rest = -np.expm1(value)
        odds = np.exp(value) / rest
        return LogChance(np.log(rest), {part: -odds * x for part, x in self.scores.items()})


def _of_count(
    predictors: Predictors, k: Any, part: str = COUNT, alpha_part: str = ALPHA
) -> LogChance:
    """Return f: the negative binomial's if the model has this alpha, and else the Poisson's."""
    eta = predictors[part]
    mean = np.exp(eta)
    if alpha_part not in predictors:
        return LogChance(k * eta - mean - gammaln(k + 1), {part: k - mean})

    log_alpha = predictors[alpha_part]
    shape = np.exp(-log_alpha)
    log_variance_ratio = np.log1p(mean / shape)
    log_binomial = -betaln(shape, k + 1) - np.log(k + shape)
    value = log_binomial + k * (log_alpha + eta) - (k + shape) * log_variance_ratio
    score = (k - mean) / (1 + mean / shape)
    alpha_score = score + shape * (log_variance_ratio - (digamma(k + shape) - digamma(shape)))
    return LogChance(value, {part: score, alpha_part: alpha_score})


def _alpha_of(predictors: Predictors) -> Any:
    if ALPHA in predictors:
        return np.exp(predictors[ALPHA])
    return 0.0


@dataclass(frozen=True)
class CountDistribution:
    zeros: str | None  # "inflated", "hurdle" or "truncated"; None is a plain count
    inflation_link: str = "logit"  # or "probit"

    def _of_zero_part(self, predictors: Predictors) -> LogChance:
        """Return π."""
        if self.zeros == "hurdle":
            return _of_count(predictors, 0, part=ZERO, alpha_part=ZERO_ALPHA)
        zeta = predictors[ZERO]
        if self.inflation_link == "logit":
            return LogChance(log_expit(zeta), {ZERO: expit(-zeta)})
        value = log_ndtr(zeta)
        return LogChance(value, {ZERO: np.exp(-(zeta**2) / 2 - value) / np.sqrt(2 * np.pi)})

    def _scale(self, predictors: Predictors) -> LogChance:
        """Return pₖ / fₖ, which is the same for every count above 0."""
        scale = LogChance(np.zeros(1), {})
        if self.zeros in ("inflated", "hurdle"):
            scale = self._of_zero_part(predictors).complement()
        if self.zeros in ("hurdle", "truncated"):
            scale = scale.over(_of_count(predictors, 0).complement())
        return scale

    def _of_zero(self, predictors: Predictors) -> LogChance:
        if self.zeros == "truncated":
            return LogChance(np.full(1, -np.inf), {})
        if self.zeros == "hurdle":
            return self._of_zero_part(predictors)
        from_counts = self._scale(predictors).times(_of_count(predictors, 0))
        if self.zeros == "inflated":
            return self._of_zero_part(predictors).plus(from_counts)
        return from_counts

    def log_chance(self, predictors: Predictors, counts: Floats) -> LogChance:
        """Return log p and the scores of these counts, which broadcast against the predictors."""
        positive = _of_count(predictors, counts).times(self._scale(predictors))
        zero = self._of_zero(predictors)
        is_zero = counts == 0
        scores = {}
        for part, score in positive.scores.items():
            scores[part] = np.where(is_zero, zero.scores.get(part, 0.0), score)
        return LogChance(np.where(is_zero, zero.value, positive.value), scores)

    def mean_and_variance(self, predictors: Predictors) -> tuple[Floats, Floats]:
        log_scale = self._scale(predictors).value
        count_mean = np.exp(predictors[COUNT])
        mean = np.exp(log_scale) * count_mean
        variance = mean * (1 + (_alpha_of(predictors) - np.expm1(log_scale)) * count_mean)
        return mean, variance

    def likely_range(self, predictors: Predictors) -> tuple[Floats, Floats]:
        """Bound each row's positive counts by Bernstein's inequality, but for a negligible tail."""
        mean = np.exp(predictors[COUNT])
        excess = _alpha_of(predictors) * mean
        reach = np.sqrt(2 * _LOG_ODDS_OF_TAIL * mean * (1 + excess))
        lowest = np.maximum(np.floor(mean - reach), 1)
        highest = np.ceil(mean + reach + _LOG_ODDS_OF_TAIL * (excess + 0.5))
        return lowest, highest

    def _law_of_counts(self, predictors: Predictors) -> tuple[Any, tuple[Floats, ...]]:
        mean = np.exp(predictors[COUNT])
        if ALPHA not in predictors:
            return stats.poisson, (mean,)
        alpha = _alpha_of(predictors)
        return stats.nbinom, (1 / alpha, 1 / (1 + alpha * mean))

    def chance_above(self, predictors: Predictors, counts: Floats) -> Floats:
        law, parameters = self._law_of_counts(predictors)
        chance = np.exp(self._scale(predictors).value) * law.sf(counts, *parameters)
        return np.where(counts < 0, 1.0, chance)

    def draw(self, predictors: Predictors, uniforms: Floats) -> Floats:
        """Return the smallest counts whose chance of being exceeded is at most these uniforms."""
        law, parameters = self._law_of_counts(predictors)
        tail = uniforms / np.exp(self._scale(predictors).value)
        positive = np.maximum(law.isf(np.clip(tail, 1e-15, 1), *parameters), 1)
        return np.where(tail < law.sf(0, *parameters), positive, 0.0)
