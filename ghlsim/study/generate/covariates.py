"""Drawing covariates, as (replicate, component, row).

Most are a transform of standard variates, which is made for all the replicates at once.
"""

import math
from typing import Any

import numpy as np
from scipy import special, stats

from ghlsim.array_types import Floats
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.generate.validity import Validity
from ghlsim.study.model.distributions import COVARIATE_KINDS, POSITIVE, REAL, Range
from ghlsim.study.model.expressions import Values, as_array, component_count
from ghlsim.study.model.scenario import DERIVED, Covariate

_ZERO = Range("0", lambda x: x == 0)
# The others: the method of numpy's Generator that draws each, and the parameters that it takes.
_NUMPY_SAMPLERS = {
    "chi2": ("chisquare", ["df"]),
    "gamma": ("standard_gamma", ["shape"]),
    "beta": ("beta", ["a", "b"]),
    "poisson": ("poisson", ["mean"]),
}


def _parameter_values(covariate: Covariate, values: Values, validity: Validity) -> dict[str, Any]:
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


def _serial_normals(covariate: Covariate, streams: Streams, rows: int) -> Floats:
    """Draw stationary AR(1) series of standard normals, as (replicate, component, row).

    Any other distribution is made from their quantiles, which is a Gaussian copula.
    """
    from scipy.signal import lfilter  # it is slow to import

    flat = streams.normals(f"covariate {covariate.name}", covariate.size * rows)
    innovations = np.array(flat).reshape(-1, covariate.size, rows)
    innovations[..., 1:] *= np.sqrt(1 - covariate.serial**2)
    return lfilter([1], [1, -covariate.serial], innovations)


def _by_quantiles(
    covariate: Covariate, streams: Streams, rows: int, given: dict[str, Any]
) -> Floats:
    _, keys = _NUMPY_SAMPLERS[covariate.distribution]
    levels = special.ndtr(_serial_normals(covariate, streams, rows))
    draws = getattr(stats, covariate.distribution).ppf(levels, *[given[key] for key in keys])
    return draws * given.get("scale", 1) / given.get("rate", 1)


def _standard_variates(covariate: Covariate, streams: Streams, rows: int) -> Floats:
    """Draw standard t, normal or uniform variates, with any correlation between components."""
    purpose = f"covariate {covariate.name}"
    count = covariate.size * rows
    if covariate.serial:
        flat = _serial_normals(covariate, streams, rows)
        if covariate.distribution == "t":
            flat = special.stdtrit(covariate.df, special.ndtr(flat))
        elif covariate.distribution not in ("normal", "lognormal"):
            flat = special.ndtr(flat)
    elif covariate.distribution == "t":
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
    if covariate.distribution in _NUMPY_SAMPLERS and covariate.serial:
        return _by_quantiles(covariate, streams, rows, given)
    if covariate.distribution in _NUMPY_SAMPLERS:
        return _drawn_by_numpy(covariate, streams.only(validity.sound), rows, given)
    variates = _standard_variates(covariate, streams, rows)
    match covariate.distribution:
        case "bernoulli":
            return (variates < given["p"]).astype(float)
        case "categorical":
            cuts = np.cumsum(covariate.probabilities)[:-1]
            return np.searchsorted(cuts, variates, side="right").astype(float)
        case "exponential":
            return -np.log1p(-variates) / given["rate"]
        case "uniform":
            width = given["high"] - given["low"]
            validity.check(width, POSITIVE, covariate.node, subject="high − low")
            return _rescaled(variates, location=given["low"], scale=width)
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
        return np.broadcast_to(value, (len(streams), covariate.size, rows)).copy()
    if covariate.in_turn:
        turns = np.arange(rows, dtype=float) // covariate.each
        return np.tile(turns % len(covariate.probabilities), (len(streams), 1, 1))

    given = _parameter_values(covariate, values, validity)
    if covariate.each == 1:
        return _draws(covariate, streams, rows, given, validity)
    shared = _for_each_cluster(covariate, given, rows, validity)
    draws = _draws(covariate, streams, math.ceil(rows / covariate.each), shared, validity)
    return draws.take(np.arange(rows) // covariate.each, axis=-1)
