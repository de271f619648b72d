"""The data of a range of replicates, and the model to fit to them."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Texts
from ghlsim.errors import GhlsimError, unknown
from ghlsim.glm.batch import GlmData
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import BAD_DATA, OK
from ghlsim.study.generate.model_columns import Levels, check_size, component_names, model_columns
from ghlsim.study.generate.responses import by_row
from ghlsim.study.model.distributions import REAL, TRIALS, Validity
from ghlsim.study.model.scenario import Scenario
from ghlsim.study.plugins import user_code


@dataclass(frozen=True)
class Sample:
    covariates: dict[str, Floats]  # (replicate, component, row)
    y: Floats  # for the binomial, the number of successes
    trials: Floats | None
    true_mean: Floats | None
    data: GlmData
    columns: tuple[str, ...]
    status: Texts
    text: Levels  # of the covariates that a generator or a design gave as text

    def frame(self, r: int) -> pd.DataFrame:
        """One replicate's data."""
        columns = {"y": self.y[r]} | ({} if self.trials is None else {"trials": self.trials[r]})
        responses = set(columns)  # whose names a design's columns may have too
        for name, values in self.covariates.items():
            names = component_names(name + "_" * (name in responses), values.shape[1])
            shown = (
                [pd.Series(values[r, 0]).map(self.text[name])] if name in self.text else values[r]
            )
            columns |= dict(zip(names, shown, strict=True))
        return pd.DataFrame(columns)


def _assemble(
    scenario: Scenario,
    covariates: dict[str, Floats],
    y: Floats,
    trials: Floats | None,
    true_mean: Floats | None,
    validity: Validity,
    text: Levels,
) -> Sample:
    fit, values = scenario.fit, {**scenario.values, **covariates}
    design, names = model_columns(scenario, values, text, len(y), validity)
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
    status = np.where(validity.sound, OK, BAD_DATA).astype(object)
    return Sample(covariates, y, trials, true_mean, data, names, status, text)


@np.errstate(all="ignore")  # values out of range get a status instead
def draw_sample(scenario: Scenario, streams: Streams, *, strict: bool = False) -> Sample:
    """Draw from the setting's distributions. If `strict`, a value out of range is an error."""
    assert scenario.response is not None
    check_size(scenario, scenario.width)
    validity = Validity(len(streams), strict)
    rows = scenario.patterns or scenario.n
    covariates: dict[str, Floats] = {}
    text: Levels = {}
    if design := scenario.design:
        covariates = design.table.draw(streams, rows, design.resample)
        text = {name: dict(enumerate(levels)) for name, levels in design.table.text.items()}
    for covariate in scenario.covariates:
        values = {**scenario.values, **covariates}
        covariates[covariate.name] = covariate.draw(streams, rows, values, validity)
    if rows < scenario.n:
        repeats = np.arange(scenario.n) % rows
        covariates = {name: x.take(repeats, axis=-1) for name, x in covariates.items()}
    y, mean, trials = scenario.response.draw(
        streams, scenario.n, {**scenario.values, **covariates}, validity
    )
    return _assemble(scenario, covariates, y, trials, mean, validity, text)


def _is_text(values: Any) -> bool:
    return np.ndim(values) == 1 and pd.api.types.infer_dtype(values) in ("string", "categorical")


def _generated_columns(result: Any, n: int) -> tuple[dict[str, Floats], Levels]:
    if not hasattr(result, "keys") or "y" not in result:
        raise GhlsimError(
            "a generator must return a dict or DataFrame with 'y' and the covariates."
        )
    columns, text = {}, {}
    for name, values in result.items():
        if name not in ("y", "trials") and _is_text(values):
            factor = pd.Categorical(values).remove_unused_categories()
            text[str(name)] = {float(k): str(label) for k, label in enumerate(factor.categories)}
            array = np.where(factor.codes < 0, np.nan, factor.codes)
        else:
            array = np.asarray(values, dtype=float)
        if array.ndim not in (1, 2) or len(array) != n or (name == "y" and array.ndim > 1):
            raise GhlsimError(f"'{name}' has shape {array.shape}, but there must be {n} rows.")
        columns[str(name)] = np.ascontiguousarray(array.reshape(n, -1).T)[None]
    return columns, text


def _call_generator(scenario: Scenario, function: Any, words: Any) -> Sample:
    accepted = inspect.signature(function).parameters
    takes_all = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    arguments = {
        name: np.ravel(value) if np.size(value) > 1 else _plain_number(value)
        for name, value in scenario.values.items()
        if name != "n" and (takes_all or name in accepted)
    }
    result = function(n=scenario.n, rng=user_code.seeded(words), **arguments)
    columns, text = _generated_columns(result, scenario.n)
    y, trials = columns.pop("y")[:, 0], columns.pop("trials", None)
    validity = Validity(1, strict=True)
    if trials is not None:
        validity.check(trials, TRIALS, scenario.fit.node, "the generator's 'trials'")
    try:
        return _assemble(
            scenario, columns, y, None if trials is None else trials[:, 0], None, validity, text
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
