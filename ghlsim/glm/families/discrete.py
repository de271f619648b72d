"""The binomial, Poisson and negative binomial families."""

from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ghlsim.errors import InfeasibleTestError, Option
from ghlsim.glm.families.base import Family, Means, Moments, Parameter, ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams
from ghlsim.kernels.overdispersion import SMALLEST_ALPHA, best_alphas
from ghlsim.support.arrays import Bools, Floats

_EPSILON = float(np.finfo(float).eps)
_ALL_OR_NOTHING = 1 - 1e-6  # the largest correlation between trials that can be drawn
_MOST_SHORTFALL = 0.05  # the share of the model's variance that the draws may lack


def _scaled_binomial(streams: Streams, mean: Floats, trials: Any, correlation: Any) -> Floats:
    """Draw proportions with the variance of a number of trials that need not be whole.

    The whole numbers on either side are mixed, so that the mean of 1 / trials is right.
    """
    fewer = np.floor(trials)
    chance_of_more = (trials - fewer) * (fewer + 1) / trials
    takes_more = streams.uniforms("trials", mean.shape[1]) < chance_of_more
    drawn_trials = fewer + takes_more
    return samplers.beta_binomial(streams, mean, drawn_trials, correlation) / drawn_trials


def _require_possible_variance(moments: Moments) -> None:
    """Refuse a dispersion that proportions cannot have.

    Nothing between 0 and 1 varies more than a binary response with the same mean. So a row's
    variance can be inflated by its number of trials at most.
    """
    inflation = moments.row_dispersion
    binomial_variance = moments.mean * (1 - moments.mean) * moments.trials * moments.precision**2
    wanted = (binomial_variance * inflation).sum()
    shortfall = (binomial_variance * np.maximum(inflation - moments.trials, 0)).sum()
    if shortfall > _MOST_SHORTFALL * wanted:
        raise InfeasibleTestError(
            "no responses can be drawn from this fit: its dispersion or weights ask for more "
            "variance than a proportion can have. Give the numbers of trials, or ",
            Option("dispersion", 1),
            " and no variance weights for a binary response.",
        )


class Binomial(Family):
    name = "binomial"
    statsmodels_class = families.Binomial
    default_link = "logit"
    is_discrete = True
    has_trials = True
    can_be_tilted = True
    response_range = "from 0 to the number of trials (1 unless trials are given)"

    def allows_response(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)

    @property
    def has_boundary(self) -> bool:
        # In statsmodels, every link that is a distribution function is a subclass of Logit.
        return not isinstance(self.link, links.Logit)

    def allows_means(self, lowest: Floats, highest: Floats) -> Bools:
        if not self.has_boundary:
            return np.ones(np.shape(lowest), bool)
        return (lowest > 0) & (highest < 1)

    def distance_to_edge(self, mu: Floats) -> Floats:
        return np.maximum(np.minimum(mu, 1 - mu), _EPSILON)

    def is_separated(self, y: Floats, mu: Floats) -> Bools:
        fits_exactly = np.abs(y - mu).max(axis=-1) < 1e-8
        reaches_edge = (mu.min(axis=-1) < 1e-8) | (1 - mu.max(axis=-1) < 1e-8)
        return fits_exactly & reaches_edge

    def evaluate(self, eta: Floats) -> Means:
        if not self.has_logit_link:
            return super().evaluate(eta)
        # μ = 1 / (1 + exp(−η)), and both its slope and its variance are μ(1 − μ). Working in
        # place takes a third of statsmodels' time.
        mu = np.exp(-eta)
        mu += 1
        np.reciprocal(mu, out=mu)
        variance = 1 - mu
        variance *= mu
        np.maximum(variance, _EPSILON, out=variance)
        return Means(mu, slope=variance, variance=variance, in_range=~np.isnan(mu.max(axis=-1)))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        slope = super().slope(eta, mu)
        if self.has_boundary:
            return slope
        # These links cannot leave (0, 1) but do round to its ends, where statsmodels floors
        # the variance. The slope needs the same floor, or such rows would lose their score.
        return np.fmax(slope, _EPSILON)

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1 - 2 * mu, -2.0

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        return mu / (mu + (1 - mu) * np.exp(np.minimum(-shift, 700)))

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        return trials

    def distribution(self, moments: Moments) -> ResponseDistribution:
        mean = moments.mean
        trials = moments.trials
        inflation = moments.row_dispersion

        # Binary responses have one distribution, whatever their dispersion is estimated to be.
        is_binary = np.all(trials * moments.precision == 1)
        is_plain = np.all(inflation == 1) or (is_binary and moments.dispersion_estimated)
        if moments.whole and is_plain:
            return ResponseDistribution(
                "binomial", samplers.binomial, mean, (trials,), scale=1 / trials
            )

        _require_possible_variance(moments)
        if not moments.whole:
            share_of_most = np.minimum(inflation / trials, _ALL_OR_NOTHING)
            return ResponseDistribution("beta", samplers.beta, mean, (share_of_most,))

        # A correlation ρ between m trials inflates the variance by 1 + (m − 1) ρ.
        correlation = (inflation - 1) / np.maximum(trials - 1, 1)
        correlation = np.clip(correlation, 0, _ALL_OR_NOTHING)
        if np.all(inflation >= 1):
            return ResponseDistribution(
                "beta-binomial",
                samplers.beta_binomial,
                mean,
                (trials, correlation),
                scale=1 / trials,
            )

        # An underdispersed row is drawn as if it had more trials.
        effective_trials = trials / np.minimum(inflation, 1)
        name = "scaled beta-binomial" if np.any(inflation > 1) else "scaled binomial"
        return ResponseDistribution(name, _scaled_binomial, mean, (effective_trials, correlation))


def _count_distribution(moments: Moments, alpha: float) -> ResponseDistribution:
    """Choose a distribution with the variance dispersion × (μ + alpha μ²) / precision.

    A row of precision w is the average of w counts, so its total is drawn, and divided by w.
    """
    dispersion = moments.dispersion
    total_mean = moments.mean * moments.precision
    total_alpha = dispersion * alpha / moments.precision
    prefix = ""
    unit = 1.0
    if dispersion < 1:
        # No such count has so little variance. So larger ones are drawn, and scaled down.
        prefix = "scaled "
        unit = dispersion
    elif dispersion > 1:
        total_alpha = total_alpha + (dispersion - 1) / total_mean

    mean = total_mean / unit
    scale = unit / moments.precision
    if alpha == 0 and dispersion <= 1:
        return ResponseDistribution(f"{prefix}Poisson", samplers.poisson, mean, scale=scale)
    return ResponseDistribution(
        f"{prefix}negative binomial", samplers.negative_binomial, mean, (total_alpha,), scale
    )


class Poisson(Family):
    name = "poisson"
    statsmodels_class = families.Poisson
    default_link = "log"
    is_discrete = True
    can_be_tilted = True
    count_alpha = 0.0

    def variance(self, mu: Floats) -> Floats:
        return mu

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        return mu * precision

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1.0, 0.0

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        return mu * np.exp(shift)

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return _count_distribution(moments, alpha=0.0)


class NegativeBinomial(Family):
    name = "negative_binomial"
    statsmodels_class = families.NegativeBinomial
    default_link = "log"
    is_discrete = True
    can_be_tilted = True
    parameter = Parameter("alpha", "as in the variance μ + alpha μ²", 0, start=0.5)

    def variance(self, mu: Floats) -> Floats:
        # μ + alpha μ², without a new array for each step.
        variance = self.parameter_value * mu
        variance += 1
        variance *= mu
        return variance

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1 + 2 * self.parameter_value * mu, 2 * self.parameter_value

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        denominator = 1 - self.parameter_value * mu * np.expm1(shift)
        return mu * np.exp(shift) / np.maximum(denominator, 0)

    @property
    def count_alpha(self) -> Any:
        return self.parameter_value

    def improve_parameter(
        self, y: Floats, mu: Floats, count: Floats, precision: Floats
    ) -> tuple[Floats, Bools]:
        current = self.parameter_value[:, 0].copy()
        best = best_alphas(y, mu, count, precision, current)
        # The variance is μ²(alpha + 1/μ), so this is a change in its eighth digit.
        tolerance = 1e-8 * (best + 1 / mu.max(axis=-1))
        return best, np.abs(best - current) > tolerance

    def cautions(self, parameter_estimated: bool) -> list[str]:
        if parameter_estimated and self.parameters["alpha"] <= SMALLEST_ALPHA:
            return ["The counts show no overdispersion: this is a Poisson fit in effect."]
        return []

    def distribution(self, moments: Moments) -> ResponseDistribution:
        return _count_distribution(moments, alpha=self.parameters["alpha"])
