"""What identifies stored work, so that it is reused only where its results would be the same.

A corrected result gets a mark in its identity, so that work stored before the correction is
computed again, and all other work stays in use. docs/corrections.md lists the corrections.
"""

import hashlib
import json
from dataclasses import asdict
from typing import Any

import numpy as np

from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import BatchTest, GofTest
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.methods.hosmer_lemeshow import HosmerLemeshow
from ghlsim.gof.methods.osius_rojek import OsiusRojek
from ghlsim.gof.methods.stute_zhu import StuteZhu, predictor_has_units
from ghlsim.study.model.calibrated import Calibrated, by_signs, plain
from ghlsim.study.model.corrections import corrections_to, corrections_to_data
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.study.plugins.user_tests import UserTest

# Raise this whenever a change alters every replicate's results.
COMPUTATION_VERSION = 1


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


def has_corrected_bandwidth(test: BatchTest, family: Family) -> bool:
    """Say whether this is a Stute-Zhu test whose bandwidth release 0.1.0 did not rescale."""
    return isinstance(test, StuteZhu) and test.bandwidth is None and predictor_has_units(family)


def _options_of(test: BatchTest, family: Family) -> dict[str, Any]:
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
        return {
            "function": [test.function.name, test.function.fingerprint, test.depends_on],
            "options": [test.options, test.bootstrap, test.timeout],
            "corrections": 2,  # every user's test has at least this round's mark
        }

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


def identity_of_test(test: BatchTest, fit: FitSpec) -> dict[str, Any]:
    """List all that decides a test's results for such a fit, besides which test it is."""
    identity = _options_of(test, fit.family)
    corrections = corrections_to(test, fit)
    if corrections:
        identity["corrections"] = max(corrections).round
    return identity


def kind_of_test(test: BatchTest) -> str:
    """Say which test this is, whatever a setting calls it."""
    test = plain(test)
    return test.name if isinstance(test, GofTest) else "own"
