"""What a rejection points to, in words.

Throughout, `parts` are the results of the combined test's parts, in their usual order.
"""

from typing import NamedTuple

import numpy as np

from ghlsim.glm.batch import FitBatch
from ghlsim.gof.assessment import Assessment
from ghlsim.gof.definition import GofTest
from ghlsim.gof.directed import DirectedTest
from ghlsim.gof.explain.refits import asymptotic_request, with_pearson_dispersion
from ghlsim.gof.wording import format_pvalue


class Paragraph(NamedTuple):
    label: str
    text: str


def is_test_of_mean(test: GofTest) -> bool:
    return isinstance(test, DirectedTest) and test.is_about_mean


def is_test_of_spread(test: GofTest) -> bool:
    return isinstance(test, DirectedTest) and not test.is_about_mean


def _to_seven_digits(value: float) -> float:
    return float(f"{value:.6e}")


def _suspicion_rank(part: Assessment) -> tuple[float, float, float]:
    """Rank by the p-value that is shown.

    Bootstrap p-values often tie, and asymptotic ones can underflow. So a tie is broken by the
    asymptotic p-value, and then by the statistic. All are rounded, so that two tests which are the
    same in this model do tie.
    """
    chi_squared = part.statistic if part.df else part.statistic**2
    return (
        _to_seven_digits(part.pvalue),
        _to_seven_digits(part.asymptotic_pvalue),
        -_to_seven_digits(chi_squared),
    )


def likeliest_fault(parts: list[Assessment]) -> Assessment | None:
    """Find the directed test with the smallest p-value, if any applies."""
    directed = [part for part in parts if isinstance(part.test, DirectedTest)]
    # In reverse, `terms` wins a tie with `link`. That helps, as it can name what to add.
    return min(reversed(directed), key=_suspicion_rank, default=None)


def _listed(tests: list[GofTest]) -> str:
    labels = [test.label for test in tests]
    if len(labels) == 1:
        return labels[0]
    return f"{', '.join(labels[:-1])} and {labels[-1]}"


def pvalues_with_estimated_dispersion(
    parts: list[Assessment], fit: FitBatch, groups: int
) -> dict[GofTest, float]:
    """Run GHL and the tests of the mean again, asymptotically, with Pearson's dispersion."""
    request = asymptotic_request(with_pearson_dispersion(fit), groups)
    tests = [part.test for part in parts if not is_test_of_spread(part.test)]
    return {test: float(request.outcome(test).pvalue[0]) for test in tests}


def _identical_mean_tests(parts: list[Assessment]) -> list[GofTest]:
    """List `link` and `terms` if they are the same test here, as with a single covariate."""
    of_mean = [part for part in parts if part.test.name in ("link", "terms")]
    results = [(part.statistic, part.pvalue) for part in of_mean]
    if len(of_mean) > 1 and np.allclose(results, results[0], rtol=1e-6, atol=0):
        return [part.test for part in of_mean]
    return []


def _side_effects(
    found: Assessment, parts: list[Assessment], fit: FitBatch, groups: int, alpha: float
) -> str:
    """Say which other tests reject, and whether the suspect could explain that."""
    suspect = found.test
    too_few_zeros = suspect.name == "zeros" and found.statistic < 0
    rescaled = {}
    questions_dispersion = isinstance(suspect, DirectedTest) and suspect.questions_dispersion
    if questions_dispersion and not too_few_zeros and not fit.estimation.zeros:
        rescaled = pvalues_with_estimated_dispersion(parts, fit, groups)
    still_rejecting = [test for test, pvalue in rescaled.items() if pvalue <= alpha]

    accounted_for = [suspect, *still_rejecting]
    identical = _identical_mean_tests(parts)
    if suspect in identical:
        accounted_for += identical
    others = [x.test for x in parts if x.pvalue <= alpha and x.test not in accounted_for]

    sentences = []
    if others:
        if len(others) == 1:
            verdict = "rejects too, and may be a side effect"
        else:
            verdict = "reject too, and may be side effects"
        sentences.append(f"{_listed(others)} {verdict}: mend the suspect, and diagnose again.")
    if rescaled:
        listing = ", ".join(f"{format_pvalue(p)} for {test.label}" for test, p in rescaled.items())
        sentences.append(f"With the dispersion estimated, the p-value is {listing}.")
    if still_rejecting:
        sentences.append(
            "So the mean may be wrong too, which inflates the variance: look at it first."
        )
    return " ".join(sentences)


def _caveats(suspect: GofTest, parts: list[Assessment], held_out: bool) -> str:
    """Say what the data cannot tell apart from the suspect."""
    identical = _identical_mean_tests(parts)
    sentences = []
    if is_test_of_spread(suspect):
        sentences.append(
            "The data cannot tell this from a missing covariate, dependent rows or a few outliers, "
            "which change the spread too."
        )
    elif suspect not in identical and not held_out:
        sentences.append("A wrong link, a missing term and a few outliers can look alike.")
    if identical and (suspect in identical or is_test_of_spread(suspect)):
        sentences.append(
            f"{_listed(identical)} are the same test in this model: the data cannot tell a wrong "
            "link from a missing square."
        )
    return " ".join(sentences)


def interpret(
    suspect: Assessment | None,
    parts: list[Assessment],
    fit: FitBatch,
    groups: int,
    alpha: float,
    next_step: str | None = None,
    evidence: str = "",
) -> list[Paragraph]:
    """Explain why a model was rejected, and what to try.

    A refit can add `evidence` for the suspect, and a `next_step` in place of its usual one.
    """
    if suspect is None or suspect.pvalue > alpha:
        text = "GHL rejects, and no directed test explains why."
        if suspect is not None:
            text = f"{suspect.test.label} comes nearest, but is a weak guess. {text}"
        advice = "Look for a wave, a step or outliers in the plot, and model them, as by a spline."
        return [Paragraph("Suspect", text), Paragraph("Try", advice)]

    description = f"{suspect.test.label} ({suspect.finding(rejects=True)}). {evidence}".strip()
    if suspect.explanation.is_slight:
        advice = "The misfit is so small that it hardly matters: a sample this large can find any."
        return [Paragraph("Suspect", description), Paragraph("Size", advice)]
    paragraphs = [
        Paragraph("Suspect", description),
        Paragraph("Try", next_step or suspect.explanation.next_step),
        Paragraph("Also", _side_effects(suspect, parts, fit, groups, alpha)),
        Paragraph("Caveat", _caveats(suspect.test, parts, fit.held_out)),
    ]
    return [paragraph for paragraph in paragraphs if paragraph.text]
