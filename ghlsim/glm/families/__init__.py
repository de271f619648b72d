"""The table of families."""

import re
from typing import Any, Literal

from ghlsim.advice import Option
from ghlsim.errors import GhlsimError, InfeasibleTestError
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.binomial import Binomial
from ghlsim.glm.families.continuous import Gamma, Gaussian, InverseGaussian, Tweedie
from ghlsim.glm.families.counts import NegativeBinomial, Poisson
from ghlsim.validation import one_of

# "estimated" is Pearson's. None is 1 for the discrete families, and estimated for the others.
Dispersion = float | Literal["estimated"] | None
FAMILIES: dict[str, type[Family]] = {
    family.name: family
    for family in (Gaussian, Binomial, Poisson, Gamma, InverseGaussian, NegativeBinomial, Tweedie)
}
# The family that each parameter belongs to.
PARAMETERS = {kind.parameter.name: name for name, kind in FAMILIES.items() if kind.parameter}
_OTHER_NAMES = {
    "normal": "gaussian",
    **dict.fromkeys(["bernoulli", "logistic", "binary"], "binomial"),
    **dict.fromkeys(["negbin", "nb"], "negative_binomial"),
}


def own_name(name: object, dispersion: Dispersion = None) -> tuple[str, Dispersion]:
    """Our name for a family as R or a textbook has it. "quasi" estimates the dispersion."""
    letters = re.sub(r"[-_. ]", "", str(name).lower())
    if letters in ("quasipoisson", "quasibinomial"):
        return letters.removeprefix("quasi"), dispersion or "estimated"
    known = {family.replace("_", ""): family for family in FAMILIES} | _OTHER_NAMES
    return known.get(letters) or one_of("family", name, FAMILIES), dispersion


def named_family(name: str, link: str | None = None, **parameters: object) -> Family:
    """A parameter of None is not given. One that is "estimated" gets its starting value."""
    kind = FAMILIES[one_of("family", name, FAMILIES)]
    for key, value in parameters.items():
        if value is not None and PARAMETERS[key] != name:
            raise GhlsimError(Option(key), f" is for the {PARAMETERS[key]} family, not for {name}.")
    return kind.build(link, kind.parameter and parameters.get(kind.parameter.name))


def family_of(functions: Any) -> Family:
    """Wrap a statsmodels family."""
    for kind in FAMILIES.values():
        if isinstance(functions, kind.statsmodels_class):
            return kind.wrap(functions)
    raise InfeasibleTestError(
        f"the family {type(functions).__name__} is not supported. "
        f"Use one of: {', '.join(FAMILIES)}."
    )
