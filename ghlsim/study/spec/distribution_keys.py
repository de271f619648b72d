"""Reading a setting's `covariates`, `correlations` and `response`."""

import ast
import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ghlsim.errors import number_between
from ghlsim.study.generate.copula import Component, Correlation, correlated
from ghlsim.study.model import limits
from ghlsim.study.model.distributions import (
    COVARIATE_KINDS,
    RESPONSE_KINDS,
    SHARING_KEYS,
    Parameters,
)
from ghlsim.study.model.expressions import (
    Expression,
    Values,
    component_count,
    constant,
    evaluated,
    parse_tree,
    whole,
)
from ghlsim.study.model.nodes import Node
from ghlsim.study.model.scenario import DERIVED, Covariate, Response
from ghlsim.support.arrays import Floats
from ghlsim.support.text import on_one_line

_OTHER_NAMES = {
    "gaussian": "normal",
    "bernoulli": "binomial",
    "chisq": "chi2",
    "chi_square": "chi2",
}
_ON_NORMAL_SCALE = ("normal", "lognormal")  # their own `correlation` is that of their normals
_NEEDS_SIZE = "a correlation is between components, so give 'size' too."


def _distribution_name(node: Node, choices: Collection[str]) -> str:
    entries = node.entries()
    if "dist" not in entries:
        raise node.error(f"the key 'dist' is missing. Choose from: {', '.join(choices)}.")
    name = str(entries["dist"].value)
    if name not in choices and _OTHER_NAMES.get(name) in choices:
        return _OTHER_NAMES[name]
    return entries["dist"].choice("distribution", choices)


def _parse_parameters(
    node: Node, parameters: Parameters, names: Collection[str], other_keys: Collection[str] = ()
) -> dict[str, Expression]:
    required = [key for key, parameter in parameters.items() if parameter.default is None]
    given = node.fields(["dist", *parameters, *other_keys], required)
    expressions = {}
    for key, parameter in parameters.items():
        entry = given[key] if key in given else node.child(key, parameter.default)
        expressions[key] = Expression.parse(entry, names)
    return expressions


def parse_response(node: Node, mean: Node, names: Collection[str]) -> Response:
    distribution = _distribution_name(node, RESPONSE_KINDS)
    parameters = _parse_parameters(node, RESPONSE_KINDS[distribution].parameters, names)
    return Response(distribution, Expression.parse(mean, names), parameters)


def _matrix(node: Node, values: Values) -> Floats:
    rows = [[constant(entry, values) for entry in row.items()] for row in node.items()]
    if any(len(row) != len(rows) for row in rows):
        raise node.error("expected a square matrix, such as [[1, 0.5], [0.5, 1]].")
    return np.array(rows)


def _ar1_matrix(given: dict[str, Node], size: int, values: Values) -> Floats:
    node = given["ar1"]
    if "correlation" in given or "covariance" in given:
        raise node.error("give only one of ar1, correlation and covariance.")
    if "size" not in given:
        raise node.error(_NEEDS_SIZE)
    neighbours_correlation = evaluated(node, values).checked(number_between, -1, 1)
    lags = np.abs(np.subtract.outer(range(size), range(size)))
    return neighbours_correlation**lags


def _covariance_matrix(given: dict[str, Node], size: int, values: Values) -> Floats:
    node = given["covariance"]
    if given.keys() & {"correlation", "sd", "sdlog"}:
        raise node.error("give a covariance, or standard deviations and a correlation.")
    return _matrix(node, values)


def _correlation_matrix(given: dict[str, Node], size: int, values: Values) -> Floats:
    node = given["correlation"]
    if isinstance(node.value, dict) or re.match(r"ar ?1? ?\(", str(node.value).lower()):
        raise node.error("for an AR(1) correlation, write 'ar1: 0.5' in place of this key.")
    if isinstance(node.value, list):
        matrix = _matrix(node, values)
    elif "size" in given:
        matrix = np.full((size, size), constant(node, values))
        np.fill_diagonal(matrix, 1.0)
    else:
        raise node.error(_NEEDS_SIZE)
    if not np.allclose(matrix.diagonal(), 1):
        raise node.error("a correlation matrix has 1 on its diagonal. Or use 'covariance'.")
    return matrix


_DEPENDENCE_KEYS = {
    "ar1": _ar1_matrix,
    "covariance": _covariance_matrix,
    "correlation": _correlation_matrix,
}


def _dependence(given: dict[str, Node], size: int, values: Values) -> tuple[Node, Floats] | None:
    """Read the components' correlation or covariance, if they have one."""
    keys = [key for key in _DEPENDENCE_KEYS if key in given]
    if not keys:
        return None
    node = given[keys[0]]
    matrix = _DEPENDENCE_KEYS[keys[0]](given, size, values)
    if "size" in given and len(matrix) != size:
        raise node.error(f"the matrix has {len(matrix)} rows, but the size is {size}.")
    if not np.allclose(matrix, matrix.T, atol=0):
        raise node.error("the matrix must be symmetric.")
    return node, matrix


def _cholesky_factor(node: Node, matrix: Floats) -> Floats:
    try:
        return np.linalg.cholesky(matrix).astype(float)
    except np.linalg.LinAlgError:
        raise node.error("the matrix is not positive definite. Weaken the correlations.") from None


def _components(node: Node, covariates: Sequence[Covariate]) -> list[Component]:
    """Read `x[2]` as one component, and a vector's name as all of them."""
    sizes = {covariate.name: covariate.size for covariate in covariates}
    match = re.fullmatch(r"(\w+) ?\[(.+)\]", node.text())
    if match is None:
        name = node.choice("drawn covariate", sizes)
        return [Component(name, k) for k in range(sizes[name])]
    name = replace(node, value=match[1]).choice("drawn covariate", sizes)
    return [Component(name, whole(replace(node, value=match[2]), {}, 0, sizes[name] - 1))]


def _listed_correlations(
    node: Node, covariates: Sequence[Covariate], values: Values
) -> list[Correlation]:
    correlations = {}
    for item in node.items():
        if not isinstance(item.value, list) or len(item.value) != 3:
            raise node.error("list two covariates and a number, as in [[age, smoker, 0.3]].")
        first, second, value = item.items()
        wanted = constant(value, values)
        pairs = itertools.product(_components(first, covariates), _components(second, covariates))
        for pair in pairs:
            if pair[0].covariate == pair[1].covariate:
                raise node.error(f"for {pair[0].covariate} alone, give it the key 'correlation'.")
            if frozenset(pair) in correlations:
                raise node.error(f"{first.text()} and {second.text()} are listed twice.")
            correlations[frozenset(pair)] = Correlation(*pair, wanted, node)
    return list(correlations.values())


def with_correlations(
    covariates: Sequence[Covariate], listed: Node | None, values: Values
) -> tuple[Covariate, ...]:
    """Correlate the values that `listed` names, and the components of vectors that ask for it."""
    correlations = []
    for covariate in covariates:
        if covariate.distribution in (DERIVED, *_ON_NORMAL_SCALE):
            continue
        dependence = _dependence(covariate.node.entries(), covariate.size, values)
        if dependence is not None:
            node, matrix = dependence
            for i, j in itertools.combinations(range(covariate.size), 2):
                pair = (Component(covariate.name, i), Component(covariate.name, j))
                correlations.append(Correlation(*pair, float(matrix[i, j]), node))
    if listed is not None and listed.value != []:
        correlations += _listed_correlations(listed, covariates, values)
    return correlated(covariates, correlations, values)


def _level_names(given: dict[str, Node]) -> tuple[str, ...]:
    if "levels" not in given or len(given["levels"].items()) == 1:
        return ()
    names = given["levels"].distinct(lambda item: on_one_line(item.text()))
    if len(names) > limits.COLUMNS:
        raise given["levels"].error(f"give up to {limits.COLUMNS} levels.")
    return names


def _probabilities(node: Node, given: dict[str, Node], values: Values) -> tuple[float, ...]:
    names = _level_names(given)
    if not names and ("levels" in given) == ("probabilities" in given):
        raise node.error("give either 'levels' (equally likely) or 'probabilities'.")
    if "probabilities" not in given:
        levels = len(names) or whole(given["levels"], values, 2, limits.COLUMNS)
        return (1 / levels,) * levels
    shares = tuple(constant(item, values) for item in given["probabilities"].items())
    if min(shares) <= 0 or abs(sum(shares) - 1) > 1e-6 or not 2 <= len(shares) <= limits.COLUMNS:
        raise given["probabilities"].error(
            f"expected 2 to {limits.COLUMNS} positive numbers that sum to 1, such as [1/3, 2/3]."
        )
    if names and len(names) != len(shares):
        raise given["probabilities"].error(f"give one for each of the {len(names)} levels.")
    return shares


def _derived_covariate(
    name: str, node: Node, values: Values, names: Collection[str], earlier: Sequence[Covariate]
) -> Covariate:
    first_word = re.match(r"\w*", str(node.value))
    if first_word and first_word[0] in COVARIATE_KINDS and first_word[0] not in names:
        raise node.error(f"write a distribution as {{dist: {first_word[0]}, ...}}.")
    _, tree = parse_tree(node)
    is_factor = False
    match tree:
        case ast.Call(ast.Name("C" | "factor"), [argument], []):
            is_factor = True
            node = replace(node, value=ast.unparse(argument))
    expression = Expression.parse(node, names)

    # Evaluating it once, with NaN for the covariates, shows how many components it has.
    stand_ins: dict[str, Any] = dict.fromkeys(names, np.nan)
    for covariate in earlier:
        stand_ins[covariate.name] = np.full((1, covariate.size, 1), np.nan)
    size = component_count(expression({**stand_ins, **values}))
    return Covariate(name, DERIVED, node, {"value": expression}, size=size, is_factor=is_factor)


def parse_covariate(
    name: str, node: Node, values: Values, names: Collection[str], earlier: Sequence[Covariate]
) -> Covariate:
    """Read one covariate. `names` has the parameters, a design's columns and the `earlier` ones."""
    if not isinstance(node.value, dict):
        return _derived_covariate(name, node, values, names, earlier)
    distribution = _distribution_name(node, COVARIATE_KINDS)
    kind = COVARIATE_KINDS[distribution]
    parameters = _parse_parameters(node, kind.parameters, names, [*kind.other_keys, *SHARING_KEYS])
    given = node.entries()

    size = whole(given["size"], values, 1, limits.COLUMNS) if "size" in given else 1
    if "scale" in given and "rate" in given:
        raise node.error("give 'scale' or 'rate', which is 1 / scale, but not both.")
    df = 0.0
    if distribution == "t":
        node.require(given, ["df"])
        df = evaluated(given["df"], values).checked(number_between, 0)
    in_turn = "levels" in given and "each" in given and "probabilities" not in given
    serial = 0.0
    if "serial" in given:
        if in_turn:
            raise given["serial"].error("levels that come in turn are not drawn. Remove this key.")
        serial = evaluated(given["serial"], values).checked(number_between, -1, 1)
    dependence = _dependence(given, size, values)
    cholesky_factor = None
    if dependence is not None:
        size = len(dependence[1])
        if distribution in _ON_NORMAL_SCALE:
            cholesky_factor = _cholesky_factor(*dependence)
    return Covariate(
        name=name,
        distribution=distribution,
        node=node,
        parameters=parameters,
        size=size,
        cholesky_factor=cholesky_factor,
        df=df,
        probabilities=_probabilities(node, given, values) if distribution == "categorical" else (),
        each=whole(given["each"], values, 1, limits.ROWS) if "each" in given else 1,
        in_turn=in_turn,
        serial=serial,
        level_names=_level_names(given),
    )
