"""Reading the keys of one scenario, at one sample size."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ghlsim.glm.adapters.predictions import calibration_link
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families import FAMILIES, PARAMETERS, Dispersion, named_family, standard_family_name
from ghlsim.glm.families.links import LINKS
from ghlsim.glm.zero_models.users_model import objection_to_family
from ghlsim.gof.options import ZEROS
from ghlsim.study.model import limits
from ghlsim.study.model.expressions import (
    Expression,
    KnownNames,
    Values,
    evaluated,
    new_name,
    whole,
)
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import Covariate, Design, FitSpec, Scenario
from ghlsim.study.spec.distribution_keys import parse_covariate, parse_response
from ghlsim.study.spec.term_lists import parse_terms
from ghlsim.study.spec.user_test_keys import UserCode, parse_generator
from ghlsim.validation import number_between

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
)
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


class _AnyName(Collection[str]):
    """It allows every name, since a generator's columns are not known until it has run."""

    def __contains__(self, name: object) -> bool:
        return True

    def __iter__(self) -> Any:
        return iter(())

    def __len__(self) -> int:
        return 0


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


def _parse_fit(node: Node, values: Values, names: Collection[str]) -> FitSpec:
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


def _entries_of(keys: dict[str, Node], key: str) -> dict[str, Node]:
    return keys[key].entries() if key in keys else {}


def _parameter_values(keys: dict[str, Node], varied: dict[str, float], n: int) -> dict[str, Any]:
    values: dict[str, Any] = {"n": float(n), **varied}
    for name, entry in _entries_of(keys, "parameters").items():
        expression = Expression.parse(entry, names=values)
        value = expression(values)
        if not np.isfinite(value).all():
            raise entry.error("its value is not a finite number.")
        values[new_name(name, entry, taken=values)] = value
    return values


def _names_with_design(keys: dict[str, Node], values: Values, design: Design) -> KnownNames:
    columns = dict.fromkeys([*design.table.columns, *design.names])
    for name in [*values, *_entries_of(keys, "covariates")]:
        if name in columns:
            raise keys["design"].error(
                f"'{name}' is one of its columns. Give your parameter or covariate another name."
            )
    if "patterns" in keys and not design.resample:
        raise keys["patterns"].error("fixed rows cannot be repeated. Use 'rows: resample'.")
    return KnownNames([*values, *columns], design.table.text)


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


def parse_scenario(
    root: Node,
    keys: dict[str, Node],
    *,
    label: str,
    varied: dict[str, float],
    n: int,
    code: UserCode,
    design: Design | None,
) -> Scenario:
    """Build a scenario from its keys. An error about a missing key is raised at `root`."""
    values = _parameter_values(keys, varied, n)
    definition = {key: keys[key].value for key in DATA_KEYS if key in keys}
    definition["varied"] = varied
    validation_rows = _validation_rows(keys, values, design)

    if "generator" in keys:
        for key in ("design", "covariates", "patterns", "mean", "response"):
            if key in keys:
                raise keys[key].error("the generator makes all the data, so remove this key.")
        root.require(keys, ["fit"])
        generator, depends_on = parse_generator(keys["generator"], code)
        if depends_on is not None:
            definition["depends_on"] = depends_on
        fit = _parse_fit(keys["fit"], values, names=_AnyName())
        return Scenario(
            label=label,
            n=n,
            values=values,
            fit=fit,
            definition=definition,
            generator=generator,
            validation_rows=validation_rows,
        )

    if design is None:
        root.require(keys, ["covariates", "mean", "response", "fit"])
        names = KnownNames(values, text_levels={})
    else:
        root.require(keys, ["mean", "response", "fit"])
        names = _names_with_design(keys, values, design)
        definition["design"] = {"data": design.table.digest, "resample": design.resample}
    covariates: list[Covariate] = []
    for name, entry in _entries_of(keys, "covariates").items():
        new_name(name, entry, taken=[*names, "y", "trials"])
        covariates.append(parse_covariate(name, entry, values, names, earlier=covariates))
        names.append(name)
    return Scenario(
        label=label,
        n=n,
        values=values,
        definition=definition,
        design=design,
        covariates=tuple(covariates),
        response=parse_response(keys["response"], keys["mean"], names),
        patterns=whole(keys["patterns"], values, 2, n) if "patterns" in keys else None,
        fit=_parse_fit(keys["fit"], values, names),
        validation_rows=validation_rows,
    )
