"""Reading a scenario's `fits` and `estimates`."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

from ghlsim.errors import unknown
from ghlsim.glm.families import FAMILIES, PARAMETERS, standard_family_name
from ghlsim.gof.definition import Analysis
from ghlsim.study.model import limits
from ghlsim.study.model.estimates import (
    TESTED_FIT,
    DrawnTruth,
    Estimator,
    FitEstimate,
    Pretest,
    name_of,
)
from ghlsim.study.model.expressions import Expression, constant, uses_covariate, words_in
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import FitSpec, Scenario
from ghlsim.study.plugins.user_code import is_reference
from ghlsim.study.plugins.user_fits import UserEstimator
from ghlsim.study.spec.chosen_tests import UserCode, parse_users_test
from ghlsim.study.spec.scenario_keys import FIT_KEYS, parse_fit

_PRETEST_KEYS = ("if_rejected_by", "then", "otherwise")


class _OurFit(NamedTuple):
    spec: FitSpec
    is_robust: bool = False
    clusters: str | None = None


_Fit = _OurFit | UserEstimator | Pretest  # a pretest's `then` and `otherwise` here name fits


def _named_entries(node: Node) -> dict[str, Node]:
    entries = node.entries()
    if len(entries) > limits.FITS:
        raise node.error(f"give up to {limits.FITS}.")
    for name, entry in entries.items():
        if not re.fullmatch(r"[\w-]{1,60}", name):
            raise entry.error("a name needs letters, digits and _. For other text, use 'labels'.")
    return entries


def _inherited(entry: Node, tested: FitSpec) -> Node:
    """Add the keys of the tested fit that are left out. A key that is null is removed."""
    keys = {key: x for key, x in tested.node.value.items() if key != "predictions"}
    own = {key: node.value for key, node in entry.entries().items() if key != "se"}
    if own.get("family") is not None:
        with entry.entries()["family"].blamed():
            parameter = FAMILIES[standard_family_name(own["family"])[0]].parameter
        unwanted = [key for key in PARAMETERS if parameter is None or key != parameter.name]
        keys = {key: x for key, x in keys.items() if key not in unwanted}
    if own.get("zeros", "") in (None, "truncated"):
        keys.pop("zero_terms", None)
    return replace(entry, value={key: x for key, x in (keys | own).items() if x is not None})


@dataclass(frozen=True)
class _FitReader:
    scenario: Scenario
    tests: Collection[str]
    code: UserCode

    def our_fit(self, entry: Node) -> _OurFit:
        allowed = [*(key for key in FIT_KEYS if key != "predictions"), "se"]
        for key, node in entry.entries().items():
            if key not in allowed:
                raise node.error(unknown("key", key, [*allowed, "function", *_PRETEST_KEYS]))
        scenario = self.scenario
        spec = parse_fit(_inherited(entry, scenario.fit), scenario.values, scenario.names)
        se = entry.entries().get("se")
        if se is None:
            return _OurFit(spec)
        if isinstance(se.value, dict):
            return _OurFit(spec, True, se.fields(["clusters"], ["clusters"])["clusters"].text())
        if se.value not in ("model", "robust"):
            raise se.error("give model, robust, or {clusters: NAME}.")
        return _OurFit(spec, is_robust=se.value == "robust")

    def users_fit(self, entry: Node) -> UserEstimator:
        reference = entry
        options = {}
        if isinstance(entry.value, dict):
            reference = entry.entries()["function"]
            options = {key: x for key, x in entry.value.items() if key != "function"}
        if not is_reference(reference.text()):
            raise entry.error("give its keys, as in {terms: [x]}, or a function as mine.py:NAME.")
        test = parse_users_test(reference, replace(entry, value=options), self.code)
        if test.bootstrap:
            raise entry.error("only a test takes a bootstrap. Have your function do its own.")
        return UserEstimator(test.function, test.options, 0, test.timeout, test.depends_on)

    def pretest(self, entry: Node, earlier: Collection[str]) -> Pretest:
        given = entry.fields(_PRETEST_KEYS, required=_PRETEST_KEYS[:2])
        test = given["if_rejected_by"]
        if test.text() not in self.tests:
            raise test.error(f"'{test.text()}' is not among the study's tests. Add it to 'tests'.")
        otherwise = given.get("otherwise", entry.child("otherwise", TESTED_FIT))
        chosen = [node.choice("fit", earlier) for node in (given["then"], otherwise)]
        return Pretest(test.text(), *chosen)

    def fits(self, node: Node) -> dict[str, _Fit]:
        """Read the fits, with those that a test chooses last."""
        fits: dict[str, _Fit] = {}
        if self.scenario.fit.predictions is None:
            fits[TESTED_FIT] = _OurFit(self.scenario.fit)
        pretests = {}
        for name, entry in _named_entries(node).items():
            if name == TESTED_FIT:
                raise entry.error("that is the name of the fit that the tests see. Rename this.")
            if not isinstance(entry.value, dict) or "function" in entry.value:
                fits[name] = self.users_fit(entry)
            elif entry.value.keys() & _PRETEST_KEYS:
                pretests[name] = entry
            else:
                fits[name] = self.our_fit(entry)
        for name, entry in pretests.items():
            fits[name] = self.pretest(entry, earlier=fits)
        return fits

    def truth(self, node: Node) -> float | DrawnTruth:
        scenario = self.scenario
        if scenario.generator is None and isinstance(node.value, str):
            expression = Expression.parse(node, scenario.names)
            if uses_covariate(expression.tree, scenario.values):
                return DrawnTruth(expression)
        if isinstance(node.value, bool):
            raise node.error("give a number, or an expression of the parameters.")
        return constant(node, scenario.values)

    def estimator(self, fit: _OurFit, fit_name: str, entry: Node) -> Estimator:
        given = entry.entries()
        entry.require(given, ["term"])
        term = given["term"].text()
        is_of_zeros = "part" in given and given["part"].choice("part", ["count", "zero"]) == "zero"
        terms = fit.spec.zero_terms if is_of_zeros else fit.spec.terms
        if terms is None:
            raise given["part"].error(f"{fit_name} has no zero part. List those that do in 'fits'.")
        # A trial draw checks the term in full, but there is none with a generator.
        written = {*words_in([x.text for x in terms]), "Intercept"}
        first_word = re.split(r"\W", term.removeprefix("C("))[0]
        is_written = {first_word, first_word.rpartition("_")[0]} & written
        if self.scenario.generator is not None and first_word.isidentifier() and not is_written:
            raise given["term"].error(f"in {fit_name}: {unknown('term', term, written)}")
        return Estimator(fit.spec, term, is_of_zeros, fit.is_robust, fit.clusters)


def _fits_for(entry: Node, fits: dict[str, _Fit]) -> list[str]:
    """List the fits of an estimand. One that is no term is left to the user's functions."""
    given = entry.entries()
    if "fits" in given:
        chosen = given["fits"].distinct(lambda item: item.choice("fit", fits))
        return [name for name in fits if name in chosen]
    users = [name for name, fit in fits.items() if isinstance(fit, UserEstimator)]
    if not fits:
        raise entry.error("given predictions have no coefficients. Add a model under 'fits'.")
    return list(fits) if "term" in given or not users else users


def parse_estimates(
    keys: dict[str, Node], scenario: Scenario, tests: Collection[str], code: UserCode
) -> tuple[dict[str, Analysis], dict[str, FitEstimate]]:
    """Return what must be computed, and the estimates that are made from it, by their names."""
    estimands = _named_entries(keys.get("estimates", Node({})))
    if "fits" in keys and not estimands:
        raise keys["fits"].error("say what to estimate, as in estimates: {b: {term: x, truth: 1}}.")
    analyses: dict[str, Analysis] = {}
    estimates: dict[str, FitEstimate] = {}
    reader = _FitReader(scenario, tests, code)
    fits = reader.fits(keys.get("fits", Node({}))) if estimands else {}
    for estimand, entry in estimands.items():
        given = entry.fields(["term", "part", "truth", "fits"], required=["truth"])
        found = reader.truth(given["truth"])
        truth = found if isinstance(found, float) else f"truth of {estimand}"
        if isinstance(found, DrawnTruth):
            analyses[str(truth)] = found
        for fit_name in _fits_for(entry, fits):
            fit = fits[fit_name]
            name = name_of(estimand, fit_name)
            pretest = None
            if isinstance(fit, Pretest):
                pretest = Pretest(fit.test, *(name_of(estimand, x) for x in fit[1:]))
                if not estimates.keys() >= set(pretest[1:]):
                    raise given["fits"].error(f"{fit_name} needs {fit.then} and {fit.otherwise}.")
            elif isinstance(fit, UserEstimator):
                analyses[name] = replace(fit, estimand=estimand)
            else:
                analyses[name] = reader.estimator(fit, fit_name, entry)
            estimates[name] = FitEstimate(estimand, fit_name, truth, pretest)
    return analyses, estimates
