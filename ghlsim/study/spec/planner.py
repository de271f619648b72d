"""Working out each scenario's sizes and tests, and making its cells."""

import json
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ghlsim.gof.calibration.zero_models import takes_zero_models
from ghlsim.study.model import limits
from ghlsim.study.model.calibrated import plain
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import TextValue, Values, whole_numbers, words_in
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Design, Level
from ghlsim.study.model.settings import NamedTest, PowerGoal
from ghlsim.study.spec.chosen_tests import (
    UserCode,
    check_cell_tests,
    find_generator,
    merge_tests,
    parse_test_options,
    parse_tests,
)
from ghlsim.study.spec.estimate_keys import parse_estimates
from ghlsim.study.spec.factors import with_option_levels
from ghlsim.study.spec.grid import (
    Grid,
    GridPoint,
    as_values,
    scenario_label,
)
from ghlsim.study.spec.scenario_keys import DATA_KEYS, ESTIMATE_KEYS, ScenarioReader
from ghlsim.study.spec.sizes import Sizes, sizes_of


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
    used = point.acting | words_in(
        [keys[x].value for x in (*DATA_KEYS, *ESTIMATE_KEYS) if x in keys]
    )
    if "generator" in keys:
        generator = find_generator(keys["generator"], code)
        signature = generator.signature()
        named = () if signature is None else signature.parameters
        for name, level in point.info.varied.items():
            if name in named or (generator.takes(name) and not isinstance(level, str)):
                used |= {name}
    return {name for name in point.info.varied if name in used}


@dataclass(frozen=True)
class Planner:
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
    alpha: float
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
            tests = {}
            if listed.value != [] or "estimates" not in point.keys:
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
        estimators, estimates = parse_estimates(
            point.keys, scenario, tests, self.read_scenario.code
        )
        if not tests and not estimates:
            raise point.keys["estimates"].error(
                "with no tests, a study needs something to estimate."
            )
        analyses = {**tests, **estimators}
        cell = Cell(
            self.setting, scenario, groups, analyses, self.seed, info, estimates, self.alpha
        )
        check_cell_tests(self.option("groups", point), cell)
        return cell
