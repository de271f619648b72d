"""The functions of numbers that every expression knows: in a formula, a filter or a setting."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from ghlsim.errors import GhlsimError, whole_number

_ANY_NUMBER = 1000  # of arguments


@dataclass(frozen=True)
class NumberFunction:
    compute: Callable[..., Any]
    fewest: int = 1  # arguments
    most: int = 1

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        # numpy would take a further argument as the place for its result.
        if len(arguments) > self.most or (options and self.most == 1):
            raise TypeError("too many arguments")
        return self.compute(*arguments, **options)


def _log(x: Any, base: Any = None) -> Any:
    if np.ndim(base):
        raise GhlsimError("the second argument of log is its base, which must be one number.")
    if base is None:
        return np.log(x)
    return np.log(x) / np.log(base)


def _round(x: Any, digits: Any = 0) -> Any:
    if isinstance(digits, np.ndarray) and digits.ndim == 0:
        digits = float(digits)
    return np.round(x, whole_number("the digits of round", digits, -15, 15))


def _minimum(a: Any, b: Any, *more: Any) -> Any:
    return reduce(np.minimum, [a, b, *more])


def _maximum(a: Any, b: Any, *more: Any) -> Any:
    return reduce(np.maximum, [a, b, *more])


def _quantile(x: Any, probs: Any) -> Any:
    if np.ndim(probs) or not 0 <= probs <= 1:
        raise GhlsimError("quantile needs one probability from 0 to 1, as in quantile(x, 0.9).")
    return np.quantile(x, float(probs), axis=-1)  # numpy's default method is R's


_FROM_NUMPY = "exp expm1 log1p log2 log10 sqrt abs sign floor ceil sin cos tan arctan tanh"
# The functions that give a number for each row.
OF_EACH_ROW = {
    **{name: NumberFunction(getattr(np, name)) for name in _FROM_NUMPY.split()},
    "ceiling": NumberFunction(np.ceil),
    "log": NumberFunction(_log, most=2),
    "round": NumberFunction(_round, most=2),
    "expit": NumberFunction(special.expit),
    "logit": NumberFunction(special.logit),
    "normal_cdf": NumberFunction(special.ndtr),
    "normal_quantile": NumberFunction(special.ndtri),
    **dict.fromkeys(["min", "pmin", "minimum"], NumberFunction(_minimum, 2, _ANY_NUMBER)),
    **dict.fromkeys(["max", "pmax", "maximum"], NumberFunction(_maximum, 2, _ANY_NUMBER)),
    **dict.fromkeys(["where", "ifelse"], NumberFunction(np.where, 3, 3)),
}
# Those that give one number for all the rows, which are the last axis.
OF_ALL_ROWS = {
    **{
        x: NumberFunction(partial(getattr(np, x), axis=-1))
        for x in ("mean", "median", "min", "max", "std")
    },
    "sd": NumberFunction(partial(np.std, axis=-1, ddof=1)),
    "var": NumberFunction(partial(np.var, axis=-1, ddof=1)),
    "quantile": NumberFunction(_quantile, 2, 2),
}
CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0, "Inf": np.inf}


def is_of_all_rows(name: str, arguments: int) -> bool:
    """`min(x)` is a column's least value, and `min(x, z)` is each row's."""
    return name in OF_ALL_ROWS and (name not in OF_EACH_ROW or arguments == 1)
