"""A setting's scenarios: its named variants at each combination of what they vary."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ghlsim.errors import abridged, number_between, unknown
from ghlsim.study.model import limits
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import constant, evaluated, new_name, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import ScenarioInfo
from ghlsim.study.model.settings import PowerGoal, Question
from ghlsim.study.spec.scenario_keys import DATA_KEYS
from ghlsim.support.text import on_one_line

OWN_OPTIONS = ("n", "tests")  # the options of a run that a scenario may carry too
SCENARIO_KEYS = (
    "description",
    "vary",
    "null_hypothesis",
    "null_scenario",
    *DATA_KEYS,
    *OWN_OPTIONS,
)


class GridPoint(NamedTuple):
    info: ScenarioInfo
    keys: dict[str, Node]  # the setting's, with the scenario's own in their place
    is_solved: bool = False  # whether one of its parameters is solved for

    def at(self, varied: dict[str, float]) -> "GridPoint":
        """Return the same scenario with other values of what it varies."""
        label = scenario_label(self.info.variant, varied)
        is_correct = self.info.null_hypothesis and label == self.info.label
        info = replace(self.info, label=label, varied=varied, null_hypothesis=is_correct)
        return self._replace(info=info)


Grid = dict[str, GridPoint]  # by label


def description_of(keys: dict[str, Node]) -> str:
    node = keys.get("description")
    if node is None or node.value is None:
        return ""
    return on_one_line(node.text())


def _varied_value(node: Node) -> float:
    if isinstance(node.value, str) and node.value.isidentifier() and node.value != "pi":
        raise node.error(
            f"only numbers can be varied, not '{node.value}'. Give each link, family or model its "
            "own entry under 'scenarios', as in probit: {fit: {...}}."
        )
    return constant(node, {})


def _combinations(node: Node, solved: dict[str, tuple[float, ...]]) -> list[dict[str, float]]:
    """List each combination of the values under `vary`. With nothing varied, there is one."""
    lists = {}
    for name, entry in node.entries().items():
        new_name(name, entry, taken=["n", "groups"])
        lists[name] = entry.distinct(_varied_value)
    lists |= solved
    if math.prod(map(len, lists.values())) > limits.CELLS:
        raise node.error(f"a study may have up to {limits.CELLS:,} cells. Vary fewer values.")
    return [dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values())]


def _merged(base: dict[str, Node], own: dict[str, Node]) -> dict[str, Node]:
    """Apply a scenario's keys. They replace whole keys, but add to `parameters`."""
    keys = base | own
    if "parameters" in base and "parameters" in own:
        entries = base["parameters"].entries() | own["parameters"].entries()
        values = {name: entry.value for name, entry in entries.items()}
        keys["parameters"] = replace(own["parameters"], value=values)
    return keys


def _as_in_label(value: float) -> str:
    return f"{value:.7g}"


def _null_of(node: Node, own: ScenarioInfo, grid: Grid) -> str:
    """Find a scenario's null. `J=0` stands for the one with J = 0 that is otherwise most alike."""
    text = node.text()
    if text in grid:
        return text

    matching = [point.info for point in grid.values()]
    unnamed = dict(own.varied)  # the scenario's own values of what the text does not mention
    for part in text.split(","):
        if "=" not in part:
            matching = [x for x in matching if x.variant == part.strip()]
            continue
        name, value = (word.strip() for word in part.split("=", 1))
        wanted = _as_in_label(constant(replace(node, value=value), {}))
        matching = [x for x in matching if _as_in_label(x.varied.get(name, math.nan)) == wanted]
        unnamed.pop(name, None)
    if not matching:
        raise node.error(unknown("scenario", text, grid))
    if len(matching) == 1:
        return matching[0].label

    def agrees(other: ScenarioInfo) -> bool:
        return all(other.varied.get(name, value) == value for name, value in unnamed.items())

    alike = [x for x in matching if agrees(x)]
    of_same_variant = [x for x in alike if x.variant == own.variant]
    best = of_same_variant or alike
    if len(best) != 1:
        raise node.error(
            f"for the scenario {own.label}, this could be {abridged(x.label for x in matching)}. "
            "Give the whole label."
        )
    return best[0].label


def _with_nulls(grid: Grid) -> Grid:
    """Mark the correct models. One that is another's null is correct, unless it says otherwise."""
    nulls = {
        label: _null_of(point.keys["null_scenario"], point.info, grid)
        for label, point in grid.items()
        if "null_scenario" in point.keys
    }
    marked = {}
    for label, point in grid.items():
        if "null_hypothesis" in point.keys:
            is_correct = point.keys["null_hypothesis"].flag()
        else:
            is_correct = label in nulls.values()
        info = replace(point.info, null_hypothesis=is_correct, null_scenario=nulls.get(label))
        marked[label] = point._replace(info=info)
    return marked


def scenario_label(variant: str, varied: dict[str, float]) -> str:
    parts = [f"{name}={_as_in_label(value)}" for name, value in varied.items()]
    if variant:
        parts.insert(0, variant)
    return ",".join(parts) or "default"


def _is_solved(variant: str, own: dict[str, Node], goal: PowerGoal, null_parts: set[str]) -> bool:
    """A scenario that is a null, or that sets the parameter itself, keeps its own value."""
    if "parameters" in own and goal.name in own["parameters"].entries():
        return False
    is_correct = "null_hypothesis" in own and own["null_hypothesis"].flag()
    return not is_correct and variant not in null_parts


def _values_to_start_from(goal: PowerGoal, null_parts: set[str], node: Node) -> tuple[float, ...]:
    """List the ends of the search, and any value that a null scenario gives the parameter."""
    values = [goal.low, goal.high]
    for part in sorted(null_parts):
        name, _, value = part.partition("=")
        if name.strip() == goal.name:
            values.append(constant(replace(node, value=value), {}))
    return tuple(dict.fromkeys(values))


def _without_parameter(keys: dict[str, Node], name: str) -> dict[str, Node]:
    if "parameters" not in keys or name not in keys["parameters"].entries():
        return keys
    others = {key: x.value for key, x in keys["parameters"].entries().items() if key != name}
    return keys | {"parameters": replace(keys["parameters"], value=others)}


def parse_grid(root: Node, keys: dict[str, Node], goal: PowerGoal | None) -> Grid:
    """List the scenarios. A parameter that is solved for stands at the ends of its search."""
    variants = keys["scenarios"].entries() if "scenarios" in keys else {"": Node({})}
    if not variants:
        raise keys["scenarios"].error("name at least one scenario, or remove this key.")
    own_keys = {
        x: {} if node.value is None else node.fields(SCENARIO_KEYS) for x, node in variants.items()
    }
    nulls = [x["null_scenario"] for x in [keys, *own_keys.values()] if "null_scenario" in x]
    null_parts = {part.strip() for node in nulls for part in node.text().split(",")}

    grid: Grid = {}
    for variant, own in own_keys.items():
        merged = _merged(keys, own)
        solved = {}
        if goal is not None and not goal.is_for_n and _is_solved(variant, own, goal, null_parts):
            merged = _without_parameter(merged, goal.name)
            solved[goal.name] = _values_to_start_from(goal, null_parts, keys["solve"])
        for varied in _combinations(merged.get("vary", Node({})), solved):
            label = scenario_label(variant, varied)
            if label in grid:
                raise root.error(f"two scenarios have the label '{label}'. Make them differ more.")
            grid[label] = GridPoint(
                ScenarioInfo(label, variant, varied, description_of(own)), merged, bool(solved)
            )
            if len(grid) > limits.CELLS:
                raise root.error(f"a study may have up to {limits.CELLS:,} cells.")
    return _with_nulls(grid)


def parse_goal(node: Node) -> PowerGoal:
    given = node.fields(["for", "power", "between", "step"], required=["for", "power", "between"])
    name = new_name(given["for"].text(), given["for"], taken=["groups"])
    power = evaluated(given["power"], {}).checked(number_between, 0, 1)
    if not 0.01 <= power <= 0.99:
        raise given["power"].error("it must lie from 0.01 to 0.99.")
    ends = given["between"].items()
    if len(ends) != 2:
        raise given["between"].error("give the two ends of the search, as in [50, 5000].")

    step: float | None = None
    if name == "n":
        low, high = (float(whole(end, {}, 3, limits.ROWS)) for end in ends)
        step = whole(given["step"], {}, 1, limits.ROWS) if "step" in given else 1
    else:
        low, high = (float(f"{constant(end, {}):.7g}") for end in ends)  # as a label has them
        if "step" in given:
            step = evaluated(given["step"], {}).checked(number_between, 0)
    if not low < high:
        raise given["between"].error("give the lower end first, and then a higher one.")
    if step is not None and any(abs(end / step - round(end / step)) > 1e-6 for end in (low, high)):
        raise given["step"].error("both ends of the search must be multiples of it.")
    return PowerGoal(name, power, low, high, step)


# It makes the cell of a scenario at some n.
MakeCell = Callable[[GridPoint, int], Cell]


def _sample_size_question(point: GridPoint, grid: Grid, make_cell: MakeCell) -> Question:
    def cell_of(chosen: GridPoint) -> Callable[[float], Cell]:
        return lambda n: make_cell(chosen, int(n))

    null = point.info.null_scenario
    null_at = None if null is None else cell_of(grid[null])
    return Question(point.info.label, n=None, cell_at=cell_of(point), null_at=null_at)


def _parameter_question(
    point: GridPoint, n: int, name: str, grid: Grid, make_cell: MakeCell
) -> Question:
    info = point.info
    others = {key: value for key, value in info.varied.items() if key != name}

    def cell_at(value: float) -> Cell:
        return make_cell(point.at(info.varied | {name: value}), n)

    def null_at(value: float) -> Cell:
        return make_cell(grid[str(info.null_scenario)], n)

    if info.null_scenario is not None:
        null = grid[info.null_scenario]
        if null.is_solved and f"{name}=" not in point.keys["null_scenario"].text().replace(" ", ""):
            raise point.keys["null_scenario"].error(f"say which {name} it has, as in {name}=0.")
    label = scenario_label(info.variant, others)
    return Question(label, n, cell_at, null_at=None if info.null_scenario is None else null_at)


def questions_of(
    goal: PowerGoal, grid: Grid, sizes: dict[str, tuple[int, ...]], make_cell: MakeCell
) -> list[Question]:
    """List what there is to solve: each scenario in which the model is wrong, at each of its n."""
    questions = {}
    for label, point in grid.items():
        if goal.is_for_n and not point.info.null_hypothesis:
            questions[label, 0] = _sample_size_question(point, grid, make_cell)
        elif point.is_solved and point.info.varied[goal.name] in (goal.low, goal.high):
            for n in sizes[label]:
                question = _parameter_question(point, n, goal.name, grid, make_cell)
                questions[question.label, n] = question
    return list(questions.values())
