"""The words for any test's result, under any calibration, and for why it has none."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from ghlsim.errors import Message, Option, plural
from ghlsim.glm.status import SATURATED, refusal
from ghlsim.glm.zero_models.count_model import ADVICE_FOR_MANY_COUNTS, TOO_MANY_COUNTS
from ghlsim.glm.zero_models.probabilities import COUNT
from ghlsim.gof.calibration.signs import Signs, cluster_scores, uses_signs
from ghlsim.gof.calibration.zero_models import CountColumn, request_for_part, zero_model_of
from ghlsim.gof.definition import TOO_FEW_GROUPS, DirectedTest, GofTest, GroupedTest
from ghlsim.gof.explain import mean_findings, omnibus_findings, spread_findings
from ghlsim.gof.explain.explanation import Explanation
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.counts import Counts
from ghlsim.gof.methods.dependence import ABSORBED, Dependence
from ghlsim.gof.methods.deviance import Deviance
from ghlsim.gof.methods.dispersion import DispersionTest
from ghlsim.gof.methods.ghl import Ghl
from ghlsim.gof.methods.hosmer_lemeshow import HosmerLemeshow
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.naive_hl import NaiveHl
from ghlsim.gof.methods.osius_rojek import OsiusRojek
from ghlsim.gof.methods.pearson import Pearson
from ghlsim.gof.methods.shape import Shape
from ghlsim.gof.methods.spread import Spread
from ghlsim.gof.methods.stukel import Stukel
from ghlsim.gof.methods.stute_zhu import SINGULAR, StuteZhu
from ghlsim.gof.methods.su_wei import MAX_OBSERVED_PATTERNS, NO_COVARIATES, OUT_OF_REACH, SuWei
from ghlsim.gof.methods.sum_of_squares import SumOfSquares
from ghlsim.gof.methods.terms import Terms
from ghlsim.gof.methods.variance import Variance
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.gof.request import Chosen, Request

_EXPLAINERS: dict[type[GofTest], Callable[..., Explanation]] = {
    Ghl: omnibus_findings.explain_ghl,
    NaiveHl: omnibus_findings.explain_groups,
    HosmerLemeshow: omnibus_findings.explain_groups,
    SuWei: omnibus_findings.explain_su_wei,
    StuteZhu: omnibus_findings.explain_stute_zhu,
    Combined: omnibus_findings.explain_combined,
    Link: mean_findings.explain_link,
    Terms: mean_findings.explain_terms,
    Shape: mean_findings.explain_shape,
    Stukel: mean_findings.explain_stukel,
    SumOfSquares: mean_findings.explain_sum_of_squares,
    OsiusRojek: mean_findings.explain_osius_rojek,
    Pearson: spread_findings.explain_pearson,
    Deviance: spread_findings.explain_pearson,
    DispersionTest: spread_findings.explain_dispersion,
    Variance: spread_findings.explain_variance,
    Spread: spread_findings.explain_spread,
    Zeros: spread_findings.explain_zeros,
    Counts: spread_findings.explain_counts,
    Dependence: spread_findings.explain_dependence,
}
# What to do about each status. A test takes the first entry that is of its kind.
_ADVICE: dict[type, Mapping[str, str]] = {
    Shape: {
        SATURATED: "The shape test needs a covariate with ten values or more, which the model "
        "does not fit exactly. Use the other tests."
    },
    Spread: {SATURATED: "The spread test needs a covariate. Use the other tests."},
    Counts: {
        TOO_MANY_COUNTS: ADVICE_FOR_MANY_COUNTS,
        SATURATED: "Too few different counts are expected to leave anything to test. Use the other "
        "tests.",
    },
    SuWei: {
        NO_COVARIATES: "The Su-Wei test sums residuals along the covariates. Use the GHL test.",
        OUT_OF_REACH: "Su-Wei's full grid is out of reach, and it then takes only the observed "
        f"rows, up to {MAX_OBSERVED_PATTERNS:,} distinct ones. Use the GHL test.",
    },
    StuteZhu: {
        SINGULAR: "The rows with the highest linear predictors do not determine every coefficient, "
        "as is common with factors or many terms. Try a lower percentile, or the GHL test."
    },
    Dependence: {
        ABSORBED: "The model has a term for each cluster, which takes up all that its rows share."
    },
    GroupedTest: {
        TOO_FEW_GROUPS: Message(
            "Ties or one very large variance leave fewer than the 3 groups that G − 2 degrees of "
            "freedom need. Try ",
            Option("grouping", "size"),
            ", or the Su-Wei test.",
        )
    },
    DirectedTest: {
        SATURATED: "The model already holds all that this test looks for, as a single factor "
        "does. Use the other tests."
    },
}


def why_no_result(test: GofTest, status: str) -> Message:
    advice = next((own for kind, own in _ADVICE.items() if isinstance(test, kind)), {})
    return refusal(status, advice).message


def _signs_of(test: GofTest, request: Request) -> int:
    """Count the sets of signs behind a test's p-value, if it has any."""
    if isinstance(request.calibration, Signs) and uses_signs(test):
        return request.calibration.draws
    return 0


def _has_single_rows(request: Request) -> bool:
    return cluster_scores(request).count == request.fits.mu.size


def hypothesis_of(test: GofTest, request: Request) -> str:
    held_out = request.fits.held_out
    if not _signs_of(test, request):
        if held_out:
            return "these predictions are the true means, with the family's variance"
        return test.hypothesis
    subject = "the model's mean is correctly specified"
    if held_out:
        subject = "these predictions are the true means"
    if _has_single_rows(request):
        return f"{subject}, whatever the variance"
    return f"{subject}, whatever the variance and the dependence within clusters"


def _explain_part(test: GofTest, request: Request, chosen: Chosen) -> Explanation:
    """Explain the best addition to a model for the zeros, and say which part it is for."""
    part = str(chosen.part)
    parts = zero_model_of(request).model.parts
    outcome = request.outcome(test)
    own_request = request_for_part(request, part)
    if isinstance(chosen.addition.choice, CountColumn):
        name = parts[COUNT].columns[chosen.addition.choice.position]
        explanation = mean_findings.explain_count_column(own_request, outcome, name)
    else:
        explain = _EXPLAINERS.get(type(test), mean_findings.explain_plainly)
        explanation = explain(test, own_request, outcome, parts[part].columns)
    return replace(
        explanation,
        finding=f"in the {part} part, {explanation.finding}",
        finding_if_passed=f"{explanation.finding_if_passed or explanation.finding} ({part} part)",
        # The other part can hide a misfit of this one from the means.
        is_slight=False,
    )


def explanation_of(test: GofTest, request: Request, columns: Sequence[str]) -> Explanation:
    """Describe the result of a single fit that has one. `columns` names the design's."""
    outcome = request.outcome(test)
    if outcome.chosen is not None and outcome.chosen.part:
        return _explain_part(test, request, outcome.chosen)
    explain = _EXPLAINERS.get(type(test), mean_findings.explain_plainly)
    explanation = explain(test, request, outcome, columns)
    signs = _signs_of(test, request)
    if not signs:
        return explanation
    unit = "row" if _has_single_rows(request) else "cluster"
    return replace(
        explanation,
        method=f"{explanation.method}; score bootstrap of {plural(signs, 'draw')}, by {unit}",
        result_fields={**explanation.result_fields, "n_resamples": signs},
    )
