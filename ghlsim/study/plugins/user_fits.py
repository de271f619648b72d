"""A user's own function under `fits`. It is called as a test is, and returns estimates."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghlsim.errors import GhlsimError, abridged, brief
from ghlsim.glm.status import OK
from ghlsim.gof.request import Outcome, Request, wald_outcome
from ghlsim.study.plugins.replicate import Answer
from ghlsim.study.plugins.user_code import failure_status
from ghlsim.study.plugins.user_tests import UserTest

_KEYS = ("estimate", "se", "df", "ci_low", "ci_high")
_FORMS = (
    "{'effect': (estimate, se)}, or {'effect': {'estimate': ..., 'ci_low': ..., 'ci_high': ...}}"
)


def _numbers_of(estimand: str, given: Any) -> dict[str, float]:
    if isinstance(given, tuple | list) and len(given) == 2:
        given = {"estimate": given[0], "se": given[1]}
    elif not isinstance(given, dict):
        given = {"estimate": given}
    has_both_ends = ("ci_low" in given) == ("ci_high" in given)
    is_in_form = "estimate" in given and has_both_ends and set(given) <= set(_KEYS)
    if not is_in_form or any(np.ndim(x) or isinstance(x, str) for x in given.values()):
        raise GhlsimError(f"{estimand} is {brief(given)}, but a fit must return {_FORMS}.")
    numbers = {key: np.nan if x is None else float(x) for key, x in given.items()}
    if numbers.get("se", 0) < 0 or numbers.get("ci_low", 0) > numbers.get("ci_high", 0):
        raise GhlsimError(f"{estimand} has a negative se, or a ci_low above its ci_high.")
    return numbers


@dataclass(frozen=True)
class UserEstimator(UserTest):
    """One estimand of a user's function. All of them share a call."""

    kind = "fit"

    estimand: str = ""

    def numbers_in(self, returned: Any) -> dict[str, float]:
        if not isinstance(returned, dict):
            raise GhlsimError(f"a fit must return {_FORMS}, not {brief(returned)}.")
        return {
            f"{estimand}:{key}": number
            for estimand, given in returned.items()
            for key, number in _numbers_of(str(estimand), given).items()
        }

    def answers(self, request: Request) -> list[Answer]:
        return UserTest.answers(replace(self, estimand=""), request)

    def _status(self, answer: Answer) -> str:
        if answer.status != OK:
            return answer.status
        if f"{self.estimand}:estimate" not in answer.numbers:
            others = dict.fromkeys(key.rpartition(":")[0] for key in answer.numbers if ":" in key)
            message = f"it returned no '{self.estimand}', but {abridged(others) or 'nothing'}."
            return failure_status(GhlsimError(message))
        own = {key: answer.numbers.get(f"{self.estimand}:{key}", 0) for key in _KEYS}
        if (
            not np.isfinite([own["estimate"], own["se"]]).all()
            or np.isnan(list(own.values())).any()
        ):
            return "the estimate, its standard error or its interval is not a number"
        return OK

    def compute(self, request: Request) -> Outcome:
        answers = self.answers(request)
        estimate, se, df, low, high = (
            np.array([x.numbers.get(f"{self.estimand}:{key}", np.nan) for x in answers])
            for key in _KEYS
        )
        outcome = wald_outcome(estimate, se, df)
        outcome.details.update(ci_low=low, ci_high=high)
        # An interval of the user's own gives a verdict, and no p-value.
        has_interval = ~np.isnan(low)
        outcome.pvalue[has_interval] = ((low <= 0) & (high >= 0))[has_interval]
        for k, status in enumerate(map(self._status, answers)):
            if status != OK:
                outcome.refuse(k, status)
        return outcome
