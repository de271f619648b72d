"""A model's response, and the trials, weights and offsets that go with it."""

import numpy as np

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.data.evaluation import Factor, FormulaExpression
from ghlsim.data.formula import Formula
from ghlsim.data.numerals import plain_text
from ghlsim.data.rows import Rows
from ghlsim.data.variables import Variable
from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.glm.batch import is_whole
from ghlsim.glm.families.base import Family

EXTRAS = ("exposure", "offset", "trials", "freq_weights", "var_weights")
_EVENTS = {"yes": "no", "true": "false", "y": "n", "t": "f", "success": "failure", "1": "0"}


def read_extras(
    rows: Rows, given: dict[str, FormulaExpression], formula: Formula, family: Family
) -> dict[str, Floats]:
    """The offset, trials and weights, for the rows that carry any weight."""
    if "trials" in given and not family.has_trials:
        raise GhlsimError(
            Option("trials"),
            " is for the binomial family. For counts, use ",
            Option("exposure"),
            ".",
        )
    if formula.failures and ("trials" in given or not family.has_trials):
        raise GhlsimError(
            "cbind(successes, failures) is for the binomial family, without ", Option("trials"), "."
        )
    if "exposure" in given and not family.has_log_link:
        raise GhlsimError(
            Option("exposure"), " needs the log link. Use ", Option("offset"), " with other links."
        )
    flags = {key: Message(Option(key)) for key in given}
    for key in (key for key in EXTRAS[2:] if key in given):
        values = rows.evaluate(flags[key], given[key])
        rows.require(values >= 0, values, flags[key], "0 or more")
        if key != "var_weights":
            rows.require(is_whole(values), values, flags[key], "a whole number")
        rows.drop(values == 0, f"with {given[key].label} = 0")
    if formula.failures:
        failures = rows.evaluate("the failures", formula.failures)
        rows.require(
            (failures >= 0) & is_whole(failures), failures, "the failures", "a whole number from 0"
        )
        rows.drop(
            (failures == 0) & (rows.evaluate("the successes", formula.response) == 0),
            "with no trials",
        )
    extras = {key: rows.evaluate(flags[key], expression) for key, expression in given.items()}
    if formula.failures:
        extras["trials"] = rows.evaluate("the failures", formula.failures) + rows.evaluate(
            "the successes", formula.response
        )
    offsets = [rows.evaluate(f"the offset {x.label}", x) for x in formula.offsets]
    if "exposure" in extras:
        exposure = extras.pop("exposure")
        rows.require(exposure > 0, exposure, f"the exposure {given['exposure'].label}", "above 0")
        offsets.append(np.log(exposure))
    offsets += [extras["offset"]] if "offset" in extras else []
    if len(offsets) > 1:
        rows.reading.notes.append(f"The {len(offsets)} offsets and exposures are added together.")
    return extras | ({"offset": np.sum(offsets, axis=0)} if offsets else {})


def _events(rows: Rows, name: str, value: Variable | Factor, event: str | None) -> Floats:
    """1 for a two-level response's event, and 0 otherwise."""
    levels = value.levels
    shown = [plain_text(x) if isinstance(x, float) else str(x) for x in levels.categories.tolist()]
    folded = np.array([level.casefold() for level in shown])
    by_folded = dict(zip(reversed(folded.tolist()), reversed(shown), strict=True))
    if len(by_folded) != 2:
        rare = np.bincount(levels.codes).argmin()
        raise GhlsimError(
            f"a binary response needs two levels, but {name} has {abridged(map(brief, shown))}. "
            f"The rarest is in row {rows.numbers[(levels.codes == rare).argmax()]}."
        )
    chosen = next((yes for yes, no in _EVENTS.items() if {yes, no} == by_folded.keys()), None)
    codes = {
        plain_text(code): label.casefold()
        for code, label in getattr(value, "labels", {}).items()
        if label.casefold() in by_folded
    }
    if event:
        typed = event.strip().casefold()
        chosen = typed if typed in by_folded else codes.get(typed)
    elif codes.keys() == {"0", "1"}:
        chosen = codes["1"]
    if chosen is None:
        first, second = (Option("event", level[:80]) for level in sorted(by_folded.values()))
        raise GhlsimError(f"say which level of {name} is the event: ", first, " or ", second, ".")
    rows.reading.event = f"{name} = {by_folded[chosen]}"
    return (folded == chosen)[levels.codes].astype(float)


def read_response(
    rows: Rows,
    response: FormulaExpression,
    family: Family,
    extras: dict[str, Floats],
    event: str | None,
    quasi: bool,
    trials_label: str,
) -> Floats:
    """For the binomial, the proportion of successes."""
    name, value = response.label, response(rows.variables, rows.reading.notes)
    what, trials = f"the {family.name} response {name}", extras.get("trials")
    if event and not (family.has_trials and isinstance(value, Variable | Factor)):
        raise GhlsimError(Option("event"), " is for a binomial response that is one column.")
    has_levels = isinstance(value, Factor) or (
        isinstance(value, Variable) and value.kind != "numbers"
    )
    if family.has_trials and (event or (has_levels and trials is None)):
        if (
            isinstance(value, Variable)
            and value.objection
            and not event
            and not np.isnan(value.values).all()
        ):
            raise GhlsimError(value.objection)
        values = _events(rows, response.columns[0], value, event)
    else:
        values = rows.evaluate(what, response)
    if trials is not None and values.max() <= 1 and not is_whole(values).all():
        raise GhlsimError(
            "with ",
            Option("trials"),
            f" the response counts successes, but {name} holds proportions. "
            f"Write the response as I(round({name} * {trials_label})).",
        )
    y, allowed = values if trials is None else values / trials, family.response_range
    if family.has_trials and trials is None:
        allowed = Message(
            "0 or 1 (give ",
            Option("trials"),
            " for counts of successes, or ",
            Option("event"),
            " for other codes)",
        )
    rows.require(family.allows_response(y), values, what, allowed)
    if family.has_trials and trials is None and is_whole(y).all():
        rows.reading.event = rows.reading.event or f"{name} = 1"
    if family.is_discrete and not quasi and not extras.keys() & {"var_weights", "freq_weights"}:
        denominators = "its trials" if family.has_trials else "a rate's exposure"
        rule = Message(
            f"a whole number (or give {denominators} as ",
            Option("var_weights"),
            ", or ",
            Option("dispersion", "estimated"),
            ")",
        )
        rows.require(is_whole(values), values, what, rule)
    return y
