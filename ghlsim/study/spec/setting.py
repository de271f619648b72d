"""Setting files as validated dataclasses."""

import itertools
import math
from dataclasses import asdict, dataclass
from typing import Any

from ghlsim.gof.definition import BatchTest
from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.plugins.user_code import UserFunction, find_function
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.run.nested_bootstrap import Bootstrapped
from ghlsim.study.spec import limits, scenario
from ghlsim.study.spec.cell import Cell
from ghlsim.study.spec.expressions import constant, new_name, whole
from ghlsim.study.spec.nodes import Node
from ghlsim.study.spec.scenario import parse_scenario
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.spec.test_lists import check_groups, parse_test_options, parse_tests

# Options of a run that a setting may carry. The last three hold for the whole run.
CARRIED = ("n", "tests", "groups", "replicates", "seed", "alpha")
_OWN_OPTIONS = ("n", "tests")  # which a scenario may carry too
_SCENARIO_KEYS = ("description", "vary", *scenario.KEYS, *_OWN_OPTIONS)
_KEYS = (*_SCENARIO_KEYS, "scenarios", "null_hypothesis", "test_options", *CARRIED)


@dataclass(frozen=True)
class ScenarioInfo:
    label: str
    variant: str  # its name under `scenarios`, if any
    varied: dict[str, float]
    description: str


@dataclass(frozen=True)
class Setting:
    name: str
    description: str
    null_hypothesis: bool
    n: tuple[int, ...]
    groups: tuple[int, ...]
    tests: dict[str, BatchTest]
    scenarios: tuple[ScenarioInfo, ...]
    cells: tuple[Cell, ...]
    definition: dict[str, Any]
    code: dict[str, UserFunction]  # by the text that names each

    def described(self) -> dict[str, Any]:
        """For the manifest: enough to report on it, and to build it again."""
        return {
            "name": self.name,
            "description": self.description,
            "null_hypothesis": self.null_hypothesis,
            "n": list(self.n),
            "groups": list(self.groups),
            "tests": list(self.tests),
            "own_tests": {
                name: next(
                    text for text, function in self.code.items() if function == test.function
                )
                for name, test in self.tests.items()
                if isinstance(test, UserTest)
            },
            "bootstrap": {
                name: test.bootstrap
                for name, test in self.tests.items()
                if isinstance(test, Bootstrapped)
            },
            "scenarios": [asdict(info) for info in self.scenarios],
            "definition": self.definition,
            "code": {reference: asdict(function) for reference, function in self.code.items()},
        }


def description_of(keys: dict[str, Node]) -> str:
    node = keys.get("description")
    return "" if node is None or node.value is None else " ".join(node.text().split())


def whole_numbers(node: Node, low: int, high: int) -> tuple[int, ...]:
    return node.distinct(lambda item: whole(item, {}, low, high))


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


def _scenarios(
    root: Node, keys: dict[str, Node]
) -> dict[str, tuple[ScenarioInfo, dict[str, Node]]]:
    variants = keys["scenarios"].entries() if "scenarios" in keys else {"": Node({})}
    if not variants:
        raise keys["scenarios"].error("name at least one scenario, or remove this key.")
    found: dict[str, tuple[ScenarioInfo, dict[str, Node]]] = {}
    for variant, node in variants.items():
        own = {} if node.value is None else node.fields(_SCENARIO_KEYS)
        merged = _merged(keys, own)
        for varied in _combinations(merged.get("vary")):
            parts = [variant, *(f"{name}={value:.7g}" for name, value in varied.items())]
            label = ",".join(filter(None, parts)) or "default"
            if label in found:
                raise root.error(f"two scenarios have the label '{label}'. Make them differ more.")
            found[label] = ScenarioInfo(label, variant, varied, description_of(own)), merged
            if len(found) > limits.CELLS:
                raise root.error(f"a study may have up to {limits.CELLS:,} cells.")
    return found


def parse_setting(
    file: SettingFile,
    defaults: dict[str, Node],
    overrides: dict[str, Node],
    seed: int,
    stored_code: dict[str, UserFunction] | None = None,
    only: str | None = None,
) -> Setting:
    """The setting's own n, tests and groups replace `defaults`, and `overrides` replace those.

    `only` is the label of the one scenario that is wanted.
    """
    root = Node(file.definition, file.source)
    keys = root.fields(_KEYS)
    options = defaults | {key: keys[key] for key in CARRIED if key in keys} | overrides
    code = dict(stored_code or {})

    def find(node: Node) -> UserFunction:
        with node.blamed():
            if node.text() not in code:
                code[node.text()] = find_function(node.text(), file.folders)
            code[node.text()].load()
        return code[node.text()]

    groups = whole_numbers(options["groups"], 2, MAX_GROUPS)
    with_options = parse_test_options(keys.get("test_options"))
    scenarios = {
        label: found for label, found in _scenarios(root, keys).items() if only in (None, label)
    }
    plans, named = {}, dict[str, BatchTest]()
    for label, (_, own) in scenarios.items():
        chosen = options | {key: own[key] for key in _OWN_OPTIONS if key in own} | overrides
        sizes = whole_numbers(chosen["n"], 3, limits.ROWS)
        tests = parse_tests(chosen["tests"], with_options, find)
        check_groups(options["groups"], groups, min(sizes), tests)
        plans[label] = sizes, tests
        for name, test in tests.items():
            if getattr(named.setdefault(name, test), "function", None) != getattr(
                test, "function", None
            ):
                raise chosen["tests"].error(f"two tests have the name '{name}'. Rename yours.")
    if sum(len(sizes) for sizes, _ in plans.values()) * len(groups) > limits.CELLS:
        raise root.error(f"a study may have up to {limits.CELLS:,} cells (scenarios × n × groups).")
    all_sizes = tuple(dict.fromkeys(n for sizes, _ in plans.values() for n in sizes))
    cells = tuple(
        Cell(
            file.name,
            parse_scenario(root, own, label, info.varied, n, find),
            groups,
            plans[label][1],
            seed,
        )
        for n in all_sizes
        for label, (info, own) in scenarios.items()
        if n in plans[label][0]
    )
    return Setting(
        name=file.name,
        description=description_of(keys),
        null_hypothesis="null_hypothesis" in keys and keys["null_hypothesis"].flag(),
        n=all_sizes,
        groups=groups,
        tests=named,
        scenarios=tuple(info for info, _ in scenarios.values()),
        cells=cells,
        definition=file.definition,
        code=code,
    )
