"""A model of a file, as the user has described it."""

from dataclasses import dataclass, field

from ghlsim.data.read.sheet import ReadOptions
from ghlsim.glm.families import Dispersion


@dataclass(frozen=True)
class ModelSpec:
    family: str
    formula: str | None = None  # None for predictions, which the next three describe
    observed: str = ""
    predicted: str = ""
    held_out: bool = False
    link: str | None = None
    # The family's own. One that is not given is estimated, where it can be.
    parameters: dict[str, float] = field(default_factory=dict)
    dispersion: Dispersion = None
    where: str | None = None
    event: str | None = None
    extras: dict[str, str] = field(default_factory=dict)  # a column or expression for some EXTRAS
    read: ReadOptions = field(default_factory=ReadOptions)
    clusters: str | None = None  # a column
    robust: bool = False
    zeros: str | None = None  # "inflated", "hurdle" or "truncated"
    zero_formula: str | None = None
    is_searched: bool = False  # for remedies, which may need the columns that it does not use

    @property
    def tests_mean_only(self) -> bool:
        return self.clusters is not None or self.robust
