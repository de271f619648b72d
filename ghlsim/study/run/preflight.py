"""Trial draws that find a setting's mistakes before any work starts."""

from dataclasses import replace

import numpy as np

from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import is_whole
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.user.model import FEWEST_CLUSTERS
from ghlsim.gof.calibration.choice import calibration_for
from ghlsim.study.generate.estimating import position_of, sample_for, truths_of
from ghlsim.study.generate.samples import Sample, are_counts_for, cluster_codes, draw_sample
from ghlsim.study.model.calibrated import Calibrated
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.estimates import DrawnTruth, Estimator
from ghlsim.study.model.nodes import SettingError
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.study.model.settings import Study

_TRIAL_ROWS = 2_000


def _check_clusters(cell: Cell, sample: Sample, covariate: str) -> None:
    count = cluster_codes(cell.scenario, sample, covariate, replicate=0).max() + 1
    if count < FEWEST_CLUSTERS:
        raise cell.scenario.fit.node.error(
            f"clusters, in test_options: the tests need {FEWEST_CLUSTERS} or more, and {covariate} "
            f"makes {count}. Raise n, or name a covariate with more values."
        )
    if count == sample.y.shape[1]:
        raise cell.scenario.fit.node.error(
            f"clusters, in test_options: no two rows share a value of {covariate}. Give it "
            "'each', or write 'robust: true' for rows that are their own clusters."
        )


def _check_fit(scenario: Scenario, spec: FitSpec, sample: Sample) -> None:
    node = spec.node
    family = spec.family
    columns = len(sample.columns)
    if columns >= scenario.n:
        raise node.error(f"{columns} coefficients need more than n = {scenario.n} rows.")
    outside = ~family.allows_response(sample.data.y)
    if outside.any():
        raise node.error(
            f"the {family.name} family needs responses that are {family.response_range}, "
            f"but they can be {sample.y[outside][0]:.4g}."
        )
    if family.has_trials and not is_whole(sample.y).all():
        raise node.error("the binomial family needs whole numbers of successes.")
    zeros = spec.estimation.zeros
    if zeros and not are_counts_for(zeros, sample.y).all():
        raise node.error(
            "a fit with 'zeros' needs whole counts, and a truncated one needs them above 0, as "
            "the response truncated_poisson has."
        )


def _check_estimator(scenario: Scenario, name: str, estimator: Estimator, sample: Sample) -> int:
    """Return its fit's number of coefficients."""
    own = sample_for(estimator.fit, scenario, sample, strict=True)
    _check_fit(scenario, estimator.fit, own)
    node = estimator.fit.node
    try:
        position_of(estimator, own)
    except GhlsimError as error:
        estimand = name.partition(" ")[0]
        raise node.error(
            f"for estimates.{estimand}: {error} If only other fits have it, list those under the "
            "estimand's own 'fits'."
        ) from None
    if estimator.clusters is not None:
        codes = cluster_codes(replace(scenario, fit=estimator.fit), own, estimator.clusters, 0)
        if not 1 < codes.max() + 1 < len(codes):
            raise node.error(
                f"se: {estimator.clusters} must make two clusters or more, with rows that share "
                "one. Give it 'each', or write 'se: robust'."
            )
    return len(own.columns)


def _check_estimates(cell: Cell, sample: Sample) -> int:
    """Return the number of coefficients in the fits other than the tested one."""
    coefficients = {}
    for name, analysis in cell.analyses.items():
        if isinstance(analysis, Estimator):
            count = _check_estimator(cell.scenario, name, analysis, sample)
            coefficients[str(analysis.fit.node.value)] = count
        elif isinstance(analysis, DrawnTruth):
            truths = truths_of(analysis, cell.scenario, sample)
            if not np.isfinite(truths).all():
                raise analysis.expression.node.error(
                    "it must be one finite number for all of a replicate's rows. Use parameters, "
                    "a covariate with 'each: n', or a summary such as mean(x)."
                )
    coefficients.pop(str(cell.scenario.fit.node.value), None)
    return sum(coefficients.values())


def _check_tests(cell: Cell, sample: Sample) -> None:
    scenario = cell.scenario
    node = scenario.fit.node
    family = scenario.fit.family
    tested = sample.rows(slice(scenario.n, None)) if scenario.validation_rows else sample
    for name, test in cell.tests.items():
        if isinstance(test, Calibrated) and test.clusters is not None:
            _check_clusters(cell, tested, test.clusters)
        estimation = scenario.tested_estimation
        calibration = calibration_for(tested.data, estimation)
        objection = calibration.objection(test, tested.data, family, estimation)
        if objection:
            raise node.error(f"leave {name} out of tests: {objection}")


def _check_draws(cell: Cell, alpha: float) -> None:
    """Refuse so few draws that even the smallest p-value, 1 / (draws + 1), is over alpha."""
    for name, test in cell.tests.items():
        if test.draws_option is None:
            continue
        draws = getattr(test, test.draws_option)
        if alpha * (draws + 1) < 1:
            raise GhlsimError(
                f"{name} cannot reject at alpha={alpha:g} with {draws} draws. "
                f"Raise test_options.{name}.{test.draws_option} in the setting."
            )


def check_cell(cell: Cell, alpha: float) -> int:
    """Raise any error in a cell's setting, and return its models' number of coefficients."""
    scenario = cell.scenario
    _check_draws(cell, alpha)
    if scenario.generator is not None:  # the run's first chunks try it out, so this is a guess
        return len(scenario.fit.terms) + 1
    # It has its own seed, so that whether a setting is valid does not depend on the run's.
    replicates = range(max(1, _TRIAL_ROWS // scenario.all_rows))
    streams = Streams((-1, scenario.label, scenario.n), replicates)
    try:
        sample = draw_sample(scenario, streams, strict=True)
        _check_fit(scenario, scenario.fit, sample)
        _check_tests(cell, sample)
        return len(sample.columns) + _check_estimates(cell, sample)
    except SettingError as error:
        raise SettingError(f"{error} (Scenario {scenario.label}, n = {scenario.n}.)") from None


def check_study(study: Study) -> dict[str, int]:
    """Check every cell, and return its model's number of coefficients by its data's key."""
    return {cell.data_key: check_cell(cell, min(study.alphas)) for cell in study.cells}
