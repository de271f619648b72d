"""From a data file and a formula to a fitted model."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ghlsim.advice import Message, Option, in_flags
from ghlsim.array_types import Floats
from ghlsim.data.cluster_labels import read_clusters
from ghlsim.data.design_matrix import design_matrix_of
from ghlsim.data.footers import refuse_summaries
from ghlsim.data.formula import Formula, parse_formula
from ghlsim.data.formula_expression import FormulaExpression
from ghlsim.data.response import read_extras, read_response
from ghlsim.data.rows import Reading, Rows
from ghlsim.data.sheet import ReadOptions
from ghlsim.data.sources import read_sheet
from ghlsim.errors import GhlsimError
from ghlsim.glm.adapters.predictions import calibration_link, no_design, predicted_model
from ghlsim.glm.batch import Estimation
from ghlsim.glm.clusters import with_clusters
from ghlsim.glm.curves import find_curves
from ghlsim.glm.families import FAMILIES, Dispersion, named_family, standard_family_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.model import FittedModel, fit_model
from ghlsim.glm.observations import Observations
from ghlsim.text import on_one_line


@dataclass(frozen=True)
class ModelSpec:
    """A model of a file, as the user has described it."""

    family: str
    formula: str | None = None  # None for predictions, which the next three describe
    observed: str = ""
    predicted: str = ""
    held_out: bool = False
    link: str | None = None
    # The family's own. One that is not given is estimated, where it can be.
    parameters: dict[str, float] = field(default_factory=dict)
    dispersion: Dispersion = None
    where: str | None = None
    event: str | None = None
    extras: dict[str, str] = field(default_factory=dict)  # a column or expression for some EXTRAS
    read: ReadOptions = field(default_factory=ReadOptions)
    clusters: str | None = None  # a column
    robust: bool = False

    @property
    def tests_mean_only(self) -> bool:
        return self.clusters is not None or self.robust


def _read_rows(path: Path, spec: ModelSpec, reading: Reading) -> Rows:
    typed = [
        spec.formula or "",
        spec.observed,
        spec.predicted,
        spec.where or "",
        spec.clusters or "",
    ]
    wanted = on_one_line(" ".join([*typed, *spec.extras.values()]))
    sheet = read_sheet(path, wanted, spec.read, reading.notes)
    return Rows(sheet, spec.read, reading)


def _formula(rows: Rows, spec: ModelSpec, extras: dict[str, FormulaExpression]) -> Formula:
    """Parse the formula. Predictions are read as the one term of a formula with no intercept."""
    if spec.formula:
        used_elsewhere = [name for expression in extras.values() for name in expression.columns]
        if spec.clusters is not None:
            used_elsewhere += rows.expression(spec.clusters).columns
        return parse_formula(spec.formula, rows.names, used_elsewhere, rows.reading.notes)
    observed = rows.expression(spec.observed)
    predicted = rows.expression(spec.predicted)
    return Formula(response=observed, terms=[(predicted,)], intercept=False)


def _observations(
    path: Path, spec: ModelSpec, family: Family, quasi: bool, reading: Reading
) -> tuple[Observations, pd.Categorical | None]:
    """Read the rows and any clusters. For predictions, the design is the column of those."""
    rows = _read_rows(path, spec, reading)
    extra_expressions = {key: rows.expression(text) for key, text in spec.extras.items()}
    formula = _formula(rows, spec, extra_expressions)
    expressions = [*formula.expressions, *extra_expressions.values()]
    conditions = [rows.expression(spec.where)] if spec.where else []
    rows.use(name for expression in expressions + conditions for name in expression.columns)
    for condition in conditions:
        rows.filter(condition)
    rows.load(expressions)
    rows.types.note_unmatched()
    refuse_summaries(rows)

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
        design, columns = design_matrix_of(rows, formula)
    else:
        design = rows.evaluate("the predictions", formula.term_parts[0])[:, None]
        columns = ["predictions"]

    def numbers_of(name: str) -> Floats | None:
        variable = rows.variables[name]
        return variable.values if variable.kind == "numbers" else None

    observations = Observations(
        design=design,
        y=y,
        columns=columns,
        offset=extras.get("offset"),
        frequency=extras.get("freq_weights"),
        trials=extras.get("trials"),
        precision=extras.get("var_weights"),
        numbers=rows.numbers,
        curves=find_curves(columns, rows.variables, numbers_of),
        mean_only=spec.tests_mean_only,
    )
    if spec.clusters is None:
        return observations, None
    return observations, read_clusters(rows, rows.expression(spec.clusters))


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
    quasi = estimation.dispersion is not None or spec.tests_mean_only
    try:
        rows, clusters = _observations(path, spec, family, quasi, reading)
    except GhlsimError as error:
        source = "standard input" if str(path) == "-" else path
        raise GhlsimError(f"{source}: ", error.message) from None
    pa.default_memory_pool().release_unused()  # the file's text, before the fit needs as much
    if spec.formula:
        model = fit_model(rows, family, estimation)
    else:
        model = _model_of_predictions(rows, spec, family)
    return with_clusters(model, clusters, spec.robust)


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
