"""What a family knows: its ranges, its parameter and how to draw its responses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from statsmodels.genmod.families import links

from ghlsim.advice import Option
from ghlsim.array_types import Bools, Floats
from ghlsim.errors import GhlsimError
from ghlsim.glm.families.links import LINKS, link_name
from ghlsim.glm.families.response_distribution import Moments, ResponseDistribution
from ghlsim.validation import number_between, one_of


@dataclass(frozen=True)
class Parameter:
    """A family's own parameter, besides the dispersion."""

    name: str  # statsmodels' and ours
    meaning: str
    above: float
    start: float | None = None  # of its estimation; None where it must be given
    usual: float | None = None  # which `check` assumes, with a note

    def checked(self, family: str, value: object) -> float:
        if value is None:
            raise GhlsimError(f"a {family} fit needs ", Option(self.name), f", {self.meaning}.")
        if self.start is not None and isinstance(value, str) and value == "estimated":
            return self.start
        return number_between(f"the {family} family's {self.name}", value, self.above)


@dataclass(frozen=True)
class Family(ABC):
    """A response family with its link. The defaults suit one whose mean is positive."""

    functions: Any  # statsmodels' family: the link, the variance and the deviance

    name: ClassVar[str]
    statsmodels_class: ClassVar[Any]
    default_link: ClassVar[str]  # statsmodels' own
    parameter: ClassVar[Parameter | None] = None
    is_discrete: ClassVar[bool] = False  # so that the dispersion is 1 by default
    has_trials: ClassVar[bool] = False  # its responses are proportions of successes

    # The models to try if the variance grows faster with the mean than this one's, or more slowly.
    if_variance_grows_faster: ClassVar[str] = ""
    if_variance_grows_slower: ClassVar[str] = ""

    @classmethod
    def build(cls, link: str | None, parameter: object = None) -> Self:
        function = LINKS[one_of("link", cls.default_link if link is None else link, LINKS)]()
        if not cls.has_trials and isinstance(function, links.Logit | links.LogC):
            raise GhlsimError(f"the {link} link is for the binomial family, not for {cls.name}.")
        own = cls.parameter
        options = {own.name: own.checked(cls.name, parameter)} if own else {}
        return cls(cls.statsmodels_class(function, check_link=False, **options))

    @classmethod
    def wrap(cls, functions: Any) -> Self:
        """A fresh copy: the user's object remembers its last model's trials, and may be altered."""
        own = {cls.parameter.name: getattr(functions, cls.parameter.name)} if cls.parameter else {}
        return cls(cls.statsmodels_class(functions.link, check_link=False, **own))

    def __str__(self) -> str:
        own = "".join(f" ({name} {value:.4g})" for name, value in self.parameters.items())
        return f"{self.name}{own}, {self.link_name} link"

    @property
    def link(self) -> Any:
        return self.functions.link

    @property
    def link_name(self) -> str:
        return link_name(self.link)

    @property
    def has_log_link(self) -> bool:
        return isinstance(self.link, links.Log)

    @property
    def has_logit_link(self) -> bool:
        return type(self.link) is links.Logit

    # Its parameter is a number or, once it is estimated in a batch, a column of (replicate, 1).

    @property
    def parameter_value(self) -> Any:
        return self.parameter and getattr(self.functions, self.parameter.name)

    @property
    def parameters(self) -> dict[str, float]:
        """By name, for a single fit."""
        return (
            {self.parameter.name: np.asarray(self.parameter_value).item()} if self.parameter else {}
        )

    def with_parameter(self, value: Any) -> Self:
        assert self.parameter is not None
        options = {self.parameter.name: value}
        return type(self)(self.statsmodels_class(self.link, check_link=False, **options))

    def take(self, replicates: Any) -> Self:
        value = self.parameter_value
        return self.with_parameter(value[replicates]) if isinstance(value, np.ndarray) else self

    def improve_parameter(
        self, y: Floats, mu: Floats, count: Floats, precision: Floats
    ) -> tuple[Floats, Bools]:
        """Each replicate's best parameter at these means, and whether it differs from this one.

        A family needs this if its parameter has a starting value.
        """
        raise NotImplementedError

    def cautions(self, parameter_estimated: bool) -> list[str]:
        """What a user should know about a single fit of this family."""
        return []

    # Its ranges.

    @property
    def response_range(self) -> str:
        return "0 or more"

    def allows_response(self, y: Floats) -> Bools:
        return np.isfinite(y) & (y >= 0)

    @property
    def mean_is_positive(self) -> bool:
        return True

    def allows_means(self, lowest: Floats, highest: Floats) -> Bools:
        return lowest > (0 if self.mean_is_positive else -np.inf)

    def distance_to_edge(self, mu: Floats) -> Floats:
        """The distance from each mean to the edge of its range."""
        return mu if self.mean_is_positive else np.full(mu.shape, np.inf)

    @property
    def has_boundary(self) -> bool:
        """Whether a finite linear predictor can put the mean on the edge of its range."""
        unbounded = not self.mean_is_positive and isinstance(self.link, links.Identity)
        return not (unbounded or self.has_log_link)

    def is_separated(self, y: Floats, mu: Floats) -> Bools:
        """Whether a replicate's means have run all the way to responses on their range's edge."""
        return np.zeros(len(mu), bool)

    # Its functions.

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        return mu if type(self.link) is links.Log else self.link.inverse_deriv(eta)

    def variance(self, mu: Floats) -> Floats:
        return self.functions.variance(mu)

    @abstractmethod
    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        """V′ and V″, which give a response's skewness and kurtosis. Either may be a number."""

    @property
    def count_alpha(self) -> Any:
        """The alpha in a count's variance μ + alpha μ²; None if the responses are not counts."""
        return None

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        """How much each row shows of the usual kind of overdispersion."""
        return 1.0

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        """The mean, its slope, the variance function, and whether each replicate is in range."""
        mu = self.link.inverse(eta)
        lowest, highest = mu.min(axis=-1), mu.max(axis=-1)
        valid = np.isfinite(lowest) & np.isfinite(highest) & self.allows_means(lowest, highest)
        if isinstance(self.link, links.Power) and abs(self.link.power) != 1:
            valid &= eta.min(axis=-1) > 0
        return mu, self.slope(eta, mu), self.variance(mu), valid

    def deviance(self, y: Floats, mu: Floats, weight: Floats) -> Floats:
        return (weight * self.functions.resid_dev(y, mu) ** 2).sum(axis=-1)

    @abstractmethod
    def distribution(self, moments: Moments) -> ResponseDistribution:
        """A distribution with a single fit's means and variances, or an `InfeasibleTestError`."""
