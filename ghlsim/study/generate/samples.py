"""A batch of samples, from a scenario's keys or from a user's generator, and their fits."""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ghlsim.errors import GhlsimError, unknown
from ghlsim.glm.batch import FitBatch, GlmData, is_whole
from ghlsim.glm.families.base import Family
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import BAD_DATA, OK
from ghlsim.glm.zero_models.count_model import CountModel, ModelPart
from ghlsim.glm.zero_models.probabilities import CountDistribution
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, fit_zero_model
from ghlsim.study.generate.model_columns import Levels, check_size, component_names, model_columns
from ghlsim.study.generate.variables import Validity, by_row, draw_covariate, draw_responses
from ghlsim.study.model.distributions import POSITIVE, REAL, TRIALS, Range
from ghlsim.study.model.expressions import Values
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.study.plugins.time_limit import calling
from ghlsim.study.plugins.user_code import failure_status, seeded_generator
from ghlsim.support.arrays import Bools, Floats, Ints, Texts

UNSEEN_LEVEL = "a new row has a level that the fitted rows lack"


@dataclass(frozen=True)
class Sample:
    covariates: dict[str, Floats]  # (replicate, component, row)
    y: Floats  # for the binomial, the number of successes
    trials: Floats | None
    true_mean: Floats | None  # on the scale of the fit, which starts from it
    expected_y: Floats | None
    data: GlmData
    columns: tuple[str, ...]
    status: Texts
    text: Levels  # of the covariates that are text
    zero_part: ModelPart | None = None

    def take(self, replicates: Ints) -> "Sample":
        """Return some of the replicates."""

        def chosen(values: Any) -> Any:
            return None if values is None else values[replicates]

        zero_part = self.zero_part
        if zero_part is not None:
            zero_part = replace(zero_part, data=zero_part.data.take(replicates))
        return replace(
            self,
            covariates={name: values[replicates] for name, values in self.covariates.items()},
            y=chosen(self.y),
            trials=chosen(self.trials),
            true_mean=chosen(self.true_mean),
            expected_y=chosen(self.expected_y),
            data=self.data.take(replicates),
            status=chosen(self.status),
            zero_part=zero_part,
        )

    def rows(self, chosen: slice) -> "Sample":
        """Return some of the rows of each replicate."""

        def cut(values: Any) -> Any:
            return None if values is None else np.ascontiguousarray(values[..., chosen])

        data = self.data
        return replace(
            self,
            covariates={name: values[..., chosen] for name, values in self.covariates.items()},
            y=cut(self.y),
            trials=cut(self.trials),
            true_mean=cut(self.true_mean),
            expected_y=cut(self.expected_y),
            data=GlmData(cut(data.design), cut(data.y), cut(data.offset), trials=cut(data.trials)),
        )

    def frame(self, replicate: int) -> pd.DataFrame:
        """Return one replicate's response and covariates."""
        columns: dict[str, Any] = {"y": self.y[replicate]}
        if self.trials is not None:
            columns["trials"] = self.trials[replicate]
        taken = set(columns)
        for name, values in self.covariates.items():
            shown_name = f"{name}_" if name in taken else name  # a design's column may be called y
            if name in self.text:
                columns[shown_name] = pd.Series(values[replicate, 0]).map(self.text[name])
            else:
                names = component_names(shown_name, size=values.shape[1])
                columns.update(zip(names, values[replicate], strict=True))
        return pd.DataFrame(columns)


def _range_of_means(family: Family) -> Range:
    if family.has_trials:
        return Range("strictly between 0 and 1", lambda x: (x > 0) & (x < 1))
    return POSITIVE if family.mean_is_positive else REAL


def _zero_part(
    scenario: Scenario, data: GlmData, values: Values, text: Levels, validity: Validity
) -> ModelPart | None:
    """Build the design of any zero part. A hurdle's has the counts' offset too."""
    fit = scenario.fit
    if fit.zero_terms is None:
        return None
    of_zeros = replace(scenario, fit=replace(fit, terms=fit.zero_terms, intercept=True))
    design, names = model_columns(of_zeros, values, text, replicates=len(data.y), validity=validity)
    offset = data.offset if fit.estimation.zeros == "hurdle" else None
    return ModelPart(GlmData(design, data.y, offset), names)


def assemble_sample(
    scenario: Scenario,
    covariates: dict[str, Floats],
    text: Levels,
    validity: Validity,
    *,
    y: Floats,
    trials: Floats | None,
    true_mean: Floats | None,
    expected_y: Floats | None,
) -> Sample:
    """Add the model's design and offset to the data."""
    fit = scenario.fit
    values = {**scenario.values, **covariates}
    offset = None
    if fit.predictions is None:
        design, names = model_columns(scenario, values, text, replicates=len(y), validity=validity)
    else:  # as everywhere, predictions are an offset beside a column of zeros
        design, names = np.zeros((len(y), 1, scenario.n)), ("none",)
        predictions = by_row(fit.predictions.single(values), y.shape)
        validity.check(predictions[:, None], _range_of_means(fit.family), fit.predictions.node)
        offset = fit.family.link(predictions)
    if fit.offset is not None:
        value = fit.offset.single(values)
        validity.check(value, REAL, fit.offset.node)
        offset = by_row(value, y.shape).copy()

    if trials is not None and fit.family.has_trials:
        data = GlmData(design, y / trials, offset, trials=trials)
    else:
        data = GlmData(design, y, offset)
        if trials is not None and true_mean is not None:
            true_mean = true_mean * trials  # the successes are fitted as counts
    zero_part = _zero_part(scenario, data, values, text, validity)
    status = np.where(validity.sound, OK, BAD_DATA).astype(object)
    return Sample(
        covariates, y, trials, true_mean, expected_y, data, names, status, text, zero_part
    )


def _draw_covariates(
    scenario: Scenario, streams: Streams, rows: int, known: dict[str, Floats], validity: Validity
) -> dict[str, Floats]:
    """Draw so many rows of the covariates. Those that are `known` have one value a replicate."""
    distinct_rows = min(scenario.patterns or rows, rows)
    covariates: dict[str, Floats] = {}
    if scenario.design is not None:
        covariates = scenario.design.table.draw(streams, distinct_rows, scenario.design.resample)
    for covariate in scenario.covariates:
        name = covariate.name
        if name in known:
            covariates[name] = known[name].repeat(distinct_rows, axis=-1)
        else:
            values = {**scenario.values, **covariates}
            covariates[name] = draw_covariate(covariate, streams, distinct_rows, values, validity)
    if distinct_rows == rows:
        return covariates
    repeats = np.arange(rows) % distinct_rows
    return {name: x.take(repeats, axis=-1) for name, x in covariates.items()}


def _covariates_of_all_rows(
    scenario: Scenario, streams: Streams, validity: Validity
) -> dict[str, Floats]:
    """Draw the fitted rows, and any new ones, which are in new clusters.

    A draw that all the fitted rows share holds for the new ones too.
    """
    fitted = _draw_covariates(scenario, streams, scenario.n, known={}, validity=validity)
    if not scenario.validation_rows:
        return fitted
    shared = [x.name for x in scenario.covariates if x.each >= scenario.n]
    known = {name: fitted[name][..., :1] for name in shared}
    new_streams = replace(streams, identity=(*streams.identity, "validation"))
    new = _draw_covariates(scenario, new_streams, scenario.validation_rows, known, validity)
    return {name: np.concatenate([fitted[name], new[name]], axis=-1) for name in fitted}


def _fixed_covariates(
    scenario: Scenario, streams: Streams, validity: Validity
) -> dict[str, Floats]:
    """Repeat one draw. It goes by the seed and n alone, so a scenario shares it with its null."""
    seed = streams.identity[0]
    once = Streams((seed, "fixed covariates", scenario.n), replicates=range(1))
    of_one = Validity(replicates=1, strict=validity.strict)
    covariates = _covariates_of_all_rows(scenario, once, of_one)
    validity.sound &= of_one.sound
    return {name: values.repeat(len(streams), axis=0) for name, values in covariates.items()}


@np.errstate(all="ignore")  # values out of range get a status instead
def draw_sample(scenario: Scenario, streams: Streams, *, strict: bool = False) -> Sample:
    """Draw from the setting's distributions. If `strict`, a value out of range is an error."""
    assert scenario.response is not None
    check_size(scenario, columns=scenario.covariate_columns)
    validity = Validity(len(streams), strict)
    if scenario.fixed_covariates:
        covariates = _fixed_covariates(scenario, streams, validity)
    else:
        covariates = _covariates_of_all_rows(scenario, streams, validity)
    text: Levels = {name: dict(enumerate(x)) for name, x in scenario.text_levels.items()}

    values = {**scenario.values, **covariates}
    drawn = draw_responses(scenario.response, streams, scenario.all_rows, values, validity)
    return assemble_sample(
        scenario,
        covariates,
        text,
        validity,
        y=drawn.y,
        trials=drawn.trials,
        true_mean=drawn.mean,
        expected_y=drawn.expected_y,
    )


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


def cluster_codes(scenario: Scenario, sample: Sample, name: str, replicate: int) -> Ints:
    """Number the clusters from 0. They are the rows that share a draw, or else a value.

    Shared draws go by position, since two of them may be equal, as all are with `sd: 0`.
    """
    if name not in sample.covariates:
        problem = unknown("covariate", name, sample.covariates)
        raise scenario.fit.node.error(f"clusters: {problem}")
    values = sample.covariates[name][replicate]
    rows = values.shape[1]
    for covariate in scenario.covariates:
        if covariate.name == name and covariate.each > 1 and not covariate.in_turn:
            return np.arange(rows) % (scenario.patterns or rows) // covariate.each
    _, codes = np.unique(values, axis=1, return_inverse=True)
    return codes.ravel()


class Fitted(NamedTuple):
    fits: FitBatch  # of the rows that are tested
    sample: Sample  # those rows
    training: FitBatch | None = None  # for validation, the fits that made the predictions


def fit_glm(spec: FitSpec, sample: Sample) -> FitBatch:
    """Fit a GLM. Starting from the true means, where they are known, saves a step or two."""
    start = None if sample.true_mean is None else spec.family.link(sample.true_mean)
    return fit_batch(sample.data, spec.family, spec.estimation, start)


def are_counts_for(zeros: str, y: Floats) -> Bools:
    """Say which replicates have responses that such a model can be fitted to."""
    lowest = 1 if zeros == "truncated" else 0
    return np.asarray((is_whole(y) & (y >= lowest)).all(axis=-1))


def _fit_zero_model(spec: FitSpec, sample: Sample) -> FitBatch:
    """Fit a sample of one replicate, or raise `NoMaximumError`."""
    zeros = str(spec.estimation.zeros)
    if sample.status[0] != OK or not are_counts_for(zeros, sample.y)[0]:
        raise NoMaximumError.of(BAD_DATA)
    count_part = ModelPart(sample.data, sample.columns)
    model = CountModel.of(CountDistribution(zeros), spec.family, count_part, sample.zero_part)
    return fit_zero_model(model)


def _has_unseen_levels(training: FitBatch, design: Floats) -> Bools:
    """Find the replicates in which the new rows need a coefficient that the fit could not have."""
    has_unseen = np.zeros(len(training), bool)
    ranks = training.kept.sum(axis=-1)
    for k in np.flatnonzero((ranks < design.shape[1]) & np.isfinite(design).all(axis=(1, 2))):
        lengths = np.linalg.norm(design[k], axis=-1, keepdims=True)
        scaled = design[k] / np.where(lengths > 0, lengths, 1)
        has_unseen[k] = np.linalg.matrix_rank(scaled, tol=1e-6) > ranks[k]
    return has_unseen


def _validated(scenario: Scenario, sample: Sample) -> Fitted:
    """Fit the first n rows, and predict the others."""
    training = fit_glm(scenario.fit, sample.rows(slice(None, scenario.n)))
    new = sample.rows(slice(scenario.n, None))
    eta = (training.coefficients[:, :, None] * new.data.design).sum(axis=1)
    if new.data.offset is not None:
        eta += new.data.offset
    predictions = replace(new.data, design=np.zeros_like(eta)[:, None], offset=eta)
    fits = fit_batch(predictions, training.family, scenario.tested_estimation)
    status = np.where(_has_unseen_levels(training, sample.data.design), UNSEEN_LEVEL, fits.status)
    status = np.where(training.status == OK, status, training.status)
    return Fitted(replace(fits, status=status), new, training)


@np.errstate(all="ignore")
def fit_sample(scenario: Scenario, sample: Sample) -> Fitted:
    if scenario.validation_rows:
        return _validated(scenario, sample)
    if scenario.fit.estimation.zeros:
        fits = _fit_zero_model(scenario.fit, sample)
    elif scenario.fit.predictions is None:
        fits = fit_glm(scenario.fit, sample)
    else:
        fits = fit_batch(sample.data, scenario.fit.family, scenario.tested_estimation)
    return Fitted(fits, sample)
