"""Setting files as validated dataclasses."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model import limits
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.design_table import DesignTable
from ghlsim.study.model.expressions import evaluated, whole
from ghlsim.study.model.nested_bootstrap import Bootstrapped
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import parse_scenario
from ghlsim.study.plugins.user_code import UserFunction, find_function, is_reference
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.spec.chosen_tests import (
    NamedTest,
    check_groups,
    for_a_cell,
    merge_tests,
    parse_test_options,
    parse_tests,
)
from ghlsim.study.spec.design_file import Design, read_designs, resamples
from ghlsim.study.spec.grid import (
    OWN_OPTIONS,
    SCENARIO_KEYS,
    Grid,
    ScenarioInfo,
    description_of,
    parse_grid,
)
from ghlsim.study.spec.published_file import read_published
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.validation import number_between

# Options of a run that a setting may carry. The last three hold for the whole run.
CARRIED = ("n", "tests", "groups", "replicates", "seed", "alpha")
KEYS = (*SCENARIO_KEYS, "scenarios", "test_options", "published", *CARRIED)
Plan = tuple[tuple[int, ...], dict[str, NamedTest]]  # a scenario's sizes and tests


@dataclass(frozen=True)
class Setting:
    name: str
    description: str
    n: tuple[int, ...]
    groups: tuple[int, ...]
    tests: dict[str, NamedTest]
    scenarios: tuple[ScenarioInfo, ...]
    cells: tuple[Cell, ...]
    definition: dict[str, Any]
    code: dict[str, UserFunction]  # by the text that names each
    designs: dict[str, DesignTable]  # by scenario
    published: dict[str, Any] | None

    def described(self) -> dict[str, Any]:
        """For the manifest: enough to report on it, and to build it again."""
        tests = self.tests.values()
        return {
            "name": self.name,
            "description": self.description,
            "null_hypothesis": all(info.null_hypothesis for info in self.scenarios),
            "n": list(self.n),
            "groups": list(self.groups),
            "tests": list(self.tests),
            "own_tests": {x.name: x.base for x in tests if isinstance(x.test, UserTest)},
            "variants": {x.name: x.base for x in tests if x.is_variant},
            "labels": {x.name: x.label for x in tests if x.label},
            "bootstrap": {
                x.name: x.test.bootstrap for x in tests if isinstance(x.test, Bootstrapped)
            },
            "scenarios": [asdict(info) for info in self.scenarios],
            "definition": _without_folders(self.definition),
            "code": {reference: asdict(function) for reference, function in self.code.items()},
            "designs": {label: table.digest for label, table in self.designs.items()},
            "published": self.published,
        }


@dataclass(frozen=True)
class Stored:
    """What a run's folder has for building one scenario again, in place of the user's files."""

    label: str
    code: dict[str, UserFunction]
    table: DesignTable | None


def _without_folders(definition: dict[str, Any]) -> dict[str, Any]:
    """A report may be passed on, and should not say where its author keeps data."""
    shown = dict(definition)
    for key in shown.keys() & {"design", "published"}:
        table = shown[key]
        name = Path(str(table["file"] if isinstance(table, dict) else table)).name
        shown[key] = table | {"file": name} if isinstance(table, dict) else name
    if "scenarios" in shown:
        shown["scenarios"] = {k: x and _without_folders(x) for k, x in shown["scenarios"].items()}
    return shown


def whole_numbers(node: Node, low: int, high: int) -> tuple[int, ...]:
    return node.distinct(lambda item: whole(item, {}, low, high))


def _sizes(node: Node, is_default: bool, design: Design | None) -> tuple[int, ...]:
    sizes = whole_numbers(node, 3, limits.ROWS)
    if design is None or design.resample:
        return sizes
    if not is_default and sizes != (len(design.table),):
        raise node.error(
            f"fixed rows make n = {len(design.table)}. Remove n, or give the design "
            "'rows: resample'."
        )
    return (len(design.table),)


def _check_nulls(grid: Grid, plans: dict[str, Plan]) -> None:
    for label, (info, keys) in grid.items():
        if info.null_scenario is not None:
            (sizes, tests), (null_sizes, null_tests) = plans[label], plans[info.null_scenario]
            lacking = [f"n = {n}" for n in sizes if n not in null_sizes]
            lacking += [f"the test {name}" for name in tests if name not in null_tests]
            if lacking:
                raise keys["null_scenario"].error(
                    f"{label} has {lacking[0]}, but its null, {info.null_scenario}, does not. "
                    "Add it there."
                )


def _references(lists: list[Node]) -> list[str]:
    items = (item.value for node in lists for item in node.items())
    return [item.strip() for item in items if isinstance(item, str) and is_reference(item)]


def published_rates(file: SettingFile, defaults: dict[str, Node]) -> dict[str, Any] | None:
    """They are taken to be at the setting's own G and α, whatever the run's options say."""
    own = defaults | Node(file.definition, file.source).entries()
    if "published" not in own:
        return None
    alpha = evaluated(own["alpha"], {}).checked(number_between, 0, 1)
    return read_published(
        own["published"], file, whole_numbers(own["groups"], 2, MAX_GROUPS), alpha
    )


def parse_setting(
    file: SettingFile,
    defaults: dict[str, Node],
    overrides: dict[str, Node],
    seed: int,
    stored: Stored | None = None,
) -> Setting:
    """The setting's own n, tests and groups replace `defaults`, and `overrides` replace those."""
    root = Node(file.definition, file.source)
    keys = root.fields(KEYS)
    options = defaults | {key: keys[key] for key in CARRIED if key in keys} | overrides
    code = dict(stored.code if stored else {})

    def find(node: Node) -> UserFunction:
        with node.blamed():
            if node.text() not in code:
                code[node.text()] = find_function(node.text(), file.folders)
            code[node.text()].load()
        return code[node.text()]

    groups, grid = whole_numbers(options["groups"], 2, MAX_GROUPS), parse_grid(root, keys)
    lists = [
        x["tests"] for x in (keys, options, *(own for _, own in grid.values())) if "tests" in x
    ]
    with_options = parse_test_options(keys.get("test_options"), _references(lists), find)
    if stored is None:
        designs = read_designs(file, {label: own for label, (_, own) in grid.items()})
    else:
        info, own = grid[stored.label]
        grid = {stored.label: (replace(info, null_scenario=None), own)}
        designs = (
            {stored.label: Design(stored.table, resamples(own["design"]))} if stored.table else {}
        )
    plans, named = dict[str, Plan](), dict[str, NamedTest]()
    for label, (_, own) in grid.items():
        chosen = options | {key: own[key] for key in OWN_OPTIONS if key in own} | overrides
        sizes = _sizes(chosen["n"], chosen["n"] is defaults.get("n"), designs.get(label))
        tests = parse_tests(chosen["tests"], with_options, find)
        check_groups(options["groups"], groups, min(sizes), for_a_cell(tests))
        merge_tests(chosen["tests"], named, tests)
        plans[label] = sizes, tests
    _check_nulls(grid, plans)
    if sum(len(sizes) for sizes, _ in plans.values()) * len(groups) > limits.CELLS:
        raise root.error(f"a study may have up to {limits.CELLS:,} cells (scenarios × n × groups).")
    all_sizes = tuple(dict.fromkeys(n for sizes, _ in plans.values() for n in sizes))
    cells = tuple(
        Cell(
            file.name,
            parse_scenario(root, own, label, info.varied, n, find, designs.get(label)),
            groups,
            for_a_cell(plans[label][1]),
            seed,
            info.null_scenario,
        )
        for n in all_sizes
        for label, (info, own) in grid.items()
        if n in plans[label][0]
    )
    return Setting(
        name=file.name,
        description=description_of(keys),
        n=all_sizes,
        groups=groups,
        tests=named,
        scenarios=tuple(info for info, _ in grid.values()),
        cells=cells,
        definition=file.definition,
        code=code,
        designs={label: design.table for label, design in designs.items()},
        published=None if stored else published_rates(file, defaults),
    )
