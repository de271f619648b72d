"""`ghlsim check`: showing the results."""

import io
import json
import math
import warnings
from pathlib import Path
from typing import Any

from ghlsim.advice import in_flags
from ghlsim.cli.console import print_table, say
from ghlsim.data.tested_file import TestedFile
from ghlsim.files import write_file
from ghlsim.glm.families import PARAMETERS
from ghlsim.glm.model import FittedModel
from ghlsim.gof.battery import result_row
from ghlsim.gof.results import GofResult, format_pvalue
from ghlsim.gof.tests import find_test
from ghlsim.report.formats import Entry, Table, count, number


def _coefficients(model: FittedModel) -> dict[str, float | None]:
    fits = model.fits
    parts = zip(model.columns, fits.coefficients[0], fits.kept[0], strict=True)
    return {name: float(value) if kept else None for name, value, kept in parts}


def _as_json(checked: TestedFile) -> str:
    model, reading, outcomes = checked.model, checked.reading, checked.battery.results

    def row(test: str, outcome: GofResult | str) -> dict[str, Any]:
        values = result_row(test, outcome)
        values |= {k: None for k, v in values.items() if isinstance(v, float) and math.isnan(v)}
        return values | {
            "df": values["df"] and int(values["df"]),
            "note": in_flags(values["note"]),
        }

    document = {
        "formula": checked.formula,
        "family": model.fits.family.name,
        "link": model.fits.family.link_name,
        **dict.fromkeys(PARAMETERS) | model.fits.family.parameters,
        "dispersion": float(model.fits.dispersion[0]),
        "data": vars(reading) | {"notes": [in_flags(note) for note in reading.notes]},
        "coefficients": _coefficients(model),
        "tests": [row(test, outcome) for test, outcome in outcomes.items()],
    }
    return json.dumps(document, indent=2, allow_nan=False)


def _print_text(checked: TestedFile) -> None:
    model, reading, outcomes = checked.model, checked.reading, checked.battery.results
    dropped = "; ".join(f"{rows:,} {reason}" for reason, rows in reading.dropped.items())
    say("Model", f"{checked.formula}; {model!r}")
    say(
        "Rows",
        f"{reading.used:,} of {reading.rows:,} used; "
        + (f"dropped {dropped}" if dropped else "none dropped"),
    )
    if reading.event:
        say("Event", reading.event)
    say(
        "Fit",
        ", ".join(
            f"{name} {'(aliased)' if b is None else format(b, '.5g')}"
            for name, b in _coefficients(model).items()
        ),
    )
    for note in reading.notes:
        say("Note", in_flags(note))
    print()
    results = checked.battery.computed
    rows = [
        [
            Entry(find_test(r.test).label),
            number(r.statistic, ".5g"),
            count(r.df or math.nan),
            Entry(format_pvalue(r.pvalue), r.pvalue),
            Entry(r.method),
        ]
        for r in results
    ]
    print_table(Table("", "", ["Test", "Statistic", "df", "p-value", "Method"], rows))
    for warning in dict.fromkeys(warning for result in results for warning in result.warnings):
        tests = ", ".join(
            find_test(result.test).label for result in results if warning in result.warnings
        )
        say("Warning", f"{tests}: {in_flags(warning)}")
    for test, outcome in outcomes.items():
        if isinstance(outcome, str):
            say("Skipped", f"{find_test(test).label}: {in_flags(outcome)}")


def _save_plot(path: Path, results: list[GofResult]) -> None:
    from matplotlib.figure import Figure  # slow to import

    columns = min(len(results), 2)
    rows = math.ceil(len(results) / columns)
    figure, content = Figure((5.2 * columns, 3.8 * rows), layout="constrained"), io.BytesIO()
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
        _print_text(checked)
    if plot:
        _save_plot(plot, checked.battery.computed)
        if not as_json:
            print(f"Plot:    {plot}")
