"""Bootstrap draws for a binomial model with many coefficients for its events.

The fitted coefficients of such a model are too large, so its predictor is more spread out than the
true one. Draws from it overfit more than the data did, and the bootstrap rejects too seldom. So the
predictor is shrunk, until fits to the draws are as spread out as the fit to the data.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from ghlsim.array_types import Floats
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.resampling import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import OK

# A model is wide from these limits, which were set by simulation. Events are ΣV(μ) / φ.
FEWEST_COEFFICIENTS = 10
FEWEST_COEFFICIENTS_PER_EVENT = 0.7
_ROUNDS = 2
_DRAWS_A_ROUND = 10
_LEAST_RATIO = 0.5  # the most that one round shrinks, as when most of its draws are separated


def _is_wide(fit: FitBatch) -> bool:
    if not fit.family.has_trials or fit.family.has_boundary:
        return False
    d = fit.kept.sum()
    events = fit.variance.sum() / fit.dispersion[0]
    return bool(d >= FEWEST_COEFFICIENTS and d >= FEWEST_COEFFICIENTS_PER_EVENT * events)


def _offset(fits: FitBatch) -> Floats | float:
    return 0.0 if fits.data.offset is None else fits.data.offset


def predictor_spreads(fits: FitBatch) -> Floats:
    """Return the standard deviation of each fit's predictor, without the offset."""
    predictor = fits.eta - _offset(fits)
    weight = fits.data.weight
    centred = predictor - np.average(predictor, weights=weight, axis=-1, keepdims=True)
    return np.sqrt(np.average(centred**2, weights=weight, axis=-1))


def _has_constant(fit: FitBatch) -> bool:
    basis = fit.basis[0]  # it is orthonormal under the rows' weights
    return bool(np.allclose((basis @ fit.data.weight[0]) @ basis, 1))


def shrunk_fit(fit: FitBatch, factor: float) -> FitBatch:
    """Shrink the predictor. If the model has a constant, the fitted means keep their total."""
    eta = _offset(fit) + factor * (fit.eta - _offset(fit))

    def excess_events(shift: float) -> float:
        return float(fit.data.weighted(fit.family.evaluate(eta + shift).mu - fit.mu).sum())

    if _has_constant(fit):
        # At one of these shifts no mean is above its fitted value, and at the other none is below.
        change = fit.eta - eta
        eta = eta + brentq(excess_events, change.min() - 1, change.max() + 1)
    return replace(fit, eta=eta, mu=fit.family.evaluate(eta).mu)


@np.errstate(all="ignore")  # the spread of a draw that failed means nothing
def with_shrunk_predictor(resampler: Resampler) -> Resampler:
    """Make a resampler draw from a shrunk predictor, if the fit is a wide binomial one."""
    fit = resampler.fit
    if not _is_wide(fit):
        return resampler
    observed_spread = predictor_spreads(fit)[0]
    factor = 1.0
    shrunk = resampler
    for step in range(_ROUNDS):
        # The same numbers serve every seed, so that the factor depends on the fit alone.
        draws = shrunk.refit(Streams(("shrinkage", step), range(_DRAWS_A_ROUND)))
        spreads = np.where(draws.status == OK, predictor_spreads(draws), np.inf)
        ratio = max(observed_spread / np.median(spreads), _LEAST_RATIO)
        factor = min(factor * ratio, 1.0)
        shrunk = Resampler.of(shrunk_fit(fit, factor))
    return replace(shrunk, source=f"{shrunk.source}, with its predictor shrunk by {1 - factor:.0%}")
