"""A data file, fitted and tested."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ghlsim.data.frame.model_frame import fit_file, with_notes
from ghlsim.data.frame.model_spec import ModelSpec
from ghlsim.data.frame.rows import Reading
from ghlsim.errors import GhlsimError, InfeasibleTestError
from ghlsim.glm.user.model import FittedModel
from ghlsim.gof.definition import GofTest, kernels_of
from ghlsim.gof.diagnosis.details import DiagnosisDetails, diagnose_model
from ghlsim.gof.explain.assessing import Assessments, run_tests
from ghlsim.gof.methods.combined import Combined
from ghlsim.kernels.ahead import compiling_ahead


@dataclass(frozen=True)
class CheckedFile:
    spec: ModelSpec
    model: FittedModel
    reading: Reading
    assessments: Assessments
    diagnosis: DiagnosisDetails | None


def check_file(
    path: Path,
    spec: ModelSpec,
    tests: Sequence[GofTest],
    *,
    with_diagnosis: bool,
    level: float,
    groups: int,
    grouping: str,
    parts: str,
    bootstrap: int | Literal["auto"],
    seed: int,
) -> CheckedFile:
    """Fit a model to a file, and run the tests and perhaps a diagnosis."""
    all_tests = [Combined(grouping, parts), *tests] if with_diagnosis else tests
    with compiling_ahead(kernels_of(all_tests)):
        model, reading = fit_file(path, spec)
        diagnosis = None
        if with_diagnosis:
            with suppress(InfeasibleTestError):  # the tests below say why
                diagnosis = diagnose_model(
                    model,
                    alpha=level,
                    groups=groups,
                    grouping=grouping,
                    parts=parts,
                    bootstrap=bootstrap,
                    rng=seed,
                )
        assessments = run_tests(tests, model, groups=groups, bootstrap=bootstrap, rng=seed)
    if diagnosis is None and not assessments.computed:
        first_reason = assessments.by_name[tests[0].name]
        with with_notes(reading):
            raise GhlsimError(first_reason)
    return CheckedFile(spec, model, reading, assessments, diagnosis)
