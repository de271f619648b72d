"""The data of a range of replicates, and the model to fit to them."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Texts
from ghlsim.errors import GhlsimError, unknown
from ghlsim.glm import status as why
from ghlsim.glm.batch import GlmData
from ghlsim.glm.streams import Streams
from ghlsim.study.generate.distributions import REAL, TRIALS, Validity
from ghlsim.study.generate.responses import by_row
from ghlsim.study.plugins import user_code
from ghlsim.study.spec import limits
from ghlsim.study.spec.expressions import as_array
from ghlsim.study.spec.scenario import Scenario


@dataclass(frozen=True)
class Sample:
    covariates: dict[str, Floats]  # (replicate, component, row)
    y: Floats  # for the binomial, the number of successes
    trials: Floats | None
    true_mean: Floats | None
    data: GlmData
    columns: tuple[str, ...]
    status: Texts

    def frame(self, r: int) -> pd.DataFrame:
        """One replicate's data."""
        columns = {"y": self.y[r]} | ({} if self.trials is None else {"trials": self.trials[r]})
        for name, values in self.covariates.items():
            columns |= dict(zip(_component_names(name, values.shape[1]), values[r], strict=True))
        return pd.DataFrame(columns)


def _component_names(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}_{k}" for k in range(size)]


def _check_size(scenario: Scenario, columns: int) -> None:
    if columns > limits.COLUMNS or columns * scenario.n > limits.VALUES_PER_REPLICATE:
        raise scenario.fit.node.error(
            f"a replicate may have {limits.COLUMNS} columns and {limits.VALUES_PER_REPLICATE:,} "
            f"values, but this one has {columns:,} columns or more at n = {scenario.n:,}."
        )


def _assemble(
    scenario: Scenario,
    covariates: dict[str, Floats],
    y: Floats,
    trials: Floats | None,
    true_mean: Floats | None,
    validity: Validity,
) -> Sample:
    fit, values = scenario.fit, {**scenario.values, **covariates}
    levels = {c.name: len(c.probabilities) for c in scenario.covariates if c.probabilities}
    blocks, names = ([np.ones((1, 1, 1))], ["Intercept"]) if fit.intercept else ([], [])
    for term in fit.terms:
        block = as_array(term(values))
        # A categorical covariate on its own is a factor.
        first = int(fit.intercept or any(t.text in levels for t in fit.terms[: len(blocks)]))
        factor = range(first, levels[term.text]) if term.text in levels else None
        names += (
            [f"{term.text}={k}" for k in factor]
            if factor
            else _component_names(term.text, block.shape[1])
        )
        _check_size(scenario, len(names))
        if validity.strict:  # in a run, the fitter gives such a replicate its status
            validity.check(block, REAL, term.node, f"the term {term.text}")
        blocks.append(block == np.reshape(factor, (1, -1, 1)) if factor else block)
    design, start = np.empty((len(y), len(names), scenario.n)), 0
    for block in blocks:
        design[:, start : start + block.shape[1]] = block
        start += block.shape[1]

    offset = None
    if fit.offset is not None:
        value = fit.offset.single(values)
        validity.check(value, REAL, fit.offset.node)
        offset = by_row(value, (len(y), scenario.n)).copy()
    data = GlmData(design, y, offset)
    if trials is not None and fit.family.has_trials:
        data = GlmData(design, y / trials, offset, trials=trials)
    elif trials is not None and true_mean is not None:
        true_mean = true_mean * trials
    status = np.where(validity.sound, why.OK, why.BAD_DATA).astype(object)
    return Sample(covariates, y, trials, true_mean, data, tuple(names), status)


@np.errstate(all="ignore")  # values out of range get a status instead
def draw_sample(scenario: Scenario, streams: Streams, *, strict: bool = False) -> Sample:
    """Draw from the setting's distributions. If `strict`, a value out of range is an error."""
    assert scenario.response is not None
    _check_size(scenario, sum(covariate.size for covariate in scenario.covariates))
    validity = Validity(len(streams), strict)
    rows = scenario.patterns or scenario.n
    covariates: dict[str, Floats] = {}
    for covariate in scenario.covariates:
        values = {**scenario.values, **covariates}
        covariates[covariate.name] = covariate.draw(streams, rows, values, validity)
    if rows < scenario.n:
        repeats = np.arange(scenario.n) % rows
        covariates = {name: x.take(repeats, axis=-1) for name, x in covariates.items()}
    y, mean, trials = scenario.response.draw(
        streams, scenario.n, {**scenario.values, **covariates}, validity
    )
    return _assemble(scenario, covariates, y, trials, mean, validity)


def _generated_columns(result: Any, n: int) -> dict[str, Floats]:
    if not hasattr(result, "keys") or "y" not in result:
        raise GhlsimError(
            "a generator must return a dict or DataFrame with 'y' and the covariates."
        )
    columns = {}
    for name, values in result.items():
        array = np.asarray(values, dtype=float)
        if array.ndim not in (1, 2) or len(array) != n or (name == "y" and array.ndim > 1):
            raise GhlsimError(f"'{name}' has shape {array.shape}, but there must be {n} rows.")
        columns[str(name)] = np.ascontiguousarray(array.reshape(n, -1).T)[None]
    return columns


def _call_generator(scenario: Scenario, function: Any, words: Any) -> Sample:
    accepted = inspect.signature(function).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    arguments = {
        name: np.ravel(value) if np.size(value) > 1 else _plain_number(value)
        for name, value in scenario.values.items()
        if name != "n" and (takes_all or name in accepted)
    }
    result = function(n=scenario.n, rng=user_code.seeded(words), **arguments)
    columns = _generated_columns(result, scenario.n)
    y, trials = columns.pop("y")[:, 0], columns.pop("trials", None)
    validity = Validity(1, strict=True)
    if trials is not None:
        validity.check(trials, TRIALS, scenario.fit.node, "the generator's 'trials'")
    try:
        return _assemble(
            scenario, columns, y, None if trials is None else trials[:, 0], None, validity
        )
    except KeyError as error:
        raise scenario.fit.node.error(unknown("variable", error.args[0], columns)) from None


def _plain_number(value: Any) -> float:
    number = float(np.ravel(value)[0])
    return int(number) if number.is_integer() else number


def generated_samples(scenario: Scenario, streams: Streams) -> list[Sample | str]:
    """Call the user's generator once for each replicate; an exception becomes its status."""
    assert scenario.generator is not None
    samples: list[Sample | str] = []
    with scenario.generator.loaded() as function:
        for words in streams.words("generator"):
            try:
                samples.append(_call_generator(scenario, function, words))
            except (Exception, SystemExit) as error:
                samples.append(user_code.failure(error))
    return samples
