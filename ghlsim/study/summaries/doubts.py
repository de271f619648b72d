"""Signs that a study does not do what its author meant. They are printed, and go in the report."""

import numpy as np

from ghlsim.errors import GhlsimError
from ghlsim.storage.chunks import ChunkStore
from ghlsim.study.model.cell import Cell
from ghlsim.study.model.expressions import words_in
from ghlsim.study.model.settings import Setting
from ghlsim.study.plugins.observing import UNSTEADY, Inputs, add_inputs, in_words
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.study.plugins.user_tests import UserTest
from ghlsim.study.summaries.stored_cells import StoredCells

_ENOUGH_TO_JUDGE = 20  # p-values


def _parameters_in_use(cell: Cell) -> set[str]:
    scenario = cell.scenario
    definition = scenario.definition
    keys = ("covariates", "correlations", "patterns", "mean", "response", "fit", "validate")
    used = words_in([definition.get(key) for key in keys])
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
    used = set(setting.structural_factors).union(*map(_parameters_in_use, setting.cells))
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


def unsteady_inputs(setting: Setting, store: ChunkStore) -> list[str]:
    """Point out what a user's function read that was not the same for all the replicates."""
    inputs: dict[UserFunction, Inputs] = {}
    for cell in setting.cells:
        for result in filter(cell.functions_behind, cell.results):
            for chunk in store.holding(cell.data_key, cell.found_as(result)):
                for function, own in cell.inputs_behind(result, chunk).items():
                    add_inputs(inputs.setdefault(function, {}), own)
    return [
        f"{function.name} reads {in_words(name)}, which changed during the run or differs between "
        "workers. So the results mix its versions. Run the study again."
        for function, own in inputs.items()
        for name, content in own.items()
        if content == UNSTEADY
    ]
