"""`ghlsim check`: showing the results."""

import io
import json
import math
import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from ghlsim.cli.console import print_table, say
from ghlsim.data.frame.model_frame import CheckedFile
from ghlsim.errors import Message, abridged, as_paragraph, in_flags
from ghlsim.glm.estimates.covariance import Sandwich, coefficients_of
from ghlsim.glm.estimates.likelihood import summaries_of
from ghlsim.glm.families import PARAMETERS
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.zero_models.probabilities import ZERO
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.diagnosis.diagnose import DiagnosisDetails
from ghlsim.gof.explain.assessing import Assessments
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.explain.words import Paragraph, format_pvalue
from ghlsim.gof.methods import find_test
from ghlsim.report.tables.formats import Entry, Table, count, number
from ghlsim.support.arrays import Bools, Floats
from ghlsim.support.files import write_file
from ghlsim.support.text import printable

_SUMMARIES = {
    "deviance": "deviance {:,.7g} on {df:,.0f} df",
    "aic": "AIC {:,.1f}",
    "c_statistic": "c statistic {:.3f}",
    "brier_score": "Brier score {:.3g}",
}
_ZERO_PARTS = {
    "inflated": "the log odds of an extra zero",
    "hurdle": "the complementary log-log of a count above 0",
}


def _by_name(columns: tuple[str, ...], estimates: Floats, kept: Bools) -> dict[str, float | None]:
    return {name: float(estimates[k]) if kept[k] else None for k, name in enumerate(columns)}


def _coefficients(model: FittedModel) -> dict[str, float | None]:
    """Return the estimates by name. An aliased one is None, and predictions have none."""
    fits = model.fits
    if fits.estimation.predictions:
        return {}
    return _by_name(model.columns, fits.coefficients[0], fits.kept[0])


def _zero_coefficients(model: FittedModel) -> dict[str, float | None]:
    """Return those of any zero part."""
    fit = model.fits
    if not (isinstance(fit, ZeroModelFit) and fit.model.has_zero_part):
        return {}
    part = fit.model.parts[ZERO]
    return _by_name(part.columns, part.coefficients(fit.sums.fit.predictors[ZERO]), part.kept)


def _standard_errors(model: FittedModel) -> list[float | None]:
    """Return them in the order of the coefficients, and then of any zero part's."""
    fits = model.fits
    if fits.estimation.predictions:
        return []
    clusters = fits.data.clusters
    sandwich = None
    if clusters is not None:
        sandwich = Sandwich(clusters if clusters.max() + 1 < clusters.size else None)
    errors = coefficients_of(fits, sandwich).se[0].tolist()
    return [error if math.isfinite(error) else None for error in errors]


def _print_coefficients(checked: CheckedFile) -> None:
    model = checked.model
    estimates = list(_coefficients(model).items())
    estimates += [(f"zeros: {name}", x) for name, x in _zero_coefficients(model).items()]
    rows = []
    for (name, estimate), error in zip(estimates, _standard_errors(model), strict=True):
        shown = Entry("aliased", value=0) if estimate is None else number(estimate, ".5g")
        rows.append([Entry(name), shown, number(error or math.nan, ".3g")])
    kind = "Std. error" if model.fits.data.clusters is None else "Robust std. error"
    notes = []
    if checked.spec.zeros in _ZERO_PARTS:
        notes.append(f"Those of the zeros are for {_ZERO_PARTS[checked.spec.zeros]}.")
    print_table(Table(name="", title="", header=["Term", "Estimate", kind], rows=rows, notes=notes))


def _warnings(result: Assessment) -> list[str]:
    """List a test's warnings. Both p-values are shown, so any about the asymptotic one stands."""
    warnings = list(result.warnings)
    for caution in result.mended_cautions:
        warnings.append(Message(caution.cause, " Use the bootstrap p-value."))
    return warnings


def _json_row(test: str, result: Assessment | str) -> dict[str, Any]:
    if isinstance(result, str):
        return {
            "test": test,
            "statistic": None,
            "df": None,
            "pvalue": None,
            "bootstrap_pvalue": None,
            "bootstrap_draws": 0,
            "method": "skipped",
            "note": in_flags(result),
        }
    return {
        "test": test,
        "statistic": result.statistic,
        "df": result.df,
        "pvalue": result.asymptotic_pvalue,
        "bootstrap_pvalue": None if result.bootstrap is None else result.pvalue,
        "bootstrap_draws": result.draws,
        "method": result.explanation.method,
        "note": in_flags(as_paragraph(_warnings(result))),
    }


def _bootstrap_note(assessments: Assessments) -> str:
    bootstraps = [x.bootstrap for x in assessments.computed if x.bootstrap is not None]
    sentences = []
    if bootstraps:
        largest = max(bootstraps, key=lambda bootstrap: bootstrap.usable)
        sentences.append(f"The bootstrap used {largest}.")
    if assessments.why_no_bootstrap:
        sentences.append(Message("No bootstrap: ", assessments.why_no_bootstrap))
    return in_flags(as_paragraph(sentences))


def _as_json(checked: CheckedFile) -> str:
    fits = checked.model.fits
    reading = replace(checked.reading, notes=[in_flags(note) for note in checked.reading.notes])
    diagnosis = None if checked.diagnosis is None else checked.diagnosis.as_plain_data(in_flags)
    errors = _standard_errors(checked.model)
    document = {
        "formula": checked.spec.formula,
        "family": fits.family.name,
        "link": fits.family.link_name,
        **{name: fits.family.parameters.get(name) for name in PARAMETERS},
        "dispersion": float(fits.dispersion[0]),
        "data": asdict(reading),
        "coefficients": _coefficients(checked.model),
        "standard_errors": dict(zip(_coefficients(checked.model), errors, strict=False)),
        **dict.fromkeys(_SUMMARIES),
        **summaries_of(fits),
        "tests": [_json_row(name, result) for name, result in checked.assessments.by_name.items()],
        "diagnosis": diagnosis,
        "remedies": None if diagnosis is None else diagnosis["remedies"],
        "bootstrap_note": _bootstrap_note(checked.assessments),
    }
    if checked.spec.zeros:
        document["zeros"] = checked.spec.zeros
        document["zero_coefficients"] = _zero_coefficients(checked.model)
        of_zeros = errors[len(checked.model.columns) :]
        document["zero_standard_errors"] = dict(
            zip(_zero_coefficients(checked.model), of_zeros, strict=True)
        )
    return json.dumps(document, indent=2, allow_nan=False)


def _print_model(checked: CheckedFile) -> None:
    spec = checked.spec
    reading = checked.reading
    subject = spec.formula or f"{spec.observed}, predicted by {spec.predicted}"
    say("Model", f"{subject}; {checked.model!r}")
    dropped = f"dropped {reading.reasons_for_dropping}" if reading.dropped else "none dropped"
    say("Rows", f"{reading.used:,} of {reading.rows:,} used; {dropped}")
    if reading.event:
        say("Event", reading.event)
    for name, factor in reading.factors.items():
        text = f"{name}: {abridged(factor['levels'], most=20)}"
        if factor["reference"] is not None:
            text += f"; the reference is {factor['reference']}"
        say("Factor", text)
    summaries = []
    for name, value in summaries_of(checked.model.fits).items():
        summaries.append(
            _SUMMARIES[name].format(
                float(f"{value:.5g}") if name == "deviance" else value,
                df=checked.model.fits.residual_df[0],
            )
        )
    if summaries:
        say("Fit", "; ".join(summaries))
    for note in reading.notes:
        say("Note", in_flags(note))
    print()
    if spec.formula:
        _print_coefficients(checked)


def _say_all(paragraphs: list[Paragraph]) -> None:
    for label, text, code in paragraphs:
        say(label, in_flags(text))
        if code:
            print(" " * max(len(label) + 2, 9) + printable(code))


def _print_diagnosis(diagnosis: DiagnosisDetails, others: Assessments) -> None:
    """The verdict and the remedies come last, where the screen ends."""
    rows = [
        # A value makes the column numeric, and so aligns it on the right.
        [Entry(row.test), Entry(row.pvalue, value=0), Entry(row.finding)]
        for row in diagnosis.printed_rows()
    ]
    print_table(Table(name="", title="", header=["Test", "p-value", "Finding"], rows=rows))
    in_table = {part.test.name for part in diagnosis.parts}
    pvalues = [
        f"{x.test.label} {format_pvalue(x.pvalue)}{' (unreliable here)' if x.warnings else ''}"
        for x in others.computed
        if x.test.name not in in_table
    ]
    if pvalues:
        say("Others", f"{', '.join(pvalues)}. --tests gives their details.")
    _say_all(diagnosis.notes())
    print()
    _say_all(diagnosis.opening())


def _test_table(results: list[Assessment]) -> Table:
    any_bootstrap = any(result.bootstrap is not None for result in results)
    rows = []
    for result in results:
        row = [
            Entry(result.test.label),
            number(result.statistic, ".5g"),
            count(result.df or math.nan),
            Entry(format_pvalue(result.asymptotic_pvalue), result.asymptotic_pvalue),
        ]
        if any_bootstrap:
            row.append(number(math.nan if result.bootstrap is None else result.pvalue, ".3g"))
        rows.append([*row, Entry(result.explanation.method)])
    pvalues = ["Asymptotic p", "Bootstrap p"] if any_bootstrap else ["p-value"]
    return Table(
        name="", title="", header=["Test", "Statistic", "df", *pvalues, "Method"], rows=rows
    )


def _print_tests(assessments: Assessments) -> None:
    if assessments.computed:
        print_table(_test_table(assessments.computed))
    note = _bootstrap_note(assessments)
    if note:
        say("Note", note)

    # A message that several tests share is printed once, with all their labels.
    warned: dict[str, list[str]] = {}
    skipped: dict[str, list[str]] = {}
    for name, result in assessments.by_name.items():
        label = find_test(name).label
        if isinstance(result, str):
            skipped.setdefault(in_flags(result), []).append(label)
        else:
            for warning in dict.fromkeys(_warnings(result)):
                warned.setdefault(in_flags(warning), []).append(label)
    for warning, labels in warned.items():
        say("Warning", f"{', '.join(labels)}: {warning}")
    for reason, labels in skipped.items():
        say("Skipped", f"{', '.join(labels)}: {reason}")


def _save_plot(path: Path, checked: CheckedFile) -> None:
    from matplotlib.figure import Figure  # these are slow to import

    from ghlsim.gof.diagnosis.figure import draw_diagnosis
    from ghlsim.support.fonts import give_fonts, warn_of_boxes

    figure = Figure(layout="constrained")
    if checked.diagnosis is not None:
        draw_diagnosis(checked.diagnosis, figure)
    else:
        results = checked.assessments.computed
        columns = min(len(results), 2)
        rows = math.ceil(len(results) / columns)
        figure.set_size_inches(5.2 * columns, 3.8 * rows)
        for position, result in enumerate(results, start=1):
            result.draw(figure.add_subplot(rows, columns, position))
    warn_of_boxes(give_fonts(figure))
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_file(path, content.getvalue())


def show(checked: CheckedFile, as_json: bool, plot: Path | None) -> None:
    if as_json:
        print(_as_json(checked))
    else:
        _print_model(checked)
        if checked.diagnosis is not None:
            _print_diagnosis(checked.diagnosis, checked.assessments)
        else:
            _print_tests(checked.assessments)
    if plot:
        _save_plot(plot, checked)
        if not as_json:
            print(f"Plot:    {plot}")
