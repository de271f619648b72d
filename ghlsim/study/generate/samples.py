"""The data of a range of replicates, and the model to fit to them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ghlsim.array_types import Floats, Texts
from ghlsim.glm.batch import GlmData
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.status import BAD_DATA, OK
from ghlsim.study.generate.covariates import draw_covariate
from ghlsim.study.generate.model_columns import Levels, check_size, component_names, model_columns
from ghlsim.study.generate.responses import by_row, draw_responses
from ghlsim.study.generate.validity import Validity
from ghlsim.study.model.distributions import REAL
from ghlsim.study.model.scenario import Scenario


@dataclass(frozen=True)
class Sample:
    covariates: dict[str, Floats]  # (replicate, component, row)
    y: Floats  # for the binomial, the number of successes
    trials: Floats | None
    true_mean: Floats | None  # on the scale of the fit, which starts from it
    expected_y: Floats | None
    data: GlmData
    columns: tuple[str, ...]
    status: Texts
    text: Levels  # of the covariates that a generator or a design gave as text

    def frame(self, replicate: int) -> pd.DataFrame:
        """Return one replicate's response and covariates."""
        columns: dict[str, Any] = {"y": self.y[replicate]}
        if self.trials is not None:
            columns["trials"] = self.trials[replicate]
        taken = set(columns)
        for name, values in self.covariates.items():
            shown_name = f"{name}_" if name in taken else name  # a design's column may be called y
            if name in self.text:
                columns[shown_name] = pd.Series(values[replicate, 0]).map(self.text[name])
            else:
                names = component_names(shown_name, size=values.shape[1])
                columns.update(zip(names, values[replicate], strict=True))
        return pd.DataFrame(columns)


def assemble_sample(
    scenario: Scenario,
    covariates: dict[str, Floats],
    text: Levels,
    validity: Validity,
    *,
    y: Floats,
    trials: Floats | None,
    true_mean: Floats | None,
    expected_y: Floats | None,
) -> Sample:
    """Add the model's design and offset to the data."""
    fit = scenario.fit
    values = {**scenario.values, **covariates}
    design, names = model_columns(scenario, values, text, replicates=len(y), validity=validity)
    offset = None
    if fit.offset is not None:
        value = fit.offset.single(values)
        validity.check(value, REAL, fit.offset.node)
        offset = by_row(value, (len(y), scenario.n)).copy()

    if trials is not None and fit.family.has_trials:
        data = GlmData(design, y / trials, offset, trials=trials)
    else:
        data = GlmData(design, y, offset)
        if trials is not None and true_mean is not None:
            true_mean = true_mean * trials  # the successes are fitted as counts
    status = np.where(validity.sound, OK, BAD_DATA).astype(object)
    return Sample(covariates, y, trials, true_mean, expected_y, data, names, status, text)


@np.errstate(all="ignore")  # values out of range get a status instead
def draw_sample(scenario: Scenario, streams: Streams, *, strict: bool = False) -> Sample:
    """Draw from the setting's distributions. If `strict`, a value out of range is an error."""
    assert scenario.response is not None
    check_size(scenario, columns=scenario.covariate_columns)
    validity = Validity(len(streams), strict)
    distinct_rows = scenario.patterns or scenario.n

    covariates: dict[str, Floats] = {}
    text: Levels = {}
    if scenario.design is not None:
        table = scenario.design.table
        covariates = table.draw(streams, distinct_rows, scenario.design.resample)
        text = {name: dict(enumerate(levels)) for name, levels in table.text.items()}
    for covariate in scenario.covariates:
        values = {**scenario.values, **covariates}
        covariates[covariate.name] = draw_covariate(
            covariate, streams, distinct_rows, values, validity
        )
    if distinct_rows < scenario.n:
        repeats = np.arange(scenario.n) % distinct_rows
        covariates = {name: x.take(repeats, axis=-1) for name, x in covariates.items()}

    values = {**scenario.values, **covariates}
    drawn = draw_responses(scenario.response, streams, scenario.n, values, validity)
    return assemble_sample(
        scenario,
        covariates,
        text,
        validity,
        y=drawn.y,
        trials=drawn.trials,
        true_mean=drawn.mean,
        expected_y=drawn.expected_y,
    )
