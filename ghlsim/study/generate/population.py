"""What one large sample of the covariates settles: solved parameters, and derived factors' levels.

Its seed is not the run's, so that every seed studies the same model.
"""

import itertools
import logging
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from ghlsim.data.formula.vocabulary import OF_ALL_ROWS
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.generate.variables import Validity, draw_covariate
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import Expression, words_in
from ghlsim.study.model.nodes import Node, SettingError
from ghlsim.study.model.scenario import Covariate, Scenario
from ghlsim.support.arrays import Floats

_ROWS = 100_000
_SUMMARY_OF_ROWS = re.compile(rf"\b({'|'.join(OF_ALL_ROWS)}) ?\(")
_STEPS = (1e-6, 0.1, 1, 4, 16, 64, 1e3, 1e6)  # from 0, in the search for a bracket
_MOST_SWEEPS = 50  # over several parameters, each solved with the others held
log = logging.getLogger("ghlsim")


class Target(NamedTuple):
    """A parameter's value is the one at which an expression has this average."""

    name: str
    node: Node
    average: Node
    equals: float
    between: tuple[float, float] | None


def summarises_rows(text: str) -> bool:
    """Say whether an expression such as x / max(x) makes the population depend on n."""
    return bool(_SUMMARY_OF_ROWS.search(text))


@dataclass
class Population:
    """It draws a covariate again only if a parameter that it depends on has changed."""

    keeps_n: bool  # whether it is many samples of the scenario's n, or else one long one
    _values: dict[str, Any] = field(default_factory=dict)

    def values_of(self, scenario: Scenario) -> dict[str, Any]:
        """Return the parameters and the covariates."""
        total = min(_ROWS, limits.VALUES_PER_REPLICATE // max(scenario.covariate_columns, 1))
        design = scenario.design
        rows = scenario.n if self.keeps_n else total
        if design is not None and not self.keeps_n:
            rows = len(design.table)
        streams = Streams(("population",), replicates=range(math.ceil(total / rows)))
        earlier = self._values
        self._values = {}  # in case of an error
        values = dict(scenario.values)
        changed = {
            x for x in values if x not in earlier or not np.array_equal(values[x], earlier[x])
        }
        if design is not None:
            values |= design.table.draw(streams, rows, resample=design.resample and self.keeps_n)
        for covariate in scenario.covariates:
            name = covariate.name
            if name in earlier and not covariate.sources and changed.isdisjoint(_uses(covariate)):
                values[name] = earlier[name]
                continue
            if not (covariate.in_turn or self.keeps_n):  # a row's law is the same, with more draws
                covariate = replace(covariate, each=1, serial=0.0)
            validity = Validity(len(streams), strict=True)
            values[name] = draw_covariate(covariate, streams, rows, values, validity)
            changed.add(name)
        self._values = values
        return values


def _uses(covariate: Covariate) -> set[str]:
    return words_in(covariate.node.value)


def factor_values(covariate: Covariate, values: Floats) -> tuple[float, ...]:
    levels = np.unique(values)
    if covariate.size > 1 or not 2 <= len(levels) <= limits.COLUMNS:
        raise covariate.node.error(
            f"a factor needs one column with 2 to {limits.COLUMNS} values, but this has "
            f"{len(levels):,}. Cut it into bands, as in C((age > 40) + (age > 60))."
        )
    return tuple(levels.tolist())


def _bracket(target: Target, excess: Callable[[float], float]) -> tuple[float, float]:
    """Find two values between which the average passes the target, as near 0 as there are."""
    if target.between is None:
        upward = list(itertools.pairwise([0, *_STEPS]))
        pairs = [pair for low, high in upward for pair in [(low, high), (-high, -low)]]
    else:
        pairs = [target.between]
    for low, high in pairs:
        if excess(low) * excess(high) <= 0:
            return low, high
    averages = [excess(end) + target.equals for pair in pairs for end in pair]
    reached = [average for average in averages if not math.isnan(average)]
    seen = "The average is not a number at the values tried."
    if reached:
        seen = f"At the values tried, it runs from {min(reached):.4g} to {max(reached):.4g}."
    raise target.node.error(
        f"no value of {target.name} gives {target.average.text()} an average of "
        f"{target.equals:g}. {seen} Change 'equals', or give a range under 'between'."
    )


# It gives the averaged expression in every row, at some values of the solved parameters.
RowValues = Callable[[Target, dict[str, float]], Floats]


def _is_met(target: Target, rows: Floats) -> bool:
    """Allow for a step of a few rows, since the average of an indicator moves in steps."""
    allowed = 1e-4 * np.std(rows) + 1e-5 * abs(target.equals) + 1e-9
    if np.isin(rows, (0, 1)).all():
        allowed += 2 / _ROWS
    return bool(abs(rows.mean() - target.equals) <= allowed)


def _solve_one(target: Target, solved: dict[str, float], row_values: RowValues) -> float:
    errors = []

    @cache
    def excess(value: float) -> float:
        try:
            average = row_values(target, solved | {target.name: value}).mean()
        except SettingError as error:  # the value is outside the parameter's range
            errors.append(error)
            return math.nan
        return float(np.clip(average - target.equals, -1e150, 1e150))

    try:
        low, high = _bracket(target, excess)
    except SettingError:
        if len(errors) == excess.cache_info().currsize:  # the fault is not the value's
            raise errors[0] from None
        raise
    root = brentq(lambda value: np.nan_to_num(excess(value)), low, high, rtol=1e-9, disp=False)
    return float(f"{root:.7g}")


@np.errstate(all="ignore")
def solve_parameters(
    targets: Sequence[Target],
    population: Population,
    build: Callable[[dict[str, float]], tuple[Scenario, dict[str, Expression]]],
) -> dict[str, float]:
    """Solve for each target's parameter. `build` also gives the expression that each averages."""

    def row_values(target: Target, solved: dict[str, float]) -> Floats:
        scenario, averaged = build(solved)
        return np.ravel(averaged[target.name].single(population.values_of(scenario)))

    solved = {x.name: 0.5 if x.between is None else sum(x.between) / 2 for x in targets}
    for _ in range(_MOST_SWEEPS if len(targets) > 1 else 1):
        for target in targets:
            solved[target.name] = _solve_one(target, solved, row_values)
        rows = {target.name: row_values(target, solved) for target in targets}
        unmet = [target for target in targets if not _is_met(target, rows[target.name])]
        if not unmet:
            break
    for target in unmet:
        raise target.node.error(
            f"no value of {target.name} gives {target.average.text()} an average of "
            f"{target.equals:g}. The search ended at {rows[target.name].mean():.4g}, since the "
            "average jumps there or another solved parameter undoes it. Change 'equals'."
        )
    for target in targets:
        error = np.std(rows[target.name]) / math.sqrt(_ROWS)
        if target.equals and error > 0.03 * abs(target.equals):
            log.warning(
                f"{target.node.key}: {target.average.text()} varies so much that its average may "
                f"be off by {2 * error:.2g}."
            )
    return solved
