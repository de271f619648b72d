"""What identifies stored work, so that it is reused only where its results would be the same.

A corrected result gets a mark in its identity, so that work stored before the correction is
computed again, and all other work stays in use. docs/corrections.md lists the corrections. A replay
names them too. They come in rounds: the first is release 0.2.0's, the second 0.3.0's, and so on.
"""

import hashlib
import json
import re
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from ghlsim.glm.families.base import Family
from ghlsim.gof.calibration.signs import uses_signs
from ghlsim.gof.definition import Analysis, GofTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.hosmer_lemeshow import HosmerLemeshow
from ghlsim.gof.methods.link import Link
from ghlsim.gof.methods.osius_rojek import OsiusRojek
from ghlsim.gof.methods.stute_zhu import StuteZhu, predictor_has_units
from ghlsim.gof.methods.terms import Terms
from ghlsim.gof.methods.zeros import Zeros
from ghlsim.study.model.calibrated import Calibrated, by_signs, plain
from ghlsim.study.model.estimates import DrawnTruth, Estimator
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.study.plugins.user_fits import UserEstimator
from ghlsim.study.plugins.user_tests import UserTest

ROUNDS_OF_CORRECTIONS = 3  # a manifest records how many its results have
# Whatever in the covariates or the terms can give a column few values.
_MAKES_LEVELS = re.compile(
    r"[<>=%]|//|\b(bernoulli|categorical|poisson|each|where|min|max|floor|ceil|round|sign)\b"
)
# Raise this whenever a change alters every replicate's results.
COMPUTATION_VERSION = 1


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


def corrections_to(test: Analysis, fit: FitSpec) -> list[Correction]:
    """List the corrections that can change this test's results for such a fit."""
    if isinstance(test, Calibrated):
        corrections = corrections_to(test.test, fit)
        if not by_signs(test):
            corrections += [Correction(2, change) for change in _corrections_to_draws(fit)]
        elif uses_signs(test.test):
            change = "the score bootstrap now allows for a skewed response, and trims as GHL does"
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


def computation() -> str:
    """Name what two processes must share to give the same results."""
    numpy_release = np.__version__.rsplit(".", 1)[0]  # a new one may change its samplers
    return f"computation {COMPUTATION_VERSION} on numpy {numpy_release}"


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def _has_corrected_terms(scenario: Scenario) -> bool:
    """Say whether release 0.1.0 would have fitted another model.

    It took `dose + age` as one column, and a factor in a product as a number.
    """
    terms = scenario.fit.terms
    was_one_formula = not isinstance(scenario.fit.node.value.get("terms"), list)
    if was_one_formula and len(terms) > 1:
        return True
    products = [term for term in terms if len(term.multiplicands) > 1]
    return any(term.factors(scenario.level_counts, (), scenario.values) for term in products)


def identity_of_scenario(scenario: Scenario) -> dict[str, Any]:
    identity = dict(scenario.definition)
    if scenario.generator is not None:
        identity["generator"] = scenario.generator.fingerprint
    if _has_corrected_terms(scenario):
        identity["terms_corrected"] = True
    corrections = corrections_to_data(scenario)
    if corrections:
        identity["corrections"] = max(corrections).round
    return identity


def has_corrected_bandwidth(test: Analysis, family: Family) -> bool:
    """Say whether this is a Stute-Zhu test whose bandwidth release 0.1.0 did not rescale."""
    return isinstance(test, StuteZhu) and test.bandwidth is None and predictor_has_units(family)


def _options_of(test: Analysis, family: Family) -> dict[str, Any]:
    """List a test's options.

    One that came later is left out where it gives the earlier behaviour, so that the identity is
    the one that earlier releases stored.
    """
    if isinstance(test, Calibrated):
        options = _options_of(test.test, family)
        if by_signs(test):
            return options | {"clusters": test.clusters, "signs": test.bootstrap}
        return options | {"bootstrap": test.bootstrap}
    if isinstance(test, UserTest):
        options = {
            "function": [test.function.name, test.function.fingerprint, test.depends_on],
            "options": [test.options, test.bootstrap, test.timeout],
            "corrections": 2,  # every user's test has at least this round's mark
        }
        if isinstance(test, UserEstimator):
            options["estimand"] = test.estimand
        return options
    if isinstance(test, Estimator):
        return test.identity
    if isinstance(test, DrawnTruth):
        return {"truth": test.expression.text}

    assert isinstance(test, GofTest)
    options = asdict(test)
    if isinstance(test, HosmerLemeshow) and test.cuts == "size":
        del options["cuts"]
    if isinstance(test, OsiusRojek) and test.centre == "textbook":
        del options["centre"]
    if isinstance(test, Combined) and test.parts == "basic":
        del options["parts"]
    if has_corrected_bandwidth(test, family):
        options["rescaled"] = True
    return options


def identity_of_test(test: Analysis, fit: FitSpec) -> dict[str, Any]:
    """List all that decides a test's results for such a fit, besides which test it is."""
    identity = _options_of(test, fit.family)
    corrections = corrections_to(test, fit)
    if corrections:
        identity["corrections"] = max(corrections).round
    return identity


def kind_of_test(test: Analysis) -> str:
    """Say which test this is, whatever a setting calls it."""
    test = plain(test)
    return test.name if isinstance(test, GofTest) else "own"
