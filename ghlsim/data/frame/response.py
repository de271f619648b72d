"""A model's response, and the trials, weights and offsets that go with it."""

from collections.abc import Collection

import numpy as np

from ghlsim.data.columns.variables import Factor, Variable
from ghlsim.data.formula.expressions import FormulaExpression
from ghlsim.data.formula.terms import Formula
from ghlsim.data.frame.rows import Rows
from ghlsim.data.read.notation import plain_text
from ghlsim.errors import GhlsimError, Message, Option, abridged, brief
from ghlsim.glm.batch import is_whole
from ghlsim.glm.families.base import Family
from ghlsim.support.arrays import Floats

EXTRAS = ("exposure", "offset", "trials", "freq_weights", "var_weights")
_WEIGHTS = ("trials", "freq_weights", "var_weights")
# Pairs of levels that say for themselves which is the event: the first.
_USUAL_EVENTS = {"yes": "no", "true": "false", "y": "n", "t": "f", "success": "failure", "1": "0"}


def _require_extras_suit_family(given: Collection[str], formula: Formula, family: Family) -> None:
    if "trials" in given and not family.has_trials:
        remedy = Message("For counts, use ", Option("exposure"), ".")
        raise GhlsimError(Option("trials"), " is for the binomial family. ", remedy)
    if formula.failures and ("trials" in given or not family.has_trials):
        raise GhlsimError(
            "cbind(successes, failures) is for the binomial family, without ", Option("trials"), "."
        )
    if "exposure" in given and not family.has_log_link:
        raise GhlsimError(
            Option("exposure"), " needs the log link. Use ", Option("offset"), " with other links."
        )


def _drop_weightless_rows(
    rows: Rows, given: dict[str, FormulaExpression], formula: Formula, mean_only: bool
) -> None:
    for key in _WEIGHTS:
        if key not in given:
            continue
        what = Message(Option(key))
        values = rows.evaluate(what, given[key])
        rows.require(values >= 0, values, what, rule="0 or more")
        if key == "trials":
            rows.require(is_whole(values), values, what, rule="a whole number")
        if key == "freq_weights" and not mean_only:
            robust = Option("robust", True)
            rule = Message("a whole number (for sampling weights, add ", robust, ")")
            rows.require(is_whole(values), values, what, rule)
        rows.drop(values == 0, reason=f"with {given[key].label} = 0")
    if formula.failures:
        failures = rows.evaluate("the failures", formula.failures)
        is_count = (failures >= 0) & is_whole(failures)
        rows.require(is_count, failures, "the failures", rule="a whole number from 0")
        successes = rows.evaluate("the successes", formula.response)
        rows.drop((failures == 0) & (successes == 0), reason="with no trials")


def read_extras(
    rows: Rows,
    given: dict[str, FormulaExpression],
    formula: Formula,
    family: Family,
    *,
    mean_only: bool,
) -> dict[str, Floats]:
    """Drop the rows that carry no weight, and return the offset, trials and weights of the rest."""
    _require_extras_suit_family(given, formula, family)
    _drop_weightless_rows(rows, given, formula, mean_only)
    extras = {key: rows.evaluate(Message(Option(key)), given[key]) for key in given}
    if formula.failures:
        failures = rows.evaluate("the failures", formula.failures)
        extras["trials"] = failures + rows.evaluate("the successes", formula.response)

    offsets = [rows.evaluate(f"the offset {offset.label}", offset) for offset in formula.offsets]
    if "exposure" in extras:
        exposure = extras.pop("exposure")
        what = f"the exposure {given['exposure'].label}"
        rows.require(exposure > 0, exposure, what, rule="above 0")
        offsets.append(np.log(exposure))
    if "offset" in extras:
        offsets.append(extras["offset"])
    if len(offsets) > 1:
        rows.reading.notes.append(f"The {len(offsets)} offsets and exposures are added together.")
    if offsets:
        extras["offset"] = np.sum(offsets, axis=0)
    return extras


def _choose_event(levels: set[str], labels: dict[float, str], event: str | None) -> str | None:
    """Find the event among two levels in lower case. `labels` are those of a file's codes."""
    level_of_code = {
        plain_text(code): label.casefold()
        for code, label in labels.items()
        if label.casefold() in levels
    }
    if event:
        typed = event.strip().casefold()
        return typed if typed in levels else level_of_code.get(typed)
    if level_of_code.keys() == {"0", "1"}:
        return level_of_code["1"]
    for yes, no in _USUAL_EVENTS.items():
        if levels == {yes, no}:
            return yes
    return None


def _event_indicator(rows: Rows, name: str, value: Variable | Factor, event: str | None) -> Floats:
    """Code a response of two levels as 1 for its event, and 0 otherwise. Case does not matter."""
    levels = value.levels
    shown = [plain_text(x) if isinstance(x, float) else str(x) for x in levels.categories.tolist()]
    spelling: dict[str, str] = {}  # the first of each level, by its lower case
    for level in shown:
        spelling.setdefault(level.casefold(), level)
    if len(spelling) != 2:
        rarest = np.bincount(levels.codes).argmin()
        raise GhlsimError(
            f"a binary response needs two levels, but {name} has {abridged(map(brief, shown))}. "
            f"The rarest is in row {rows.numbers[(levels.codes == rarest).argmax()]}."
        )

    labels = value.labels if isinstance(value, Variable) else {}
    chosen = _choose_event(set(spelling), labels, event)
    if chosen is None:
        choices = [Option("event", level[:80]) for level in sorted(spelling.values())]
        raise GhlsimError(
            f"say which level of {name} is the event: ", choices[0], " or ", choices[1], "."
        )
    rows.reading.event = f"{name} = {spelling[chosen]}"
    is_event = np.array([level.casefold() == chosen for level in shown])
    return is_event[levels.codes].astype(float)


def _response_values(
    rows: Rows, response: FormulaExpression, family: Family, event: str | None, has_trials: bool
) -> Floats:
    """Evaluate the response, and code a binary one that has levels as 0 and 1."""
    what = f"the {family.name} response {response.label}"
    value = response(rows.variables, rows.reading.notes)
    if event:
        if not (family.has_trials and isinstance(value, Variable | Factor)):
            raise GhlsimError(Option("event"), " is for a binomial response that is one column.")
        return _event_indicator(rows, response.columns[0], value, event)

    is_binary = family.has_trials and not has_trials
    if is_binary and isinstance(value, Factor):
        return _event_indicator(rows, response.columns[0], value, event=None)
    if is_binary and isinstance(value, Variable) and value.kind != "numbers":
        has_some_numbers = not np.isnan(value.values).all()
        if value.objection and has_some_numbers:
            raise GhlsimError(value.objection)
        return _event_indicator(rows, response.columns[0], value, event=None)
    return rows.evaluate(what, response)


def read_response(
    rows: Rows,
    response: FormulaExpression,
    family: Family,
    extras: dict[str, Floats],
    *,
    event: str | None,
    quasi: bool,
    trials_label: str,
) -> Floats:
    """Return the checked response. For the binomial, it is the proportion of successes."""
    name = response.label
    what = f"the {family.name} response {name}"
    trials = extras.get("trials")
    values = _response_values(rows, response, family, event, has_trials=trials is not None)
    if trials is not None and values.max() <= 1 and not is_whole(values).all():
        raise GhlsimError(
            "with ",
            Option("trials"),
            f" the response counts successes, but {name} holds proportions. "
            f"Write the response as I(round({name} * {trials_label})).",
        )
    y = values if trials is None else values / trials

    if family.has_trials and trials is None:
        rule = Message(
            "0 or 1 (give ",
            Option("trials"),
            " for counts of successes, or ",
            Option("event"),
            " for other codes)",
        )
        rows.require(family.allows_response(y), values, what, rule)
        if is_whole(y).all() and not rows.reading.event:
            rows.reading.event = f"{name} = 1"
    else:
        rows.require(family.allows_response(y), values, what, family.response_range)

    has_weights = "var_weights" in extras or "freq_weights" in extras
    if family.is_discrete and not quasi and not has_weights:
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
