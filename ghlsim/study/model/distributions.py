"""The parameters of covariate and response distributions, and the ranges they must lie in."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.array_types import Bools
from ghlsim.study.model.expressions import Expression, as_array
from ghlsim.study.model.nodes import Node


@dataclass(frozen=True)
class Range:
    words: str
    holds: Callable[[Any], Any]


REAL = Range("finite", np.isfinite)
POSITIVE = Range("above 0 and finite", lambda x: (x > 0) & (x < np.inf))
NON_NEGATIVE = Range("0 or more, and finite", lambda x: (x >= 0) & (x < np.inf))
PROBABILITY = Range("from 0 to 1", lambda x: (x >= 0) & (x <= 1))
SHARE = Range("at least 0 and under 1", lambda x: (x >= 0) & (x < 1))
TWEEDIE_POWER = Range("strictly between 1 and 2", lambda x: (x > 1) & (x < 2))
COUNT_MEAN = Range("from 0 to 1e12", lambda x: (x >= 0) & (x <= 1e12))
TRIALS = Range("a whole number from 1 to 1e9", lambda x: (x >= 1) & (x <= 1e9) & (x % 1 == 0))

# Each parameter's range and default; None where it must be given.
Parameters = Mapping[str, tuple[Range, float | None]]


class Validity:
    """Which replicates have all their parameters in range. If `strict`, any miss is an error."""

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


_OTHER_NAMES = {
    "gaussian": "normal",
    "bernoulli": "binomial",
    "chisq": "chi2",
    "chi_square": "chi2",
}


def distribution_name(node: Node, choices: Collection[str]) -> str:
    entries = node.entries()
    if "dist" not in entries:
        raise node.error(f"the key 'dist' is missing. Choose from: {', '.join(choices)}.")
    name = str(entries["dist"].value)
    if name not in choices and _OTHER_NAMES.get(name) in choices:
        return _OTHER_NAMES[name]
    return entries["dist"].choice("distribution", choices)


def parse_parameters(
    node: Node, parameters: Parameters, names: Collection[str], other_keys: Collection[str] = ()
) -> dict[str, Expression]:
    required = [key for key, (_, default) in parameters.items() if default is None]
    given = node.fields(["dist", *parameters, *other_keys], required)
    return {
        key: Expression.parse(given.get(key, node.child(key, default)), names)
        for key, (_, default) in parameters.items()
    }
