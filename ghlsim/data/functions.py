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


def _with_one_argument(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Refuse a second argument, which numpy would take as the place for its result."""
    return lambda x: function(x)


def _log(x: Any, base: Any = None) -> Any:
    if np.ndim(base):
        raise GhlsimError("the second argument of log is its base, which must be one number.")
    if base is None:
        return np.log(x)
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0) -> Any:
    return np.round(x, whole_number("the digits of round", digits, -15, 15))


def _minimum(a: Any, b: Any, *more: Any) -> Any:
    return reduce(np.minimum, [a, b, *more])


def _maximum(a: Any, b: Any, *more: Any) -> Any:
    return reduce(np.maximum, [a, b, *more])


def _poly(x: Floats, degree: Any = 1, *, raw: Any = False) -> Floats:
    """Make the columns of R's poly: orthonormal polynomials or, with `raw`, the powers."""
    if np.ndim(degree):
        raise GhlsimError("poly takes one column and a degree, as in poly(x, 2).")
    degree = whole_number("the degree of poly", degree, 1, min(20, len(np.unique(x)) - 1))
    if raw:
        return np.vander(x, degree + 1, increasing=True)[:, 1:]
    standardised = (x - x.mean()) / x.std()
    basis, triangle = np.linalg.qr(np.vander(standardised, degree + 1, increasing=True))
    basis *= np.sign(triangle.diagonal())  # as in R, each has a positive leading coefficient
    return basis[:, 1:]


_FROM_NUMPY = "log2 log10 log1p exp sqrt abs sin cos tan floor mean std"
_FROM_PATSY = "center standardize scale bs cr cc te"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log": _log,
    **{name: _with_one_argument(getattr(np, name)) for name in _FROM_NUMPY.split()},
    "round": _round,
    "minimum": _minimum,
    "pmin": _minimum,
    "maximum": _maximum,
    "pmax": _maximum,
    "poly": _poly,
    **{name: getattr(patsy, name) for name in _FROM_PATSY.split()},
}
CONTRASTS = {name: getattr(patsy, name) for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff")}
# What to say of the functions that an R user may try, and that have no meaning here.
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
