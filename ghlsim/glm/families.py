"""statsmodels' families and links, with the ranges that it does not state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from ghlsim.array_types import Bools, Floats
from ghlsim.errors import GhlsimError, InfeasibleTestError
from ghlsim.validation import number_between, one_of

EPSILON = float(np.finfo(float).eps)

# Each family's class and default link, which is statsmodels' own.
FAMILIES = {
    "gaussian": (families.Gaussian, "identity"),
    "binomial": (families.Binomial, "logit"),
    "poisson": (families.Poisson, "log"),
    "gamma": (families.Gamma, "inverse"),
    "inverse_gaussian": (families.InverseGaussian, "inverse_squared"),
    "negative_binomial": (families.NegativeBinomial, "log"),
}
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
_RESPONSE_RANGES = {
    "gaussian": "finite",
    "binomial": "from 0 to the number of trials (1 unless trials are given)",
    "gamma": "above 0",
    "inverse_gaussian": "above 0",
}


@dataclass(frozen=True)
class Family:
    """A response family together with its link."""

    name: str
    functions: Any  # the statsmodels family

    @classmethod
    def named(cls, name: str, link: str | None = None, alpha: float | None = None) -> "Family":
        family_class, default_link = FAMILIES[one_of("family", name, FAMILIES)]
        link_function = LINKS[one_of("link", default_link if link is None else link, LINKS)]()
        if name != "binomial" and isinstance(link_function, links.Logit | links.LogC):
            raise GhlsimError(f"the {link} link is for the binomial family, not for {name}.")
        options = {}
        if name == "negative_binomial":
            options["alpha"] = number_between("the negative binomial's alpha", alpha, 0)
        elif alpha is not None:
            raise GhlsimError(f"alpha is the negative binomial's parameter; {name} has none.")
        return cls(name, family_class(link_function, check_link=False, **options))

    @classmethod
    def of(cls, family: Any) -> "Family":
        """Wrap a statsmodels family."""
        for name, (family_class, _) in FAMILIES.items():
            if name != "binomial" and isinstance(family, family_class):
                return cls(name, family)
        if isinstance(family, families.Binomial):  # a fresh one: the fit's remembers its trials
            return cls("binomial", families.Binomial(family.link, check_link=False))
        if isinstance(family, families.Tweedie):
            return cls("tweedie", family)
        raise InfeasibleTestError(
            f"the family {type(family).__name__} is not supported. "
            f"Use one of: {', '.join(FAMILIES)}."
        )

    def __str__(self) -> str:
        alpha = f" (alpha {self.functions.alpha:.4g})" if self.name == "negative_binomial" else ""
        return f"{self.name}{alpha}, {self.link_name} link"

    def with_alpha(self, alpha: float) -> "Family":
        functions = families.NegativeBinomial(self.functions.link, alpha, check_link=False)
        return Family(self.name, functions)

    @property
    def link_name(self) -> str:
        link_class = type(self.functions.link)
        known = [name for name, candidate in LINKS.items() if candidate is link_class]
        return known[0] if known else link_class.__name__.lower()

    @property
    def is_discrete(self) -> bool:
        """Whether the mean fixes the variance, so that the dispersion is 1 by default."""
        return self.name in ("binomial", "poisson", "negative_binomial")

    def estimates(self, dispersion: object) -> bool:
        """Whether this choice of dispersion, where None is the default, calls for an estimate."""
        return dispersion == "estimated" or (dispersion is None and not self.is_discrete)

    @property
    def has_boundary(self) -> bool:
        """Whether a finite linear predictor can put the mean on the edge of its range."""
        link = self.functions.link
        if self.name == "binomial":
            return not isinstance(link, links.Logit)
        if self.name == "gaussian" and isinstance(link, links.Identity):
            return False
        return not isinstance(link, links.Log)

    @property
    def response_range(self) -> str:
        return _RESPONSE_RANGES.get(self.name, "0 or more")

    def allows_response(self, y: Floats) -> Bools:
        """Binomial responses are proportions here."""
        if self.name == "gaussian":
            return np.isfinite(y)
        if self.name == "binomial":
            return (y >= 0) & (y <= 1)
        return np.isfinite(y) & (y > 0 if self.name in _RESPONSE_RANGES else y >= 0)

    def evaluate(self, eta: Floats) -> tuple[Floats, Floats, Floats, Bools]:
        """The mean, its slope, the variance function, and whether each replicate is in range."""
        link = self.functions.link
        mu = link.inverse(eta)
        slope = mu if type(link) is links.Log else link.inverse_deriv(eta)
        lowest, highest = mu.min(axis=-1), mu.max(axis=-1)
        valid = np.isfinite(lowest) & np.isfinite(highest)
        if self.name == "binomial" and isinstance(link, links.Logit):
            # These links cannot leave (0, 1) but do round to its ends, where statsmodels floors
            # the variance. The slope needs the same floor, or such rows would lose their score.
            slope = np.fmax(slope, EPSILON)
        elif self.name == "binomial":
            valid &= (lowest > 0) & (highest < 1)
        elif self.name != "gaussian":
            valid &= lowest > 0
        if isinstance(link, links.Power) and abs(link.power) != 1:
            valid &= eta.min(axis=-1) > 0
        variance = mu if self.name == "poisson" else self.functions.variance(mu)
        return mu, slope, variance, valid

    def room(self, mu: Floats) -> Floats:
        """The distance from each mean to the edge of its range."""
        if self.name == "binomial":
            return np.maximum(np.minimum(mu, 1 - mu), EPSILON)
        if self.name == "gaussian":
            return np.full(mu.shape, np.inf)
        return mu

    def deviance(self, y: Floats, eta: Floats, weight: Floats) -> Floats:
        residuals = self.functions.resid_dev(y, self.functions.link.inverse(eta))
        return (weight * residuals**2).sum(axis=-1)
