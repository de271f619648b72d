"""From a data file and a formula to a fitted model."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import patsy

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.data.formula import FUNCTIONS, check_formula
from ghlsim.data.reader import ReadOptions, read_table
from ghlsim.data.rows import Reading, Rows, evaluating
from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.glm.batch import Dispersion, Estimation, is_whole
from ghlsim.glm.families import FAMILIES, Family, named_family
from ghlsim.glm.model import FittedModel, fit_model
from ghlsim.glm.observations import Observations
from ghlsim.glm.predictions import calibration_link, predicted_model
from ghlsim.validation import one_of

MAX_COLUMNS = 500
MAX_VALUES = 100_000_000  # rows × columns of the design
EXTRAS = ("exposure", "offset", "trials", "freq_weights", "var_weights")
_EVENTS = {"yes": "no", "true": "false", "y": "n", "t": "f", "success": "failure"}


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


def _code_events(rows: Rows, response: str, event: str | None) -> None:
    """Make a two-level response 1 for the event and 0 otherwise."""
    column, name = rows.frame[response], rows.names.used[response]
    shown = column if rows.is_text(response) else column.map("{:g}".format)
    folded = shown.str.casefold()
    levels = shown.groupby(folded).first().to_dict()
    if len(levels) != 2:
        rare = folded.value_counts().index[-1]
        raise GhlsimError(
            f"a binary response needs two levels, "
            f"but {name} has {abridged(map(brief, levels.values()))}. "
            f"The rarest is in row {(folded == rare).idxmax()}."
        )
    known = [yes for yes, no in _EVENTS.items() if {yes, no} == levels.keys()]
    chosen = event.strip().casefold() if event else next(iter(known), None)
    if chosen not in levels:
        first, second = (Option("event", level[:80]) for level in levels.values())
        raise GhlsimError(f"say which level of {name} is the event: ", first, " or ", second, ".")
    rows.reading.event = f"{name} = {levels[chosen]}"
    rows.frame[response] = (folded == chosen).astype(float)


def _design(rows: Rows, terms: str) -> tuple[Floats, list[str]]:
    for name in rows.names.named_in(terms):
        column, label = rows.frame[name], rows.names.used[name]
        if rows.is_text(name) and column.str.casefold().nunique() < column.nunique():
            levels = pd.Series(column.unique())
            alike = levels[levels.str.casefold().duplicated(keep=False)]
            rows.reading.notes.append(
                f"{label} has levels that differ only in case: {abridged(alike)}."
            )
        if rows.is_text(name) and len(lone := column.drop_duplicates(keep=False)):
            rows.reading.notes.append(
                f"{label} has levels that occur only once, and may be typing errors: "
                f"{abridged(f'{brief(level)} in row {row}' for row, level in lone.items())}."
            )
        if re.search(rf"\bC\(\s*{name}\b", terms) and column.nunique() > MAX_COLUMNS:
            raise GhlsimError(
                f"{label} has {column.nunique():,} levels; a factor may have {MAX_COLUMNS}."
            )
    for name in re.findall(r"\bC\(\s*(_c\d+_)", terms):  # levels read 2, not 2.0
        if not rows.is_text(name) and terms.count(name) == 1 and (rows.frame[name] % 1 == 0).all():
            rows.frame[name] = rows.frame[name].map(int)
    frame = rows.frame.astype({name: object for name in rows.frame if rows.is_text(name)})
    keep_all = patsy.NAAction(NA_types=[])
    with evaluating("the formula", rows.names):
        environment = patsy.EvalEnvironment([FUNCTIONS])
        info = patsy.incr_dbuilder(terms, lambda: iter([frame]), environment, keep_all)
        width = len(info.column_names)
        if width > MAX_COLUMNS or width * len(frame) > MAX_VALUES:
            raise GhlsimError(
                f"the design would have {width:,} columns and {len(frame):,} rows; the limits are "
                f"{MAX_COLUMNS} columns and {MAX_VALUES:,} values. Fit fewer terms."
            )
        design = np.asarray(patsy.build_design_matrices([info], frame, keep_all)[0])
    labels = [rows.names.restore(name) for name in info.column_names]
    for label, values in zip(labels, design.T, strict=True):
        rows.require(np.isfinite(values), values, f"the term {label}", "finite")
    return design, labels


def _extras(rows: Rows, texts: dict[str, str], family: Family) -> dict[str, Floats]:
    """The exposure, offset, trials and weights, for the rows that carry any weight."""
    if "trials" in texts and not family.has_trials:
        raise GhlsimError(
            Option("trials"),
            " is for the binomial family. For counts, use ",
            Option("exposure"),
            ".",
        )
    if "exposure" in texts and family.link_name != "log":
        raise GhlsimError(
            Option("exposure"), " needs the log link. Use ", Option("offset"), " with other links."
        )
    flags = {key: Message(Option(key)) for key in texts}
    for key in (key for key in EXTRAS[2:] if key in texts):
        values = rows.numbers(flags[key], texts[key])
        rows.require(values >= 0, values, flags[key], "0 or more")
        if key != "var_weights":
            rows.require(is_whole(values), values, flags[key], "a whole number")
        rows.drop(values == 0, f"with {rows.names.restore(texts[key])} = 0")
    extras = {key: rows.numbers(flags[key], text) for key, text in texts.items()}
    if "exposure" in extras:
        exposure = extras.pop("exposure")
        label = f"the exposure {rows.names.restore(texts['exposure'])}"
        rows.require(exposure > 0, exposure, label, "above 0")
        extras["offset"] = np.log(exposure) + extras.get("offset", 0)
    return extras


def _response(
    rows: Rows, text: str, spec: ModelSpec, family: Family, extras: dict[str, Floats]
) -> Floats:
    if spec.event and (not family.has_trials or text not in rows.frame):
        raise GhlsimError(Option("event"), " is for a binomial response that is one column.")
    if len(patsy.ModelDesc.from_formula(f"{text} ~ 1").lhs_termlist) != 1:
        raise GhlsimError(
            "give one response. For successes out of a total, add ",
            Option("trials"),
            "; for arithmetic, use I(...).",
        )
    if family.has_trials and (spec.event or rows.is_text(text)):
        _code_events(rows, text, spec.event)
    label = f"the {family.name} response {rows.names.restore(text)}"
    values = rows.numbers(label, text)
    y = values / extras.get("trials", 1)
    allowed = family.response_range
    if family.has_trials and "trials" not in extras:
        allowed = Message(
            "0 or 1 (give ",
            Option("trials"),
            " for counts of successes, or ",
            Option("event"),
            " for other codes)",
        )
    rows.require(family.allows_response(y), values, label, allowed)
    if family.has_trials and "trials" not in extras and is_whole(y).all():
        rows.reading.event = rows.reading.event or f"{rows.names.restore(text)} = 1"
    if family.is_discrete and spec.dispersion is None and "var_weights" not in extras:
        rows.require(
            is_whole(values),
            values,
            label,
            Message("a whole number (or give ", Option("dispersion", "estimated"), ")"),
        )
    return y


def _observations(path: Path, spec: ModelSpec, family: Family) -> tuple[Observations, Reading]:
    """Predictions are read as the one column of a design."""
    typed = spec.formula or f"{spec.observed} ~ {spec.predicted}"
    wanted = " ".join([typed, spec.where or "", *spec.extras.values()])
    rows = Rows(read_table(path, " ".join(wanted.split()), spec.read), spec.read)
    formula = rows.names.rewrite(typed)
    check_formula(formula)
    response, _, terms = (part.strip() for part in formula.partition("~"))
    texts = {key: rows.names.rewrite(text) for key, text in spec.extras.items()}
    if spec.where:
        rows.filter(spec.where, formula)
    rows.load(" ".join([formula, *texts.values()]), formula + f" C({response})" * bool(spec.event))
    extras = _extras(rows, texts, family)
    with evaluating("the response", rows.names):
        y = _response(rows, response, spec, family, extras)
    design, labels = (
        _design(rows, terms)
        if spec.formula
        else (rows.numbers("the predictions", terms)[:, None], ["none"])
    )
    offset, frequency, trials, precision = [
        extras.get(key) for key in ("offset", "freq_weights", "trials", "var_weights")
    ]
    return Observations(
        design, y, labels, offset, frequency, trials, precision, numbers=rows.frame.index.to_numpy()
    ), rows.reading


def fit_file(path: Path, spec: ModelSpec) -> tuple[FittedModel, Reading]:
    own = FAMILIES[one_of("family", spec.family, FAMILIES)].parameter
    estimated = (
        {own.name: "estimated"}
        if own and own.start and spec.formula and not spec.parameters
        else {}
    )
    link = spec.link or (None if spec.formula else calibration_link(spec.family))
    family = named_family(spec.family, link, **spec.parameters, **estimated)
    try:
        rows, reading = _observations(path, spec, family)
    except GhlsimError as error:
        raise GhlsimError(f"{path}: ", error.message) from None
    if spec.formula:
        return fit_model(rows, family, Estimation(spec.dispersion, bool(estimated))), reading
    blank = replace(rows, design=np.zeros(rows.design.shape))
    return predicted_model(
        blank, rows.design[:, 0], family, spec.dispersion, spec.held_out
    ), reading
