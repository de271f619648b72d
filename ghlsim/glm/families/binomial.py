"""The binomial family. Its responses are proportions of successes."""

from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ghlsim.advice import Option
from ghlsim.array_types import Bools, Floats
from ghlsim.errors import InfeasibleTestError
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.glm.sampling import samplers
from ghlsim.glm.sampling.streams import Streams

_EPSILON = float(np.finfo(float).eps)
_ALL_OR_NOTHING = 1 - 1e-6  # the largest correlation between trials that can be drawn
_MOST_SHORTFALL = 0.05  # of the model's variance, which rows of few trials cannot reach


def _scaled_binomial(streams: Streams, mean: Floats, trials: Any, correlation: Any) -> Floats:
    """Proportions of the whole numbers either side of `trials`, mixed to give its variance."""
    fewer = np.floor(trials)
    chance = (trials - fewer) * (fewer + 1) / trials
    drawn = fewer + (streams.uniforms("trials", mean.shape[1]) < chance)
    return samplers.beta_binomial(streams, mean, drawn, correlation) / drawn


def _require_reach(moments: Moments, inflation: Any) -> None:
    """Nothing between 0 and 1 varies more than a binary response with the same mean."""
    wanted = moments.mean * (1 - moments.mean) * moments.trials * moments.precision**2
    shortfall = (wanted * np.maximum(inflation - moments.trials, 0)).sum()
    if shortfall > _MOST_SHORTFALL * (wanted * inflation).sum():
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
    response_range = "from 0 to the number of trials (1 unless trials are given)"

    def allows_response(self, y: Floats) -> Bools:
        return (y >= 0) & (y <= 1)

    @property
    def has_boundary(self) -> bool:
        return not isinstance(self.link, links.Logit)  # as are all the distribution functions

    def allows_means(self, lowest: Floats, highest: Floats) -> Bools:
        return ((lowest > 0) & (highest < 1)) | (not self.has_boundary)

    def distance_to_edge(self, mu: Floats) -> Floats:
        return np.maximum(np.minimum(mu, 1 - mu), _EPSILON)

    def is_separated(self, y: Floats, mu: Floats) -> Bools:
        exact = np.abs(y - mu).max(axis=-1) < 1e-8
        return exact & (np.minimum(mu.min(axis=-1), 1 - mu.max(axis=-1)) < 1e-8)

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        if not self.has_logit_link:
            return super().evaluate(eta)
        # The commonest link's slope is its variance. This takes a third of statsmodels' time.
        mu = np.exp(-eta)
        mu += 1
        np.reciprocal(mu, out=mu)
        variance = 1 - mu
        variance *= mu
        np.maximum(variance, _EPSILON, out=variance)
        return mu, variance, variance, ~np.isnan(mu.max(axis=-1))

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        slope = super().slope(eta, mu)
        # These links cannot leave (0, 1) but do round to its ends, where statsmodels floors
        # the variance. The slope needs the same floor, or such rows would lose their score.
        return slope if self.has_boundary else np.fmax(slope, _EPSILON)

    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        return 1 - 2 * mu, -2.0

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        return trials

    def distribution(self, moments: Moments) -> ResponseDistribution:
        mean, trials, inflation = moments.mean, moments.trials, moments.row_dispersion
        # Binary responses have one distribution, whatever their dispersion is estimated to be.
        binary = moments.whole and np.all(trials * moments.precision == 1)
        if moments.whole and (np.all(inflation == 1) or (binary and moments.dispersion_estimated)):
            return ResponseDistribution("binomial", samplers.binomial, mean, (trials,), 1 / trials)
        _require_reach(moments, inflation)
        if not moments.whole:
            share = np.minimum(inflation / trials, _ALL_OR_NOTHING)
            return ResponseDistribution("beta", samplers.beta, mean, (share,))
        correlation = np.clip((inflation - 1) / np.maximum(trials - 1, 1), 0, _ALL_OR_NOTHING)
        if np.all(inflation >= 1):
            parameters = (trials, correlation)
            return ResponseDistribution(
                "beta-binomial", samplers.beta_binomial, mean, parameters, 1 / trials
            )
        name = "scaled beta-binomial" if np.any(inflation > 1) else "scaled binomial"
        return ResponseDistribution(
            name, _scaled_binomial, mean, (trials / np.minimum(inflation, 1), correlation)
        )
