"""One way to generate data and fit a model to it, at one sample size."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import FAMILIES, PARAMETERS, Dispersion, named_family, own_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.links import LINKS
from ghlsim.study.generate.covariates import Covariate, parse_covariate
from ghlsim.study.generate.responses import Response
from ghlsim.study.model.expressions import Expression, Names, Values, evaluated, new_name, whole
from ghlsim.study.model.fit_terms import Term, factors_in, parse_terms
from ghlsim.study.model.nodes import Node
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.spec.design_file import Design
from ghlsim.validation import number_between

KEYS = ("parameters", "design", "covariates", "patterns", "mean", "response", "generator", "fit")
_FIT_KEYS = ("terms", "family", "link", "intercept", "offset", "dispersion", *PARAMETERS)

FindFunction = Callable[[Node], UserFunction]


@dataclass(frozen=True)
class FitSpec:
    node: Node
    terms: tuple[Term, ...]
    intercept: bool
    offset: Expression | None
    family: Family
    estimation: Estimation


@dataclass(frozen=True)
class Scenario:
    label: str
    n: int
    values: Values  # the parameters, and n
    design: Design | None
    covariates: tuple[Covariate, ...]
    patterns: int | None
    response: Response | None
    generator: UserFunction | None  # in place of covariates, patterns and response
    fit: FitSpec
    definition: dict[str, Any]  # all that it was made from, which identifies stored work

    @property
    def levels(self) -> dict[str, int]:
        """How many each categorical covariate has."""
        drawn = {c.name: len(c.probabilities) for c in self.covariates if c.probabilities}
        if self.design is None:
            return drawn
        table = self.design.table
        return drawn | {name: len(np.unique(table.columns[name])) for name in table.coded}

    @property
    def width(self) -> int:
        """The columns of its covariates."""
        given = len(self.design.table.columns) if self.design else 0
        return given + sum(covariate.size for covariate in self.covariates)


class _AnyName(Collection[str]):
    """A generator's columns are not known until it has run."""

    def __contains__(self, name: object) -> bool:
        return True

    def __iter__(self) -> Any:
        return iter(())

    def __len__(self) -> int:
        return 0


def _known_or_estimated(node: Node | None, values: Values, above: float = 0) -> Dispersion:
    if node is None:
        return None
    if str(node.value).lower().startswith("estim") and node.value not in values:
        node.choice("value", ["estimated"])
        return "estimated"
    return evaluated(node, values).checked(number_between, above)


def _parse_fit(node: Node, values: Values, names: Collection[str]) -> FitSpec:
    given = node.fields(_FIT_KEYS, ["terms", "family"])
    dispersion = _known_or_estimated(given.get("dispersion"), values)
    with given["family"].blamed():
        name, dispersion = own_name(given["family"].value, dispersion)
    link = given["link"].choice("link", LINKS) if "link" in given else None
    parameters = {key: _known_or_estimated(given.get(key), values, -np.inf) for key in PARAMETERS}
    own = FAMILIES[name].parameter
    if own and own.name not in given:
        choice = "a number, or 'estimated'" if own.start else own.meaning
        raise node.error(f"a {name} fit needs '{own.name}': {choice}.")
    with node.blamed():
        family = named_family(name, link, **parameters)
    return FitSpec(
        node=node,
        terms=parse_terms(given["terms"], values, names),
        intercept=given["intercept"].flag() if "intercept" in given else True,
        offset=Expression.parse(given["offset"], names) if "offset" in given else None,
        family=family,
        estimation=Estimation(dispersion, "estimated" in parameters.values()),
    )


def _parameter_values(node: Node | None, varied: dict[str, float], n: int) -> dict[str, Any]:
    values: dict[str, Any] = {"n": float(n), **varied}
    for name, entry in ({} if node is None else node.entries()).items():
        value = Expression.parse(entry, values)(values)
        if not np.isfinite(value).all():
            raise entry.error("its value is not a finite number.")
        values[new_name(name, entry, values)] = value
    return values


def _differs_from_first_release(scenario: Scenario) -> bool:
    """Which took `dose + age` as one column, and a factor in a product as a number."""
    terms, written = scenario.fit.terms, scenario.fit.node.value["terms"]
    products = [term for term in terms if len(term.multiplicands) > 1]
    return (len(terms) > 1 and not isinstance(written, list)) or any(
        factors_in(term, scenario.levels, (), scenario.values) for term in products
    )


def _with_columns(keys: dict[str, Node], values: Values, design: Design) -> Names:
    columns = dict.fromkeys([*design.table.columns, *design.names])
    drawn = keys["covariates"].entries() if "covariates" in keys else {}
    for name in (name for name in [*values, *drawn] if name in columns):
        raise keys["design"].error(
            f"'{name}' is one of its columns. Give your parameter or covariate another name."
        )
    if "patterns" in keys and not design.resample:
        raise keys["patterns"].error("fixed rows cannot be repeated. Use 'rows: resample'.")
    return Names([*values, *columns], design.table.text)


def parse_scenario(
    root: Node,
    keys: dict[str, Node],
    label: str,
    varied: dict[str, float],
    n: int,
    find: FindFunction,
    design: Design | None,
) -> Scenario:
    values = _parameter_values(keys.get("parameters"), varied, n)
    definition = {key: keys[key].value for key in KEYS if key in keys} | {"varied": varied}
    covariates: list[Covariate] = []
    names: Collection[str]
    patterns = response = generator = None
    if "generator" in keys:
        for key in keys.keys() & {"design", "covariates", "patterns", "mean", "response"}:
            raise keys[key].error("the generator makes all the data, so remove this key.")
        root.require(keys, ["fit"])
        generator, names = find(keys["generator"]), _AnyName()
        definition["code"] = generator.sources
    else:
        root.require(keys, [*["covariates"] * (design is None), "mean", "response", "fit"])
        names = Names(values, {})
        if design is not None:
            names = _with_columns(keys, values, design)
            definition["design"] = {"data": design.table.digest, "resample": design.resample}
        for name, entry in (keys["covariates"].entries() if "covariates" in keys else {}).items():
            new_name(name, entry, [*names, "y", "trials"])
            covariates.append(parse_covariate(name, entry, values, names, covariates))
            names.append(name)
        response = Response.parse(keys["response"], keys["mean"], names)
        if "patterns" in keys:
            patterns = whole(keys["patterns"], values, 2, n)
    fit = _parse_fit(keys["fit"], values, names)
    scenario = Scenario(
        label, n, values, design, tuple(covariates), patterns, response, generator, fit, definition
    )
    if _differs_from_first_release(scenario):
        definition["terms_corrected"] = True  # so that work stored by it is not reused
    return scenario
