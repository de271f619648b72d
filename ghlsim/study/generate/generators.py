"""Data from a user's own generator, one replicate at a time."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError, unknown
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.generate.model_columns import Levels
from ghlsim.study.generate.samples import Sample, assemble_sample
from ghlsim.study.generate.validity import Validity
from ghlsim.study.model.distributions import TRIALS
from ghlsim.study.model.scenario import Scenario
from ghlsim.study.plugins.activity import calling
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


def _sample_from(result: Any, scenario: Scenario) -> Sample:
    covariates, text = _generated_columns(result, scenario.all_rows)
    y = covariates.pop("y")[:, 0]
    validity = Validity(replicates=1, strict=True)
    trials = covariates.pop("trials", None)
    if trials is not None:
        validity.check(trials, TRIALS, scenario.fit.node, subject="the generator's 'trials'")
        trials = trials[:, 0]
    expected_y = covariates["true_mean"][:, 0] if "true_mean" in covariates else None
    try:
        return assemble_sample(
            scenario,
            covariates,
            text,
            validity,
            y=y,
            trials=trials,
            true_mean=None,
            expected_y=expected_y,
        )
    except KeyError as error:
        raise scenario.fit.node.error(unknown("variable", error.args[0], covariates)) from None


def generated_samples(scenario: Scenario, streams: Streams) -> list[Sample | str]:
    """Call the user's generator once for each replicate. An exception becomes its status."""
    generator = scenario.generator
    assert generator is not None
    taken = {name: value for name, value in scenario.parameters.items() if generator.takes(name)}
    samples: list[Sample | str] = []
    with generator.ready() as function:
        for r, seed_words in zip(streams.replicates, streams.seed_words("generator"), strict=True):
            try:
                with calling(f"the generator {generator.name}", r):
                    rng = seeded_generator(seed_words)
                    result = function(n=scenario.all_rows, rng=rng, **copy.deepcopy(taken))
                samples.append(_sample_from(result, scenario))
            except (Exception, SystemExit) as error:
                samples.append(failure_status(error))
    return samples
