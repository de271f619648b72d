"""What a rejection points to, in words."""

from dataclasses import replace

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.definition import GofTest, Request
from ghlsim.gof.directed import DirectedTest, SquaredResiduals
from ghlsim.gof.results import GofResult, format_pvalue

ByTest = dict[GofTest, GofResult]  # of the combined test's parts


def suspect_of(results: ByTest) -> DirectedTest | None:
    """The directed test with the smallest asymptotic p-value."""

    def rank(test: GofTest) -> tuple[float, float]:
        result = results[test]  # the statistic decides between p-values that have underflowed
        size = result.statistic if result.df else result.statistic**2
        return float(f"{result.asymptotic_pvalue:.6e}"), -float(f"{size:.6e}")

    # In a tie `terms` comes first, as it can name what to add.
    directed = [test for test in reversed(results) if isinstance(test, DirectedTest)]
    return min(directed, key=rank, default=None)


def _listed(tests: list[GofTest]) -> str:
    *most, last = (test.label for test in tests)
    return f"{', '.join(most)} and {last}" if most else last


def given_dispersion(results: ByTest, fit: FitBatch, groups: int) -> dict[GofTest, float]:
    """The asymptotic p-values of GHL and the tests of the mean, with the dispersion estimated."""
    estimated = replace(
        fit,
        dispersion=SquaredResiduals(fit).pearson / fit.residual_df,
        estimation=replace(fit.estimation, dispersion="estimated"),
    )
    request = Request(estimated, groups, lambda purpose: np.zeros(1, np.uint64))
    tests = [test for test in results if not isinstance(test, DirectedTest) or test.is_about_mean]
    return {test: float(request.outcome(test).pvalue[0]) for test in tests}


def _side_effects(
    suspect: DirectedTest, results: ByTest, rescaled: dict[GofTest, float], alpha: float
) -> str:
    twins = _twins(results)
    lasting = [test for test, pvalue in rescaled.items() if pvalue <= alpha]
    others = [
        test
        for test, result in results.items()
        if result.pvalue <= alpha
        and test not in (suspect, *lasting, *(twins if suspect in twins else ()))
    ]
    sentences = []
    if others:
        verb = (
            "rejects too, and may be a side effect"
            if len(others) == 1
            else "reject too, and may be side effects"
        )
        sentences.append(f"{_listed(others)} {verb}: mend the suspect, and diagnose again.")
    if rescaled:
        listing = ", ".join(f"{format_pvalue(p)} for {test.label}" for test, p in rescaled.items())
        sentences.append(f"With the dispersion estimated, the p-value is {listing}.")
    if lasting:
        sentences.append(
            "So the mean may be wrong too, which inflates the variance: look at it first."
        )
    return " ".join(sentences)


def _twins(results: ByTest) -> list[GofTest]:
    """The tests of the mean, if they are the same test in this model."""
    tests = [test for test in results if isinstance(test, DirectedTest) and test.is_about_mean]
    statistics = [results[test].statistic for test in tests]
    same = len(tests) > 1 and np.allclose(statistics, statistics[0], rtol=1e-6, atol=0)
    return [*tests] if same else []


def _limits(suspect: DirectedTest, results: ByTest, held_out: bool) -> str:
    twins, sentences = _twins(results), []
    if not suspect.is_about_mean:
        sentences.append(
            "The data cannot tell this from a missing covariate, dependent rows or a few outliers, "
            "which change the spread too."
        )
    elif not twins and not held_out:
        sentences.append("A wrong link, a missing term and a few outliers can look alike.")
    if twins:
        sentences.append(
            f"{_listed(twins)} are the same test in this model: the data cannot tell a wrong link "
            "from a missing square."
        )
    return " ".join(sentences)


def interpret(
    suspect: DirectedTest | None,
    results: ByTest,
    rescaled: dict[GofTest, float],
    fit: FitBatch,
    alpha: float,
) -> list[tuple[str, str]]:
    """Labelled paragraphs on a rejected model."""
    if suspect is None or results[suspect].pvalue > alpha:
        guess = f"{suspect.label} comes nearest, but is a weak guess. " if suspect else ""
        return [
            ("Suspect", f"{guess}GHL rejects, and no directed test explains why."),
            (
                "Try",
                "LineStyle for a wave, a step or outliers in the plot, and model them, as by a spline.",
            ),
        ]
    result = results[suspect]
    paragraphs = [
        ("Suspect", f"{suspect.label} ({result._finding(alpha)})."),
        ("Try", suspect.next_step(result, fit)),
        ("Also", _side_effects(suspect, results, rescaled, alpha)),
        ("Caveat", _limits(suspect, results, fit.held_out)),
    ]
    return [(label, text) for label, text in paragraphs if text]
