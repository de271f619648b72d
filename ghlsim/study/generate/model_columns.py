"""From a scenario's terms and covariates to the columns of its model."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ghlsim.study.generate.variables import Validity
from ghlsim.study.model import limits
from ghlsim.study.model.distributions import REAL
from ghlsim.study.model.expressions import (
    ModelTerm,
    Values,
    as_array,
    component_count,
    names_used_as_numbers,
    uses_covariate,
)
from ghlsim.study.model.scenario import Scenario
from ghlsim.support.arrays import Floats

Levels = dict[str, dict[float, str]]  # each factor's labels, by their codes


class Coding(NamedTuple):
    """A set of indicator columns: one for each combination of these factors' levels."""

    factors: tuple[str, ...]
    drops_first_levels: bool


def component_names(name: str, size: int) -> list[str]:
    if size == 1:
        return [name]
    return [f"{name}_{k}" for k in range(size)]


def check_size(scenario: Scenario, columns: int) -> None:
    if columns > limits.COLUMNS or columns * scenario.all_rows > limits.VALUES_PER_REPLICATE:
        raise scenario.fit.node.error(
            f"a replicate may have {limits.COLUMNS} columns and {limits.VALUES_PER_REPLICATE:,} "
            f"values, but this one has {columns:,} columns or more at n = {scenario.n:,}."
        )


def _levels_of(
    name: str, scenario: Scenario, term: ModelTerm, text: Levels, values: Values
) -> dict[float, str]:
    """Label a factor's codes. They must not depend on which replicates share a batch."""
    if scenario.generator is not None:  # its batches have one replicate
        if text.get(name):
            return text[name]
        if component_count(values[name]) == 1:
            return {code: f"{code:.15g}" for code in np.unique(values[name])}
    if scenario.design is not None and name in scenario.design.table.columns:
        # A report lists the model's columns, and must show nothing of a user's data.
        codes = np.unique(scenario.design.table.columns[name])
        return {code: f"level {k}" for k, code in enumerate(codes, start=1)}
    for covariate in scenario.covariates:
        if covariate.name == name and covariate.size == 1 and covariate.codes:
            return text.get(name) or {code: f"{code:.15g}" for code in covariate.codes}
    raise term.product.node.error(
        f"C({name}) needs a single categorical or bernoulli covariate. Declare a derived one as a "
        "factor where it is defined, as in band: C(age > 40)."
    )


def _subsets(factors: list[str]) -> list[tuple[str, ...]]:
    sizes = range(len(factors) + 1)
    return [subset for size in sizes for subset in itertools.combinations(factors, size)]


def _codings(scenario: Scenario, factors: list[list[str]]) -> list[list[Coding]]:
    """Code each term's `factors`, so that it adds what no simpler or earlier term has given.

    An interaction spans one part for each subset of its factors, in which their first levels are
    dropped. Two terms share a part if they have that subset, and the same numeric multiplicands.
    """
    terms = scenario.fit.terms
    given: set[tuple[tuple[str, ...], frozenset[str]]] = set()
    if scenario.fit.intercept:
        given.add(((), frozenset()))

    codings: list[list[Coding]] = [[] for _ in terms]
    for k in sorted(range(len(terms)), key=lambda k: len(factors[k])):
        own = factors[k]
        check_size(scenario, columns=2 ** len(own) - 1)
        covariates = [
            x.text for x in terms[k].multiplicands if uses_covariate(x.tree, scenario.values)
        ]
        numeric = tuple(sorted(name for name in covariates if name not in own))
        subsets = _subsets(own)
        new = [subset for subset in subsets if (numeric, frozenset(subset)) not in given]
        given.update((numeric, frozenset(subset)) for subset in subsets)
        if len(new) == len(subsets):
            codings[k] = [Coding(tuple(own), drops_first_levels=False)]
        elif new:
            codings[k] = [Coding(subset, drops_first_levels=True) for subset in new]
        else:  # a repeated term is kept, so that the fit reports it
            codings[k] = [Coding(tuple(own), drops_first_levels=True)]
    return codings


def _numeric_product(term: ModelTerm, levels: Levels, values: Values) -> tuple[list[str], Floats]:
    """Multiply a term's parts that are not factors. Return the components' names too."""
    parts = [part for part in term.multiplicands if part.text not in levels]
    product: Any = 1.0
    texts = []
    for part in parts:
        product = np.multiply(product, part(values))
        needs_brackets = len(parts) > 1 and not part.text.isidentifier()
        texts.append(f"({part.text})" if needs_brackets else part.text)
    return component_names(" * ".join(texts), component_count(product)), as_array(product)


def _columns_of(
    term: ModelTerm, scenario: Scenario, codings: list[Coding], levels: Levels, values: Values
) -> Iterator[tuple[list[str], Floats]]:
    """Yield a term's columns in blocks, each with its names."""
    if not levels:
        block = as_array(term.product(values))
        yield component_names(term.text, block.shape[1]), block
        return
    numeric_names, numeric_block = _numeric_product(term, levels, values)
    for coding in codings:
        first = 1 if coding.drops_first_levels else 0
        codes = [list(levels[factor])[first:] for factor in coding.factors]
        check_size(scenario, columns=math.prod(map(len, codes)))
        for combination in itertools.product(*codes):
            block = numeric_block
            labels = []
            for factor, code in zip(coding.factors, combination, strict=True):
                block = block * (values[factor] == code)
                labels.append(f"{factor}={levels[factor][code]}")
            names = [" * ".join(filter(None, [name, *labels])) for name in numeric_names]
            yield [name or "Intercept" for name in names], block


def _refuse_text_in_arithmetic(term: ModelTerm, factors: list[str], text: Levels) -> None:
    for part in term.multiplicands:
        if part.text in factors:
            continue
        for name in sorted(names_used_as_numbers(part.tree)):
            if name in text:
                raise term.product.node.error(
                    f"{name} is a factor, so use it alone or in a product."
                )


def model_columns(
    scenario: Scenario, values: Values, text: Levels, replicates: int, validity: Validity
) -> tuple[Floats, tuple[str, ...]]:
    """Build the design, as (replicate, column, row), and name its columns.

    `text` has the levels of the covariates that are text.
    """
    fit = scenario.fit
    blocks = []
    names = []
    if fit.intercept:
        blocks.append(np.ones((1, 1, 1)))
        names.append("Intercept")

    factors = [term.factors(scenario.level_counts, text, scenario.values) for term in fit.terms]
    for term, own, codings in zip(fit.terms, factors, _codings(scenario, factors), strict=True):
        _refuse_text_in_arithmetic(term, own, text)
        for name in own:
            validity.check(values[name], REAL, term.product.node, subject=f"the factor {name}")
        levels = {name: _levels_of(name, scenario, term, text, values) for name in own}
        for block_names, block in _columns_of(term, scenario, codings, levels, values):
            names += block_names
            check_size(scenario, columns=len(names))
            if validity.strict:  # in a run, the fitter gives such a replicate its status
                validity.check(block, REAL, term.product.node, subject=f"the term {term.text}")
            blocks.append(block)

    design = np.empty((replicates, len(names), scenario.all_rows))
    start = 0
    for block in blocks:
        design[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return design, tuple(names)
