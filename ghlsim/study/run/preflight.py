"""Trial draws that find a setting's mistakes before any work starts."""

from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import is_whole
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.generate.samples import Sample, draw_sample
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.nodes import SettingError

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
    for name, test in cell.tests.items():
        if objection := test.objection(sample.data, family, scenario.fit.estimation):
            raise node.error(f"leave {name} out of tests: {objection}")


def check_cell(cell: Cell, alpha: float) -> tuple[int, int]:
    """Raise a setting's error, or return how many columns of data and of design it has."""
    scenario = cell.scenario
    for name, test in cell.tests.items():
        if test.draws_option and alpha * ((draws := getattr(test, test.draws_option)) + 1) < 1:
            raise GhlsimError(
                f"{name} cannot reject at alpha={alpha:g} with {draws} draws. "
                f"Raise test_options.{name}.{test.draws_option} in the setting."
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
    return scenario.width, len(sample.columns)
