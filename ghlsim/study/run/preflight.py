"""Trial draws that find a setting's mistakes before any work starts."""

import numpy as np

from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import is_whole
from ghlsim.glm.streams import Streams
from ghlsim.gof import stute_zhu, su_wei
from ghlsim.study.generate.samples import Sample, draw_sample
from ghlsim.study.spec.cell import Cell
from ghlsim.study.spec.nodes import SettingError

_TRIAL_ROWS = 2_000


def _check_model(cell: Cell, sample: Sample) -> None:
    scenario, (_, columns, n) = cell.scenario, sample.data.design.shape
    node, family = scenario.fit.node, scenario.fit.family
    if columns >= n:
        raise node.error(f"{columns} coefficients need more than n = {n} rows.")
    outside = ~family.allows_response(sample.data.y)
    if outside.any():
        raise node.error(
            f"the {family.name} family needs responses that are {family.response_range}, "
            f"but they can be {sample.y[outside][0]:.4g}."
        )
    if family.has_trials and not is_whole(sample.y).all():
        raise node.error("the binomial family needs whole numbers of successes.")
    for name, module in (("su_wei", su_wei), ("stute_zhu", stute_zhu)):
        if any(test.name == name for test in cell.tests) and not module.within_limits(n, columns):
            raise node.error(f"{module.LIMITS}. Leave {name} out of tests.")


def check_cell(cell: Cell, alpha: float) -> tuple[int, int]:
    """Raise a setting's error, or return how many columns of data and of design it has."""
    scenario = cell.scenario
    for test in cell.tests:
        if test.name == "hosmer_lemeshow" and scenario.fit.family.name != "binomial":
            raise scenario.fit.node.error("hosmer_lemeshow needs a binomial fit. Use naive_hl.")
        if test.name == "su_wei" and alpha * (test.options.n_resamples + 1) < 1:
            raise GhlsimError(
                f"Su-Wei cannot reject at alpha={alpha:g} with {test.options.n_resamples} draws. "
                "Raise test_options.su_wei.n_resamples in the setting."
            )
    if scenario.generator is not None:  # the run's first chunks try it out
        return 0, len(scenario.fit.terms) + 1
    # Its own seed, so that whether a setting is valid does not depend on the run's.
    streams = Streams((-1, scenario.label, scenario.n), range(max(1, _TRIAL_ROWS // scenario.n)))
    try:
        sample = draw_sample(scenario, streams, strict=True)
        _check_model(cell, sample)
    except SettingError as error:
        raise SettingError(f"{error} (Scenario {scenario.label}, n = {scenario.n}.)") from None
    return int(np.sum([c.size for c in scenario.covariates])), len(sample.columns)
