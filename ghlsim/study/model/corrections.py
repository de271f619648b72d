"""Which of a study's tests may give other results than they did in release 0.2.0, and why.

Work that it stored for such a test is computed again, and a replay of it names the reason.
"""

from ghlsim.gof.definition import BatchTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.osius_rojek import OsiusRojek
from ghlsim.gof.methods.terms import Terms
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.study.model.nested_bootstrap import Bootstrapped
from ghlsim.study.model.scenario import FitSpec

# A manifest records how many rounds of corrections its results have: 1 for release 0.2.0.
ROUNDS_OF_CORRECTIONS = 2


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


def corrections_to(test: BatchTest, fit: FitSpec) -> list[str]:
    """List the corrections that can change this test's results for such a fit."""
    if isinstance(test, Bootstrapped):
        return corrections_to(test.test, fit) + _corrections_to_draws(fit)
    corrections = []
    if isinstance(test, Link | Terms | Combined):
        corrections.append("a skewed score now gets its p-value from the saddlepoint approximation")
    if isinstance(test, Zeros | Combined) and fit.estimation.parameter:
        corrections.append("the test of zeros now allows for an estimated alpha")
    if isinstance(test, OsiusRojek) and test.centre != "textbook":
        corrections.append("the Osius-Rojek test now allows for the leverages in its centre")
    return corrections
