"""The tables, plots and words of the tests of the mean."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import chdtrc

from ghlsim.errors import plural
from ghlsim.gof.definition import AddedColumns, GofTest
from ghlsim.gof.explain.explanation import (
    Explanation,
    Movement,
    explanation_along,
    explanation_along_predictor,
)
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.osius_rojek import OsiusRojek, expected_pearson
from ghlsim.gof.methods.shape import Shape, best_curve
from ghlsim.gof.methods.stukel import Stukel
from ghlsim.gof.methods.sum_of_squares import SumOfSquares
from ghlsim.gof.methods.terms import Terms, best_product, centred_design
from ghlsim.gof.request import Outcome, Request
from ghlsim.gof.scores.ranks import cosines_of, ranked_covariates
from ghlsim.gof.scores.saddlepoint import BY_SADDLEPOINT
from ghlsim.support.arrays import Floats


def explain_link(
    test: Link, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    fit = request.fits
    movement = Movement.of(request, test.columns(fit))
    explanation = partial(
        explanation_along,
        fit,
        fit.eta,
        axis_label="Linear predictor",
        movement=movement,
        pvalue=outcome.pvalue[0],
    )
    if fit.held_out:
        recalibration = f"a recalibration curve would move {movement}"
        return explanation(
            method="score test of the calibration intercept, slope and curvature",
            finding=f"miscalibrated: {recalibration}",
            finding_if_passed=f"no clear miscalibration; {recalibration}",
        )
    method = "score test of a quadratic in the linear predictor"
    normal_pvalue = chdtrc(outcome.df[0], outcome.statistic[0])
    if outcome.pvalue[0] > normal_pvalue and outcome.chosen is None:
        method += BY_SADDLEPOINT
    return explanation(
        method=method,
        finding=f"a curve in the linear predictor would improve the fit, and move {movement}",
        finding_if_passed=f"no clear curve in the linear predictor; one would move {movement}",
    )


def _explain_product(
    request: Request, outcome: Outcome, columns: Sequence[str], choice: Any, tried: int
) -> Explanation:
    fit = request.fits
    first, second = choice
    design = centred_design(request)
    product = design[:, [first]] * design[:, [second]]
    movement = Movement.of(request, product)
    if first == second:
        term = f"{columns[first]}²"
        axis_label = columns[first]
        axis_values = fit.data.design[:, first]
    else:
        term = f"{columns[first]} × {columns[second]}"
        axis_label = f"What {term} adds to the linear predictor"
        axis_values = movement.change / fit.slope

    for curve in fit.data.curves:
        if first in curve.columns and second in curve.columns:
            term = f"a more flexible curve in {curve.name}"
            axis_label = curve.name
            axis_values = curve.values[None]

    return explanation_along(
        fit,
        axis_values,
        axis_label=axis_label,
        movement=movement,
        pvalue=outcome.pvalue[0],
        method=f"the largest of {plural(tried, 'score test')} of squares and products",
        finding=f"{term} would improve the fit, and move {movement}",
        finding_if_passed=f"no square or product clearly helps; the best is {term}",
    )


def explain_terms(
    test: Terms, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    if outcome.chosen is not None:
        choice = outcome.chosen.addition.choice
        return _explain_product(request, outcome, columns, choice, outcome.chosen.tried)
    best = best_product(request)
    tried = int(best.tried[0])
    explanation = _explain_product(request, outcome, columns, best.pair[0], tried)
    if best.is_corrected[0]:
        method = explanation.method.replace("largest", "most significant") + BY_SADDLEPOINT
        return replace(explanation, method=method)
    return explanation


def _cosine_columns(quantiles: Floats, count: int) -> Floats:
    return np.ascontiguousarray(cosines_of(quantiles, count)[:, 1:])


def _explain_curve(
    request: Request, outcome: Outcome, columns: Sequence[str], choice: Any, tried: int
) -> Explanation:
    place, cosines = choice
    ranked = request.shared(ranked_covariates)[place]
    name = ranked.covariate.name(columns)
    movement = Movement.of(request, _cosine_columns(ranked.quantiles, cosines))
    tests_tried = plural(tried, "score test")
    return explanation_along(
        request.fits,
        ranked.covariate.values,
        axis_label=name,
        movement=movement,
        pvalue=outcome.pvalue[0],
        method=f"the most significant of {tests_tried} of cosines of a covariate's ranks",
        finding=f"another shape along {name} would improve the fit, and move {movement}",
        finding_if_passed=f"no clear wave, step or bend; the nearest is along {name}",
    )


def explain_shape(
    test: Shape, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    if outcome.chosen is not None:
        choice = outcome.chosen.addition.choice
        return _explain_curve(request, outcome, columns, choice, outcome.chosen.tried)
    best = best_curve(request)
    choice = (int(best.covariate[0]), int(best.cosines[0]))
    return _explain_curve(request, outcome, columns, choice, int(best.tried[0]))


def explain_stukel(
    test: Stukel, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    movement = Movement.of(request, test.columns(request.fits))
    return explanation_along_predictor(
        request.fits,
        method="score test of the link's two tails",
        finding=f"freeing the link's tails would move {movement}",
    )


def explain_sum_of_squares(
    test: SumOfSquares, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    observed = request.fits.squared_residual.sum()
    expected = request.fits.variance.sum()
    return explanation_along_predictor(
        request.fits,
        method="score test of 1 − 2μ" if outcome.chosen else "two-sided, as a z-score",
        finding=(
            f"the squared residuals sum to {observed:,.2f}, where {expected:,.2f} is expected"
        ),
    )


def explain_osius_rojek(
    test: OsiusRojek, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    observed = request.squared_residuals.pearson[0]
    expected = expected_pearson(request, test.centre)[0]
    method = "two-sided, as a z-score"
    if test.centre == "textbook":
        method += ", with the textbook's centre"
    return explanation_along_predictor(
        request.fits,
        method=method,
        finding=f"Pearson's statistic is {observed:,.1f}, where {expected:,.1f} is expected",
    )


def explain_count_column(request: Request, outcome: Outcome, name: str) -> Explanation:
    """Explain the addition of a term of the count part to the zero part."""
    assert outcome.chosen is not None
    column = outcome.chosen.addition.columns
    movement = Movement.of(request, np.ascontiguousarray(column[None]))
    return explanation_along(
        request.fits,
        column,
        axis_label=name,
        movement=movement,
        pvalue=outcome.pvalue[0],
        method=f"the largest of {outcome.chosen.tried} score tests of missing terms",
        finding=f"{name} would improve the fit, and move {movement}",
        finding_if_passed=f"no term clearly helps; the best is {name}",
    )


def explain_plainly(
    test: GofTest, request: Request, outcome: Outcome, columns: Sequence[str]
) -> Explanation:
    """Explain a test that has no words of its own."""
    finding = ""
    if isinstance(test, AddedColumns):
        finding = f"its columns would move {Movement.of(request, test.columns(request.fits))}"
    return explanation_along_predictor(request.fits, method=test.title, finding=finding)
