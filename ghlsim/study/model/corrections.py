"""Which of a study's results may differ from those of an earlier release, and why.

Work that was stored before a correction is computed again, and a replay of it names the reason.
Corrections come in rounds: the first is release 0.2.0's, the second 0.3.0's, and so on.
"""

import json
import re
from typing import NamedTuple

from ghlsim.gof.calibration.signs import uses_signs
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.osius_rojek import OsiusRojek
from ghlsim.gof.methods.terms import Terms
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.study.model.calibrated import Calibrated, by_signs
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.study.plugins.user_tests import UserTest

ROUNDS_OF_CORRECTIONS = 3  # a manifest records how many its results have
# Whatever in the covariates or the terms can give a column few values.
_MAKES_LEVELS = re.compile(
    r"[<>=%]|//|\b(bernoulli|categorical|poisson|each|where|min|max|floor|ceil|round|sign)\b"
)


class Correction(NamedTuple):
    round: int
    change: str


def _corrections_to_draws(fit: FitSpec) -> list[str]:
    if fit.family.has_trials:
        return ["the bootstrap of a wide binomial model now draws from a shrunk predictor"]
    if not fit.estimation.estimates_dispersion(fit.family):
        return []
    if fit.family.is_normal:
        return ["the bootstrap of least squares now draws the residuals where they are not normal"]
    if fit.family.count_alpha is not None:
        return ["the bootstrap of sparse counts now draws with a weighted dispersion"]
    return []


def corrections_to(test: BatchTest, fit: FitSpec) -> list[Correction]:
    """List the corrections that can change this test's results for such a fit."""
    if isinstance(test, Calibrated):
        corrections = corrections_to(test.test, fit)
        if not by_signs(test):
            corrections += [Correction(2, change) for change in _corrections_to_draws(fit)]
        elif uses_signs(test.test):
            change = "random signs now allow for a skewed response, and trim as GHL does"
            corrections.append(Correction(3, change))
        return corrections
    if isinstance(test, UserTest) and "ghlsim" in test.function.names_used:
        return [Correction(ROUNDS_OF_CORRECTIONS, "it may call tests that have been corrected")]

    changes = []
    if isinstance(test, Link | Terms | Combined):
        changes.append("a skewed score now gets its p-value from the saddlepoint approximation")
    if isinstance(test, Zeros | Combined) and fit.estimation.parameter:
        changes.append("the test of zeros now allows for an estimated alpha")
    if isinstance(test, OsiusRojek) and test.centre != "textbook":
        changes.append("the Osius-Rojek test now allows for the leverages in its centre")
    return [Correction(2, change) for change in changes]


def corrections_to_data(scenario: Scenario) -> list[Correction]:
    """List those that can change all of a scenario's results."""
    if not scenario.validation_rows:
        return []
    definition = scenario.definition
    written = json.dumps([definition.get("covariates"), definition["fit"].get("terms")])
    if definition.keys() & {"generator", "design", "patterns"} or _MAKES_LEVELS.search(written):
        return [Correction(3, "a new row whose level the fitted rows lack now has no prediction")]
    return []
