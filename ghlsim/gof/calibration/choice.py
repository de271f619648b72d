"""The one place where a fit gets its calibration."""

from collections.abc import Callable

import numpy as np

from ghlsim.glm.batch import Estimation, FitBatch, GlmData
from ghlsim.gof.calibration.asymptotic import Asymptotic
from ghlsim.gof.calibration.signs import Signs
from ghlsim.gof.calibration.zero_models import ZeroModels
from ghlsim.gof.definition import BatchTest
from ghlsim.gof.options import USUAL_DRAWS
from ghlsim.gof.request import Request
from ghlsim.support.arrays import Seeds


def calibration_for(data: GlmData, estimation: Estimation, signs: int = USUAL_DRAWS) -> Asymptotic:
    """Choose how such fits get their p-values, unless the bootstrap is asked to replace them."""
    if data.clusters is not None:
        return Signs(signs)
    if estimation.zeros:
        return ZeroModels()
    return Asymptotic()


def request_for(
    fits: FitBatch,
    groups: int,
    seeds: Callable[[str], Seeds],
    stop_early: bool = False,
    signs: int = USUAL_DRAWS,
) -> Request:
    calibration = calibration_for(fits.data, fits.estimation, signs)
    return Request(fits, groups, seeds, stop_early, calibration=calibration)


def asymptotic_request(fit: FitBatch, groups: int = 10) -> Request:
    """Make a request for tests of a single fit that draw nothing but any signs."""
    return request_for(fit, groups, seeds=lambda purpose: np.zeros(1, np.uint64))


def objection_to(test: BatchTest, fits: FitBatch) -> str | None:
    """Say why a test does not apply to these fits or predictions, or return None."""
    calibration = calibration_for(fits.data, fits.estimation)
    return calibration.objection(test, fits.data, fits.family, fits.estimation)
