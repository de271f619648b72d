"""A test of the mean, for each part of a zero-inflated, hurdle or truncated model.

A part is shown to the test as a GLM. The test says which columns to add to it, and later words and
draws the best of them. Their score tests allow for the estimates of every part.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ghlsim.advice import Message
from ghlsim.glm.status import OK, SATURATED
from ghlsim.glm.zero_models.count_model import PARTS_WITH_TERMS
from ghlsim.glm.zero_models.probabilities import COUNT, ZERO
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.additions import Addition
from ghlsim.gof.count_scores import CountScores
from ghlsim.gof.definition import Explanation
from ghlsim.gof.mean_misfit import Movement, explanation_along
from ghlsim.gof.outcome import Outcome, chi_squared_outcome
from ghlsim.gof.request import Request


class AddsColumns(Protocol):
    def additions(self, request: Request) -> Iterator[Addition]: ...

    def explain_addition(
        self, request: Request, outcome: Outcome, columns: Sequence[str], choice: Any, tried: int
    ) -> Explanation: ...


class CountColumn(NamedTuple):
    """The choice of a column of the count part, as an addition to the zero part."""

    position: int


@dataclass(frozen=True)
class PartTest:
    outcome: Outcome
    part: str  # the one with the smallest p-value
    best: Addition
    tried: int


def _zero_model(request: Request) -> ZeroModelFit:
    assert isinstance(request.fits, ZeroModelFit)
    return request.fits


def _request_for(request: Request, part: str) -> Request:
    def make() -> Request:
        return Request(_zero_model(request).part_as_glm(part), request.groups, request.seeds)

    return request.remembered((_request_for, part), make)


def _additions(
    request: Request, test: AddsColumns, parts: Sequence[str], shares_columns: bool
) -> Iterator[tuple[str, Addition]]:
    model = _zero_model(request).model
    for part in parts:
        if part in model.parts:
            for addition in test.additions(_request_for(request, part)):
                yield part, addition
    if shares_columns and model.has_zero_part:
        for position, column in enumerate(model.parts[COUNT].data.design[0]):
            yield ZERO, Addition(column[None], choice=CountColumn(position))


def _test_parts(request: Request, additions: Iterator[tuple[str, Addition]]) -> PartTest:
    scores = request.shared(CountScores.of)
    found = PartTest(Outcome.blank(1, SATURATED), COUNT, Addition(np.empty((0, 0))), tried=0)
    best_rank = (np.inf, 0.0)
    tried = 0
    for part, addition in additions:
        z = scores.totals(part, addition.columns).whitened()
        outcome = chi_squared_outcome(np.array([z @ z]), df=len(z))
        if outcome.status[0] != OK:
            continue
        tried += 1
        rank = (outcome.pvalue[0], -outcome.statistic[0])  # p-values can underflow
        if rank < best_rank:
            best_rank = rank
            found = PartTest(outcome, part, addition, tried)
    found.outcome.pvalue[:] = np.minimum(found.outcome.pvalue * tried, 1)
    return replace(found, tried=tried)


def part_test(
    request: Request,
    test: AddsColumns,
    parts: Sequence[str] = PARTS_WITH_TERMS,
    shares_columns: bool = False,
) -> PartTest:
    """Find the most significant addition to any of the parts, with Bonferroni's correction.

    With `shares_columns`, each column of the count part is also tried in the zero part.
    """
    additions = _additions(request, test, parts, shares_columns)
    return request.remembered((PartTest, test), lambda: _test_parts(request, additions))


def _explain_count_column(request: Request, found: PartTest, name: str) -> Explanation:
    movement = Movement.of(request, np.ascontiguousarray(found.best.columns[None]))
    return explanation_along(
        request.fits,
        found.best.columns,
        axis_label=name,
        movement=movement,
        pvalue=found.outcome.pvalue[0],
        method=f"the largest of {found.tried} score tests of missing terms",
        finding=f"{name} would improve the fit, and move {movement}",
        finding_if_passed=f"no term clearly helps; the best is {name}",
        next_step=f"Add {name}, which only the count part has now.",
    )


def explain_part(request: Request, test: AddsColumns, found: PartTest) -> Explanation:
    """Explain the best addition, and say which part it is for."""
    parts = _zero_model(request).model.parts
    own_request = _request_for(request, found.part)
    choice = found.best.choice
    if isinstance(choice, CountColumn):
        name = parts[COUNT].columns[choice.position]
        explanation = _explain_count_column(own_request, found, name)
    else:
        columns = parts[found.part].columns
        explanation = test.explain_addition(
            own_request, found.outcome, columns, choice, found.tried
        )
    return replace(
        explanation,
        finding=f"in the {found.part} part, {explanation.finding}",
        finding_if_passed=f"{explanation.finding_if_passed} ({found.part} part)",
        next_step=Message(f"Change the {found.part} part. ", explanation.next_step),
        # The other part can hide a misfit of this one from the means.
        is_slight=False,
    )
