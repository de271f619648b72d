"""Tests of one model: a batch of one, turned into results or refusals."""

import warnings
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np

from ghlsim.errors import GhlsimError, GofWarning, InfeasibleTestError
from ghlsim.glm import status as why
from ghlsim.glm.adapter import as_model
from ghlsim.glm.batch import Dispersion
from ghlsim.glm.model import FittedModel
from ghlsim.gof.definition import GofTest, Request, objection_to
from ghlsim.gof.options import checked_groups
from ghlsim.gof.results import GofResult


def _request(model: FittedModel, groups: int, rng: Any) -> Request:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise GhlsimError("rng must be a whole number from 0, a numpy Generator or None.") from None
    # Drawn on first use, so that a test without draws leaves the user's generator as it was.
    seed = cache(lambda: generator.integers(2**64, size=1, dtype=np.uint64))
    return Request(model.fits, checked_groups(groups), lambda purpose: seed())


def _attempt(test: GofTest, model: FittedModel, request: Request) -> GofResult | str:
    if objection := objection_to(test, model.fits):
        return objection
    outcome = test.compute(request)
    if outcome.status[0] != why.OK:
        return why.refusal(outcome.status[0], test.advice).message
    explained = test.explain(request, outcome, model.columns)
    return GofResult(
        test=test.name,
        statistic=float(outcome.statistic[0]),
        df=None if np.isnan(outcome.df[0]) else int(outcome.df[0]),
        pvalue=float(outcome.pvalue[0]),
        table=explained.table,
        model=repr(model),
        dispersion=float(model.fits.dispersion[0]),
        method=explained.method,
        warnings=(*model.cautions, *explained.cautions),
        **explained.fields,
    )


def run_tests(
    tests: Sequence[GofTest], model: FittedModel, *, groups: int = 10, rng: Any = None
) -> dict[str, GofResult | str]:
    """Each test's result, or why it has none. No warning is issued: the results carry them."""
    request = _request(model, groups, rng)
    return {test.name: _attempt(test, model, request) for test in tests}


def issue_warnings(results: Iterable[GofResult | str], stacklevel: int) -> None:
    computed = [result for result in results if isinstance(result, GofResult)]
    for message in dict.fromkeys(message for result in computed for message in result.warnings):
        warnings.warn(str(message), GofWarning, stacklevel=stacklevel + 1)


def result_of(test: GofTest, fit: Any, dispersion: Dispersion, **shared: Any) -> GofResult:
    """The body of each test's public function."""
    (result,) = run_tests([test], as_model(fit, dispersion), **shared).values()
    if isinstance(result, str):
        raise InfeasibleTestError(result)
    issue_warnings([result], stacklevel=3)
    return result
