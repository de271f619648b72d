"""A data file, fitted and tested."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ghlsim.data.model_frame import ModelSpec, fit_file
from ghlsim.data.rows import Reading
from ghlsim.errors import GhlsimError
from ghlsim.glm.model import FittedModel
from ghlsim.gof.definition import GofTest
from ghlsim.gof.single import Battery, run_tests


@dataclass(frozen=True)
class TestedFile:
    formula: str
    model: FittedModel
    reading: Reading
    battery: Battery


def check_file(path: Path, spec: ModelSpec, tests: Sequence[GofTest], **shared: Any) -> TestedFile:
    """It is an error if no test has a result."""
    model, reading = fit_file(path, spec)
    checked = TestedFile(spec.formula, model, reading, run_tests(tests, model, **shared))
    if not checked.battery.computed:
        raise GhlsimError(next(iter(checked.battery.results.values())))
    return checked
