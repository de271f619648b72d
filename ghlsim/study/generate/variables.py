"""Drawing a scenario's covariates and responses, and checking their parameters.

Covariates are (replicate, component, row). Most are a transform of standard variates, which is made
for all the replicates at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.model.distributions import COVARIATE_KINDS, POSITIVE, REAL, RESPONSE_KINDS, Range
from ghlsim.study.model.expressions import Values, as_array, component_count
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import DERIVED, Covariate, Response
from ghlsim.support.arrays import Bools, Floats

_ZERO = Range("0", lambda x: x == 0)
# The others: the method of numpy's Generator that draws each, and the parameters that it takes.
_NUMPY_SAMPLERS = {
    "chi2": ("chisquare", ["df"]),
    "gamma": ("standard_gamma", ["shape"]),
    "beta": ("beta", ["a", "b"]),
    "poisson": ("poisson", ["mean"]),
}


class Validity:
    """It tracks the replicates whose values are all in range. If `strict`, a miss is an error."""

    def __init__(self, replicates: int, strict: bool) -> None:
        self.sound: Bools = np.ones(replicates, bool)
        self.strict = strict

    def check(self, value: Any, allowed: Range, node: Node, subject: str = "it") -> None:
        with np.errstate(invalid="ignore"):
            holds = allowed.holds(as_array(value))
        if self.strict and not holds.all():
            example = as_array(value)[~holds][0]
            raise node.error(f"{subject} must be {allowed.words}, but can be {example:.4g}.")
        self.sound &= holds.all(axis=(1, 2))


def distribution_parameters(
    covariate: Covariate, values: Values, validity: Validity
) -> dict[str, Any]:
    kind = COVARIATE_KINDS[covariate.distribution]
    given = {}
    for key, expression in covariate.parameters.items():
        given[key] = expression(values)
        if component_count(given[key]) not in (1, covariate.size):
            raise expression.node.error(f"expected 1 value or {covariate.size}, as 'size' says.")
        validity.check(given[key], kind.parameters[key].allowed, expression.node)
    return given


def _drawn_by_numpy(
    covariate: Covariate, streams: Streams, rows: int, given: dict[str, Any]
) -> Floats:
    method, keys = _NUMPY_SAMPLERS[covariate.distribution]
    shape = (len(streams), covariate.size, rows)
    arguments: list[Any] = []
    for key in keys:
        if np.ndim(given[key]) == 0:
            arguments.append(float(given[key]))
        else:
            arguments.append(np.broadcast_to(given[key], shape).reshape(len(streams), -1))
    purpose = f"covariate {covariate.name}"
    draws = streams.from_numpy(purpose, method, covariate.size * rows, *arguments).reshape(shape)
    return draws * given.get("scale", 1) / given.get("rate", 1)


def _latent_normals(covariate: Covariate, streams: Streams, rows: int) -> Floats:
    """Draw the standard normals of a Gaussian copula, as (replicate, component, row).

    They are mixed with those of any correlated covariates, and may be stationary AR(1) series.
    """
    blocks = []
    for name, size in covariate.sources or [(covariate.name, covariate.size)]:
        blocks.append(streams.normals(f"covariate {name}", size * rows).reshape(-1, size, rows))
    normals = np.concatenate(blocks, axis=1)
    if covariate.serial:
        from scipy.signal import lfilter  # it is slow to import

        normals[..., 1:] *= np.sqrt(1 - covariate.serial**2)
        normals = lfilter([1], [1, -covariate.serial], normals)
    if covariate.cholesky_factor is None:
        return normals
    return covariate.cholesky_factor @ normals


def from_normals(covariate: Covariate, normals: Floats, given: dict[str, Any]) -> Floats:
    """Turn standard normals into the covariate's values, by way of their quantiles."""
    if covariate.distribution in ("normal", "lognormal"):
        return _from_standard(covariate, normals, given)
    levels = special.ndtr(normals)
    if covariate.distribution == "t":
        return _from_standard(covariate, special.stdtrit(covariate.df, levels), given)
    if covariate.distribution not in _NUMPY_SAMPLERS:
        return _from_standard(covariate, levels, given)
    _, keys = _NUMPY_SAMPLERS[covariate.distribution]
    draws = getattr(stats, covariate.distribution).ppf(levels, *[given[key] for key in keys])
    return draws * given.get("scale", 1) / given.get("rate", 1)


def _standard_variates(covariate: Covariate, streams: Streams, rows: int) -> Floats:
    """Draw standard t, normal or uniform variates, with any correlation between components."""
    purpose = f"covariate {covariate.name}"
    count = covariate.size * rows
    if covariate.distribution == "t":
        flat = streams.from_numpy(purpose, "standard_t", count, covariate.df)
    elif covariate.distribution in ("normal", "lognormal"):
        flat = streams.normals(purpose, count)
    else:
        flat = streams.uniforms(purpose, count)
    variates = np.ascontiguousarray(flat).reshape(-1, covariate.size, rows)
    if covariate.cholesky_factor is None:
        return variates
    return covariate.cholesky_factor @ variates


def _rescaled(variates: Floats, location: Any, scale: Any) -> Floats:
    """Return location + scale × variates. Working in place spares a wide design two copies."""
    variates *= scale
    variates += location
    return variates


def _draws(
    covariate: Covariate, streams: Streams, rows: int, given: dict[str, Any], validity: Validity
) -> Floats:
    """Make a draw for each row, from the distribution with these parameters."""
    if covariate.distribution == "uniform":
        width = given["high"] - given["low"]
        validity.check(width, POSITIVE, covariate.node, subject="high − low")
    if covariate.serial or covariate.sources:
        return from_normals(covariate, _latent_normals(covariate, streams, rows), given)
    if covariate.distribution in _NUMPY_SAMPLERS:
        return _drawn_by_numpy(covariate, streams.only(validity.sound), rows, given)
    return _from_standard(covariate, _standard_variates(covariate, streams, rows), given)


def _from_standard(covariate: Covariate, variates: Floats, given: dict[str, Any]) -> Floats:
    """Turn standard variates into the covariate's values. It may overwrite them."""
    match covariate.distribution:
        case "bernoulli":
            return (variates < given["p"]).astype(float)
        case "categorical":
            cuts = np.cumsum(covariate.probabilities)[:-1]
            return np.searchsorted(cuts, variates, side="right").astype(float)
        case "exponential":
            return -np.log1p(-variates) / given["rate"]
        case "uniform":
            return _rescaled(variates, location=given["low"], scale=given["high"] - given["low"])
        case "normal":
            return _rescaled(variates, location=given["mean"], scale=given["sd"])
        case "lognormal":
            return np.exp(_rescaled(variates, location=given["meanlog"], scale=given["sdlog"]))
        case "t":
            return _rescaled(variates, location=given["location"], scale=given["scale"])
    raise NotImplementedError(f"nothing draws a {covariate.distribution} covariate")


def _for_each_cluster(
    covariate: Covariate, given: dict[str, Any], rows: int, validity: Validity
) -> dict[str, Any]:
    """Take each parameter once for the rows that share a draw. It must be the same in them all."""
    shared = dict(given)
    for key, value in given.items():
        if as_array(value).shape[-1] > 1:
            shared[key] = value[..., :: covariate.each]
            gap = value - shared[key].take(np.arange(rows) // covariate.each, axis=-1)
            node = covariate.parameters[key].node
            validity.check(gap, _ZERO, node, subject="its change within the rows of one draw")
    return shared


def draw_covariate(
    covariate: Covariate, streams: Streams, rows: int, values: Values, validity: Validity
) -> Floats:
    """Draw one covariate. `values` has the parameters and the covariates before it."""
    if covariate.distribution == DERIVED:
        value = covariate.parameters["value"](values)
        validity.check(value, REAL, covariate.node)
        if covariate.factor_values:  # or a level that is too rare would pass for the first
            usual = Range("one of its usual levels", lambda x: np.isin(x, covariate.factor_values))
            validity.check(value, usual, covariate.node)
        return np.broadcast_to(value, (len(streams), covariate.size, rows)).copy()
    if covariate.in_turn:
        turns = np.arange(rows, dtype=float) // covariate.each
        return np.tile(turns % len(covariate.probabilities), (len(streams), 1, 1))

    given = distribution_parameters(covariate, values, validity)
    if covariate.each == 1:
        return _draws(covariate, streams, rows, given, validity)
    shared = _for_each_cluster(covariate, given, rows, validity)
    draws = _draws(covariate, streams, math.ceil(rows / covariate.each), shared, validity)
    return draws.take(np.arange(rows) // covariate.each, axis=-1)


class DrawnResponses(NamedTuple):
    """Arrays are (replicate, row)."""

    y: Floats  # NaN in a replicate where a parameter is out of range
    mean: Floats
    trials: Floats | None
    expected_y: Floats  # which allows for the trials and for any extra zeros


def by_row(value: Any, shape: tuple[int, int]) -> Floats:
    """Spread an expression's value, which has one component, over (replicate, row)."""
    return np.broadcast_to(as_array(value)[:, 0], shape)


def _chance_of_positive(means: Floats, alpha: Any) -> Floats:
    """Return that of a negative binomial count or, without an alpha, a Poisson one."""
    if alpha is None:
        return -np.expm1(-means)
    alpha = by_row(alpha, (len(means), means.shape[1]))
    return -np.expm1(-np.log1p(alpha * means) / alpha)


def draw_responses(
    response: Response, streams: Streams, rows: int, values: Values, validity: Validity
) -> DrawnResponses:
    kind = RESPONSE_KINDS[response.distribution]
    shape = (len(streams), rows)
    mean = response.mean.single(values)
    subject = f"a {response.distribution} response's mean"
    validity.check(mean, kind.mean_range, response.mean.node, subject)
    given = {key: expression.single(values) for key, expression in response.parameters.items()}
    for key, value in given.items():
        validity.check(value, kind.parameters[key].allowed, response.parameters[key].node)

    means = by_row(mean, shape).copy()
    # numpy's samplers are much quicker with a plain number than with an array of them.
    arguments = [
        by_row(value, shape) if np.ndim(value) else float(value) for value in given.values()
    ]
    y = kind.sampler(streams.only(validity.sound), means, *arguments)
    y[~validity.sound] = np.nan
    trials = by_row(given["trials"], shape).copy() if "trials" in given else None
    expected_y = means if trials is None else means * trials
    if np.any(given.get("zero_inflation", 0)):
        expected_y = means * (1 - by_row(given["zero_inflation"], shape))
    if kind.is_truncated:
        expected_y = expected_y / _chance_of_positive(means, given.get("alpha"))
    return DrawnResponses(y, means, trials, expected_y)
