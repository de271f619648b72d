"""Covariates of any distributions whose values have the correlations that are asked.

Each is a monotone function of a standard normal, and the normals are correlated: a Gaussian copula.
By Mehler's formula, normals of correlation ρ give values of correlation Σ aₖ bₖ ρᵏ, where a and b
are the two standardised functions' coefficients in the orthonormal Hermite polynomials.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ghlsim.errors import GhlsimError
from ghlsim.study.generate.variables import Validity, distribution_parameters, from_normals
from ghlsim.study.model.expressions import Values, uses_covariate
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import DERIVED, Covariate
from ghlsim.support.arrays import Floats

_GRID = np.linspace(-8, 8, 2**14)  # of the normal, over which expectations are summed
_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()
_TERMS = 1000  # a binary covariate's series needs so many for correlations near their bounds


class Component(NamedTuple):
    covariate: str
    position: int


class Correlation(NamedTuple):
    """The correlation that two components' values should have."""

    first: Component
    second: Component
    value: float
    node: Node


class Margin(NamedTuple):
    """All that decides one component's distribution."""

    distribution: str
    parameters: tuple[tuple[str, float], ...]
    df: float
    probabilities: tuple[float, ...]
    normal_sd: float  # it is not 1 where a covariance is given


def _margins(covariate: Covariate, values: Values, node: Node) -> list[Margin]:
    if covariate.distribution == DERIVED or covariate.in_turn:
        raise node.error(f"{covariate.name} is not drawn. Correlate the covariates that are.")
    if any(uses_covariate(x.tree, values) for x in covariate.parameters.values()):
        raise node.error(
            f"{covariate.name} depends on another covariate, so it cannot be given a correlation "
            "too. Give its distribution plain parameters."
        )
    if covariate.distribution == "t" and covariate.df <= 2:
        raise node.error(f"{covariate.name} has no variance, and so no correlation. Raise its df.")
    given = distribution_parameters(covariate, values, Validity(replicates=1, strict=True))
    by_component = {key: np.resize(value, covariate.size) for key, value in given.items()}
    sds = np.sqrt(_own_covariance(covariate).diagonal())
    margins = []
    for k in range(covariate.size):
        parameters = tuple((key, float(own[k])) for key, own in by_component.items())
        shape = (covariate.df, covariate.probabilities, float(sds[k].round(12)))
        margins.append(Margin(covariate.distribution, parameters, *shape))
    return margins


def _own_covariance(covariate: Covariate) -> Floats:
    """Return that of a covariate's normals, as far as its own keys have fixed it."""
    if covariate.cholesky_factor is None:
        return np.eye(covariate.size)
    return covariate.cholesky_factor @ covariate.cholesky_factor.T


@lru_cache(maxsize=256)
def _expansion(margin: Margin) -> tuple[Floats, Floats]:
    """Return the standardised values along the grid, and their Hermite coefficients from k = 1."""
    covariate = Covariate("", margin.distribution, Node(None), parameters={}, size=1)
    covariate = replace(covariate, df=margin.df, probabilities=margin.probabilities)
    values = from_normals(covariate, margin.normal_sd * _GRID, dict(margin.parameters))
    if np.ptp(values) == 0:
        raise GhlsimError("a covariate that is constant has no correlation. Let it vary.")
    values = values - _WEIGHTS @ values
    values = values / np.sqrt(_WEIGHTS @ values**2)

    coefficients = np.empty(_TERMS)
    previous = _WEIGHTS
    weighted_polynomial = _WEIGHTS * _GRID
    for k in range(1, _TERMS + 1):
        coefficients[k - 1] = (weighted_polynomial * values).sum()
        following = (_GRID * weighted_polynomial - np.sqrt(k) * previous) / np.sqrt(k + 1)
        previous = weighted_polynomial
        weighted_polynomial = following
    return values, coefficients


@lru_cache(maxsize=4096)
def _normal_correlation(first: Margin, second: Margin, wanted: float) -> float:
    """Find the correlation of the normals that gives the values the one that is wanted."""
    first_values, first_coefficients = _expansion(first)
    second_values, second_coefficients = _expansion(second)
    if wanted == 0:
        return 0
    at_ends = {
        1: _WEIGHTS @ (first_values * second_values),
        -1: _WEIGHTS @ (first_values * second_values[::-1]),
    }
    lowest, highest = sorted(at_ends.values())
    if not lowest + 1e-9 < wanted < highest - 1e-9:
        raise GhlsimError(
            f"their distributions allow only correlations between {lowest:.3f} and {highest:.3f}, "
            f"not {wanted:g}."
        )
    products = first_coefficients * second_coefficients
    powers = np.arange(1, _TERMS + 1)

    def excess(rho: float) -> float:
        end = 1 if rho > 0 else -1
        # The terms that are left out matter only next to an end, where their sum is known.
        left_out = at_ends[end] - products @ end**powers
        return products @ rho**powers + left_out * abs(rho) ** (3 * _TERMS) - wanted

    return round(brentq(excess, -1, 1), 9)  # so that processors agree


def correlated(
    covariates: Sequence[Covariate], correlations: Sequence[Correlation], values: Values
) -> tuple[Covariate, ...]:
    """Give the covariates that these correlations name their parts in one copula."""
    if not correlations:
        return tuple(covariates)
    nodes = {part.covariate: x.node for x in correlations for part in (x.first, x.second)}
    members = [covariate for covariate in covariates if covariate.name in nodes]
    margins = {x.name: _margins(x, values, nodes[x.name]) for x in members}
    by_name = {x.name: x for x in members}
    ends = list(itertools.accumulate(x.size for x in members))
    starts = {x.name: end - x.size for x, end in zip(members, ends, strict=True)}

    covariance = np.zeros((ends[-1], ends[-1]))
    for covariate, end in zip(members, ends, strict=True):
        own = slice(starts[covariate.name], end)
        covariance[own, own] = _own_covariance(covariate)
    for first, second, wanted, node in correlations:
        one = by_name[first.covariate]
        other = by_name[second.covariate]
        names = " and ".join(dict.fromkeys([one.name, other.name]))
        if (one.each, one.serial) != (other.each, other.serial):
            raise node.error(f"{names} must have the same 'each' and 'serial' to be correlated.")
        pair = (margins[one.name][first.position], margins[other.name][second.position])
        try:
            rho = _normal_correlation(*pair, wanted)
        except GhlsimError as error:
            raise node.error(f"for {names}, {error}") from None
        i = starts[one.name] + first.position
        j = starts[other.name] + second.position
        covariance[i, j] = covariance[j, i] = rho * pair[0].normal_sd * pair[1].normal_sd
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise correlations[-1].node.error(
            "each pair is possible, but not all together: the correlations of the underlying "
            "normals are not positive definite. Weaken them."
        ) from None

    for count, (covariate, end) in enumerate(zip(members, ends, strict=True), start=1):
        by_name[covariate.name] = replace(
            covariate,
            cholesky_factor=factor[starts[covariate.name] : end, :end].astype(float),
            sources=tuple((x.name, x.size) for x in members[:count]),
        )
    return tuple(by_name.get(covariate.name, covariate) for covariate in covariates)
