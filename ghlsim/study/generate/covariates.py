"""Covariate distributions: standard variates for each replicate, transformed all at once."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.model import limits
from ghlsim.study.model.distributions import (
    COUNT_MEAN,
    POSITIVE,
    PROBABILITY,
    REAL,
    Parameters,
    Validity,
    distribution_name,
    parse_parameters,
)
from ghlsim.study.model.expressions import Expression, Values, as_array, constant, evaluated, whole
from ghlsim.study.model.nodes import Node
from ghlsim.validation import number_between

_CORRELATED = ("size", "correlation", "covariance", "ar1")
# Each distribution's parameters that may vary by row, and its keys that may not.
DISTRIBUTIONS: dict[str, tuple[Parameters, tuple[str, ...]]] = {
    "uniform": ({"low": (REAL, 0), "high": (REAL, 1)}, ("size",)),
    "normal": ({"mean": (REAL, 0), "sd": (POSITIVE, 1)}, _CORRELATED),
    "lognormal": ({"meanlog": (REAL, 0), "sdlog": (POSITIVE, 1)}, _CORRELATED),
    "bernoulli": ({"p": (PROBABILITY, 0.5)}, ("size",)),
    "exponential": ({"rate": (POSITIVE, 1)}, ("size",)),
    "t": ({"location": (REAL, 0), "scale": (POSITIVE, 1)}, ("size", "df")),
    "chi2": ({"df": (POSITIVE, None)}, ("size",)),
    "gamma": (
        {"shape": (POSITIVE, None), "scale": (POSITIVE, 1), "rate": (POSITIVE, 1)},
        ("size",),
    ),
    "beta": ({"a": (POSITIVE, None), "b": (POSITIVE, None)}, ("size",)),
    "poisson": ({"mean": (COUNT_MEAN, None)}, ("size",)),
    "categorical": ({}, ("levels", "probabilities", "each")),
}

# Those that are no transform of a standard variate: numpy's sampler, and its arguments.
_SAMPLERS = {
    "chi2": ("chisquare", "df"),
    "gamma": ("standard_gamma", "shape"),
    "beta": ("beta", "a", "b"),
    "poisson": ("poisson", "mean"),
}
DERIVED = "derived"  # from earlier covariates, by an expression


@dataclass(frozen=True)
class Covariate:
    name: str
    distribution: str
    node: Node
    parameters: dict[str, Expression]
    size: int
    root: Floats | None = None  # of the components' correlation or covariance
    df: float = 0.0
    probabilities: tuple[float, ...] = ()
    each: int = 0  # if not 0, the levels come in turn, for this many rows at a time

    @property
    def values(self) -> int:
        """How many it takes, if they are few and known."""
        return 2 if self.distribution == "bernoulli" else len(self.probabilities)

    def _sampled(self, streams: Streams, rows: int, given: dict[str, Any]) -> Floats:
        method, *keys = _SAMPLERS[self.distribution]
        shape = (len(streams), self.size, rows)
        arguments = [
            np.broadcast_to(x, shape).reshape(len(streams), -1) if np.ndim(x) else float(x)
            for x in map(given.__getitem__, keys)
        ]
        x = streams.each(f"covariate {self.name}", method, self.size * rows, *arguments)
        return x.reshape(shape) * given.get("scale", 1) / given.get("rate", 1)

    def _variates(self, streams: Streams, rows: int) -> Floats:
        purpose, count = f"covariate {self.name}", self.size * rows
        if self.distribution == "t":
            x = streams.each(purpose, "standard_t", count, self.df)
        elif self.distribution in ("normal", "lognormal"):
            x = streams.normals(purpose, count)
        else:
            x = streams.uniforms(purpose, count)
        x = np.ascontiguousarray(x).reshape(-1, self.size, rows)
        return x if self.root is None else self.root @ x

    def draw(self, streams: Streams, rows: int, values: Values, validity: Validity) -> Floats:
        if self.distribution == DERIVED:
            value = self.parameters["value"](values)
            validity.check(value, REAL, self.node)
            return np.broadcast_to(value, (len(streams), self.size, rows)).copy()
        if self.each:
            levels = np.arange(float(rows)) // self.each % len(self.probabilities)
            return np.tile(levels, (len(streams), 1, 1))
        given: dict[str, Any] = {}
        for key, expression in self.parameters.items():
            given[key] = expression(values)
            if as_array(given[key]).shape[1] not in (1, self.size):
                raise expression.node.error(f"expected 1 value or {self.size}, as 'size' says.")
            validity.check(given[key], DISTRIBUTIONS[self.distribution][0][key][0], expression.node)
        if self.distribution in _SAMPLERS:
            return self._sampled(streams.only(validity.sound), rows, given)
        x = self._variates(streams, rows)
        match self.distribution:
            case "bernoulli":
                return (x < given["p"]).astype(float)
            case "categorical":
                return np.searchsorted(np.cumsum(self.probabilities)[:-1], x, "right").astype(float)
            case "exponential":
                return -np.log1p(-x) / given["rate"]
            case "uniform":
                shift, scale = given["low"], given["high"] - given["low"]
                validity.check(scale, POSITIVE, self.node, "high − low")
            case _:
                shift, scale = given.values()
        x *= scale
        x += shift
        return np.exp(x) if self.distribution == "lognormal" else x


def _matrix(node: Node, values: Values) -> Floats:
    rows = [[constant(entry, values) for entry in row.items()] for row in node.items()]
    if any(len(row) != len(rows) for row in rows):
        raise node.error("expected a square matrix, such as [[1, 0.5], [0.5, 1]].")
    return np.array(rows)


def _dependence(given: dict[str, Node], size: int, values: Values) -> Floats | None:
    """The Cholesky factor of the correlation or covariance, if there is one."""
    if "ar1" in given:
        node = given["ar1"]
        if given.keys() & {"correlation", "covariance"}:
            raise node.error("give only one of ar1, correlation and covariance.")
        if "size" not in given:
            raise node.error("a correlation is between components, so give 'size' too.")
        lags = np.abs(np.subtract.outer(range(size), range(size)))
        matrix = evaluated(node, values).checked(number_between, -1, 1) ** lags
    elif "covariance" in given:
        node = given["covariance"]
        if given.keys() & {"correlation", "sd", "sdlog"}:
            raise node.error("give a covariance, or standard deviations and a correlation.")
        matrix = _matrix(node, values)
    elif "correlation" in given:
        node = given["correlation"]
        if isinstance(node.value, dict) or re.match(r"ar ?1? ?\(", str(node.value).lower()):
            raise node.error("for an AR(1) correlation, write 'ar1: 0.5' in place of this key.")
        if isinstance(node.value, list):
            matrix = _matrix(node, values)
        elif "size" not in given:
            raise node.error("a correlation is between components, so give 'size' too.")
        else:
            matrix = np.where(np.eye(size), 1.0, constant(node, values))
        if not np.allclose(matrix.diagonal(), 1):
            raise node.error("a correlation matrix has 1 on its diagonal. Or use 'covariance'.")
    else:
        return None
    if "size" in given and len(matrix) != size:
        raise node.error(f"the matrix has {len(matrix)} rows, but the size is {size}.")
    if not np.allclose(matrix, matrix.T, atol=0):
        raise node.error("the matrix must be symmetric.")
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise node.error("the matrix is not positive definite. Weaken the correlations.") from None


def _probabilities(node: Node, given: dict[str, Node], values: Values) -> tuple[float, ...]:
    if ("levels" in given) == ("probabilities" in given):
        raise node.error("give either 'levels' (equally likely) or 'probabilities'.")
    if "levels" in given:
        levels = whole(given["levels"], values, 2, limits.COLUMNS)
        return (1 / levels,) * levels
    if "each" in given:
        raise given["each"].error("levels that come in turn have no probabilities. Give 'levels'.")
    shares = tuple(constant(item, values) for item in given["probabilities"].items())
    if min(shares) <= 0 or abs(sum(shares) - 1) > 1e-6 or not 2 <= len(shares) <= limits.COLUMNS:
        raise given["probabilities"].error(
            f"expected 2 to {limits.COLUMNS} positive numbers that sum to 1, such as [1/3, 2/3]."
        )
    return shares


def _derived(
    name: str, node: Node, values: Values, names: Collection[str], earlier: Sequence[Covariate]
) -> Covariate:
    if (word := re.match(r"\w+", str(node.value))) and word[0] in DISTRIBUTIONS.keys() - set(names):
        raise node.error(f"write a distribution as {{dist: {word[0]}, ...}}.")
    expression = Expression.parse(node, names)
    shapes = dict.fromkeys(names, 1.0) | {c.name: np.ones((1, c.size, 1)) for c in earlier}
    size = as_array(expression({**shapes, **values})).shape[1]
    return Covariate(name, DERIVED, node, {"value": expression}, size)


def parse_covariate(
    name: str, node: Node, values: Values, names: Collection[str], earlier: Sequence[Covariate]
) -> Covariate:
    """`values` holds the parameters; `names` has those, a design's columns and the `earlier`."""
    if not isinstance(node.value, dict):
        return _derived(name, node, values, names, earlier)
    distribution = distribution_name(node, DISTRIBUTIONS)
    by_row, fixed = DISTRIBUTIONS[distribution]
    parameters = parse_parameters(node, by_row, names, fixed)
    given = node.entries()
    size, df = 1, 0.0
    if "size" in given:
        size = whole(given["size"], values, 1, limits.COLUMNS)
    if given.keys() >= {"scale", "rate"}:
        raise node.error("give 'scale' or 'rate', which is 1 / scale, but not both.")
    if distribution == "t":
        node.require(given, ["df"])
        df = evaluated(given["df"], values).checked(number_between, 0)
    root = _dependence(given, size, values)
    return Covariate(
        name=name,
        distribution=distribution,
        node=node,
        parameters=parameters,
        size=size if root is None else len(root),
        root=root,
        df=df,
        probabilities=_probabilities(node, given, values) if distribution == "categorical" else (),
        each=whole(given["each"], values, 1, limits.ROWS) if "each" in given else 0,
    )
