"""Reading what a user's test returns, in whichever form it comes."""

import re
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from ghlsim.errors import GhlsimError, brief
from ghlsim.glm.status import OK

MOST_FURTHER_NUMBERS = 50
_USUAL = ("statistic", "df", "pvalue")
# The columns that a table of replicates has of its own. A test's number of such a name gets "own_".
_TAKEN = re.compile(
    "setting|scenario|n|groups|replicate|test|status|groups_used|observed_only|percentile"
    "|asymptotic_pvalue|warned|adjusted_.*|critical_pvalue"
)


@dataclass
class Answer:
    """One replicate's result."""

    numbers: dict[str, float] = field(default_factory=dict)  # by the columns that store them
    status: str = OK
    read_groups: bool = False
    warnings: list[str] = field(default_factory=list)


def _is_one_number(value: Any, kinds: str = "fiu") -> bool:
    is_scalar = np.isscalar(value) or (isinstance(value, np.ndarray) and value.ndim == 0)
    return is_scalar and np.asarray(value).dtype.kind in kinds


def _named_values(returned: Any) -> dict[Any, Any]:
    if isinstance(returned, dict):
        return returned
    if isinstance(returned, SimpleNamespace):
        return vars(returned)
    if hasattr(returned, "pvalue"):
        values = returned._asdict() if hasattr(returned, "_asdict") else {}
        return values | {name: getattr(returned, name, None) for name in _USUAL}
    if isinstance(returned, tuple) and len(returned) == 2:
        return {"statistic": returned[0], "pvalue": returned[1]}
    return {"pvalue": returned}


def _further_numbers(values: dict[Any, Any]) -> dict[str, float]:
    numbers = {}
    for key, value in values.items():
        if key not in _USUAL and _is_one_number(value, kinds="fiub"):
            name = str(key)
            numbers[f"own_{name}" if _TAKEN.fullmatch(name) else name] = float(value)
    if len(numbers) > MOST_FURTHER_NUMBERS:
        raise GhlsimError(f"a test may return up to {MOST_FURTHER_NUMBERS} further numbers.")
    return numbers


def numbers_in(returned: Any, needs_pvalue: bool) -> dict[str, float]:
    """Return the statistic, degrees of freedom, p-value and any further numbers, by name."""
    values = _named_values(returned)
    pvalue = values.get("pvalue")
    is_a_pvalue = _is_one_number(pvalue) and 0 <= pvalue <= 1  # type: ignore[operator]
    is_only_a_statistic = pvalue is None and _is_one_number(values.get("statistic"))
    if not is_a_pvalue and (needs_pvalue or not is_only_a_statistic):
        raise GhlsimError(
            "a test must return a p-value from 0 to 1, (statistic, p-value) or an object with "
            f".pvalue, not {brief(returned)}. With a bootstrap, {{'statistic': value}} will do."
        )
    usual = {name: np.nan if values.get(name) is None else float(values[name]) for name in _USUAL}
    return usual | _further_numbers(values)
