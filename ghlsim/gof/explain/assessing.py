"""Tests of one model: a batch of one, turned into results or refusals."""

import inspect
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, wraps
from typing import Any, Literal, ParamSpec, TypeVar

import numpy as np

from ghlsim.errors import (
    GhlsimError,
    GofWarning,
    InfeasibleTestError,
    Message,
    Option,
    as_paragraph,
)
from ghlsim.glm.families import Dispersion
from ghlsim.glm.status import OK
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.user.statsmodels_fits import FROM_PREDICTIONS, as_model
from ghlsim.gof.calibration.bootstrap import NO_USABLE_DRAWS, Bootstrap, affordable, resampler_of
from ghlsim.gof.calibration.choice import objection_to, request_for
from ghlsim.gof.calibration.signs import objection_to_clusters
from ghlsim.gof.cautions.rules import USE_BOOTSTRAP
from ghlsim.gof.definition import GofTest, kernels_of
from ghlsim.gof.explain.findings import explanation_of, hypothesis_of, why_no_result
from ghlsim.gof.explain.results import Assessment, GofResult, public_result
from ghlsim.gof.methods import USUAL, find_test
from ghlsim.gof.options import USUAL_DRAWS, checked_bootstrap, checked_groups
from ghlsim.gof.request import Outcome, Request
from ghlsim.kernels.ahead import compiling_ahead
from ghlsim.support.arrays import Seeds
from ghlsim.support.progress import Progress

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")
Rng = int | np.random.Generator | None


def _request(model: FittedModel, groups: int, rng: Any, signs: int = USUAL_DRAWS) -> Request:
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise GhlsimError("rng must be a whole number from 0, a numpy Generator or None.") from None

    # It is drawn on first use, so that a test without draws leaves the user's generator as it was.
    @cache
    def seed() -> Seeds:
        return generator.integers(2**64, size=1, dtype=np.uint64)

    return request_for(model.fits, checked_groups(groups), lambda purpose: seed(), signs=signs)


def _assess(test: GofTest, model: FittedModel, request: Request) -> Assessment | str:
    """Run one test without a bootstrap, or say why it has no result."""
    objection = objection_to(test, model.fits)
    if objection:
        return objection
    outcome = request.outcome(test)
    if outcome.status[0] != OK:
        return why_no_result(test, outcome.status[0])

    return Assessment(
        test=test,
        statistic=float(outcome.statistic[0]),
        df=None if np.isnan(outcome.df[0]) else int(outcome.df[0]),
        asymptotic_pvalue=float(outcome.pvalue[0]),
        pvalue=float(outcome.pvalue[0]),
        explanation=explanation_of(test, request, model.columns),
        hypothesis=hypothesis_of(test, request),
        model=repr(model),
        dispersion=float(model.fits.dispersion[0]),
        model_warnings=(*model.variance_cautions, *model.cautions),
        cautions=tuple(request.calibration.cautions(test, request)),
    )


def _with_bootstrap(assessment: Assessment, drawn: Outcome) -> Assessment | str:
    if drawn.draws is None or not drawn.draws.usable:
        return Message(
            f"{NO_USABLE_DRAWS}. Ask for more with ", Option("bootstrap"), ", or fit fewer terms."
        )
    return replace(assessment, pvalue=float(drawn.pvalue[0]), bootstrap=drawn.draws)


@dataclass(frozen=True)
class Assessments:
    """Several tests of one model."""

    by_name: dict[str, Assessment | str]  # the text says why a test has no result
    why_no_bootstrap: str = ""  # for the tests that an automatic bootstrap left out

    @property
    def computed(self) -> list[Assessment]:
        return [found for found in self.by_name.values() if isinstance(found, Assessment)]

    @property
    def warnings(self) -> list[str]:
        return [warning for assessment in self.computed for warning in assessment.warnings]


def _too_slow_message(left_out: list[GofTest], some_were_drawn: bool) -> Message:
    reason = "it would take over a few seconds"
    if some_were_drawn:
        reason += " for " + ", ".join(test.label for test in left_out)
    return Message(f"{reason}. Ask for it with ", USE_BOOTSTRAP, ".")


def run_tests(
    tests: Sequence[GofTest],
    model: FittedModel,
    *,
    groups: int = 10,
    bootstrap: int | Literal["auto"] = 0,
    rng: Any = None,
    all_or_none: bool = False,
) -> Assessments:
    """Run several tests on a model. No warning is issued here: the results carry them.

    An "auto" bootstrap is for the tests that can afford it, or for `all_or_none` of them. With
    clusters, sets of signs take the place of its draws.
    """
    if model.fits.data.clusters is not None:
        signs = USUAL_DRAWS if bootstrap == "auto" or bootstrap == 0 else bootstrap
        # The user did not ask for draws, and so should get the same p-value each time.
        request = _request(model, groups, 0 if rng is None else rng, signs)
        return Assessments({test.name: _assess(test, model, request) for test in tests})

    request = _request(model, groups, rng)
    by_name = {test.name: _assess(test, model, request) for test in tests}
    computed = {found.test: found for found in Assessments(by_name).computed}
    if not bootstrap or not computed:
        return Assessments(by_name)

    try:
        resampler = resampler_of(model.fits)
    except InfeasibleTestError as error:
        if bootstrap != "auto":
            raise
        return Assessments(by_name, why_no_bootstrap=error.message)

    if bootstrap == "auto":
        draws = USUAL_DRAWS
        chosen = affordable(request, resampler, computed)
        if all_or_none and len(chosen) < len(computed):
            chosen = []
    else:
        draws = bootstrap
        chosen = list(computed)

    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    with Progress(visible=on_terminal, noun="bootstrap draws", quiet_seconds=1) as progress:
        progress.expect(draws)
        bootstraps = Bootstrap(draws, tuple(chosen)).outcomes(request, resampler, progress.advance)
    for test, result in bootstraps.items():
        by_name[test.name] = _with_bootstrap(computed[test], result)

    left_out = [test for test in computed if test not in chosen]
    if not left_out:
        return Assessments(by_name)
    return Assessments(by_name, _too_slow_message(left_out, some_were_drawn=bool(chosen)))


def issue_warnings(messages: Iterable[str]) -> None:
    """Issue each message once, as a warning from the user's line that called ghlsim."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("ghlsim."):
        frame = frame.f_back
        level += 1
    for message in dict.fromkeys(messages):
        warnings.warn(str(message), GofWarning, stacklevel=level)


def takes_a_fit(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Answer `test(y, p)`, the habit from R, with what to type instead."""

    @wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        if len(arguments) > 1 and hasattr(arguments[1], "__len__"):
            raise GhlsimError(f"{function.__name__} takes one fit. {FROM_PREDICTIONS}")
        return function(*arguments, **options)

    return checked


def refuses_clusters(
    test: type[GofTest],
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Make a test's function answer `clusters` and `robust` with its reason, not a TypeError."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        @wraps(function)
        def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
            clusters = options.pop("clusters", None)
            robust = options.pop("robust", False)
            if clusters is not None or robust:
                raise InfeasibleTestError(str(objection_to_clusters(test)))
            return function(*arguments, **options)

        return checked

    return decorate


def result_of(
    test: GofTest,
    fit: Any,
    *,
    dispersion: Dispersion,
    bootstrap: int,
    rng: Any,
    groups: int = 10,
    clusters: Any = None,
    robust: bool | None = False,
) -> GofResult:
    """Check a user's fit, test it and issue any warnings. Each public test function calls this."""
    draws = checked_bootstrap(bootstrap)
    with compiling_ahead(kernels_of([test])):
        model = as_model(fit, dispersion, clusters=clusters, robust=robust)
        assessments = run_tests([test], model, groups=groups, bootstrap=draws, rng=rng)
    found = assessments.by_name[test.name]
    if isinstance(found, str):
        raise InfeasibleTestError(found)
    issue_warnings(found.warnings)
    return public_result(found)


def chosen_tests(names: Iterable[str] | None, **options: Any) -> list[GofTest]:
    """Make the tests named, or the usual ones, each with those of the options that are its own."""
    if names is None:
        names = USUAL
    elif isinstance(names, str):
        names = [names]
    return [find_test(name).taking(**options) for name in names]


def result_row(test: str, found: Assessment | str, bootstrapped: bool = False) -> dict[str, Any]:
    """Make a row of the table of `gof_tests`, from a result or the reason that there is none."""
    row: dict[str, Any] = {"test": test, "statistic": np.nan, "df": np.nan, "pvalue": np.nan}
    if bootstrapped:
        row.update(asymptotic_pvalue=np.nan, bootstrap=np.nan)
    if isinstance(found, str):
        row.update(method="skipped", note=found)
        return row

    row.update(statistic=found.statistic, pvalue=found.pvalue)
    if found.df is not None:
        row["df"] = float(found.df)
    if bootstrapped:
        row.update(asymptotic_pvalue=found.asymptotic_pvalue, bootstrap=float(found.draws))
    method = found.explanation.method
    if found.bootstrap is not None:
        method += f"; bootstrap of {found.bootstrap}"
    row.update(method=method, note=as_paragraph(found.warnings))
    return row
