"""Running a setting's searches side by side, so that they share their data and the workers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import pandas as pd

from ghlsim.study.model.cell import Cell, Result
from ghlsim.study.model.settings import PowerGoal, Question, Setting
from ghlsim.study.run.runner import Runner
from ghlsim.study.solve.curve import PowerCurve, PowerEstimate, estimate_of
from ghlsim.study.solve.search import Search, solution_of
from ghlsim.study.summaries.stored_cells import read_outcomes, with_null


class Solved(NamedTuple):
    setting: Setting  # with the cells that were tried
    counts: dict[str, int]  # of their replicates, by their keys
    solutions: pd.DataFrame
    points: pd.DataFrame


@dataclass
class _Problem:
    """The search for one test's answer to one question."""

    question: Question
    result: Result
    search: Search

    def __post_init__(self) -> None:
        self._cells: dict[float, tuple[Cell, Cell | None]] = {}

    def cells_at(self, value: float) -> tuple[Cell, Cell | None]:
        """Return the scenario's cell at a value, and any null's, with this test alone."""
        if value not in self._cells:
            null_at = self.question.null_at
            null = None if null_at is None else null_at(value).with_only(self.result)
            self._cells[value] = (self.question.cell_at(value).with_only(self.result), null)
        return self._cells[value]

    def needs(self) -> Iterator[tuple[Cell, int]]:
        for value, count in sorted(self.search.counts.items()):
            cell, null = self.cells_at(value)
            yield cell, count
            if null is not None:
                yield null, self.search.null_count(value)

    def _estimate(self, runner: Runner, value: float) -> PowerEstimate:
        search = self.search
        cell, null = self.cells_at(value)
        reported = cell.reported(read_outcomes(runner.store, cell, search.counts[value]))
        if null is not None:
            null_outcomes = read_outcomes(runner.store, null, search.null_count(value))
            reported = with_null(reported, null, null_outcomes)
        result = reported[0]
        null_pvalues = None if result.null is None else result.null.pvalue
        place = search.goal.share_of(value)
        return estimate_of(value, place, result.outcome.pvalue, null_pvalues, search.alpha)

    def curve(self, runner: Runner) -> PowerCurve:
        return self.search.curve([self._estimate(runner, value) for value in self.search.counts])


def _problems(setting: Setting, goal: PowerGoal, alpha: float) -> list[_Problem]:
    problems = []
    for question in setting.questions:
        # Each cell is made once, for all the tests.
        null_at = None if question.null_at is None else cache(question.null_at)
        shared = replace(question, cell_at=cache(question.cell_at), null_at=null_at)
        cell = shared.cell_at(goal.high)
        for result in cell.reportable:
            if result.test in cell.estimates:  # a correct model is no null for a coefficient
                plain = replace(shared, null_at=None)
                problems.append(_Problem(plain, result, Search(goal, alpha, has_null=False)))
            elif not (goal.is_for_n and cell.info.null_hypothesis):
                problems.append(_Problem(shared, result, Search(goal, alpha, null_at is not None)))
    return problems


def _needs_of(problems: list[_Problem]) -> tuple[list[Cell], dict[str, int]]:
    """List the cells that the searches need, and the most replicates that any wants of each."""
    cells: dict[tuple[str, str, Any], Cell] = {}
    counts: dict[str, int] = {}
    for problem in problems:
        for cell, count in problem.needs():
            cells.setdefault((cell.data_key, *problem.result), cell)
            counts[cell.key] = max(counts.get(cell.key, 0), count)
    return list(cells.values()), counts


def _with_cells(setting: Setting, cells: list[Cell]) -> Setting:
    """Describe the setting as one that had listed the cells that were tried."""
    listed = {info.label: info for info in setting.scenarios}
    infos = {cell.info.label: listed.get(cell.info.label, cell.info) for cell in cells}
    sizes = tuple(sorted({cell.scenario.n for cell in cells}))
    return replace(setting, cells=tuple(cells), scenarios=tuple(infos.values()), n=sizes)


def _tables(
    setting: Setting, goal: PowerGoal, problems: list[_Problem], runner: Runner
) -> tuple[pd.DataFrame, pd.DataFrame]:
    solutions = []
    points = []
    for problem in problems:
        curve = problem.curve(runner)
        solution = solution_of(goal, curve)
        cell, _ = problem.cells_at(goal.high)
        for groups in cell.groups:  # a test without groups answers for them all
            place: dict[str, Any] = {"setting": setting.name, "scenario": problem.question.label}
            if not goal.is_for_n:
                place["n"] = problem.question.n
            place |= {"groups": groups, "test": problem.result.test, "solved_for": goal.name}
            of_estimate = setting.estimates.get(problem.result.test, {})
            solutions.append(
                {
                    **place,
                    "value": solution.value,
                    "ci_low": solution.ci_low,
                    "ci_high": solution.ci_high,
                    "note": " ".join(solution.notes),
                    "power": solution.power,
                    "replicates": problem.search.spent(),
                    **of_estimate,
                }
            )
            for point in sorted(curve.points):
                power = point.power if point.used else math.nan
                found = {"value": point.value, "power": power, "mcse": point.error}
                points.append({**place, **found, "replicates": point.used})
    return pd.DataFrame(solutions).astype({"value": float}), pd.DataFrame(points)


def solve(setting: Setting, runner: Runner, prepare: Callable[[list[Cell]], None]) -> Solved:
    """Answer the setting's questions. `prepare` is told of each cell before it is computed."""
    goal = setting.goal
    assert goal is not None
    problems = _problems(setting, goal, runner.study.alpha)
    unfinished = problems
    prepared: set[str] = set()
    while unfinished:
        cells, counts = _needs_of(unfinished)
        prepare([cell for cell in cells if cell.key not in prepared])
        runner.compute_round(cells, counts)
        if not prepared:
            runner.stop_if_hopeless(replace(setting, cells=tuple(cells)), min(counts.values()))
        prepared.update(counts)
        unfinished = [x for x in unfinished if x.search.advance(x.curve(runner))]
    cells, counts = _needs_of(problems)
    return Solved(_with_cells(setting, cells), counts, *_tables(setting, goal, problems, runner))
