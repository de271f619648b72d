"""Products and sums in a fixed order, for use inside kernels.

`intrinsics` has them fused and vectorised. The plain forms here take over where those do not
compile, as a new numba may cause. The two differ in speed and in the last bits.
"""

import logging
from typing import Any

import numpy as np

from ghlsim.kernels.jit import kernel
from ghlsim.support.arrays import Floats


@kernel
def plain_fma(a: float, b: float, c: float) -> float:
    """Return a × b + c. The fast form, a fused multiply-add, rounds only once."""
    return a * b + c


@kernel
def plain_dot(vector: Floats, other: Floats) -> float:
    """Return the inner product over the length of `vector`. `other` may be the longer."""
    total = 0.0
    for i in range(vector.size):
        total += vector[i] * other[i]
    return total


@kernel
def plain_four_dots(
    vector: Floats, a: Floats, b: Floats, c: Floats, d: Floats
) -> tuple[float, float, float, float]:
    return plain_dot(vector, a), plain_dot(vector, b), plain_dot(vector, c), plain_dot(vector, d)


def _choose_forms() -> tuple[Any, Any, Any]:
    try:
        from ghlsim.kernels import intrinsics

        if intrinsics.six_sums_of_squares(np.arange(11.0)) == 6 * 385:
            return intrinsics.fma, intrinsics.dot, intrinsics.four_dots
    except Exception as error:  # whatever a changed numba or LLVM raises
        logging.getLogger("ghlsim").info("Using plain arithmetic, after %r", error)
    return plain_fma, plain_dot, plain_four_dots


fma, dot, four_dots = _choose_forms()
