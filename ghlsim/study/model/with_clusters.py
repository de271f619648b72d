"""A test that allows for the clusters in each replicate."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ghlsim.glm.batch import Estimation, GlmData
from ghlsim.glm.clusters import FEWEST_CLUSTERS
from ghlsim.glm.families.base import Family
from ghlsim.gof.definition import NOT_APPLICABLE, BatchTest, GofTest, objection_to
from ghlsim.gof.outcome import Outcome
from ghlsim.gof.request import Request
from ghlsim.kernels.jit import Kernel
from ghlsim.study.plugins.replicate import SampleRequest

TOO_FEW_CLUSTERS = "too few clusters"


@dataclass(frozen=True)
class Clustered(BatchTest):
    draws_option = "bootstrap"

    test: GofTest
    clusters: str | None  # the covariate that gives them, or None if each row is its own
    bootstrap: int  # the number of sets of signs

    def __post_init__(self) -> None:
        object.__setattr__(self, "fewest_groups", self.test.fewest_groups)
        object.__setattr__(self, "takes_predictions", self.test.takes_predictions)

    def objection(self, data: GlmData, family: Family, estimation: Estimation) -> str | None:
        stand_in = np.zeros(data.y.shape, int)
        return self.test.objection(replace(data, clusters=stand_in), family, estimation)

    def kernels(self, in_study: bool) -> list[Kernel]:
        return self.test.kernels(in_study)

    def _single_request(self, request: SampleRequest, k: int) -> Request:
        single = request.single(k)
        if self.clusters is None:
            codes = np.arange(single.fits.mu.size)
        else:
            assert request.cluster_codes is not None
            codes = request.cluster_codes(self.clusters, request.fitted_replicates[k])
        data = replace(single.fits.data, clusters=codes[None])
        return replace(single, fits=replace(single.fits, data=data), signs=self.bootstrap)

    def _outcome(self, single: Request) -> Outcome:
        codes = single.fits.data.clusters
        assert codes is not None
        if codes.max() + 1 < FEWEST_CLUSTERS:
            return Outcome.blank(1, TOO_FEW_CLUSTERS)
        objection = objection_to(self.test, single.fits)
        if objection:
            return Outcome.blank(1, NOT_APPLICABLE + objection)
        return single.outcome(self.test)

    def compute(self, request: Request) -> Outcome:
        assert isinstance(request, SampleRequest)
        outcomes = []
        for k in range(len(request.fits)):
            # Tests with the same clusters share their work, as the combined test's parts do.
            key = (Clustered, self.clusters, self.bootstrap, k)
            single = request.remembered(key, partial(self._single_request, request, k))
            outcomes.append(self._outcome(replace(single, groups=request.groups)))
        return Outcome.join(outcomes)
