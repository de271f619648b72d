"""`ghlsim check`: fitting, testing and showing the results."""

import argparse
import io
import json
import math
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

from ghlsim.advice import in_flags
from ghlsim.cli.console import print_table, say
from ghlsim.data.model_frame import EXTRAS, ModelSpec, fit_file
from ghlsim.data.reader import ReadOptions
from ghlsim.data.rows import Reading
from ghlsim.errors import GhlsimError
from ghlsim.files import write_file
from ghlsim.glm.families import PARAMETERS
from ghlsim.glm.model import FittedModel
from ghlsim.gof.battery import result_row, run_battery
from ghlsim.gof.options import LABELS
from ghlsim.gof.results import GofResult, format_pvalue
from ghlsim.report.formats import Entry, Table, count, number

Outcomes = dict[str, GofResult | str]


def _coefficients(model: FittedModel) -> dict[str, float | None]:
    fits = model.fits
    parts = zip(model.columns, fits.coefficients[0], fits.kept[0], strict=True)
    return {name: float(value) if kept else None for name, value, kept in parts}


def _as_json(
    options: argparse.Namespace, model: FittedModel, reading: Reading, outcomes: Outcomes
) -> str:
    def row(test: str, outcome: GofResult | str) -> dict[str, Any]:
        values = result_row(test, outcome)
        values |= {k: None for k, v in values.items() if isinstance(v, float) and math.isnan(v)}
        return values | {
            "df": values["df"] and int(values["df"]),
            "note": in_flags(values["note"]),
        }

    document = {
        "formula": options.formula,
        "family": model.fits.family.name,
        "link": model.fits.family.link_name,
        **dict.fromkeys(PARAMETERS) | model.fits.family.parameters,
        "dispersion": float(model.fits.dispersion[0]),
        "data": vars(reading) | {"notes": [in_flags(note) for note in reading.notes]},
        "coefficients": _coefficients(model),
        "tests": [row(test, outcome) for test, outcome in outcomes.items()],
    }
    return json.dumps(document, indent=2, allow_nan=False)


def _print_text(
    options: argparse.Namespace, model: FittedModel, reading: Reading, outcomes: Outcomes
) -> None:
    dropped = "; ".join(f"{rows:,} {reason}" for reason, rows in reading.dropped.items())
    say("Model", f"{options.formula}; {model!r}")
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
    results = [outcome for outcome in outcomes.values() if isinstance(outcome, GofResult)]
    rows = [
        [
            Entry(LABELS[r.test]),
            number(r.statistic, ".5g"),
            count(r.df or math.nan),
            Entry(format_pvalue(r.pvalue), r.pvalue),
            Entry(r.method),
        ]
        for r in results
    ]
    print_table(Table("", "", ["Test", "Statistic", "df", "p-value", "Method"], rows))
    for warning in dict.fromkeys(warning for result in results for warning in result.warnings):
        tests = ", ".join(LABELS[result.test] for result in results if warning in result.warnings)
        say("Warning", f"{tests}: {in_flags(warning)}")
    for test, outcome in outcomes.items():
        if isinstance(outcome, str):
            say("Skipped", f"{LABELS[test]}: {in_flags(outcome)}")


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


def check_file(options: argparse.Namespace) -> None:
    given: dict[str, Any] = vars(options) | {"missing": tuple(options.missing)}
    spec = ModelSpec(
        **{
            name: given[name]
            for name in ("formula", "family", "link", "dispersion", "where", "event")
        },
        parameters={name: given[name] for name in PARAMETERS if given[name] is not None},
        extras={name: given[name] for name in EXTRAS if given[name] is not None},
        read=ReadOptions(**{field.name: given[field.name] for field in fields(ReadOptions)}),
    )
    model, reading = fit_file(options.file, spec)
    outcomes = run_battery(
        model,
        options.tests,
        groups=options.groups,
        grouping=options.grouping,
        n_resamples=options.resamples,
        rng=options.seed,
    )
    results = [outcome for outcome in outcomes.values() if isinstance(outcome, GofResult)]
    if not results:
        raise GhlsimError(next(iter(outcomes.values())))
    if options.json:
        print(_as_json(options, model, reading, outcomes))
    else:
        _print_text(options, model, reading, outcomes)
    if options.plot:
        _save_plot(options.plot, results)
        if not options.json:
            print(f"Plot:    {options.plot}")
