"""`ghlsim check`: showing the results."""

import io
import json
import math
import warnings
from pathlib import Path
from typing import Any

from ghlsim.advice import Message, in_flags, joined
from ghlsim.cli.console import print_table, say
from ghlsim.data.tested_file import TestedFile
from ghlsim.errors import abridged
from ghlsim.files import write_file
from ghlsim.glm.families import PARAMETERS
from ghlsim.glm.model import FittedModel
from ghlsim.gof.explain.diagnosis import Diagnosis
from ghlsim.gof.methods import find_test
from ghlsim.gof.results import GofResult, format_pvalue
from ghlsim.gof.single import Battery
from ghlsim.report.formats import Entry, Table, count, number


def _coefficients(model: FittedModel) -> dict[str, float | None]:
    fits = model.fits
    if fits.estimation.predictions:
        return {}
    parts = zip(model.columns, fits.coefficients[0], fits.kept[0], strict=True)
    return {name: float(value) if kept else None for name, value, kept in parts}


def _warnings(result: GofResult) -> tuple[str, ...]:
    """Both p-values are shown, so a doubt about the asymptotic one still stands."""
    doubts = (Message(cause, " Use the bootstrap p-value.") for cause in result._doubts)
    return (*result.warnings, *doubts)


def _json_row(test: str, result: GofResult | str) -> dict[str, Any]:
    if isinstance(result, str):
        blank = dict.fromkeys(("statistic", "df", "pvalue", "bootstrap_pvalue"))
        return {
            "test": test,
            **blank,
            "bootstrap_draws": 0,
            "method": "skipped",
            "note": in_flags(result),
        }
    return {
        "test": test,
        "statistic": result.statistic,
        "df": result.df,
        "pvalue": result.asymptotic_pvalue,
        "bootstrap_pvalue": result.pvalue if result.bootstrap else None,
        "bootstrap_draws": result.bootstrap,
        "method": result.method,
        "note": in_flags(joined(_warnings(result))),
    }


def _bootstrap_note(battery: Battery) -> str:
    drawn = [result for result in battery.computed if result.bootstrap]
    notes = []
    if drawn:
        most = max(drawn, key=lambda result: result.bootstrap)
        notes.append(f"The bootstrap used {most._bootstrap_method}.")
    if battery.not_drawn:
        notes.append(Message("No bootstrap: ", battery.not_drawn))
    return in_flags(joined(tuple(notes)))


def _as_json(checked: TestedFile) -> str:
    fits, reading = checked.model.fits, checked.reading
    document = {
        "formula": checked.spec.formula,
        "family": fits.family.name,
        "link": fits.family.link_name,
        **dict.fromkeys(PARAMETERS) | fits.family.parameters,
        "dispersion": float(fits.dispersion[0]),
        "data": vars(reading) | {"notes": [in_flags(note) for note in reading.notes]},
        "coefficients": _coefficients(checked.model),
        "tests": [_json_row(*named) for named in checked.battery.results.items()],
        "diagnosis": checked.diagnosis and checked.diagnosis._plain(in_flags),
        "bootstrap_note": _bootstrap_note(checked.battery),
    }
    return json.dumps(document, indent=2, allow_nan=False)


def _print_model(checked: TestedFile) -> None:
    reading = checked.reading
    dropped = "; ".join(f"{rows:,} {reason}" for reason, rows in reading.dropped.items())
    estimates = (
        f"{name} {'(aliased)' if b is None else format(b, '.5g')}"
        for name, b in _coefficients(checked.model).items()
    )
    spec = checked.spec
    subject = spec.formula or f"{spec.observed}, predicted by {spec.predicted}"
    say("Model", f"{subject}; {checked.model!r}")
    say(
        "Rows",
        f"{reading.used:,} of {reading.rows:,} used; "
        + (f"dropped {dropped}" if dropped else "none dropped"),
    )
    if reading.event:
        say("Event", reading.event)
    for name, factor in reading.factors.items():
        reference = (
            "" if factor["reference"] is None else f"; the reference is {factor['reference']}"
        )
        say("Factor", f"{name}: {abridged(factor['levels'], 20)}{reference}")
    if spec.formula:
        say("Fit", ", ".join(estimates))
    for note in reading.notes:
        say("Note", in_flags(note))
    print()


def _print_diagnosis(diagnosis: Diagnosis) -> None:
    say("Verdict", diagnosis._verdict())
    print()
    rows = [
        [Entry(test), Entry(pvalue, 0), Entry(finding)]
        for test, pvalue, finding in diagnosis._rows()
    ]
    print_table(Table("", "", ["Test", "p-value", "Finding"], rows))
    for label, text in diagnosis._notes():
        say(label, in_flags(text))
    print()


def _print_tests(battery: Battery, title: str) -> None:
    results = battery.computed
    drawn = any(result.bootstrap for result in results)
    rows = [
        [
            Entry(find_test(r.test).label),
            number(r.statistic, ".5g"),
            count(r.df or math.nan),
            Entry(format_pvalue(r.asymptotic_pvalue), r.asymptotic_pvalue),
            *[number(r.pvalue if r.bootstrap else math.nan, ".3g")] * drawn,
            Entry(r.method),
        ]
        for r in results
    ]
    pvalues = ["Asymptotic p", "Bootstrap p"] if drawn else ["p-value"]
    if rows:
        print_table(Table("", title, ["Test", "Statistic", "df", *pvalues, "Method"], rows))
    if note := _bootstrap_note(battery):
        say("Note", note)
    for warning in dict.fromkeys(warning for result in results for warning in _warnings(result)):
        tests = ", ".join(find_test(r.test).label for r in results if warning in _warnings(r))
        say("Warning", f"{tests}: {in_flags(warning)}")
    skipped = {test: reason for test, reason in battery.results.items() if isinstance(reason, str)}
    for reason in dict.fromkeys(skipped.values()):
        tests = ", ".join(find_test(test).label for test in skipped if skipped[test] == reason)
        say("Skipped", f"{tests}: {in_flags(reason)}")


def _save_plot(path: Path, checked: TestedFile) -> None:
    from matplotlib.figure import Figure  # slow to import

    figure, content, results = Figure(layout="constrained"), io.BytesIO(), checked.battery.computed
    if checked.diagnosis:
        checked.diagnosis.plot(figure)
    else:
        columns = min(len(results), 2)
        rows = math.ceil(len(results) / columns)
        figure.set_size_inches(5.2 * columns, 3.8 * rows)
        for k, result in enumerate(results, start=1):
            result.plot(figure.add_subplot(rows, columns, k))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=150)
    write_file(path, content.getvalue())


def show(checked: TestedFile, as_json: bool, plot: Path | None) -> None:
    if as_json:
        print(_as_json(checked))
    else:
        _print_model(checked)
        if checked.diagnosis:
            _print_diagnosis(checked.diagnosis)
        _print_tests(
            checked.battery, "For comparison, the omnibus tests:" if checked.diagnosis else ""
        )
    if plot:
        _save_plot(plot, checked)
        if not as_json:
            print(f"Plot:    {plot}")
