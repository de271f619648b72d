"""The binomial family. Its responses are proportions of successes."""

from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ghlsim.advice import Option
from ghlsim.array_types import Bools, Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families.base import Family, Means
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams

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
