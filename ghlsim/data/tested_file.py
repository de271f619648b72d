"""A data file, fitted and tested."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ghlsim.data.model_frame import ModelSpec, fit_file, with_notes
from ghlsim.data.rows import Reading
from ghlsim.errors import GhlsimError, InfeasibleTestError
from ghlsim.glm.model import FittedModel
from ghlsim.gof.definition import GofTest
from ghlsim.gof.explain.diagnosis import Diagnosis, diagnose_model
from ghlsim.gof.single import Battery, run_tests
from ghlsim.kernels.ahead import compiling_ahead


@dataclass(frozen=True)
class TestedFile:
    spec: ModelSpec
    model: FittedModel
    reading: Reading
    battery: Battery
    diagnosis: Diagnosis | None


def check_file(
    path: Path, spec: ModelSpec, tests: Sequence[GofTest], diagnose_by: str | None, **shared: Any
) -> TestedFile:
    """`diagnose_by` is the grouping for a diagnosis, if one is wanted."""
    with compiling_ahead() if diagnose_by else nullcontext():
        model, reading = fit_file(path, spec)
        diagnosis = None
        if diagnose_by:
            with suppress(InfeasibleTestError):  # the tests below say why
                diagnosis = diagnose_model(model, 0.05, grouping=diagnose_by, **shared)
        battery = run_tests(tests, model, **shared)
    if not (diagnosis or battery.computed):
        with with_notes(reading):
            raise GhlsimError(next(iter(battery.results.values())))
    return TestedFile(spec, model, reading, battery, diagnosis)
