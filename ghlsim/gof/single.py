"""Tests of one model: a batch of one, turned into results or refusals."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, wraps
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.errors import GhlsimError, GofWarning, InfeasibleTestError
from ghlsim.glm.adapters.statsmodels_fits import FROM_PREDICTIONS, as_model
from ghlsim.glm.families import Dispersion
from ghlsim.glm.model import FittedModel
from ghlsim.glm.resampling import Resampler
from ghlsim.glm.status import OK, refusal
from ghlsim.gof.bootstrap import NO_USABLE_DRAWS, BootstrapResult, affordable, bootstrap_tests
from ghlsim.gof.cautions.measures import Doubt, bootstrap_cautions
from ghlsim.gof.definition import GofTest, Request, objection_to
from ghlsim.gof.options import USUAL_DRAWS, checked_bootstrap, checked_groups
from ghlsim.gof.results import GofResult
from ghlsim.progress import Progress

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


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
    outcome = request.outcome(test)
    if outcome.status[0] != OK:
        return refusal(outcome.status[0], test.advice).message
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
        warnings=(*model.cautions, *test.cautions(request, outcome)),
        _hypothesis="these predictions are the true means, with the family's variance"
        * model.fits.held_out,
        _findings=(explained.finding, explained.quiet_finding or explained.finding),
        **explained.fields,
    )


def _with_bootstrap(
    result: GofResult, drawn: BootstrapResult, resampler: Resampler
) -> GofResult | str:
    if not drawn.usable:
        return Message(
            f"{NO_USABLE_DRAWS}. Ask for more with ", Option("bootstrap"), ", or fit fewer terms."
        )
    doubts = tuple(warning.cause for warning in result.warnings if isinstance(warning, Doubt))
    lasting = [warning for warning in result.warnings if not isinstance(warning, Doubt)]
    return replace(
        result,
        pvalue=drawn.pvalue,
        bootstrap=drawn.usable,
        bootstrap_distribution=resampler.distribution.name,
        warnings=(*lasting, *bootstrap_cautions(drawn.made, drawn.usable)),
        _doubts=doubts,
    )


@dataclass(frozen=True)
class Battery:
    """Several tests of one model."""

    results: dict[str, GofResult | str]  # or why a test has none
    not_drawn: str = ""  # why an automatic bootstrap left some out

    @property
    def computed(self) -> list[GofResult]:
        return [result for result in self.results.values() if isinstance(result, GofResult)]


def run_tests(
    tests: Sequence[GofTest],
    model: FittedModel,
    *,
    groups: int = 10,
    bootstrap: int | Literal["auto"] = 0,
    rng: Any = None,
    all_or_none: bool = False,
) -> Battery:
    """An "auto" bootstrap is for the tests that can afford it, or `all_or_none` of them.

    No warning is issued here: the results carry them.
    """
    request = _request(model, groups, rng)
    results = {test.name: _attempt(test, model, request) for test in tests}
    computed = {test: found for test in tests if isinstance(found := results[test.name], GofResult)}
    if not (bootstrap and computed):
        return Battery(results)
    try:
        resampler = Resampler.of(model.fits)
    except InfeasibleTestError as error:
        if bootstrap != "auto":
            raise
        return Battery(results, error.message)
    chosen = affordable(resampler, computed) if bootstrap == "auto" else list(computed)
    if all_or_none and len(chosen) < len(computed):
        chosen = []
    draws = USUAL_DRAWS if bootstrap == "auto" else bootstrap
    with Progress(
        sys.stderr is not None and sys.stderr.isatty(), "bootstrap draws", quiet_seconds=1
    ) as progress:
        progress.expect(draws)
        by_test = bootstrap_tests(request, resampler, chosen, draws, progress.advance)
    for test, drawn in by_test.items():
        results[test.name] = _with_bootstrap(computed[test], drawn, resampler)
    if len(chosen) == len(computed):
        return Battery(results)
    rest = ", ".join(test.label for test in computed if test not in chosen)
    advice = Message("Ask for it with ", Option("bootstrap", USUAL_DRAWS), ".")
    return Battery(
        results,
        Message(f"it would take over a few seconds{f' for {rest}' * bool(chosen)}. ", advice),
    )


def issue_warnings(results: Iterable[GofResult]) -> None:
    """From the line of the user's that called us."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ghlsim."):
        frame, level = frame.f_back, level + 1
    for message in dict.fromkeys(message for result in results for message in result.warnings):
        warnings.warn(str(message), GofWarning, stacklevel=level)


def takes_a_fit(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Answer `test(y, p)`, the habit from R, with what to type instead."""

    @wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if len(arguments) > 1 and hasattr(arguments[1], "__len__"):
            raise GhlsimError(f"{function.__name__} takes one fit. {FROM_PREDICTIONS}")
        return function(*arguments, **options)

    return checked


def result_of(
    test: GofTest, fit: Any, dispersion: Dispersion, bootstrap: int, rng: Any, groups: int = 10
) -> GofResult:
    """The body of each test's public function."""
    draws = checked_bootstrap(bootstrap)
    found = run_tests([test], as_model(fit, dispersion), groups=groups, bootstrap=draws, rng=rng)
    if not found.computed:
        raise InfeasibleTestError(found.results[test.name])
    issue_warnings(found.computed)
    return found.computed[0]
