"""Reading the keys of one scenario, at one sample size."""

import ast
import json
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ghlsim.errors import number_between
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import FAMILIES, PARAMETERS, Dispersion, named_family, standard_family_name
from ghlsim.glm.families.base import LINKS
from ghlsim.glm.user.arrays import calibration_link
from ghlsim.glm.user.zero_models import objection_to_family
from ghlsim.gof.options import ZEROS
from ghlsim.study.generate.population import (
    Population,
    factor_values,
    solve_parameters,
    summarises_rows,
)
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import (
    Expression,
    ModelTerm,
    TextValue,
    Values,
    evaluated,
    multiplicands_of,
    new_name,
    parse_tree,
    uses_covariate,
    whole,
    words_in,
)
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Covariate, Design, FitSpec, Scenario
from ghlsim.study.spec.chosen_tests import UserCode, parse_generator
from ghlsim.study.spec.distribution_keys import parse_covariate, parse_response, with_correlations
from ghlsim.study.spec.parameter_keys import entries_of, parameter_values, parse_targets

_DECLARED_FACTOR = re.compile(r"\b(?:C|factor)\( ?(\w+) ?\)")
DATA_KEYS = (
    "parameters",
    "design",
    "covariates",
    "patterns",
    "mean",
    "response",
    "generator",
    "fit",
    "validate",
    "correlations",
    "fixed_covariates",
)
ESTIMATE_KEYS = ("fits", "estimates")  # they change no data
_KEYS_OF_POPULATION = ("parameters", "design", "covariates", "correlations", "mean")
FIT_KEYS = (
    "terms",
    "family",
    "link",
    "intercept",
    "offset",
    "dispersion",
    "predictions",
    "zeros",
    "zero_terms",
    *PARAMETERS,
)


class Summand(NamedTuple):
    is_added: bool  # or else subtracted
    text: str
    tree: ast.expr


def _parse_term(node: Node, names: Collection[str]) -> ModelTerm:
    text, tree = parse_tree(node)
    declared = []
    for part in multiplicands_of(tree):
        match = _DECLARED_FACTOR.fullmatch(ast.unparse(part))
        if match:
            declared.append(match[1])
    if len(declared) != len(re.findall(r"\b(?:C|factor) ?\(", text)):
        raise node.error("C() takes a name, and stands alone or in a product, as in x * C(g).")
    undeclared = replace(node, value=_DECLARED_FACTOR.sub(r"\1", text))
    product = Expression.parse(undeclared, names, allows_factors=True)
    return ModelTerm(text, product, frozenset(declared))


def _summands(text: str, tree: ast.expr) -> list[Summand]:
    """Split an expression at its + and − signs, but not at those in brackets."""

    def summand(is_added: bool, part: ast.expr) -> Summand:
        return Summand(is_added, ast.get_source_segment(text, part) or "", part)

    # The tree has no brackets, but a sum in them does not start at the text's first character.
    from_the_right: list[Summand] = []
    while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        ends_early = not from_the_right and tree.end_col_offset != len(text.encode())
        if tree.col_offset > 0 or ends_early:
            break
        from_the_right.append(summand(isinstance(tree.op, ast.Add), tree.right))
        tree = tree.left
    return [summand(True, tree), *reversed(from_the_right)]


def _removes_intercept(summand: Summand) -> bool:
    if summand.is_added:
        return summand.text in ("0", "-1")
    return summand.text == "1"


def _split_formula(node: Node, parameters: Values) -> list[Node]:
    """Take `dose + age` as two terms, as in any model formula. In brackets it is their sum."""
    text, tree = parse_tree(node)
    summands = _summands(text, tree)
    if len(summands) > 1 and any(map(_removes_intercept, summands)):
        raise node.error(
            f"for no intercept, give 'intercept: false'. For one column, write [{text}]."
        )
    terms = [x.text for x in summands if x.is_added and uses_covariate(x.tree, parameters)]
    if len(terms) < 2:
        return [node]
    besides_intercept = [x for x in summands if x.text != "1"]
    if len(terms) < len(besides_intercept):
        raise node.error(f"list the terms, as in [x, z]. For one column, write [{text}].")
    return [replace(node, value=term) for term in terms]


def parse_terms(node: Node, parameters: Values, names: Collection[str]) -> tuple[ModelTerm, ...]:
    items = node.items() if isinstance(node.value, list) else _split_formula(node, parameters)
    return tuple(_parse_term(item, names) for item in items)


class _AnyName(dict[str, Any]):
    """It allows every name, since a generator's columns are not known until it has run."""

    def __contains__(self, name: object) -> bool:
        return True


def _known_or_estimated(node: Node | None, values: Values, above: float) -> Dispersion:
    if node is None:
        return None
    if str(node.value).lower().startswith("estim") and node.value not in values:
        node.choice("value", ["estimated"])  # this corrects "estimate" and the like
        return "estimated"
    return evaluated(node, values).checked(number_between, above)


def _refuse_keys_of_a_fit(given: dict[str, Node], parameters: dict[str, Dispersion]) -> None:
    for key, node in given.items():
        if key in ("terms", "intercept", "offset", "zeros"):
            raise node.error("given predictions are not fitted, so remove this key.")
        if parameters.get(key) == "estimated":
            raise node.error("given predictions are not fitted, so give its value.")


def _with_zeros(
    fit: FitSpec, given: dict[str, Node], values: Values, names: Collection[str]
) -> FitSpec:
    """Add any model of the zeros. By default a hurdle has the fit's terms, and inflation none."""
    zeros = given["zeros"].choice("value", ZEROS) if "zeros" in given else None
    if "zero_terms" in given and zeros not in ("inflated", "hurdle"):
        raise given["zero_terms"].error("this needs 'zeros: inflated' or 'zeros: hurdle'.")
    if zeros is None:
        return fit
    objection = objection_to_family(fit.family, fit.estimation)
    if objection:
        raise given["zeros"].error(f"such a model {objection}")

    fit = replace(fit, estimation=replace(fit.estimation, zeros=zeros))
    if zeros == "truncated":
        return fit
    if "zero_terms" not in given:
        return replace(fit, zero_terms=fit.terms if zeros == "hurdle" else ())
    if given["zero_terms"].value == []:
        return replace(fit, zero_terms=())
    return replace(fit, zero_terms=parse_terms(given["zero_terms"], values, names))


def parse_fit(node: Node, values: Values, names: Collection[str]) -> FitSpec:
    has_predictions = "predictions" in node.entries()
    given = node.fields(FIT_KEYS, required=["family"] if has_predictions else ["terms", "family"])
    dispersion = _known_or_estimated(given.get("dispersion"), values, above=0)
    with given["family"].blamed():
        name, dispersion = standard_family_name(given["family"].value, dispersion)
    link = given["link"].choice("link", LINKS) if "link" in given else None
    if link is None and has_predictions:
        link = calibration_link(name)
    parameters = {
        key: _known_or_estimated(given.get(key), values, above=-np.inf) for key in PARAMETERS
    }
    needed = FAMILIES[name].parameter
    if needed is not None and needed.name not in given:
        choice = needed.meaning if needed.start is None else "a number, or 'estimated'"
        raise node.error(f"a {name} fit needs '{needed.name}': {choice}.")
    with node.blamed():
        family = named_family(name, link, **parameters)
    if has_predictions:
        _refuse_keys_of_a_fit(given, parameters)
    fit = FitSpec(
        node=node,
        terms=() if has_predictions else parse_terms(given["terms"], values, names),
        predictions=Expression.parse(given["predictions"], names) if has_predictions else None,
        intercept=given["intercept"].flag() if "intercept" in given else True,
        offset=Expression.parse(given["offset"], names) if "offset" in given else None,
        family=family,
        estimation=Estimation(dispersion, parameter="estimated" in parameters.values()),
    )
    return _with_zeros(fit, given, values, names)


def _names_with_design(keys: dict[str, Node], values: Values, design: Design) -> dict[str, Any]:
    columns = dict.fromkeys([*design.table.columns, *design.names])
    for name in [*values, *entries_of(keys, "covariates")]:
        if name in columns:
            raise keys["design"].error(
                f"'{name}' is one of its columns. Give your parameter or covariate another name."
            )
    if "patterns" in keys and not design.resample:
        raise keys["patterns"].error("fixed rows cannot be repeated. Use 'rows: resample'.")
    text = {name: TextValue(levels) for name, levels in design.table.text.items()}
    return {**values, **columns, **text}


def _validation_rows(keys: dict[str, Node], values: Values, design: Design | None) -> int:
    node = keys.get("validate")
    if node is None or node.value is False:
        return 0
    if not isinstance(node.value, dict):
        raise node.error("give the number of new rows, as in validate: {n: 1000}.")
    rows = whole(node.fields(["n"], required=["n"])["n"], values, 3, limits.ROWS)
    if "fit" in keys and "predictions" in keys["fit"].entries():
        raise node.error("given predictions are tested on the n rows already. Remove this key.")
    if "fit" in keys and "zeros" in keys["fit"].entries():
        raise node.error("only a GLM can be validated. Remove this key, or the fit's 'zeros'.")
    if design is not None and not design.resample and rows != len(design.table):
        raise node.error(
            f"fixed rows can only get new responses, at n = {len(design.table)}. Give that, or "
            "give the design 'rows: resample'."
        )
    return rows


@dataclass(frozen=True)
class ScenarioReader:
    """It builds a setting's scenarios. An error about a missing key is raised at `root`."""

    root: Node
    code: UserCode
    # What each distinct population has settled: solved parameters, and derived factors' values.
    _settled: dict[str, tuple[dict[str, float], dict[str, tuple[float, ...]]]] = field(
        default_factory=dict
    )

    def __call__(
        self, keys: dict[str, Node], *, label: str, levels: Values, n: int, design: Design | None
    ) -> Scenario:
        """Build the scenario that has these keys, at these levels of the factors of its data."""
        given = {"n": float(n), **levels}
        definition = {key: keys[key].value for key in DATA_KEYS if key in keys}
        definition["varied"] = {
            name: level.level if isinstance(level, TextValue) else level
            for name, level in levels.items()
        }
        targets = parse_targets(keys, given)
        if "generator" in keys:
            for target in targets:
                raise target.node.error("a generator's parameter cannot be solved for. Give it.")
            return self._generated(keys, label, parameter_values(keys, given, {}), definition)
        if design is not None:
            definition["design"] = {"data": design.table.digest, "resample": design.resample}

        def build(solved: dict[str, float]) -> tuple[Scenario, dict[str, Expression]]:
            values = parameter_values(keys, given, solved)
            scenario, names = self._drawn(keys, label, values, definition, design)
            averaged = {}
            for target in targets:
                is_mean = target.average.value == "mean" and "mean" not in names
                node = keys["mean"] if is_mean else target.average
                averaged[target.name] = Expression.parse(node, names)
            return scenario, averaged

        of_population = [definition.get(key) for key in _KEYS_OF_POPULATION]
        text = json.dumps(of_population)
        population = Population(keeps_n=summarises_rows(text))
        used = words_in(of_population) | ({"n"} if population.keeps_n else set())
        key = text + repr({name: value for name, value in given.items() if name in used})
        if key not in self._settled:
            solved = solve_parameters(targets, population, build) if targets else {}
            scenario, _ = build(solved)
            factors = [x for x in scenario.covariates if x.is_factor]
            drawn = population.values_of(scenario) if factors else {}
            self._settled[key] = solved, {x.name: factor_values(x, drawn[x.name]) for x in factors}

        solved, found = self._settled[key]
        if solved:
            definition["solved"] = solved
        scenario, _ = build(solved)
        covariates = [replace(x, factor_values=found.get(x.name, ())) for x in scenario.covariates]
        return replace(scenario, covariates=tuple(covariates))

    def _generated(
        self, keys: dict[str, Node], label: str, values: Values, definition: dict[str, Any]
    ) -> Scenario:
        validation_rows = _validation_rows(keys, values, design=None)
        for key in DATA_KEYS:
            if key in keys and key not in ("parameters", "generator", "fit", "validate"):
                raise keys[key].error("the generator makes all the data, so remove this key.")
        self.root.require(keys, ["fit"])
        generator, depends_on = parse_generator(keys["generator"], self.code)
        if depends_on is not None:
            definition["depends_on"] = depends_on
        return Scenario(
            label=label,
            n=int(values["n"]),
            values=values,
            names=_AnyName(values),
            fit=parse_fit(keys["fit"], values, names=_AnyName(values)),
            definition=definition,
            generator=generator,
            validation_rows=validation_rows,
        )

    def _drawn(
        self,
        keys: dict[str, Node],
        label: str,
        values: Values,
        definition: dict[str, Any],
        design: Design | None,
    ) -> tuple[Scenario, dict[str, Any]]:
        """Build a scenario that draws its own data, and list the names that it defines."""
        n = int(values["n"])
        validation_rows = _validation_rows(keys, values, design)
        if design is None:
            self.root.require(keys, ["covariates", "mean", "response", "fit"])
            names = dict(values)
        else:
            self.root.require(keys, ["mean", "response", "fit"])
            names = _names_with_design(keys, values, design)
        covariates: list[Covariate] = []
        for name, entry in entries_of(keys, "covariates").items():
            new_name(name, entry, taken=[*names, "y", "trials"])
            covariate = parse_covariate(name, entry, values, names, earlier=covariates)
            covariates.append(covariate)
            names[name] = TextValue(covariate.level_names) if covariate.level_names else None
        scenario = Scenario(
            label=label,
            n=n,
            values=values,
            definition=definition,
            design=design,
            covariates=with_correlations(covariates, keys.get("correlations"), values),
            response=parse_response(keys["response"], keys["mean"], names),
            patterns=whole(keys["patterns"], values, 2, n) if "patterns" in keys else None,
            names=names,
            fit=parse_fit(keys["fit"], values, names),
            validation_rows=validation_rows,
            fixed_covariates="fixed_covariates" in keys and keys["fixed_covariates"].flag(),
        )
        return scenario, names
