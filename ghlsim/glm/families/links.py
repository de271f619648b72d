"""statsmodels' links, by name."""

from typing import Any

from statsmodels.genmod.families import links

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
