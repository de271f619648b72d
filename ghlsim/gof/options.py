"""The tests' names, and their options with defaults and checks."""

from dataclasses import dataclass
from typing import ClassVar

from ghlsim.validation import number_between, one_of, whole_number

MAX_GROUPS = 1000
MAX_RESAMPLES = 100_000
DEFAULT_TRIM = 2.0**-26  # the square root of the machine epsilon

LABELS = {
    "ghl": "GHL",
    "naive_hl": "Naive HL",
    "hosmer_lemeshow": "Classic HL",
    "su_wei": "Su-Wei",
    "stute_zhu": "Stute-Zhu",
}
GROUPED_TESTS = ("ghl", "naive_hl", "hosmer_lemeshow")


def checked_groups(groups: object) -> int:
    return whole_number("groups", groups, 2, MAX_GROUPS)


@dataclass(frozen=True)
class ClassicOptions:
    grouping: ClassVar[str] = "size"


@dataclass(frozen=True)
class NaiveOptions:
    grouping: str = "variance"

    def __post_init__(self) -> None:
        one_of("grouping", self.grouping, ("variance", "size"))


@dataclass(frozen=True)
class GhlOptions(NaiveOptions):
    trim: float = DEFAULT_TRIM

    def __post_init__(self) -> None:
        super().__post_init__()
        number_between("trim", self.trim, 1e-8, 1)


@dataclass(frozen=True)
class SuWeiOptions:
    n_resamples: int = 999
    supremum: str = "auto"

    def __post_init__(self) -> None:
        draws = whole_number("n_resamples", self.n_resamples, 1, MAX_RESAMPLES)
        object.__setattr__(self, "n_resamples", draws)
        one_of("supremum", self.supremum, ("auto", "grid", "observed"))


@dataclass(frozen=True)
class StuteZhuOptions:
    percentile: float | None = None
    bandwidth: float | None = None
    normalisation: str = "variance"

    def __post_init__(self) -> None:
        if self.percentile is not None:
            number_between("percentile", self.percentile, 0, 1)
        if self.bandwidth is not None:
            number_between("bandwidth", self.bandwidth, 0)
        one_of("normalisation", self.normalisation, ("variance", "original"))


OPTIONS: dict[str, type] = {
    "ghl": GhlOptions,
    "naive_hl": NaiveOptions,
    "hosmer_lemeshow": ClassicOptions,
    "su_wei": SuWeiOptions,
    "stute_zhu": StuteZhuOptions,
}
