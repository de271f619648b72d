"""What a family knows: its ranges, its parameter and how to draw its responses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import stats
from statsmodels.genmod.families import links

from ghlsim.errors import GhlsimError, Option, number_between, one_of
from ghlsim.glm.sampling.streams import Streams
from ghlsim.support.arrays import Bools, Floats, Ints

LINKS = {
    "identity": links.Identity,
    "log": links.Log,
    "sqrt": links.Sqrt,
    "inverse": links.InversePower,
    "inverse_squared": links.InverseSquared,
    "logit": links.Logit,
    "probit": links.Probit,
    "cauchit": links.Cauchy,
    "cloglog": links.CLogLog,
    "loglog": links.LogLog,
    "logc": links.LogC,
}


def link_name(link: Any) -> str:
    """Return our name for a statsmodels link, or its class's name if we have none."""
    for name, link_class in LINKS.items():
        if type(link) is link_class:
            return name
    return type(link).__name__.lower()


@dataclass(frozen=True)
class Moments:
    """What a fit says of each response.

    It has its mean, and the variance dispersion × V(mean) / (precision × trials).
    """

    mean: Floats
    dispersion: float
    precision: Any  # a number, or one for each row; and so are the trials
    trials: Any
    dispersion_estimated: bool
    whole: bool  # whether the observed responses are counts, or counts over their weights

    @property
    def row_dispersion(self) -> Any:
        return self.dispersion / self.precision


@dataclass(frozen=True)
class ResponseDistribution:
    """A response is `scale` times a draw of `sampler`. All but `mean` may be plain numbers."""

    name: str
    sampler: Callable[..., Floats]
    mean: Floats  # of the draw
    parameters: tuple[Any, ...] = ()
    scale: Any = 1.0

    def of_rows(self, rows: Ints) -> "ResponseDistribution":
        """Return the distribution of these rows, in which a row may come more than once."""

        def select(values: Any) -> Any:
            return values if np.ndim(values) == 0 else values[rows]

        return replace(
            self,
            mean=self.mean[rows],
            parameters=tuple(select(parameter) for parameter in self.parameters),
            scale=select(self.scale),
        )

    def draw(self, streams: Streams) -> Floats:
        """Draw responses, as (replicate, row)."""
        mean = np.broadcast_to(self.mean, (len(streams), len(self.mean)))
        return self.sampler(streams, mean, *self.parameters) * self.scale


class Means(NamedTuple):
    """A family's functions at some linear predictors, as (replicate, row)."""

    mu: Floats
    slope: Floats  # dμ/dη
    variance: Floats  # V(μ)
    in_range: Bools  # for each replicate


@dataclass(frozen=True)
class Parameter:
    """A family's own parameter, besides the dispersion."""

    name: str  # the same in statsmodels and here
    meaning: str
    above: float  # its lower bound, which is excluded
    start: float | None = None  # where its estimation starts; None if it must be given
    usual: float | None = None  # the value that `check` assumes, with a note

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
    is_discrete: ClassVar[bool] = False  # if so, the dispersion is 1 by default
    has_trials: ClassVar[bool] = False  # its responses are proportions of successes
    is_normal: ClassVar[bool] = False  # its fits are by least squares
    can_be_tilted: ClassVar[bool] = False  # it defines `tilted_mean`

    @classmethod
    def build(cls, link: str | None, parameter: object = None) -> Self:
        """Make the family from a link's name and a user's value for its parameter."""
        if link is None:
            link = cls.default_link
        link_function = LINKS[one_of("link", link, LINKS)]()
        if not cls.has_trials and isinstance(link_function, links.Logit | links.LogC):
            raise GhlsimError(f"the {link} link is for the binomial family, not for {cls.name}.")
        options = {}
        if cls.parameter is not None:
            options[cls.parameter.name] = cls.parameter.checked(cls.name, parameter)
        return cls(cls.statsmodels_class(link_function, check_link=False, **options))

    @classmethod
    def wrap(cls, functions: Any) -> Self:
        """Make the family from a statsmodels one.

        It is copied, since the user's object remembers its last model's trials, and may be altered.
        """
        options = {}
        if cls.parameter is not None:
            options[cls.parameter.name] = getattr(functions, cls.parameter.name)
        return cls(cls.statsmodels_class(functions.link, check_link=False, **options))

    def __str__(self) -> str:
        text = self.name
        for name, value in self.parameters.items():
            text += f" ({name} {value:.4g})"
        return f"{text}, {self.link_name} link"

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

    # Its parameter.

    @property
    def parameter_value(self) -> Any:
        """A number or, once it is estimated in a batch, a column of shape (replicate, 1)."""
        if self.parameter is None:
            return None
        return getattr(self.functions, self.parameter.name)

    @property
    def parameters(self) -> dict[str, float]:
        """A single fit's parameter by its name. It is empty for a family that has none."""
        if self.parameter is None:
            return {}
        return {self.parameter.name: np.asarray(self.parameter_value).item()}

    def with_parameter(self, value: Any) -> Self:
        assert self.parameter is not None
        options = {self.parameter.name: value}
        return type(self)(self.statsmodels_class(self.link, check_link=False, **options))

    def take(self, replicates: Any) -> Self:
        """Return the family for some replicates of a batch, each with its own parameter."""
        value = self.parameter_value
        if isinstance(value, np.ndarray):
            return self.with_parameter(value[replicates])
        return self

    def improve_parameter(
        self, y: Floats, mu: Floats, count: Floats, precision: Floats
    ) -> tuple[Floats, Bools]:
        """Return each replicate's best parameter at these means, and whether that is a change.

        A family needs this if its parameter has a starting value.
        """
        raise NotImplementedError

    def cautions(self, parameter_estimated: bool) -> list[str]:
        """List what a user should know about a single fit of this family."""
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
        """Say whether each replicate's lowest and highest means are in range."""
        if self.mean_is_positive:
            return lowest > 0
        return lowest > -np.inf

    def distance_to_edge(self, mu: Floats) -> Floats:
        """Return the distance from each mean to the edge of its range."""
        if self.mean_is_positive:
            return mu
        return np.full(mu.shape, np.inf)

    @property
    def has_boundary(self) -> bool:
        """Whether a finite linear predictor can put the mean on the edge of its range."""
        if self.has_log_link:
            return False
        return self.mean_is_positive or not isinstance(self.link, links.Identity)

    def is_separated(self, y: Floats, mu: Floats) -> Bools:
        """Say whether a replicate's means have run to responses on their range's edge."""
        return np.zeros(len(mu), bool)

    # Its functions.

    def slope(self, eta: Floats, mu: Floats) -> Floats:
        """Return dμ/dη."""
        if type(self.link) is links.Log:
            return mu
        return self.link.inverse_deriv(eta)

    def variance(self, mu: Floats) -> Floats:
        return self.functions.variance(mu)

    @abstractmethod
    def variance_slopes(self, mu: Floats) -> tuple[Any, Any]:
        """Return V′ and V″, which give the skewness and kurtosis. Either may be a number."""

    def tilted_mean(self, mu: Floats, shift: Floats) -> Floats:
        """Return the means after `shift` is added to the canonical parameter θ.

        They solve dμ/dθ = V(μ), and are infinite where the shift is too large for that. A family
        without this method gets its saddlepoint approximations from its residuals.
        """
        raise NotImplementedError

    @property
    def count_alpha(self) -> Any:
        """The alpha in a count's variance μ + alpha μ²; None if the responses are not counts."""
        return None

    def dispersion_weights(self, mu: Floats, precision: Any, trials: Any) -> Any:
        """Return how much each row shows of the family's usual kind of overdispersion."""
        return 1.0

    def evaluate(self, eta: Floats) -> Means:
        """Compute the means, with their slopes and variances, from the linear predictor."""
        mu = self.link.inverse(eta)
        lowest = mu.min(axis=-1)
        highest = mu.max(axis=-1)
        in_range = np.isfinite(lowest) & np.isfinite(highest) & self.allows_means(lowest, highest)
        if isinstance(self.link, links.Power) and abs(self.link.power) != 1:
            in_range &= eta.min(axis=-1) > 0  # squaring would hide a negative η
        return Means(mu, self.slope(eta, mu), self.variance(mu), in_range)

    def deviance(self, y: Floats, mu: Floats, weight: Floats) -> Floats:
        return (weight * self.functions.resid_dev(y, mu) ** 2).sum(axis=-1)

    @abstractmethod
    def distribution(self, moments: Moments) -> ResponseDistribution:
        """Choose a distribution with a fit's means and variances, for the bootstrap.

        Where there is none, raise `InfeasibleTestError`.
        """


def deviance_scores(family: Family, y: Floats, moments: Moments) -> Floats:
    """Return the size of each scaled deviance residual, which is close to a normal score."""
    weight = moments.precision * moments.trials / moments.dispersion
    residuals = family.functions.resid_dev(y[None], moments.mean[None])[0]  # as a batch of one
    return np.abs(residuals) * np.sqrt(weight)


def _count_tails(law: Any, counts: Floats) -> tuple[Floats, Floats]:
    counts = np.rint(counts)
    return law.cdf(counts), law.sf(counts - 1)


def _tails(family: Family, y: Floats, moments: Moments) -> tuple[Floats, Floats] | None:
    """Return the chances of at most y and of at least y, if the model has a law that gives them."""
    mean = moments.mean
    precision = moments.precision
    dispersion = moments.row_dispersion
    if family.name == "gamma":
        law = stats.gamma(1 / dispersion, scale=mean * dispersion)
        return law.cdf(y), law.sf(y)
    if family.name == "inverse_gaussian":
        law = stats.invgauss(mean * dispersion, scale=1 / dispersion)
        return law.cdf(y), law.sf(y)

    if moments.dispersion != 1 or not moments.whole:
        return None
    if family.name == "binomial" and np.all(precision == 1):
        return _count_tails(stats.binom(np.rint(moments.trials), mean), y * moments.trials)
    # A row of variance weight w is the mean of w counts.
    if family.name == "poisson":
        return _count_tails(stats.poisson(mean * precision), y * precision)
    if family.name == "negative_binomial":
        alpha = np.asarray(family.count_alpha).item()
        return _count_tails(stats.nbinom(precision / alpha, 1 / (1 + alpha * mean)), y * precision)
    return None


def normal_scores(family: Family, y: Floats, moments: Moments) -> Floats:
    """Turn each response's smaller tail, which is at most ½, into a normal score of 0 or more.

    The deviance stands in where the model gives no tails, as with a quasi-likelihood, and where
    they underflow.
    """
    by_deviance = deviance_scores(family, y, moments)
    tails = _tails(family, y, moments)
    if tails is None:
        return by_deviance
    scores = stats.norm.isf(np.minimum(np.minimum(*tails), 0.5))
    return np.where(np.isfinite(scores), scores, by_deviance)
