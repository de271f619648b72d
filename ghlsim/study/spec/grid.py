"""A setting's scenarios: its named variants at each combination of what they vary."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from ghlsim.errors import abridged, number_between, unknown
from ghlsim.study.model import limits
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import TextValue, constant, evaluated, new_name, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Level, ScenarioInfo
from ghlsim.study.model.settings import PowerGoal, Question
from ghlsim.study.spec.factors import SCENARIO_KEYS, Combination, combinations
from ghlsim.support.text import on_one_line


class GridPoint(NamedTuple):
    info: ScenarioInfo
    keys: dict[str, Node]  # the setting's, with the scenario's own in their place
    origin: str  # its label in the grid, which it keeps when a search moves it
    acting: frozenset[str]  # the factors that have changed its keys
    is_solved: bool  # whether one of its parameters is solved for a power

    def at(self, varied: dict[str, Level]) -> "GridPoint":
        """Return the same scenario with other values of the numbers that it varies."""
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


def words_of(grid: Grid) -> dict[str, list[str]]:
    """List the levels that are text, for each factor that has any."""
    words: dict[str, dict[str, None]] = {}
    for point in grid.values():
        for name, level in point.info.varied.items():
            if isinstance(level, str):
                words.setdefault(name, {})[level] = None
    return {name: list(levels) for name, levels in words.items()}


def as_values(varied: Mapping[str, Level], words: dict[str, list[str]]) -> dict[str, Any]:
    """Return the factors' levels as an expression takes them."""
    return {
        name: TextValue(words[name], level) if isinstance(level, str) else level
        for name, level in varied.items()
    }


def _as_in_label(level: Level) -> str:
    return level if isinstance(level, str) else f"{level:.7g}"


def _matching(node: Node, grid: Grid) -> tuple[list[ScenarioInfo], list[str]]:
    """List the scenarios that a part of a label describes, and the factors that it names."""
    matching = [point.info for point in grid.values()]
    words = words_of(grid)
    named = []
    for part in node.text().split(","):
        if "=" not in part:
            matching = [x for x in matching if x.variant == part.strip()]
            continue
        name, wanted = (word.strip() for word in part.split("=", 1))
        if wanted not in words.get(name, ()) and not (name in words and wanted.isidentifier()):
            wanted = _as_in_label(constant(replace(node, value=wanted), {}))
        matching = [x for x in matching if _as_in_label(x.varied.get(name, "")) == wanted]
        named.append(name)
    if not matching:
        raise node.error(unknown("scenario", node.text(), grid))
    return matching, named


def _null_of(node: Node, own: ScenarioInfo, matching: list[ScenarioInfo], named: list[str]) -> str:
    """Find a scenario's null. `J=0` stands for the one with J = 0 that is otherwise most alike."""
    if len(matching) == 1:
        return matching[0].label
    unnamed = {name: level for name, level in own.varied.items() if name not in named}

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
    matching = cache(lambda node: _matching(node, grid))
    nulls = {}
    for label, point in grid.items():
        node = point.keys.get("null_scenario")
        if node is not None and node.text() in grid:
            nulls[label] = node.text()
        elif node is not None:
            nulls[label] = _null_of(node, point.info, *matching(node))
    marked = {}
    for label, point in grid.items():
        if "null_hypothesis" in point.keys:
            is_correct = point.keys["null_hypothesis"].flag()
        else:
            is_correct = label in nulls.values()
        info = replace(point.info, null_hypothesis=is_correct, null_scenario=nulls.get(label))
        marked[label] = point._replace(info=info)
    return marked


def scenario_label(variant: str, varied: Mapping[str, Level]) -> str:
    parts = [f"{name}={_as_in_label(value)}" for name, value in varied.items()]
    if variant:
        parts.insert(0, variant)
    return ",".join(parts) or "default"


def _is_solved(variant: str, point: Combination, goal: PowerGoal, null_parts: set[str]) -> bool:
    """A scenario that is a null, or that sets the parameter itself, keeps its own value."""
    for own in point.own:
        if "parameters" in own and goal.name in own["parameters"].entries():
            return False
        if "null_hypothesis" in own and own["null_hypothesis"].flag():
            return False
    named = [f"{name}={level}" for name, level in point.varied.items() if isinstance(level, str)]
    return null_parts.isdisjoint([variant, *named])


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
    crossed = {variant: combinations(keys, own) for variant, own in own_keys.items()}
    places = [keys, *(point.keys for points in crossed.values() for point in points)]
    nulls = [x["null_scenario"] for x in places if "null_scenario" in x]
    null_parts = {part.strip() for node in nulls for part in node.text().split(",")}

    grid: Grid = {}
    for variant, points in crossed.items():
        for point in points:
            own = point.keys
            alternatives = [point.varied]
            is_solved = False
            if goal is not None and not goal.is_for_n:
                is_solved = _is_solved(variant, point, goal, null_parts)
            if goal is not None and is_solved:
                own = _without_parameter(own, goal.name)
                starts = _values_to_start_from(goal, null_parts, keys["solve"])
                alternatives = [point.varied | {goal.name: value} for value in starts]
            description = " ".join(filter(None, map(description_of, point.own)))
            for varied in alternatives:
                label = scenario_label(variant, varied)
                info = ScenarioInfo(label, variant, varied, description)
                # A search replaces any values that `vary` gives its parameter.
                if label in grid and not (is_solved and grid[label].info == info):
                    raise root.error(
                        f"two scenarios have the label '{label}'. Make them differ more."
                    )
                grid[label] = GridPoint(info, own, label, point.acting, is_solved)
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
    """List what there is to solve: each scenario with a wrong model or an estimate, at each n."""
    questions = {}
    for label, point in grid.items():
        if goal.is_for_n and ("estimates" in point.keys or not point.info.null_hypothesis):
            questions[label, 0] = _sample_size_question(point, grid, make_cell)
        elif point.is_solved and point.info.varied[goal.name] in (goal.low, goal.high):
            for n in sizes[label]:
                question = _parameter_question(point, n, goal.name, grid, make_cell)
                questions[question.label, n] = question
    return list(questions.values())
