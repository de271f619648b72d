"""Signs that a study does not do what its author meant. They are printed, and go in the report."""

from collections import Counter

import numpy as np

from ghlsim.errors import GhlsimError, plural
from ghlsim.glm.status import OK
from ghlsim.gof.request import Outcome
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import words_in
from ghlsim.study.model.settings import Setting
from ghlsim.study.plugins.observing import UNSTEADY, Inputs, add_inputs, in_words
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.summaries.performance import errors_of
from ghlsim.study.summaries.stored_cells import StoredCells
from ghlsim.support.arrays import Ints

_ENOUGH_TO_JUDGE = 20  # p-values or estimates
# Distances from the median, in interquartile ranges.
_WILD_ESTIMATE = 10
_WILD_SE = 100
_MANY_FAILURES = 0.05


def _parameters_in_use(cell: Cell, structural: frozenset[str]) -> set[str]:
    scenario = cell.scenario
    definition = scenario.definition
    keys = ("covariates", "correlations", "patterns", "mean", "response", "fit", "validate")
    used = words_in([definition.get(key) for key in keys]) | structural
    if scenario.generator is not None:
        used |= set(filter(scenario.generator.takes, scenario.parameters))
    if any("parameters" in function.names_used for function in cell.user_functions):
        used |= set(scenario.parameters)
    for name, expression in reversed(definition.get("parameters", {}).items()):
        if name in used:
            used |= words_in(expression)
    return used


def unused_parameters(setting: Setting) -> list[str]:
    """Point out a varied parameter that none of the setting's scenarios uses."""
    varied = {name: cell for cell in setting.cells for name in cell.scenario.definition["varied"]}
    used = set().union(*(_parameters_in_use(x, setting.structural_factors) for x in setting.cells))
    sentences = []
    for name, cell in varied.items():
        if name in used:
            continue
        if setting.goal is not None and name == setting.goal.name:
            raise GhlsimError(f"{setting.name}: solve: nothing uses {name}. Check its spelling.")
        sentence = f"{name} is varied, but nothing uses it, so its scenarios differ only by chance."
        generator = cell.scenario.generator
        if generator is not None:
            sentence += f" The generator is {generator.name}{generator.signature()}."
        sentences.append(f"{sentence} Check its spelling.")
    return sentences


def decisions_for_pvalues(setting: Setting, stored: StoredCells) -> list[str]:
    """Point out the user's tests whose every p-value is 0 or 1."""
    suspects = {name: 0 for name, x in setting.tests.items() if isinstance(x.test, UserTest)}
    for cell in setting.cells:
        if not suspects:
            break
        for result, outcomes in stored.outcomes_of(cell).items():
            pvalues = outcomes[0].pvalue[np.isfinite(outcomes[0].pvalue)]
            if not np.isin(pvalues, (0, 1)).all():
                suspects.pop(result.test, None)
            elif result.test in suspects:
                suspects[result.test] += len(pvalues)
    return [
        f"{name} returns only 0 or 1. If those are decisions, its rates are wrong, since a p-value "
        "of 0 rejects and one of 1 does not. Return the p-value, or else 0 for a rejection."
        for name, count in suspects.items()
        if count >= _ENOUGH_TO_JUDGE
    ]


def _wild_replicates(outcome: Outcome) -> Ints:
    """Find estimates or standard errors that are far from the rest, as rsimsum's `dropbig` does."""
    is_wild = np.zeros(len(outcome), bool)
    for values, limit in [(errors_of(outcome), _WILD_ESTIMATE), (outcome.details["se"], _WILD_SE)]:
        if np.isfinite(values).sum() >= _ENOUGH_TO_JUDGE:
            low, median, high = np.nanquantile(values, [0.25, 0.5, 0.75])
            if high - low > 1e-9 * abs(median):
                is_wild |= np.abs(values - median) > limit * (high - low)
    return np.flatnonzero(is_wild)


def doubtful_estimates(setting: Setting, stored: StoredCells) -> list[str]:
    """Point out, for each estimate, its wild values and the cell in which it fails most."""
    wild: dict[str, dict[str, Ints]] = {name: {} for name in setting.estimates}
    failures: dict[str, tuple[float, str, str]] = {}
    for cell in (cell for cell in setting.cells if cell.estimates):
        place = f"{cell.info.label}, n = {cell.scenario.n}"
        for result in (x for x in cell.reported(stored.outcomes_of(cell)) if x.is_estimate):
            name = result.labels["test"]
            if (found := _wild_replicates(result.outcome)).size:
                wild[name][place] = found
            reasons = Counter(result.outcome.status[result.outcome.status != OK])
            share = reasons.total() / len(result.outcome)
            if share > failures.get(name, (_MANY_FAILURES,))[0]:
                failures[name] = (share, place, reasons.most_common(1)[0][0])

    sentences = [
        f"{name} fails in {share:.0%} of the replicates of {place} ({reason}). Its measures are of "
        "the rest, and may be biased."
        for name, (share, place, reason) in failures.items()
    ]
    for name, by_place in wild.items():
        if by_place:
            place, found = next(iter(by_place.items()))
            total = plural(sum(map(len, by_place.values())), "replicate")
            sentences.append(
                f"{name} has a wild estimate or standard error in {total}, such as replicate "
                f"{found[0]} of {place}. They are kept, and may sway its bias and standard errors."
            )
    return sentences


def inputs_of(setting: Setting, store: ChunkStore) -> dict[UserFunction, Inputs]:
    """Gather what each of the user's functions was seen to read."""
    inputs: dict[UserFunction, Inputs] = {}
    for cell in setting.cells:
        for result in filter(cell.functions_behind, cell.results):
            for chunk in store.holding(cell.data_key, cell.found_as(result)):
                for function, own in cell.inputs_behind(result, chunk).items():
                    add_inputs(inputs.setdefault(function, {}), own)
    return inputs


def unsteady_inputs(setting: Setting, store: ChunkStore) -> list[str]:
    """Point out what a user's function read that was not the same for all the replicates."""
    return [
        f"{function.name} reads {in_words(name)}, which changed during the run or differs between "
        "workers. So the results mix its versions. Run the study again."
        for function, own in inputs_of(setting, store).items()
        for name, content in own.items()
        if content == UNSTEADY
    ]
