"""From a scenario's terms and covariates to the columns of its model."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.study.model import limits
from ghlsim.study.model.distributions import REAL, Validity
from ghlsim.study.model.expressions import Values, as_array
from ghlsim.study.model.fit_terms import Term, factors_in, names_in, taken_as_numbers
from ghlsim.study.model.scenario import Scenario

Levels = dict[str, dict[float, str]]  # each factor's labels, by their codes
Coding = dict[str, int]  # for each factor of a product, how many first levels it leaves out


def component_names(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}_{k}" for k in range(size)]


def check_size(scenario: Scenario, columns: int) -> None:
    if columns > limits.COLUMNS or columns * scenario.n > limits.VALUES_PER_REPLICATE:
        raise scenario.fit.node.error(
            f"a replicate may have {limits.COLUMNS} columns and {limits.VALUES_PER_REPLICATE:,} "
            f"values, but this one has {columns:,} columns or more at n = {scenario.n:,}."
        )


def _levels(scenario: Scenario, term: Term, name: str, values: Values) -> dict[float, str]:
    """Unless it is a generator's text. They must not depend on which replicates share a batch."""
    if scenario.generator is not None and as_array(values[name]).shape[1] == 1:
        return {code: f"{code:.15g}" for code in np.unique(values[name])}
    if scenario.design is not None and name in scenario.design.table.columns:
        # A report lists the model's columns, and must show nothing of a user's data.
        codes = np.unique(scenario.design.table.columns[name])
        return {code: f"level {k}" for k, code in enumerate(codes, start=1)}
    for covariate in scenario.covariates:
        if covariate.name == name and covariate.size == 1 and covariate.values:
            return {code: str(code) for code in range(covariate.values)}
    raise term.product.node.error(f"C({name}) needs a single categorical or bernoulli covariate.")


def _codings(scenario: Scenario, factors: list[list[str]]) -> list[list[Coding]]:
    """Each term gives all of its interaction that no simpler or earlier term has given."""
    terms, codings = scenario.fit.terms, [list[Coding]() for _ in factors]
    given: set[tuple[object, object]] = {((), frozenset())} if scenario.fit.intercept else set()
    for k in sorted(range(len(terms)), key=lambda k: len(factors[k])):
        own = factors[k]
        check_size(scenario, 2 ** len(own) - 1)
        varying = (x for x in terms[k].multiplicands if names_in(x.tree) - scenario.values.keys())
        numbers = tuple(sorted(x.text for x in varying if x.text not in own))
        subsets = [x for size in range(len(own) + 1) for x in itertools.combinations(own, size)]
        new = [x for x in subsets if (numbers, frozenset(x)) not in given]
        given.update((numbers, frozenset(x)) for x in subsets)
        if len(new) == len(subsets):
            codings[k] = [dict.fromkeys(own, 0)]
        else:  # a repeated term is kept, so that the fit reports it
            codings[k] = [dict.fromkeys(x, 1) for x in new or [tuple(own)]]
    return codings


def _columns(
    scenario: Scenario, term: Term, codings: list[Coding], levels: Levels, values: Values
) -> Iterator[tuple[Sequence[str], Floats]]:
    if not levels:
        block = as_array(term.product(values))
        yield component_names(term.text, block.shape[1]), block
        return
    numbers = [part for part in term.multiplicands if part.text not in levels]
    product = as_array(reduce(np.multiply, (part(values) for part in numbers), 1.0))
    texts = [
        x.text if x.text.isidentifier() or len(numbers) < 2 else f"({x.text})" for x in numbers
    ]
    names = component_names(" * ".join(texts), product.shape[1])
    for coding in codings:
        kept = [[(f, *level) for level in levels[f].items()][skip:] for f, skip in coding.items()]
        check_size(scenario, math.prod(map(len, kept)))
        for cell in itertools.product(*kept):
            block = reduce(np.multiply, (values[f] == code for f, code, _ in cell), product)
            labels = [f"{f}={label}" for f, _, label in cell]
            yield [" * ".join(filter(None, [x, *labels])) or "Intercept" for x in names], block


def model_columns(
    scenario: Scenario, values: Values, text: Levels, replicates: int, validity: Validity
) -> tuple[Floats, tuple[str, ...]]:
    """The design, as (replicate, column, row), and its columns' names."""
    fit = scenario.fit
    factors = [factors_in(term, scenario.levels, text, scenario.values) for term in fit.terms]
    blocks, names = ([np.ones((1, 1, 1))], ["Intercept"]) if fit.intercept else ([], [])
    for term, own, codings in zip(fit.terms, factors, _codings(scenario, factors), strict=True):
        used = (taken_as_numbers(part.tree) for part in term.multiplicands if part.text not in own)
        for name in text.keys() & set().union(*used):
            raise term.product.node.error(f"{name} is a factor, so use it alone or in a product.")
        for name in own:
            validity.check(values[name], REAL, term.product.node, f"the factor {name}")
        known = {} if scenario.design else text
        levels = {name: known.get(name) or _levels(scenario, term, name, values) for name in own}
        for labels, block in _columns(scenario, term, codings, levels, values):
            names += labels
            check_size(scenario, len(names))
            if validity.strict:  # in a run, the fitter gives such a replicate its status
                validity.check(block, REAL, term.product.node, f"the term {term.text}")
            blocks.append(block)
    design, start = np.empty((replicates, len(names), scenario.n)), 0
    for block in blocks:
        design[:, start : start + block.shape[1]] = block
        start += block.shape[1]
    return design, tuple(names)
