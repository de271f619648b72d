"""A setting's scenarios: its named variants at each combination of what they vary."""

import itertools
import math
from dataclasses import dataclass, replace

from ghlsim.errors import abridged, unknown
from ghlsim.study.model import limits, scenario
from ghlsim.study.model.expressions import constant, new_name
from ghlsim.study.model.nodes import Node

OWN_OPTIONS = ("n", "tests")  # of a run, which a scenario may carry too
SCENARIO_KEYS = (
    "description",
    "vary",
    "null_hypothesis",
    "null_scenario",
    *scenario.KEYS,
    *OWN_OPTIONS,
)


@dataclass(frozen=True)
class ScenarioInfo:
    label: str
    variant: str  # its name under `scenarios`, if any
    varied: dict[str, float]
    description: str
    null_hypothesis: bool = False
    null_scenario: str | None = None  # the label of the one whose critical values adjust its rates


Grid = dict[str, tuple[ScenarioInfo, dict[str, Node]]]  # by label, each with its keys


def description_of(keys: dict[str, Node]) -> str:
    node = keys.get("description")
    return "" if node is None or node.value is None else " ".join(node.text().split())


def _varied_value(node: Node) -> float:
    if isinstance(node.value, str) and node.value.isidentifier() and node.value != "pi":
        raise node.error(
            f"only numbers can be varied, not '{node.value}'. Give each link, family or model its "
            "own entry under 'scenarios', as in probit: {fit: {...}}."
        )
    return constant(node, {})


def _combinations(node: Node | None) -> list[dict[str, float]]:
    grid = {
        new_name(name, entry, ["n", "groups"]): entry.distinct(_varied_value)
        for name, entry in ({} if node is None else node.entries()).items()
    }
    if node is not None and math.prod(map(len, grid.values())) > limits.CELLS:
        raise node.error(f"a study may have up to {limits.CELLS:,} cells. Vary fewer values.")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _merged(base: dict[str, Node], own: dict[str, Node]) -> dict[str, Node]:
    """A scenario replaces whole keys, but adds to `parameters`."""
    keys = base | own
    if "parameters" in base and "parameters" in own:
        node = own["parameters"]
        entries = base["parameters"].entries() | node.entries()
        keys["parameters"] = Node({k: e.value for k, e in entries.items()}, node.source, node.key)
    return keys


def _null_of(node: Node, own: ScenarioInfo, grid: Grid) -> str:
    """`J=0` stands for the scenario that has J = 0, and is otherwise most like this one."""
    if (text := node.text()) in grid:
        return text
    found, given = [info for info, _ in grid.values()], set()
    for part in text.split(","):
        name, equals, value = (x.strip() for x in part.partition("="))
        given.add(name if equals else "")
        if equals:
            number = f"{constant(replace(node, value=value), {}):.7g}"
            found = [x for x in found if f"{x.varied.get(name, math.nan):.7g}" == number]
        else:
            found = [x for x in found if x.variant == name]
    if not found:
        raise node.error(unknown("scenario", text, grid))
    shared = own.varied.keys() - given
    alike = [
        x for x in found if all(x.varied.get(k, own.varied[k]) == own.varied[k] for k in shared)
    ]
    alike = [x for x in alike if x.variant == own.variant] or alike
    if len(found) > 1 and len(alike) != 1:
        raise node.error(
            f"for the scenario {own.label}, this could be {abridged(x.label for x in found)}. "
            "Give the whole label."
        )
    return (alike or found)[0].label


def _with_nulls(grid: Grid) -> Grid:
    """A scenario that is another's null is taken to be correct, unless it says otherwise."""
    nulls = {
        label: _null_of(keys["null_scenario"], info, grid)
        for label, (info, keys) in grid.items()
        if "null_scenario" in keys
    }
    marked = {}
    for label, (info, keys) in grid.items():
        is_null = (
            keys["null_hypothesis"].flag() if "null_hypothesis" in keys else label in nulls.values()
        )
        marked[label] = replace(info, null_hypothesis=is_null, null_scenario=nulls.get(label)), keys
    return marked


def parse_grid(root: Node, keys: dict[str, Node]) -> Grid:
    variants = keys["scenarios"].entries() if "scenarios" in keys else {"": Node({})}
    if not variants:
        raise keys["scenarios"].error("name at least one scenario, or remove this key.")
    found: Grid = {}
    for variant, node in variants.items():
        own = {} if node.value is None else node.fields(SCENARIO_KEYS)
        merged = _merged(keys, own)
        for varied in _combinations(merged.get("vary")):
            parts = [variant, *(f"{name}={value:.7g}" for name, value in varied.items())]
            label = ",".join(filter(None, parts)) or "default"
            if label in found:
                raise root.error(f"two scenarios have the label '{label}'. Make them differ more.")
            found[label] = ScenarioInfo(label, variant, varied, description_of(own)), merged
            if len(found) > limits.CELLS:
                raise root.error(f"a study may have up to {limits.CELLS:,} cells.")
    return _with_nulls(found)
