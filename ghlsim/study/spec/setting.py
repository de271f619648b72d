"""From a setting file to its cells."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ghlsim.errors import number_between
from ghlsim.gof.calibration.zero_models import takes_zero_models
from ghlsim.gof.methods import TESTS
from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model import limits
from ghlsim.study.model.calibrated import plain
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import evaluated, whole_numbers
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Design, DesignTable
from ghlsim.study.model.settings import NamedTest, Setting, main_level
from ghlsim.study.plugins.user_code import UserFunction, is_reference
from ghlsim.study.spec.chosen_tests import (
    UserCode,
    check_cell_tests,
    cluster_names,
    function_name,
    merge_tests,
    parse_test_options,
    parse_tests,
    with_tests_listed,
)
from ghlsim.study.spec.grid import (
    OWN_OPTIONS,
    SCENARIO_KEYS,
    Grid,
    GridPoint,
    description_of,
    parse_goal,
    parse_grid,
    questions_of,
)
from ghlsim.study.spec.presentation_keys import PRESENTATION_KEYS, parse_presentation
from ghlsim.study.spec.scenario_keys import parse_scenario
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.spec.table_files import read_designs, read_published, resamples

# Options of a run that a setting may carry. The last three hold for the whole run.
CARRIED = ("n", "tests", "groups", "replicates", "seed", "alpha")
KEYS = (
    *SCENARIO_KEYS,
    "scenarios",
    "test_options",
    "published",
    "solve",
    *PRESENTATION_KEYS,
    *CARRIED,
)


class ScenarioPlan(NamedTuple):
    sizes: tuple[int, ...]
    tests: dict[str, NamedTest]


@dataclass(frozen=True)
class StoredScenario:
    """What a run's folder has for building one scenario again, in place of the user's files."""

    variant: str
    varied: dict[str, float]
    code: dict[str, UserFunction]
    table: DesignTable | None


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


def _check_nulls(grid: Grid, plans: dict[str, ScenarioPlan]) -> None:
    """Check that each null scenario has all the sizes and tests that it must adjust."""
    for label, point in grid.items():
        null_label = point.info.null_scenario
        if null_label is None:
            continue
        own = plans[label]
        null = plans[null_label]
        lacking = [f"n = {n}" for n in own.sizes if n not in null.sizes]
        lacking += [f"the test {name}" for name in own.tests if name not in null.tests]
        if lacking:
            raise point.keys["null_scenario"].error(
                f"{label} has {lacking[0]}, but its null, {null_label}, does not. Add it there."
            )


def _listed_references(places: list[dict[str, Node]]) -> list[str]:
    """Collect the users' tests from each of these places that has a list of tests."""
    references = []
    for keys in places:
        if "tests" not in keys:
            continue
        for item in keys["tests"].items():
            if isinstance(item.value, str) and is_reference(item.value):
                references.append(item.value.strip())
    return references


def parse_levels(node: Node) -> tuple[float, ...]:
    """Read `alpha`, which is one level or a list of them."""
    levels = node.distinct(lambda item: evaluated(item, {}).checked(number_between, 0, 1))
    if len(levels) > limits.LEVELS:
        raise node.error(f"give up to {limits.LEVELS} levels.")
    return levels


def read_published_rates(file: SettingFile, defaults: dict[str, Node]) -> dict[str, Any] | None:
    """Read any published table. It is at the setting's own G and α, whatever the run's are."""
    own = defaults | Node(file.definition, file.source).entries()
    if "published" not in own:
        return None
    alpha = main_level(parse_levels(own["alpha"]))
    groups = whole_numbers(own["groups"], 2, MAX_GROUPS)
    return read_published(own["published"], file, groups, alpha)


def _only_stored(grid: Grid, stored: StoredScenario) -> tuple[Grid, dict[str, Design]]:
    """Cut the grid down to a stored scenario, and take its design from the run's folder."""
    point = next(x for x in grid.values() if x.info.variant == stored.variant).at(stored.varied)
    label = point.info.label
    designs = {}
    if stored.table is not None:
        designs[label] = Design(stored.table, resample=resamples(point.keys["design"]))
    return {label: GridPoint(replace(point.info, null_scenario=None), point.keys)}, designs


def _names_to_label(grid: Grid, tests: Iterable[str]) -> list[str]:
    names = ["n"]
    for label, point in grid.items():
        names += [*point.info.varied, point.info.variant, label]
        if "parameters" in point.keys:
            names += point.keys["parameters"].entries()
    return [name for name in [*names, *tests, *TESTS] if name]


def _tests_predictions(keys: dict[str, Node]) -> bool:
    validates = "validate" in keys and keys["validate"].value is not False
    return validates or ("fit" in keys and "predictions" in keys["fit"].entries())


def _usable_defaults(tests: dict[str, NamedTest], keys: dict[str, Node]) -> dict[str, NamedTest]:
    """Leave out those of the default tests that cannot take a scenario's kind of fit."""
    if _tests_predictions(keys):
        return {name: x for name, x in tests.items() if x.test.takes_predictions}
    if "fit" in keys and "zeros" in keys["fit"].entries():
        return {name: x for name, x in tests.items() if takes_zero_models(plain(x.test))}
    return tests


@dataclass(frozen=True)
class _CellMaker:
    """It makes a scenario's cell at any n, and at any value of a parameter that is solved for."""

    root: Node
    setting: str
    groups: Node
    seed: int
    code: UserCode
    tests: dict[str, dict[str, NamedTest]]  # by variant, as the designs are
    designs: dict[str, Design]

    def __call__(self, point: GridPoint, n: int) -> Cell:
        info = point.info
        scenario = parse_scenario(
            self.root,
            point.keys,
            label=info.label,
            varied=info.varied,
            n=n,
            code=self.code,
            design=self.designs.get(info.variant),
        )
        tests = {name: named.test for name, named in self.tests[info.variant].items()}
        groups = whole_numbers(self.groups, 2, MAX_GROUPS)
        cell = Cell(self.setting, scenario, groups, tests, self.seed, info)
        check_cell_tests(self.groups, cell)
        return cell


def parse_setting(
    file: SettingFile,
    defaults: dict[str, Node],
    overrides: dict[str, Node],
    seed: int,
    stored: StoredScenario | None = None,
) -> Setting:
    """Build a setting. Its own n, tests and groups replace `defaults`, and `overrides` those."""
    with Node(None, file.source).blamed():
        definition, overrides = with_tests_listed(file.definition, overrides)
    root = Node(definition, file.source)
    keys = root.fields(KEYS)
    options = defaults | {key: keys[key] for key in CARRIED if key in keys} | overrides
    code = UserCode(file.folders, file.objects)
    if stored is not None:
        code = UserCode(folders=(), objects={}, functions=dict(stored.code), is_stored=True)

    groups = whole_numbers(options["groups"], 2, MAX_GROUPS)
    goal = parse_goal(keys["solve"]) if "solve" in keys else None
    grid = parse_grid(root, keys, goal)
    references = _listed_references([keys, options, *(point.keys for point in grid.values())])
    with_options = parse_test_options(keys.get("test_options"), references, code)
    if stored is None:
        scenario_keys = {label: point.keys for label, point in grid.items()}
        designs = read_designs(file, scenario_keys, cluster_names(with_options.values()))
        test_names = [x.name for x in with_options.values()] + list(map(function_name, references))
        presentation = parse_presentation(keys, _names_to_label(grid, test_names))
    else:
        grid, designs = _only_stored(grid, stored)
        goal = None
        presentation = parse_presentation({}, names=())

    plans = {}
    all_tests: dict[str, NamedTest] = {}
    for label, point in grid.items():
        carried = {key: point.keys[key] for key in OWN_OPTIONS if key in point.keys}
        chosen = options | carried | overrides
        if goal is not None and goal.is_for_n:
            chosen["n"] = replace(keys["solve"], value=[goal.low, goal.high])
        sizes = _sizes(chosen["n"], chosen["n"] is defaults.get("n"), designs.get(label))
        tests = parse_tests(chosen["tests"], with_options, presentation["labels"], code)
        if chosen["tests"] is defaults.get("tests"):
            tests = _usable_defaults(tests, point.keys)
        merge_tests(chosen["tests"], all_tests, tests)
        plans[label] = ScenarioPlan(sizes, tests)
    _check_nulls(grid, plans)
    if sum(len(plan.sizes) for plan in plans.values()) * len(groups) > limits.CELLS:
        raise root.error(f"a study may have up to {limits.CELLS:,} cells (scenarios × n × groups).")

    make_cell = _CellMaker(
        root=root,
        setting=file.name,
        groups=options["groups"],
        seed=seed,
        code=code,
        tests={grid[label].info.variant: plan.tests for label, plan in plans.items()},
        designs={grid[label].info.variant: design for label, design in designs.items()},
    )
    all_sizes = tuple(dict.fromkeys(n for plan in plans.values() for n in plan.sizes))
    cells = [make_cell(grid[x], n) for n in all_sizes for x in grid if n in plans[x].sizes]
    questions = []
    if goal is not None:
        questions = questions_of(goal, grid, {x: plans[x].sizes for x in plans}, make_cell)
        if not questions:
            raise keys["solve"].error("no scenario has a wrong model, whose power could be found.")

    return Setting(
        name=file.name,
        description=description_of(keys),
        n=all_sizes,
        groups=groups,
        tests=all_tests,
        scenarios=tuple(point.info for point in grid.values()),
        cells=tuple(cells),
        definition=definition,
        code=code.functions,
        published=read_published_rates(file, defaults) if stored is None else None,
        presentation=presentation,
        goal=goal,
        questions=tuple(questions),
    )
