"""A study's test whose p-value is drawn within each replicate, by the bootstrap or by signs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.families.base import Family
from ghlsim.glm.user.model import FEWEST_CLUSTERS
from ghlsim.gof.calibration.asymptotic import with_warned
from ghlsim.gof.calibration.bootstrap import Bootstrap
from ghlsim.gof.calibration.choice import calibration_for, objection_to
from ghlsim.gof.calibration.signs import Signs
from ghlsim.gof.definition import NOT_APPLICABLE, Analysis, BatchTest, GofTest
from ghlsim.gof.request import Outcome, Request
from ghlsim.kernels.jit import Kernel
from ghlsim.study.plugins.replicate import SampleRequest

TOO_FEW_CLUSTERS = "too few clusters"
Plain = TypeVar("Plain", bound=Analysis)


@dataclass(frozen=True)
class Calibrated(BatchTest):
    draws_option = "bootstrap"

    test: GofTest
    calibration: Bootstrap | Signs
    clusters: str | None = None  # for signs, the covariate that gives them; else each row is one

    def __post_init__(self) -> None:
        object.__setattr__(self, "fewest_groups", self.test.fewest_groups)
        object.__setattr__(self, "takes_predictions", self.test.takes_predictions)

    @property
    def bootstrap(self) -> int:
        """The number of draws, or of sets of signs."""
        return self.calibration.draws

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        if by_signs(self):
            data = replace(data, clusters=np.zeros(data.y.shape, int))  # a stand-in
        return calibration_for(data, estimation).objection(self.test, data, family, estimation)

    def kernels(self, in_study: bool) -> list[Kernel]:
        return self.test.kernels(in_study)

    def _single_request(self, request: SampleRequest, k: int) -> Request:
        single = request.single(k)
        if not isinstance(self.calibration, Signs):
            return single
        if self.clusters is None:
            codes = np.arange(single.fits.mu.size)
        else:
            assert request.cluster_codes is not None
            codes = request.cluster_codes(self.clusters, request.fitted_replicates[k])
        fits = replace(single.fits, data=replace(single.fits.data, clusters=codes[None]))
        return replace(single, fits=fits, calibration=self.calibration)

    def _outcome(self, single: Request) -> Outcome:
        codes = single.fits.data.clusters
        if codes is not None and codes.max() + 1 < FEWEST_CLUSTERS:
            return Outcome.blank(1, TOO_FEW_CLUSTERS)
        objection = objection_to(self.test, single.fits)
        if objection:
            return Outcome.blank(1, NOT_APPLICABLE + objection)
        if isinstance(self.calibration, Bootstrap):
            outcome = self.calibration.compute(self.test, single)
        else:
            outcome = single.outcome(self.test)
        return with_warned(self.test, single, [outcome])[0]

    def compute(self, request: Request) -> Outcome:
        assert isinstance(request, SampleRequest)
        outcomes = []
        for k in range(len(request.fits)):
            # Tests that are calibrated alike share their work, as the combined test's parts do.
            key = (self.calibration, self.clusters, k)
            single = request.remembered(key, partial(self._single_request, request, k))
            outcomes.append(self._outcome(replace(single, groups=request.groups)))
        return Outcome.join(outcomes)


def sharing_draws(tests: Sequence[BatchTest]) -> list[BatchTest]:
    """Tell each bootstrapped test which of the others have as many draws."""
    calibrated = [test for test in tests if isinstance(test, Calibrated)]
    told = []
    for test in tests:
        if isinstance(test, Calibrated) and not by_signs(test):
            together = [x.test for x in calibrated if x.calibration == test.calibration]
            test = replace(test, calibration=Bootstrap(test.bootstrap, tuple(together)))
        told.append(test)
    return told


def plain(test: Plain) -> Plain | GofTest:
    """Return a test without any calibration that a setting has given it."""
    return test.test if isinstance(test, Calibrated) else test


def by_signs(test: Analysis) -> bool:
    return isinstance(test, Calibrated) and isinstance(test.calibration, Signs)
