"""Reading a scenario's `parameters`: numbers, vectors, effects by level, and those to solve for."""

from contextlib import suppress
from typing import Any

import numpy as np

from ghlsim.study.generate.population import Target
from ghlsim.study.model.expressions import Expression, Values, constant, new_name
from ghlsim.study.model.nodes import Node, SettingError


def entries_of(keys: dict[str, Node], key: str) -> dict[str, Node]:
    return keys[key].entries() if key in keys else {}


def _is_target(entry: Node) -> bool:
    """Tell it from a parameter with an effect for each level, of which one may be "average"."""
    if not isinstance(entry.value, dict):
        return False
    return "equals" in entry.value or entry.value.get("average") == "mean"


def _value(entry: Node, values: Values) -> Any:
    if isinstance(entry.value, dict):
        return {level: constant(effect, values) for level, effect in entry.entries().items()}
    value = Expression.parse(entry, names=values)(values)
    if not np.isfinite(value).all():
        raise entry.error("its value is not a finite number.")
    return value


def parameter_values(keys: dict[str, Node], given: Values, solved: Values) -> dict[str, Any]:
    """Add each parameter to the `given` values, which are n and the factors' levels."""
    values = dict(given)
    for name, entry in entries_of(keys, "parameters").items():
        value = solved[name] if name in solved else _value(entry, values)
        values[new_name(name, entry, taken=values)] = value
    return values


def plain_parameters(keys: dict[str, Node], given: Values) -> dict[str, Any]:
    """Add only the parameters that need no solving, and nothing that the `given` values lack."""
    values = dict(given)
    for name, entry in entries_of(keys, "parameters").items():
        if not _is_target(entry):
            with suppress(SettingError):  # any true mistake is raised when the cell is made
                values.setdefault(name, _value(entry, values))
    return values


def parse_targets(keys: dict[str, Node], given: Values) -> list[Target]:
    targets = []
    for name, entry in entries_of(keys, "parameters").items():
        if not _is_target(entry):
            continue
        values = plain_parameters(keys, given)
        own = entry.fields(["average", "equals", "between"], required=["average", "equals"])
        between = None
        if "between" in own:
            ends = [constant(end, values) for end in own["between"].items()]
            if len(ends) != 2 or not ends[0] < ends[1]:
                raise own["between"].error("give a lower end and a higher one, as in [-10, 10].")
            between = (ends[0], ends[1])
        targets.append(
            Target(name, entry, own["average"], constant(own["equals"], values), between)
        )
    return targets
