"""What the result of a single fit says, where its p-value comes from random signs."""

from dataclasses import replace

from ghlsim.errors import plural
from ghlsim.gof.bootstrap import parts_with_results
from ghlsim.gof.cautions.common import Caution
from ghlsim.gof.definition import Explanation, GofTest
from ghlsim.gof.request import Request
from ghlsim.gof.sign_cautions import (
    ClusterMeasures,
    cautions_of_design,
    cautions_of_score,
)
from ghlsim.gof.signs import cluster_scores, sign_test


def _has_single_rows(request: Request) -> bool:
    return cluster_scores(request).count == request.fits.mu.size


def hypothesis_with_signs(request: Request) -> str:
    subject = "the model's mean is correctly specified"
    if request.fits.held_out:
        subject = "these predictions are the true means"
    if _has_single_rows(request):
        return f"{subject}, whatever the variance"
    return f"{subject}, whatever the variance and the dependence within clusters"


def describe_signs(request: Request) -> str:
    units = "row" if _has_single_rows(request) else "cluster"
    return f"{plural(request.signs, 'set')} of random signs, one for each {units}"


def explanation_with_signs(explanation: Explanation, request: Request) -> Explanation:
    return replace(
        explanation,
        method=f"{explanation.method}; {describe_signs(request)}",
        result_fields={**explanation.result_fields, "n_resamples": request.signs},
    )


def cautions_with_signs(test: GofTest, request: Request) -> list[Caution]:
    """List the reasons to doubt the p-value of a test, or of any of its parts."""
    scores = cluster_scores(request)
    measures = request.remembered((ClusterMeasures,), lambda: ClusterMeasures(scores))
    cautions = request.remembered((cautions_of_design,), lambda: cautions_of_design(measures))
    if cautions:
        return cautions
    for part in parts_with_results(test, request):
        loadings = scores.loadings(sign_test(request, part).best)
        cautions = cautions_of_score(measures, loadings)
        if cautions:
            break
    return cautions
