"""The functions that a formula or filter may call. Each checks its own arguments."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import patsy

from ghlsim.advice import Message, Option
from ghlsim.array_types import Floats
from ghlsim.errors import GhlsimError
from ghlsim.validation import whole_number


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """numpy would take a second argument as the place for its result."""
    return lambda x: function(x)


def _log(x: Any, base: Any = None) -> Any:
    if np.ndim(base):
        raise GhlsimError("the second argument of log is its base, which must be one number.")
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _poly(x: Floats, degree: Any = 1, *, raw: Any = False) -> Floats:
    """R's: orthonormal columns, or with `raw` the powers."""
    if np.ndim(degree):
        raise GhlsimError("poly takes one column and a degree, as in poly(x, 2).")
    degree = whole_number("the degree of poly", degree, 1, min(20, len(np.unique(x)) - 1))
    if raw:
        return np.vander(x, degree + 1, increasing=True)[:, 1:]
    basis, triangle = np.linalg.qr(np.vander((x - x.mean()) / x.std(), degree + 1, increasing=True))
    return (basis * np.sign(triangle.diagonal()))[:, 1:]


_PLAIN = "log2 log10 log1p exp sqrt abs sin cos tan floor mean std"
_STATEFUL = "center standardize scale bs cr cc te"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": _log,
    **{name: _of_one(getattr(np, name)) for name in _PLAIN.split()},
    "round": lambda x, digits=0: np.round(x, whole_number("the digits of round", digits, -15, 15)),
    **dict.fromkeys(
        ["minimum", "pmin"], lambda a, b, *more: reduce(np.minimum, more, np.minimum(a, b))
    ),
    **dict.fromkeys(
        ["maximum", "pmax"], lambda a, b, *more: reduce(np.maximum, more, np.maximum(a, b))
    ),
    "poly": _poly,
    **{name: getattr(patsy, name) for name in _STATEFUL.split()},
}
CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")}
R_HABITS = {
    "offset": Message(
        "offset() must be a term of its own, as in y ~ x + offset(log(t)). Or use ",
        Option("offset"),
        ".",
    ),
    "cbind": "cbind() is for a binomial response, as in cbind(successes, failures) ~ x.",
    "relevel": "choose a factor's reference as in C(site, Treatment('South')).",
    "ns": "write a natural spline as cr(x, df=4, constraints='center').",
    "is.na": "rows with a missing value are dropped anyway, so leave out is.na().",
    "ifelse": (
        "a comparison is worth 0 or 1, so write ifelse(x > 2, a, b) as I((x > 2) * a + (x <= 2) * "
        "b)."
    ),
}
