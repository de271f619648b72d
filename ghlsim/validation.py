"""Checks of single option values, shared by the Python, YAML and command-line routes."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from ghlsim.errors import GhlsimError, brief, unknown


def whole_number(name: str, value: object, low: int, high: int) -> int:
    """Return the value as an int, if it is whole and lies from `low` to `high`."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool) and low <= int(value) <= high:
        return int(value)
    raise GhlsimError(
        f"{name} must be a whole number from {low:,} to {high:,}, not {brief(value)}."
    )


def number_between(name: str, value: object, low: float, high: float = math.inf) -> float:
    """Return the value as a float, if it lies strictly between `low` and `high`."""
    if isinstance(value, Real) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    if low == -math.inf:
        allowed = "that is finite"
    elif high == math.inf:
        allowed = f"above {low:g}"
    else:
        allowed = f"strictly between {low:g} and {high:g}"
    raise GhlsimError(f"{name} must be a number {allowed}, not {brief(value)}.")


def one_of(kind: str, value: object, choices: Collection[str]) -> str:
    """Return the value if it is among the choices. The error suggests the nearest."""
    if isinstance(value, str) and value in choices:
        return value
    raise GhlsimError(unknown(kind, value, choices))
