"""Checks of single option values, shared by the Python, YAML and command-line routes."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from ghlsim.errors import GhlsimError, brief, unknown


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise GhlsimError(
        f"{name} must be a whole number from {low:,} to {high:,}, not {brief(value)}."
    )


def number_between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Both ends are excluded."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    span = f"above {low:g}" if high == math.inf else f"strictly between {low:g} and {high:g}"
    span = "that is finite" if low == -math.inf else span
    raise GhlsimError(f"{name} must be a number {span}, not {brief(value)}.")


def one_of(kind: str, value: object, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise GhlsimError(unknown(kind, value, choices))
