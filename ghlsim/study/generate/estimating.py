"""Fitting a batch of samples by each of a study's fits, and taking the estimates from them."""

import json
import re
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ghlsim.errors import GhlsimError, unknown
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.estimates.covariance import Coefficients, Sandwich, coefficients_of, of_count_models
from ghlsim.glm.status import BAD_DATA, CONSTANT_MEAN, OK
from ghlsim.glm.zero_models.climbing import CountBatch, climb_all, usual_starts, why_unfittable
from ghlsim.glm.zero_models.count_model import ModelPart, parts_of
from ghlsim.glm.zero_models.probabilities import CountDistribution
from ghlsim.gof.definition import NOT_APPLICABLE
from ghlsim.gof.request import Outcome, wald_outcome
from ghlsim.study.generate.samples import (
    Fitted,
    Sample,
    are_counts_for,
    assemble_sample,
    cluster_codes,
    fit_glm,
    fit_sample,
)
from ghlsim.study.generate.variables import Validity, by_row
from ghlsim.study.model.estimates import DrawnTruth, Estimator
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.support.arrays import Floats, Ints, Texts

NO_STANDARD_ERROR = "the term is aliased, or has no standard error"


def _spelled_alike(column: str) -> str:
    """Write a term or a column's name so that x^2, x ** 2 and x**2 agree, as do x[0] and x_0."""
    text = re.sub(r"\s", "", column).replace("^", "**")
    text = re.sub(r"\[(\d+)\]", r"_\1", re.sub(r"\bC\((\w+)\)", r"\1", text))
    return "*".join(sorted(text.split("*"))) if re.fullmatch(r"[\w=]+(\*[\w=]+)+", text) else text


def position_of(estimator: Estimator, sample: Sample) -> int:
    """Find a term among the coefficients. A factor of two levels is its one column."""
    columns = sample.columns
    first = 0
    if estimator.is_of_zero_part:
        assert sample.zero_part is not None
        columns, first = sample.zero_part.columns, len(columns)
    wanted = _spelled_alike(estimator.term)
    for names in (columns, [re.sub(r"(?<=\w)=[^=*]+", "", name) for name in columns]):
        matches = [k for k, name in enumerate(names) if _spelled_alike(name) == wanted]
        if len(matches) == 1:
            return first + matches[0]
    raise GhlsimError(unknown("term", estimator.term, columns))


def sample_for(spec: FitSpec, scenario: Scenario, sample: Sample, strict: bool = False) -> Sample:
    """Give the fitted rows of a sample the design of another fit."""
    if scenario.validation_rows:
        sample = sample.rows(slice(None, scenario.n))
    if spec.node.value == scenario.fit.node.value:
        return sample
    true_mean = sample.true_mean
    if true_mean is not None and sample.trials is not None and not scenario.fit.family.has_trials:
        true_mean = true_mean / sample.trials
    validity = Validity(len(sample.y), strict)
    validity.sound &= sample.status == OK
    try:
        with np.errstate(all="ignore"):
            return assemble_sample(
                replace(scenario, fit=spec, validation_rows=0),
                sample.covariates,
                sample.text,
                validity,
                y=sample.y,
                trials=sample.trials,
                true_mean=true_mean,
                expected_y=sample.expected_y,
            )
    except KeyError as error:  # a generator's columns are not known beforehand
        raise spec.node.error(unknown("variable", error.args[0], sample.covariates)) from None


def truths_of(truth: DrawnTruth, scenario: Scenario, sample: Sample) -> Floats:
    """Return each replicate's true value, or NaN where it differs between the rows."""
    fitted = {name: values[..., : scenario.n] for name, values in sample.covariates.items()}
    value = truth.expression.single({**scenario.values, **fitted})
    rows = by_row(value, (len(sample.y), scenario.n))
    return np.where(np.ptp(rows, axis=-1) == 0, rows[:, 0], np.nan)


class _Model(NamedTuple):
    """One fit of all the replicates. `found` has only those whose status is OK."""

    sample: Sample
    status: Texts
    found: FitBatch | tuple[CountBatch, dict[str, ModelPart]] | None


def _zero_model(spec: FitSpec, sample: Sample) -> _Model:
    def parts_at(replicates: Ints) -> dict[str, ModelPart]:
        own = sample.take(replicates)
        return parts_of(spec.family, ModelPart(own.data), own.zero_part)

    zeros = str(spec.estimation.zeros)
    status = why_unfittable(parts_at(np.arange(len(sample.y))), sample.data.y)
    status[(sample.status != OK) | ~are_counts_for(zeros, sample.y)] = BAD_DATA
    tried = np.flatnonzero(status == OK)
    if not tried.size:
        return _Model(sample, status, None)
    parts = parts_at(tried)
    y = sample.data.y[tried]
    batch, status[tried] = climb_all(CountDistribution(zeros), parts, y, usual_starts(parts, y))
    sound = np.flatnonzero(status[tried] == OK)
    return _Model(sample, status, (batch.take(sound), parts_at(tried[sound])))


def _glm(fits: FitBatch, sample: Sample) -> _Model:
    # Equal means leave nothing to test, but are an estimate like any other.
    status = np.where(fits.status == CONSTANT_MEAN, OK, fits.status)
    status = np.where(sample.status == OK, status, sample.status)
    sound = status == OK
    return _Model(sample, status, fits if sound.all() else fits.take(sound))


class SampleFits:
    """It makes each fit of a batch once, for all the tests and estimators that need it."""

    def __init__(self, scenario: Scenario, sample: Sample) -> None:
        self.scenario = scenario
        self.sample = sample
        self._models: dict[str, _Model] = {}
        self._coefficients: dict[tuple[str, bool, str | None], Coefficients] = {}

    @cached_property
    def tested(self) -> Fitted:
        return fit_sample(self.scenario, self.sample)

    @np.errstate(all="ignore")
    def _model(self, spec: FitSpec) -> _Model:
        sample = sample_for(spec, self.scenario, self.sample)
        if spec.estimation.zeros:
            return _zero_model(spec, sample)
        return _glm(self.tested.fits if sample is self.sample else fit_glm(spec, sample), sample)

    def _coefficients_of(self, model: _Model, estimator: Estimator) -> Coefficients:
        sandwich = Sandwich() if estimator.is_robust else None
        if estimator.clusters is not None:
            sound = np.flatnonzero(model.status == OK).tolist()
            codes = [
                cluster_codes(self.scenario, model.sample, estimator.clusters, k) for k in sound
            ]
            sandwich = Sandwich(np.array(codes))
        assert model.found is not None
        if isinstance(model.found, FitBatch):
            return coefficients_of(model.found, sandwich)
        return of_count_models(*model.found, sandwich)

    def _estimated(self, estimator: Estimator) -> Outcome:
        name = json.dumps(estimator.identity["fit"])
        if name not in self._models:
            self._models[name] = self._model(estimator.fit)
        model = self._models[name]
        position = position_of(estimator, model.sample)
        outcome = Outcome.blank(len(model.status), model.status)
        sound = model.status == OK
        if not sound.any():
            return outcome
        key = (name, estimator.is_robust, estimator.clusters)
        if key not in self._coefficients:
            self._coefficients[key] = self._coefficients_of(model, estimator)
        found = self._coefficients[key]
        se = found.se[:, position]
        of_sound = wald_outcome(found.values[:, position], se, found.df)
        of_sound.refuse(~np.isfinite(se), NO_STANDARD_ERROR)
        outcome.record(sound, of_sound)
        return outcome

    def outcome(self, analysis: Estimator | DrawnTruth) -> Outcome:
        if isinstance(analysis, DrawnTruth):
            outcome = Outcome.blank(len(self.sample.y))
            outcome.statistic[:] = truths_of(analysis, self.scenario, self.sample)
            return outcome
        try:
            return self._estimated(analysis)
        except GhlsimError as error:  # only a generator's data can lack what a trial draw had
            return Outcome.blank(len(self.sample.y), NOT_APPLICABLE + str(error))
