"""From a setting file to its cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ghlsim.errors import number_between
from ghlsim.gof.methods import TESTS
from ghlsim.gof.options import MAX_GROUPS
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import evaluated, whole_numbers, words_in
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Design, DesignTable, Level, ScenarioInfo
from ghlsim.study.model.settings import Setting, main_level
from ghlsim.study.plugins.user_code import UserFunction, is_reference
from ghlsim.study.spec.chosen_tests import (
    UserCode,
    cluster_names,
    function_name,
    with_tests_listed,
)
from ghlsim.study.spec.factors import SCENARIO_KEYS
from ghlsim.study.spec.grid import (
    Grid,
    description_of,
    parse_goal,
    parse_grid,
    questions_of,
    words_of,
)
from ghlsim.study.spec.parameter_keys import entries_of
from ghlsim.study.spec.planner import Planner
from ghlsim.study.spec.presentation_keys import PRESENTATION_KEYS, factor_names, parse_presentation
from ghlsim.study.spec.scenario_keys import ESTIMATE_KEYS, ScenarioReader
from ghlsim.study.spec.setting_files import SettingFile
from ghlsim.study.spec.sizes import is_expression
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


@dataclass(frozen=True)
class StoredScenario:
    """What a run's folder has for building one scenario again, in place of the user's files."""

    variant: str
    varied: dict[str, Level]
    code: dict[str, UserFunction]
    table: DesignTable | None


def _listed_references(places: list[dict[str, Node]]) -> list[str]:
    """Collect the users' tests from each of these places that has a list of tests."""
    references = []
    for keys in places:
        if "tests" not in keys or keys["tests"].value == []:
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
    names = ["n", "groups", "fit", *(word for levels in words_of(grid).values() for word in levels)]
    for label, point in grid.items():
        names += [*point.info.varied, point.info.variant, label]
        for key in ("parameters", *ESTIMATE_KEYS):
            names += entries_of(point.keys, key)
    return [name for name in dict.fromkeys([*names, *tests, *TESTS]) if name]


def _factors_to_place(grid: Grid) -> dict[str, str]:
    varied = [name for point in grid.values() for name in point.info.varied]
    return factor_names(varied, has_variants=any(point.info.variant for point in grid.values()))


def parse_setting(
    file: SettingFile,
    defaults: dict[str, Node],
    overrides: dict[str, Node],
    seed: int,
    alpha: float,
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
    planner = Planner(
        setting=file.name,
        read_scenario=ScenarioReader(root, code),
        defaults=defaults,
        overrides=overrides,
        keys=keys,
        references=references,
        words=words_of(grid),
        goal=goal,
        seed=seed,
        alpha=alpha,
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
        structural |= words_in(
            [point.keys[key].value for key in ESTIMATE_KEYS if key in point.keys]
        )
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
