"""From a data file and a formula to a fitted model."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from ghlsim.advice import Message, Option, in_flags
from ghlsim.data.design_matrix import design_matrix_of
from ghlsim.data.footers import refuse_summaries
from ghlsim.data.formula import Formula, parse_formula
from ghlsim.data.response import read_extras, read_response
from ghlsim.data.rows import Reading, Rows
from ghlsim.data.sheet import ReadOptions
from ghlsim.data.sources import read_sheet
from ghlsim.errors import GhlsimError
from ghlsim.glm.adapters.predictions import calibration_link, predicted_model
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import FAMILIES, Dispersion, named_family, own_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.model import FittedModel, fit_model
from ghlsim.glm.observations import Observations


@dataclass(frozen=True)
class ModelSpec:
    family: str
    formula: str | None = None  # or else the next three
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


def _observations(
    path: Path, spec: ModelSpec, family: Family, quasi: bool, reading: Reading
) -> Observations:
    """Predictions are read as the one column of a design."""
    typed = [
        spec.formula or "",
        spec.observed,
        spec.predicted,
        spec.where or "",
        *spec.extras.values(),
    ]
    rows = Rows(
        read_sheet(path, " ".join(" ".join(typed).split()), spec.read, reading.notes),
        spec.read,
        reading,
    )
    given = {key: rows.expression(text) for key, text in spec.extras.items()}
    if spec.formula:
        spoken_for = [name for expression in given.values() for name in expression.columns]
        formula = parse_formula(spec.formula, rows.names, spoken_for, reading.notes)
    else:
        formula = Formula(
            rows.expression(spec.observed),
            None,
            [(rows.expression(spec.predicted),)],
            False,
            [],
            Counter(),
        )
    if spec.where:
        rows.filter(spec.where)
    rows.load([*formula.expressions, *given.values()])
    rows.types.note_unmatched()
    refuse_summaries(rows)
    extras = read_extras(rows, given, formula, family)
    y = read_response(
        rows,
        formula.response,
        family,
        extras,
        spec.event,
        quasi,
        spec.extras.get("trials", "trials"),
    )
    if spec.formula:
        design, labels = design_matrix_of(rows, formula)
    else:
        design, labels = rows.evaluate("the predictions", formula.terms[0][0])[:, None], ["none"]
    offset, frequency, trials, precision = (
        extras.get(key) for key in ("offset", "freq_weights", "trials", "var_weights")
    )
    return Observations(
        design, y, labels, offset, frequency, trials, precision, numbers=rows.numbers
    )


def _family(spec: ModelSpec, notes: list[str]) -> tuple[Family, Estimation]:
    name, dispersion = own_name(spec.family, spec.dispersion)
    own, parameters = FAMILIES[name].parameter, dict[str, object](spec.parameters)
    estimated = bool(own and own.start and spec.formula and not parameters)
    if own and estimated:
        parameters[own.name] = "estimated"
    elif own and own.usual and not parameters:
        parameters[own.name] = own.usual
        notes.append(
            Message(
                f"{own.meaning.capitalize()} is taken as {own.usual:g}. Give yours with ",
                Option(own.name),
                ".",
            )
        )
    link = spec.link or (None if spec.formula else calibration_link(name))
    return named_family(name, link, **parameters), Estimation(dispersion, estimated)


def _fit(path: Path, spec: ModelSpec, reading: Reading) -> FittedModel:
    family, estimation = _family(spec, reading.notes)
    try:
        rows = _observations(path, spec, family, estimation.dispersion is not None, reading)
    except GhlsimError as error:
        raise GhlsimError(
            f"{'standard input' if str(path) == '-' else path}: ", error.message
        ) from None
    pa.default_memory_pool().release_unused()  # the file's text, before the fit needs as much
    if spec.formula:
        return fit_model(rows, family, estimation)
    blank, dispersion = (
        replace(rows, design=np.zeros(rows.design.shape)),
        own_name(spec.family, spec.dispersion)[1],
    )
    return predicted_model(blank, rows.design[:, 0], family, dispersion, spec.held_out)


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
    reading.notes[:] = dict.fromkeys(reading.notes)
    return model, reading
