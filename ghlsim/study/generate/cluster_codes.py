"""The clusters that a covariate makes of a replicate's rows."""

import numpy as np

from ghlsim.array_types import Ints
from ghlsim.errors import unknown
from ghlsim.study.generate.samples import Sample
from ghlsim.study.model.scenario import Scenario


def cluster_codes(scenario: Scenario, sample: Sample, name: str, replicate: int) -> Ints:
    """Number the clusters from 0. They are the rows that share a draw, or else a value.

    Shared draws go by position, since two of them may be equal, as all are with `sd: 0`.
    """
    if name not in sample.covariates:
        problem = unknown("covariate", name, sample.covariates)
        raise scenario.fit.node.error(f"clusters, in test_options: {problem}")
    values = sample.covariates[name][replicate]
    rows = values.shape[1]
    for covariate in scenario.covariates:
        if covariate.name == name and covariate.each > 1 and not covariate.in_turn:
            return np.arange(rows) % (scenario.patterns or rows) // covariate.each
    _, codes = np.unique(values, axis=1, return_inverse=True)
    return codes.ravel()
