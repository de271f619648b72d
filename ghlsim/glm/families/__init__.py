"""The table of families."""

import re
from typing import Any, Literal

from ghlsim.errors import GhlsimError, InfeasibleTestError, Option, one_of, unknown
from ghlsim.glm.families.base import Family
from ghlsim.glm.families.continuous import Gamma, Gaussian, InverseGaussian, Tweedie
from ghlsim.glm.families.discrete import Binomial, NegativeBinomial, Poisson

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
    "bernoulli": "binomial",
    "logistic": "binomial",
    "binary": "binomial",
    "negbin": "negative_binomial",
    "nb": "negative_binomial",
}


def standard_family_name(name: object, dispersion: Dispersion = None) -> tuple[str, Dispersion]:
    """Translate a family's name from R or a textbook into ours.

    The dispersion is returned too, because "quasipoisson" and "quasibinomial" estimate it.
    """
    letters = re.sub(r"[-_. ]", "", str(name).lower())
    if letters in ("quasipoisson", "quasibinomial"):
        return letters.removeprefix("quasi"), dispersion or "estimated"
    if letters in _OTHER_NAMES:
        return _OTHER_NAMES[letters], dispersion
    for family in FAMILIES:
        if family.replace("_", "") == letters:
            return family, dispersion
    raise GhlsimError(unknown("family", name, FAMILIES))


def named_family(name: str, link: str | None = None, **parameters: object) -> Family:
    """Build a family. A parameter of None is not given, and "estimated" is its starting value."""
    family_class = FAMILIES[one_of("family", name, FAMILIES)]
    for key, value in parameters.items():
        if value is not None and PARAMETERS[key] != name:
            raise GhlsimError(Option(key), f" is for the {PARAMETERS[key]} family, not for {name}.")
    if family_class.parameter is None:
        return family_class.build(link)
    return family_class.build(link, parameters.get(family_class.parameter.name))


def family_of(functions: Any) -> Family:
    """Wrap a statsmodels family."""
    for kind in FAMILIES.values():
        if isinstance(functions, kind.statsmodels_class):
            return kind.wrap(functions)
    raise InfeasibleTestError(
        f"the family {type(functions).__name__} is not supported. "
        f"Use one of: {', '.join(FAMILIES)}."
    )
