"""A setting's `solve`."""

from collections.abc import Callable

from ghlsim.study.model import limits
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import constant, evaluated, new_name, whole
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.power_goal import PowerGoal, Question
from ghlsim.study.spec.grid import Grid, GridPoint, scenario_label
from ghlsim.validation import number_between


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
