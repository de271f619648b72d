"""What a diagnosis says besides its tests and its remedies."""

from ghlsim.errors import Message, Option, as_paragraph
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.user.model import FittedModel
from ghlsim.gof.definition import DirectedTest
from ghlsim.gof.diagnosis.refits import ceiling, dependent_rows, with_pearson_dispersion
from ghlsim.gof.diagnosis.suspects import Rejection, is_test_of_spread
from ghlsim.gof.diagnosis.unusual_rows import UnusualRows, find_unusual_rows
from ghlsim.gof.explain.assessing import run_tests
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.explain.words import Paragraph, format_pvalue
from ghlsim.gof.methods.dependence import Dependence
from ghlsim.gof.remedies.remedy import Remedies


def about_clusters(model: FittedModel, alpha: float) -> list[Paragraph]:
    """Say whether rows in a cluster are alike. That is no fault of the mean, nor in the verdict."""
    found = run_tests([Dependence()], model).by_name[Dependence.name]
    if isinstance(found, str):
        return []
    rejects = found.pvalue <= alpha
    pvalue = format_pvalue(found.pvalue)
    text = f"Dependence (p-value {pvalue}, not part of the verdict): {found.finding(rejects)}."
    if rejects:
        text += " Report clustered standard errors, or fit a GEE or a mixed model."
    else:
        text += " Clustered standard errors are still the safe choice."
    return [Paragraph("Clusters", text)]


def _honest_errors(fit: FitBatch, has_wrong_dispersion: bool) -> Message:
    """Say how to get standard errors that hold although the model does not."""
    if fit.data.clusters is not None:
        return Message("Its robust standard errors hold, for it as an approximation to the mean.")
    if fit.estimation.predictions:
        return Message("To test only their mean, use ", Option("robust", True), ".")
    robust = Option("robust", True, in_python='.fit(cov_type="HC1")')
    if fit.estimation.zeros:
        return Message("For honest standard errors, fit a plain Poisson model with ", robust, ".")
    if has_wrong_dispersion and fit.family.parameter is None and not fit.dispersion_estimated:
        scale = '"X2"'
        if fit.data.trials is not None:  # which statsmodels leaves out of its estimate
            scale = f"{with_pearson_dispersion(fit).dispersion[0]:#.7g}"
        estimated = Option("dispersion", "estimated", in_python=f".fit(scale={scale})")
        return Message("For honest standard errors, use ", estimated, " or ", robust, ".")
    return Message("For honest standard errors, use ", robust, ".")


def about_rejection(
    rejection: Rejection, suspect: Assessment | None, remedies: Remedies
) -> list[Paragraph]:
    """Word a rejection. The suspect is None where a few rows explain it."""
    fit = rejection.fit
    alpha = rejection.alpha
    rejecting = [part.test.name for part in rejection.parts if part.pvalue <= alpha]
    best_fit = remedies.tried[0].fit if remedies.best else fit
    honest = _honest_errors(best_fit, has_wrong_dispersion="dispersion" in rejecting)
    if suspect is None:
        description = "A few rows. Check them against their source."
    elif suspect.pvalue > alpha or not isinstance(suspect.test, DirectedTest):
        description = "GHL rejects, and no directed test explains why."
    else:
        description = f"{suspect.test.label}."
    advice = [Paragraph("Suspect", description)]
    if suspect is not None and suspect.pvalue <= alpha and suspect.explanation.is_slight:
        text = "The misfit is so small that it hardly matters: a sample this large can find any."
        advice.append(Paragraph("Size", text))

    if remedies.best:
        first = remedies.best[0]
        advice.append(Paragraph("Try", first.change))
        if not any((remedy.pvalue or 0) > alpha for remedy in remedies.best):
            advice.append(Paragraph("Else", Message("No remedy passes. ", honest)))
    elif remedies.searched is not None:
        opening = "No change that was tried fits clearly better. "
        advice.append(Paragraph("Try", Message(opening, honest)))

    hints = [ceiling(fit)]
    # A wrong mean makes sorted rows alike too.
    has_its_mean = bool(remedies.best) or suspect is None or is_test_of_spread(suspect.test)
    if has_its_mean and best_fit.data.clusters is None:
        hints.append(dependent_rows(best_fit))
    if any(hints):
        advice.append(Paragraph("Hint", as_paragraph(filter(None, hints))))
    return advice


def unexplained_rows(rows: UnusualRows, remedies: Remedies) -> UnusualRows:
    """Keep the rows that are unusual under the first remedy too, or that it sets aside."""
    if not len(rows) or not remedies.best:
        return rows
    first = remedies.tried[0]
    still_unusual = find_unusual_rows(first.draft.as_model(first.fit)).table.index
    not_in_remedy = rows.table.index[~rows.table.index.isin(first.draft.labels)]
    return rows.among(still_unusual.append(not_in_remedy))
