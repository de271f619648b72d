"""From a setting file to its cells."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ghlsim.errors import number_between
from ghlsim.gof.calibration.zero_models import takes_zero_models
from ghlsim.gof.methods import TESTS
from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model import limits
from ghlsim.study.model.calibrated import plain
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import TextValue, Values, evaluated, whole_numbers, words_in
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Design, DesignTable, Level, ScenarioInfo
from ghlsim.study.model.settings import NamedTest, PowerGoal, Setting, main_level
from ghlsim.study.plugins.user_code import UserFunction, is_reference
from ghlsim.study.spec.chosen_tests import (
    UserCode,
    check_cell_tests,
    cluster_names,
    find_generator,
    function_name,
    merge_tests,
    parse_test_options,
    parse_tests,
    with_tests_listed,
)
from ghlsim.study.spec.factors import SCENARIO_KEYS, with_option_levels
from ghlsim.study.spec.grid import (
    Grid,
    GridPoint,
    as_values,
    description_of,
    parse_goal,
    parse_grid,
    questions_of,
    scenario_label,
    words_of,
)
from ghlsim.study.spec.parameter_keys import entries_of
from ghlsim.study.spec.presentation_keys import PRESENTATION_KEYS, factor_names, parse_presentation
from ghlsim.study.spec.scenario_keys import DATA_KEYS, ScenarioReader
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.spec.sizes import Sizes, is_expression, sizes_of
from ghlsim.study.spec.table_files import read_designs, read_published, resamples

# Options of a run that a setting may carry. The last three hold for the whole run.
CARRIED = ("n", "tests", "groups", "replicates", "seed", "alpha")
KEYS = (
    *SCENARIO_KEYS,
    "scenarios",
    "skip",
    "test_options",
    "published",
    "solve",
    *PRESENTATION_KEYS,
    *CARRIED,
)


class ScenarioPlan(NamedTuple):
    sizes: list[Sizes]
    tests: dict[str, NamedTest]
    design: Design | None
    option_factors: set[str]  # the factors that a test has as an option
    only_of_tests: set[str]  # those of them that leave the data alone

    @property
    def groups_by_n(self) -> dict[int, tuple[int, ...]]:
        groups: dict[int, dict[int, None]] = {}
        for size in self.sizes:
            groups.setdefault(size.n.value, {})[size.groups.value] = None
        return {n: tuple(own) for n, own in groups.items()}


@dataclass(frozen=True)
class StoredScenario:
    """What a run's folder has for building one scenario again, in place of the user's files."""

    variant: str
    varied: dict[str, Level]
    code: dict[str, UserFunction]
    table: DesignTable | None


def _n_of_design(node: Node, is_default: bool, design: Design | None) -> Node:
    if design is None or design.resample:
        return node
    rows = len(design.table)
    if not is_default and whole_numbers(node, 3, limits.ROWS) != (rows,):
        raise node.error(
            f"fixed rows make n = {rows}. Remove n, or give the design 'rows: resample'."
        )
    return replace(node, value=rows)


def _check_nulls(grid: Grid, plans: dict[str, ScenarioPlan], skip: Node | None) -> None:
    """Check that each null scenario has all the cells and tests that it must adjust."""
    for label, point in grid.items():
        null_label = point.info.null_scenario
        if null_label is None or not plans[label].sizes:
            continue
        own = plans[label]
        null = plans[null_label]
        of_null = null.groups_by_n
        lacking = [f"n = {n}" for n in own.groups_by_n if n not in of_null]
        for n, count in own.sizes:
            if count.value not in of_null.get(n.value, ()):
                lacking.append(f"{count.value} groups at n = {n.value}")
        lacking += [f"the test {name}" for name in own.tests if name not in null.tests]
        if lacking:
            remedy = "Add it there." if skip is None else "Add it there, or have 'skip' spare it."
            raise point.keys["null_scenario"].error(
                f"{label} has {lacking[0]}, but its null, {null_label}, does not. {remedy}"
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


def read_published_rates(
    file: SettingFile, defaults: dict[str, Node], scenarios: Sequence[ScenarioInfo] = ()
) -> dict[str, Any] | None:
    """Read any published table. It is at the setting's own G and α, whatever the run's are."""
    own = defaults | Node(file.definition, file.source).entries()
    if "published" not in own:
        return None
    alpha = main_level(parse_levels(own["alpha"]))
    groups: tuple[int, ...] = ()
    if not any(map(is_expression, own["groups"].items())):
        groups = whole_numbers(own["groups"], 2, MAX_GROUPS)
    return read_published(own["published"], file, groups, alpha, scenarios)


def _only_stored(grid: Grid, stored: StoredScenario) -> tuple[Grid, dict[str, Design]]:
    """Cut the grid down to a stored scenario, and take its design from the run's folder."""

    def kind_of(variant: str, varied: dict[str, Level]) -> tuple[str, dict[str, Level]]:
        return variant, {name: level for name, level in varied.items() if isinstance(level, str)}

    wanted = kind_of(stored.variant, stored.varied)
    alike = next(x for x in grid.values() if kind_of(x.info.variant, x.info.varied) == wanted)
    info = replace(alike.at(stored.varied).info, null_scenario=None)
    designs = {}
    if stored.table is not None:
        designs[info.label] = Design(stored.table, resample=resamples(alike.keys["design"]))
    return {info.label: alike._replace(info=info, origin=info.label)}, designs


def _names_to_label(grid: Grid, tests: Iterable[str]) -> list[str]:
    names = ["n", "groups", *(word for levels in words_of(grid).values() for word in levels)]
    for label, point in grid.items():
        names += [*point.info.varied, point.info.variant, label]
        names += entries_of(point.keys, "parameters")
    return [name for name in dict.fromkeys([*names, *tests, *TESTS]) if name]


def _factors_to_place(grid: Grid) -> dict[str, str]:
    varied = [name for point in grid.values() for name in point.info.varied]
    return factor_names(varied, has_variants=any(point.info.variant for point in grid.values()))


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


def _factors_of_data(point: GridPoint, code: UserCode) -> set[str]:
    """List the factors that a scenario's data or fit may depend on."""
    keys = point.keys
    used = point.acting | words_in([keys[key].value for key in DATA_KEYS if key in keys])
    if "generator" in keys:
        generator = find_generator(keys["generator"], code)
        signature = generator.signature()
        named = () if signature is None else signature.parameters
        for name, level in point.info.varied.items():
            if name in named or (generator.takes(name) and not isinstance(level, str)):
                used |= {name}
    return {name for name in point.info.varied if name in used}


@dataclass(frozen=True)
class _Planner:
    """It works out each scenario's sizes and tests, and then makes its cells."""

    setting: str
    read_scenario: ScenarioReader
    defaults: dict[str, Node]
    overrides: dict[str, Node]
    keys: dict[str, Node]
    references: list[str]  # to the user's tests
    words: dict[str, list[str]]
    goal: PowerGoal | None
    seed: int
    plans: dict[str, ScenarioPlan] = field(default_factory=dict)  # by the grid's labels
    _tests: dict[str, dict[str, NamedTest]] = field(default_factory=dict)

    def option(self, key: str, point: GridPoint) -> Node:
        return (self.defaults | point.keys | self.overrides)[key]

    def fixed_levels(self, point: GridPoint) -> dict[str, Level]:
        """Return its factors' levels, without any that a search will move."""
        searched = None if self.goal is None else self.goal.name
        return {name: level for name, level in point.info.varied.items() if name != searched}

    def test_options(self, point: GridPoint) -> tuple[dict[str, NamedTest], set[str], set[str]]:
        """Build the tests that have options. List the factors among those, and of them alone."""
        code = self.read_scenario.code
        node = self.keys.get("test_options")
        if node is None:
            return {}, set(), set()
        of_data = _factors_of_data(point, code)
        given = {name: entry.value for name, entry in node.entries().items()}
        filled, factors = with_option_levels(given, self.fixed_levels(point), of_data)
        key = json.dumps(filled)
        if key not in self._tests:
            self._tests[key] = parse_test_options(
                replace(node, value=filled), self.references, code
            )
        return self._tests[key], factors, factors - of_data

    def sizes(self, point: GridPoint, design: Design | None, absent: Values) -> list[Sizes]:
        n = self.option("n", point)
        groups = self.option("groups", point)
        skip = self.keys.get("skip")
        if self.goal is not None:
            if self.goal.is_for_n:
                n = replace(self.keys["solve"], value=[self.goal.low, self.goal.high])
            for node in filter(None, [n, groups, skip]):
                if self.goal.name in words_in(node.value):
                    raise node.error(f"it cannot use {self.goal.name}, which is solved for.")
        sizes = sizes_of(
            point.info.label,
            point.keys,
            as_values(self.fixed_levels(point), self.words),
            n=_n_of_design(n, is_default=n is self.defaults.get("n"), design=design),
            groups=groups,
            skip=[] if skip is None or skip.value == [] else skip.items(),
            absent=absent,
        )
        return list(sizes)

    def plan(
        self, grid: Grid, designs: dict[str, Design], labels: dict[str, str]
    ) -> dict[str, NamedTest]:
        """Plan each scenario, and return all their tests."""
        # A condition on a factor that a scenario lacks is false there.
        absent: dict[str, Any] = {name: math.nan for x in grid.values() for name in x.info.varied}
        absent |= {name: TextValue([*levels, ""], "") for name, levels in self.words.items()}
        all_tests: dict[str, NamedTest] = {}
        cells = 0
        for label, point in grid.items():
            sizes = self.sizes(point, designs.get(label), absent)
            with_options, factors, only_of_tests = self.test_options(point)
            listed = self.option("tests", point)
            tests = parse_tests(listed, with_options, labels, self.read_scenario.code)
            if listed is self.defaults.get("tests"):
                tests = _usable_defaults(tests, point.keys)
            if sizes:
                merge_tests(listed, all_tests, tests)
            plan = ScenarioPlan(sizes, tests, designs.get(label), factors, only_of_tests)
            self.plans[label] = plan
            cells += len(sizes)
            if cells > limits.CELLS:
                raise self.read_scenario.root.error(
                    f"a study may have up to {limits.CELLS:,} cells (scenarios × n × groups)."
                )
        if not cells:
            raise self.keys["skip"].error("it leaves no cell to run. Loosen its conditions.")
        _check_nulls(grid, self.plans, self.keys.get("skip"))
        return all_tests

    def kept(self, grid: Grid) -> Grid:
        """Leave out the scenarios that are skipped, and name any levels that are expressions."""
        every = [size for plan in self.plans.values() for size in plan.sizes]
        named = [x for x in Sizes._fields if any(getattr(size, x).expression for size in every)]
        columns = ["groups"] if self.goal is not None and self.goal.is_for_n else ["n", "groups"]
        kept = {}
        for label, point in grid.items():
            rows = {}
            for size in self.plans[label].sizes:
                row = {name: getattr(size, name).value for name in columns}
                row |= {f"{name}_level": getattr(size, name).name for name in named}
                rows[str(row)] = row
            if rows:
                sizes = tuple(rows.values()) if named else ()
                kept[label] = point._replace(info=replace(point.info, sizes=sizes))
        return kept

    def cell(self, point: GridPoint, n: int) -> Cell:
        """Make a scenario's cell at any n, and at any value of a parameter that is solved for."""
        info = point.info
        plan = self.plans[point.origin]
        of_data = {name: x for name, x in info.varied.items() if name not in plan.only_of_tests}
        scenario = self.read_scenario(
            point.keys,
            label=scenario_label(info.variant, of_data),
            levels=as_values(of_data, self.words),
            n=n,
            design=plan.design,
        )
        tests = {name: named.test for name, named in plan.tests.items()}
        by_n = plan.groups_by_n
        groups = by_n.get(n) or by_n[max(by_n)]  # a search for n has the same at each
        cell = Cell(self.setting, scenario, groups, tests, self.seed, info)
        check_cell_tests(self.option("groups", point), cell)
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
    code = UserCode(file.folders, file.objects)
    if stored is not None:
        code = UserCode(folders=(), objects={}, functions=dict(stored.code), is_stored=True)

    goal = parse_goal(keys["solve"]) if "solve" in keys else None
    grid = parse_grid(root, keys, goal)
    references = _listed_references([keys, overrides, *(point.keys for point in grid.values())])
    planner = _Planner(
        setting=file.name,
        read_scenario=ScenarioReader(root, code),
        defaults=defaults,
        overrides=overrides,
        keys=keys,
        references=references,
        words=words_of(grid),
        goal=goal,
        seed=seed,
    )
    if stored is None:
        with_options = [
            x for point in grid.values() for x in planner.test_options(point)[0].values()
        ]
        scenario_keys = {label: point.keys for label, point in grid.items()}
        designs = read_designs(file, scenario_keys, cluster_names(with_options))
        test_names = [x.name for x in with_options] + list(map(function_name, references))
        factors = _factors_to_place(grid) if goal is None else {}
        presentation = parse_presentation(keys, _names_to_label(grid, test_names), factors)
    else:
        grid, designs = _only_stored(grid, stored)
        planner = replace(planner, goal=None)
        presentation = parse_presentation({}, names=(), factors={})

    tests = planner.plan(grid, designs, presentation["labels"])
    grid = planner.kept(grid)
    sizes = {label: tuple(planner.plans[label].groups_by_n) for label in grid}
    all_sizes = tuple(dict.fromkeys(n for own in sizes.values() for n in own))
    cells = [planner.cell(grid[x], n) for n in all_sizes for x in grid if n in sizes[x]]
    questions = []
    if planner.goal is not None:
        questions = questions_of(planner.goal, grid, sizes, planner.cell)
        if not questions:
            raise keys["solve"].error("no scenario has a wrong model, whose power could be found.")

    scenarios = tuple(point.info for point in grid.values())
    structural = words_in(
        [planner.option(x, point).value for point in grid.values() for x in ("n", "groups")]
    )
    for label, point in grid.items():
        structural |= point.acting | planner.plans[label].option_factors
    return Setting(
        name=file.name,
        description=description_of(keys),
        n=all_sizes,
        groups=tuple(dict.fromkeys(groups for cell in cells for groups in cell.groups)),
        tests=tests,
        scenarios=scenarios,
        cells=tuple(cells),
        definition=definition,
        code=code.functions,
        published=read_published_rates(file, defaults, scenarios) if stored is None else None,
        presentation=presentation,
        goal=planner.goal,
        questions=tuple(questions),
        structural_factors=frozenset(structural),
    )
