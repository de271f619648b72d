"""The calibration of a zero-inflated, hurdle or truncated model.

Each part of the model is shown to a test of the mean as a GLM, and the test says which columns to
add to it. Their score tests allow for the estimates of every part, and Bonferroni's correction for
how many were tried.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.status import OK, SATURATED
from ghlsim.glm.zero_models.count_model import PARTS_WITH_TERMS, SQUARE
from ghlsim.glm.zero_models.probabilities import COUNT, ZERO
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.calibration.asymptotic import Asymptotic
from ghlsim.gof.definition import BatchTest, GofTest, MeanTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.counts import Counts
from ghlsim.gof.methods.dispersion import DispersionTest
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.terms import Terms
from ghlsim.gof.request import Chosen, Outcome, Request, chi_squared_outcome, normal_outcome
from ghlsim.gof.scores.counts import CountScores
from ghlsim.gof.scores.projection import Addition

NOT_FOR_ZERO_MODELS = (
    "this test does not apply to a zero-inflated, hurdle or truncated model. GHL and the link, "
    "terms, shape, dispersion and counts tests do."
)


class CountColumn(NamedTuple):
    """The choice of a column of the count part, as an addition to the zero part."""

    position: int


def zero_model_of(request: Request) -> ZeroModelFit:
    assert isinstance(request.fits, ZeroModelFit)
    return request.fits


def request_for_part(request: Request, part: str) -> Request:
    def make() -> Request:
        glm = zero_model_of(request).part_as_glm(part)
        return Request(glm, request.groups, request.seeds, calibration=Asymptotic())

    return request.remembered((request_for_part, part), make)


def _additions(request: Request, test: MeanTest) -> Iterator[tuple[str, Addition]]:
    """Yield each addition with its part."""
    model = zero_model_of(request).model
    parts = [COUNT] if isinstance(test, Link) else PARTS_WITH_TERMS
    for part in parts:
        if part in model.parts:
            for addition in test.additions(request_for_part(request, part)):
                yield part, addition
    # A term that the count part has may be the one that the zero part lacks.
    if isinstance(test, Terms) and model.has_zero_part:
        for position, column in enumerate(model.parts[COUNT].data.design[0]):
            yield ZERO, Addition(column[None], choice=CountColumn(position))


def _test_of_mean(request: Request, test: MeanTest) -> Outcome:
    scores = request.shared(CountScores.of)
    best = Outcome.blank(1, SATURATED)
    best_rank = (np.inf, 0.0)
    chosen = None
    tried = 0
    for part, addition in _additions(request, test):
        z = scores.totals(part, addition.columns).whitened()
        outcome = chi_squared_outcome(np.array([z @ z]), df=len(z))
        if outcome.status[0] != OK:
            continue
        tried += 1
        rank = (outcome.pvalue[0], -outcome.statistic[0])  # p-values can underflow
        if rank < best_rank:
            best = outcome
            best_rank = rank
            chosen = Chosen(addition, tried, part)
    if chosen is None:
        return best
    pvalue = np.minimum(best.pvalue * tried, 1)
    return replace(best, pvalue=pvalue, chosen=chosen._replace(tried=tried))


def _test_of_dispersion(request: Request) -> Outcome:
    """Compare Pearson's statistic with the number of rows, allowing for the estimates."""
    every_row = np.ones(request.fits.mu.shape)
    total = request.shared(CountScores.of).totals(SQUARE, every_row)
    return normal_outcome(total.values, total.covariance[0], 1e-9 * total.variance_if_known)


def takes_zero_models(test: BatchTest) -> bool:
    """A user's test is given the fit as it is. So is GHL, whose groups know their covariance."""
    if not isinstance(test, GofTest):
        return True
    return test.has_additions() or isinstance(test, DispersionTest | Counts | Combined)


@dataclass(frozen=True)
class ZeroModels(Asymptotic):
    def objection(
        self, test: BatchTest, data: GlmData, family: Family, estimation: Estimation
    ) -> str | None:
        if isinstance(test, DispersionTest):  # it has another statistic here
            return None
        if not takes_zero_models(test):
            return NOT_FOR_ZERO_MODELS
        return super().objection(test, data, family, estimation)

    def parts_of(self, test: GofTest, fits: FitBatch) -> list[GofTest]:
        parts = super().parts_of(test, fits)
        if isinstance(test, Combined):  # such a model fits its zeros, so all the counts are tested
            parts.append(Counts())
        return parts

    def compute(self, test: BatchTest, request: Request) -> Outcome:
        if isinstance(test, MeanTest):
            return _test_of_mean(request, test)
        if isinstance(test, DispersionTest):
            return _test_of_dispersion(request)
        return test.compute(request)
