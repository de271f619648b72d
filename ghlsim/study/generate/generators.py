"""Data from a user's own generator, one replicate at a time."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Seeds
from ghlsim.errors import GhlsimError, unknown
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.generate.model_columns import Levels
from ghlsim.study.generate.samples import Sample, assemble_sample
from ghlsim.study.generate.validity import Validity
from ghlsim.study.model.distributions import TRIALS
from ghlsim.study.model.scenario import Scenario
from ghlsim.study.plugins.user_code import failure_status, seeded_generator


def _is_text(values: Any) -> bool:
    return np.ndim(values) == 1 and pd.api.types.infer_dtype(values) in ("string", "categorical")


def _generated_columns(result: Any, n: int) -> tuple[dict[str, Floats], Levels]:
    """Return the columns as (1, component, row), and the levels of those that were text."""
    if not hasattr(result, "keys") or "y" not in result:
        raise GhlsimError(
            "a generator must return a dict or DataFrame with 'y' and the covariates."
        )
    columns = {}
    text = {}
    for name, values in result.items():
        if name not in ("y", "trials") and _is_text(values):
            factor = pd.Categorical(values).remove_unused_categories()
            text[str(name)] = {float(k): str(label) for k, label in enumerate(factor.categories)}
            array = np.where(factor.codes < 0, np.nan, factor.codes)
        else:
            array = np.asarray(values, dtype=float)
        allowed_axes = (1,) if name == "y" else (1, 2)
        if array.ndim not in allowed_axes or len(array) != n:
            raise GhlsimError(f"'{name}' has shape {array.shape}, but there must be {n} rows.")
        columns[str(name)] = np.ascontiguousarray(array.reshape(n, -1).T)[None]
    return columns, text


def _as_argument(value: Any) -> Any:
    """Give a parameter as a vector, or as an int where it is whole, as a user would expect."""
    if np.size(value) > 1:
        return np.ravel(value)
    number = float(np.ravel(value)[0])
    return int(number) if number.is_integer() else number


def _parameters_for(function: Callable[..., Any], scenario: Scenario) -> dict[str, Any]:
    """Pick the setting's parameters that the function takes."""
    accepted = inspect.signature(function).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values())
    return {
        name: _as_argument(value)
        for name, value in scenario.values.items()
        if name != "n" and (takes_any or name in accepted)
    }


def _call_generator(scenario: Scenario, function: Callable[..., Any], seed_words: Seeds) -> Sample:
    parameters = _parameters_for(function, scenario)
    result = function(n=scenario.n, rng=seeded_generator(seed_words), **parameters)
    covariates, text = _generated_columns(result, scenario.n)
    y = covariates.pop("y")[:, 0]
    validity = Validity(replicates=1, strict=True)
    trials = covariates.pop("trials", None)
    if trials is not None:
        validity.check(trials, TRIALS, scenario.fit.node, subject="the generator's 'trials'")
        trials = trials[:, 0]
    try:
        return assemble_sample(
            scenario, covariates, text, validity, y=y, trials=trials, true_mean=None
        )
    except KeyError as error:
        raise scenario.fit.node.error(unknown("variable", error.args[0], covariates)) from None


def generated_samples(scenario: Scenario, streams: Streams) -> list[Sample | str]:
    """Call the user's generator once for each replicate. An exception becomes its status."""
    assert scenario.generator is not None
    samples: list[Sample | str] = []
    with scenario.generator.loaded() as function:
        for seed_words in streams.seed_words("generator"):
            try:
                samples.append(_call_generator(scenario, function, seed_words))
            except (Exception, SystemExit) as error:
                samples.append(failure_status(error))
    return samples
