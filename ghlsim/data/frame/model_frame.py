"""From a file and a formula to a fitted model, and to its tests."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import pandas as pd
import pyarrow as pa

from ghlsim.data.columns.variables import Variable
from ghlsim.data.formula.expressions import FormulaExpression
from ghlsim.data.formula.terms import Formula, parse_formula
from ghlsim.data.frame.design_matrix import design_matrix_of
from ghlsim.data.frame.model_spec import ModelSpec
from ghlsim.data.frame.response import read_extras, read_response
from ghlsim.data.frame.rows import Reading, Rows, listed
from ghlsim.data.frame.summary_rows import refuse_summaries
from ghlsim.data.read.sources import read_sheet
from ghlsim.errors import GhlsimError, InfeasibleTestError, Message, Option, in_flags
from ghlsim.glm.batch import Estimation, find_curves
from ghlsim.glm.families import FAMILIES, named_family, standard_family_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.user.arrays import calibration_link, no_design, predicted_model
from ghlsim.glm.user.model import FittedModel, fit_model, with_clusters
from ghlsim.glm.user.observations import Observations
from ghlsim.glm.user.source import MOST_UNUSED, ModelSource, Parts
from ghlsim.glm.user.zero_models import (
    NO_CLUSTERS,
    as_fitted_model,
    count_model_of,
    objection_to_family,
)
from ghlsim.glm.zero_models.probabilities import CountDistribution
from ghlsim.glm.zero_models.zero_fit import fit_zero_model
from ghlsim.gof.definition import GofTest, kernels_of
from ghlsim.gof.diagnosis.diagnose import DiagnosisDetails, diagnose_model
from ghlsim.gof.explain.assessing import Assessments, run_tests
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.remedies.remedy import CallWriter
from ghlsim.kernels.ahead import compiling_ahead
from ghlsim.support.arrays import Floats
from ghlsim.support.text import on_one_line


def read_clusters(rows: Rows, column: FormulaExpression) -> pd.Categorical:
    """Return the labels of the rows in play. They are read as written, so 1.1 is not 1.10."""
    variables = {name: rows.types.read(name, rows.positions) for name in column.columns}
    labels = column(variables, rows.reading.notes) if len(variables) == 1 else None
    if not isinstance(labels, Variable):
        raise GhlsimError(
            Option("clusters"),
            " takes the name of one column. For nested clusters, give the largest.",
        )
    if labels.missing.any():
        raise GhlsimError(
            f"the cluster, {labels.name}, is missing in {listed(rows.numbers[labels.missing])}. "
            "Give each a label, one of its own if it stands alone, or leave them out with ",
            Option("where", f"!is.na({column.label})"),
            ".",
        )
    return labels.levels


def require_suitable(spec: ModelSpec, family: Family, estimation: Estimation) -> None:
    """Refuse the options that do not go with the model of the zeros, or with its absence."""
    if spec.zero_formula is not None and spec.zeros not in ("inflated", "hurdle"):
        choices = Message(Option("zeros", "inflated"), " or ", Option("zeros", "hurdle"))
        raise GhlsimError(Option("zero_formula"), " needs ", choices, ".")
    if spec.zeros is None:
        return
    if spec.formula is None:
        raise GhlsimError(Option("zeros"), " needs a formula, and cannot take predictions.")
    if spec.tests_mean_only:
        raise GhlsimError(NO_CLUSTERS)
    objection = objection_to_family(family, estimation)
    if objection:
        raise GhlsimError(Option("zeros"), f" {objection}")
    if spec.extras.keys() & {"freq_weights", "var_weights"}:
        raise GhlsimError(
            Option("zeros"),
            " takes no weights. Give each count its own row, and any time at risk as ",
            Option("exposure"),
            ".",
        )


def zero_formula(
    rows: Rows, spec: ModelSpec, formula: Formula, used_elsewhere: list[str]
) -> Formula | None:
    """Parse the zero part's terms. By default a hurdle has the model's, and inflation has none."""
    if spec.zeros not in ("inflated", "hurdle"):
        return None
    if spec.zero_formula is None and spec.zeros == "hurdle":
        return formula
    response, _, _ = str(spec.formula).partition("~")
    _, _, terms = (spec.zero_formula or "1").rpartition("~")
    try:
        parsed = parse_formula(
            f"{response} ~ {terms}", rows.names, used_elsewhere, rows.reading.notes
        )
    except GhlsimError as error:
        raise GhlsimError(Option("zero_formula"), ": ", error.message) from None
    if parsed.offsets:
        raise GhlsimError(Option("zero_formula"), " takes no offset. Give it as a term.")
    return parsed


def fitted_zero_model(
    spec: ModelSpec, family: Family, rows: Observations, zero_rows: Observations | None
) -> FittedModel:
    is_zero = rows.y == 0
    if spec.zeros == "truncated" and is_zero.any():
        raise GhlsimError(
            f"a truncated model has no zeros, but there is one in {rows.named(is_zero)}. Use ",
            Option("zeros", "hurdle"),
            ", or leave them out with ",
            Option("where"),
            ".",
        )
    model = count_model_of(CountDistribution(spec.zeros), family, rows, zero_rows)
    return as_fitted_model(fit_zero_model(model), rows)


class FileRows(NamedTuple):
    observations: Observations  # for predictions, the design is the one column that holds them
    of_zero_part: Observations | None
    clusters: pd.Categorical | None
    source: ModelSource


def _read_rows(path: Path, spec: ModelSpec, reading: Reading) -> Rows:
    typed = [
        spec.formula,
        spec.observed,
        spec.predicted,
        spec.where,
        spec.clusters,
        spec.zero_formula,
    ]
    wanted = on_one_line(" ".join([*(text or "" for text in typed), *spec.extras.values()]))
    sheet = read_sheet(path, wanted, spec.read, reading.notes)
    return Rows(sheet, spec.read, reading)


def _formula(rows: Rows, spec: ModelSpec, used_elsewhere: list[str]) -> Formula:
    """Parse the formula. Predictions are read as the one term of a formula with no intercept."""
    if spec.formula:
        return parse_formula(spec.formula, rows.names, used_elsewhere, rows.reading.notes)
    observed = rows.expression(spec.observed)
    predicted = rows.expression(spec.predicted)
    return Formula(response=observed, terms=[(predicted,)], intercept=False)


def _load(rows: Rows, expressions: list[FormulaExpression], where: str | None) -> None:
    """Read the expressions' columns, in the rows that pass the filter and have their values."""
    conditions = [rows.expression(where)] if where else []
    rows.use(name for expression in expressions + conditions for name in expression.columns)
    for condition in conditions:
        rows.filter(condition)
    rows.load(expressions)
    rows.types.note_unmatched()
    refuse_summaries(rows)


def _with_design(
    rows: Rows, y: Floats, design: Floats, terms: dict[Parts, tuple[str, ...]]
) -> Observations:
    columns = [name for names in terms.values() for name in names]

    def numbers_of(name: str) -> Floats | None:
        variable = rows.variables[name]
        return variable.values if variable.kind == "numbers" else None

    curves = find_curves(columns, rows.variables, numbers_of)
    return Observations(design=design, y=y, columns=columns, numbers=rows.numbers, curves=curves)


def _source(
    rows: Rows, spec: ModelSpec, formula: Formula, terms: dict[Parts, tuple[str, ...]]
) -> ModelSource:
    response = formula.response.code
    if formula.failures is not None:
        response = f"cbind({response}, {formula.failures.code})"
    row_names = "their numbers in the file" if rows.sheet.delimiter is None else "the file's lines"
    source = ModelSource(response=response, log="log", row_names=row_names)
    if spec.formula is None:
        predicted = formula.term_parts[0]
        code = predicted.code if predicted.is_one_column else f"I({predicted.code})"
        return replace(source, predictions=code)
    offsets = tuple(f"offset({offset.code})" for offset in formula.offsets)
    return replace(source, formula=spec.formula, terms=terms, offsets=offsets)


def _file_rows(
    path: Path, spec: ModelSpec, family: Family, quasi: bool, reading: Reading
) -> FileRows:
    rows = _read_rows(path, spec, reading)
    extra_expressions = {key: rows.expression(text) for key, text in spec.extras.items()}
    used_elsewhere = [name for x in extra_expressions.values() for name in x.columns]
    cluster_column = None
    if spec.clusters is not None:
        cluster_column = rows.expression(spec.clusters)
        used_elsewhere += cluster_column.columns
    formula = _formula(rows, spec, used_elsewhere)
    of_zeros = zero_formula(rows, spec, formula, used_elsewhere)
    expressions = [*formula.expressions, *extra_expressions.values()]
    if of_zeros is not None:
        expressions += of_zeros.expressions
    _load(rows, expressions, spec.where)

    extras = read_extras(rows, extra_expressions, formula, family, mean_only=spec.tests_mean_only)
    y = read_response(
        rows,
        formula.response,
        family,
        extras,
        event=spec.event,
        quasi=quasi,
        trials_label=spec.extras.get("trials", "trials"),
    )
    if spec.formula:
        design, terms = design_matrix_of(rows, formula)
    else:
        design = rows.evaluate("the predictions", formula.term_parts[0])[:, None]
        terms = {("predictions",): ("predictions",)}
    observations = replace(
        _with_design(rows, y, design, terms),
        offset=extras.get("offset"),
        frequency=extras.get("freq_weights"),
        trials=extras.get("trials"),
        precision=extras.get("var_weights"),
        mean_only=spec.tests_mean_only,
    )

    of_zero_part = None
    if of_zeros is not None:
        of_zero_part = _with_design(rows, y, *design_matrix_of(rows, of_zeros))
        if spec.zeros == "hurdle":  # its zeros are those of a count, which has the same exposure
            of_zero_part = replace(of_zero_part, offset=observations.offset)
    clusters = None if cluster_column is None else read_clusters(rows, cluster_column)
    source = _source(rows, spec, formula, terms)
    if spec.is_searched:
        unused = rows.unused_columns(besides=used_elsewhere, most=MOST_UNUSED)
        source = replace(source, unused=unused)
    return FileRows(observations, of_zero_part, clusters, source)


def _family(spec: ModelSpec, notes: list[str]) -> tuple[Family, Estimation]:
    """Build the family. A parameter that is not given is estimated, or has its usual value."""
    name, dispersion = standard_family_name(spec.family, spec.dispersion)
    parameter = FAMILIES[name].parameter
    values: dict[str, object] = dict(spec.parameters)
    is_estimated = False
    if parameter is not None and not values:
        if parameter.start is not None and spec.formula:
            values[parameter.name] = "estimated"
            is_estimated = True
        elif parameter.usual is not None:
            values[parameter.name] = parameter.usual
            assumed = f"{parameter.meaning.capitalize()} is taken as {parameter.usual:g}."
            notes.append(Message(assumed, " Give yours with ", Option(parameter.name), "."))

    link = spec.link or None
    if link is None and not spec.formula:
        link = calibration_link(name)
    return named_family(name, link, **values), Estimation(dispersion, parameter=is_estimated)


def _model_of_predictions(rows: Observations, spec: ModelSpec, family: Family) -> FittedModel:
    predictions = rows.design[:, 0]
    design, columns = no_design(len(predictions))
    _, dispersion = standard_family_name(spec.family, spec.dispersion)
    rows = replace(rows, design=design, columns=columns)
    return predicted_model(rows, predictions, family, dispersion, spec.held_out)


def _fit(path: Path, spec: ModelSpec, reading: Reading) -> FittedModel:
    family, estimation = _family(spec, reading.notes)
    require_suitable(spec, family, estimation)
    quasi = estimation.dispersion is not None or spec.tests_mean_only
    try:
        rows, zero_rows, clusters, source = _file_rows(path, spec, family, quasi, reading)
    except GhlsimError as error:
        name = "standard input" if str(path) == "-" else path
        raise GhlsimError(f"{name}: ", error.message) from None
    pa.default_memory_pool().release_unused()  # the file's text, before the fit needs as much
    if spec.zeros:
        model = fitted_zero_model(spec, family, rows, zero_rows)
    elif spec.formula:
        model = fit_model(rows, family, estimation)
    else:
        model = _model_of_predictions(rows, spec, family)
    if len(source.unused) != model.fits.mu.size and not source.unused.empty:
        source = replace(source, unused=source.unused.loc[model.row_labels])
    return with_clusters(replace(model, source=source), clusters, spec.robust)


@contextmanager
def with_notes(reading: Reading) -> Iterator[None]:
    """Give an error the notes so far, which often explain it."""
    try:
        yield
    except GhlsimError as error:
        for note in dict.fromkeys(reading.notes):
            error.add_note(in_flags(note))
        raise


def fit_file(path: Path, spec: ModelSpec) -> tuple[FittedModel, Reading]:
    reading = Reading()
    with with_notes(reading):
        model = _fit(path, spec, reading)
    reading.notes = list(dict.fromkeys(reading.notes))  # each once
    return model, reading


@dataclass(frozen=True)
class CheckedFile:
    spec: ModelSpec
    model: FittedModel
    reading: Reading
    assessments: Assessments
    diagnosis: DiagnosisDetails | None


def check_file(
    path: Path,
    spec: ModelSpec,
    tests: Sequence[GofTest],
    *,
    with_diagnosis: bool,
    level: float,
    groups: int,
    grouping: str,
    parts: str,
    bootstrap: int | Literal["auto"],
    seed: int,
    write_call: CallWriter,
) -> CheckedFile:
    """Fit a model to a file, and run the tests and perhaps a diagnosis."""
    all_tests = [Combined(grouping, parts), *tests] if with_diagnosis else tests
    with compiling_ahead(kernels_of(all_tests)):
        model, reading = fit_file(path, spec)
        diagnosis = None
        if with_diagnosis:
            with suppress(InfeasibleTestError):  # the tests below say why
                diagnosis = diagnose_model(
                    model,
                    alpha=level,
                    groups=groups,
                    grouping=grouping,
                    parts=parts,
                    bootstrap=bootstrap,
                    rng=seed,
                    write_call=write_call if spec.is_searched else None,
                )
        assessments = run_tests(tests, model, groups=groups, bootstrap=bootstrap, rng=seed)
    if diagnosis is None and not assessments.computed:
        first_reason = assessments.by_name[tests[0].name]
        with with_notes(reading):
            raise GhlsimError(first_reason)
    return CheckedFile(spec, model, reading, assessments, diagnosis)
