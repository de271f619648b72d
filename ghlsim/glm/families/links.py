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
    known = [name for name, candidate in LINKS.items() if candidate is type(link)]
    return known[0] if known else type(link).__name__.lower()
