"""Su-Wei's null draws in single precision, at twice the speed, for the many fits of a study.

A p-value needs only to know on which side of the observed value each draw falls. Single precision
settles that for nearly all. The blocks in which it does not are reported, to be made again.
"""

from typing import Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels import elementary
from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.elementary import between_one_and_two, polynomial
from ghlsim.kernels.jit import kernel
from ghlsim.kernels.multiplier import DRAWS_PER_BLOCK, null_residuals
from ghlsim.kernels.supremum import compiled_supremum
from ghlsim.kernels.variates import STEP, split_mix

NEAR = 1e-4  # in the unit of `in_single_precision`, where the error is under 1e-5

# Single precision needs fewer terms of the series in `elementary`.
_ARTANH = tuple(map(np.float32, elementary.ARTANH[-3:]))
_SINE = tuple(map(np.float32, elementary.SINE[-6:]))
_COSINE = tuple(map(np.float32, elementary.COSINE[-6:]))
_BITS_OF_ROOT_HALF = np.float32(0.5**0.5).view(np.uint32)
_SHIFT = np.float32(1).view(np.uint32) - _BITS_OF_ROOT_HALF


@kernel
def fill_rough_normal(out: Any, seed: np.uint64, block: int) -> None:
    """Make the normals of `fill_normal`, in single precision.

    The 64-bit work has its own loops, so that the rest can use vectors of twice as many numbers.
    """
    first = out[: out.size // 2]
    second = out[out.size // 2 :]
    state = seed + np.uint64(block * out.size) * STEP
    for i in range(first.size):  # the uniforms for the radii
        state += STEP
        first[i] = 2 - between_one_and_two(split_mix(state))
    for i in range(first.size):  # for the angles, the top 31 bits, and the lowest for the sign
        state += STEP
        bits = split_mix(state)
        packed = ((bits >> np.uint64(33)) << np.uint64(1)) | (bits & np.uint64(1))
        second[i] = np.uint32(packed).view(np.float32)

    one = np.float32(1)
    for i in range(first.size):
        # The radius is √(−2 log u), with the logarithm taken as in `elementary.log`.
        shifted = np.uint32(np.float32(first[i]).view(np.uint32) + _SHIFT)
        exponent = np.float32(np.int32(shifted >> np.uint32(23))) - np.float32(127)
        mantissa = np.uint32((shifted & np.uint32(2**23 - 1)) + _BITS_OF_ROOT_HALF).view(np.float32)
        ratio = (mantissa - one) / (mantissa + one)
        series = np.float32(-4) * ratio * polynomial(_ARTANH, ratio * ratio)
        radius = np.sqrt(fma(exponent, np.float32(-2 * np.log(2)), series))

        angle_bits = np.float32(second[i]).view(np.uint32)
        angle = np.float32(np.int32(angle_bits ^ np.uint32(2**31))) * np.float32(np.pi / 2**32)
        radius = -radius if angle_bits & np.uint32(1) else radius
        first[i] = radius * polynomial(_COSINE, angle * angle)
        second[i] = radius * angle * polynomial(_SINE, angle * angle)


@kernel
def in_single_precision(
    spread: Floats, score: Floats, effect: Floats
) -> tuple[float, Any, Any, Any]:
    """Choose a unit, and return it with the three arrays rescaled to it, in single precision.

    The unit bounds the standard deviation of any partial sum, term by term. So the rounding error
    is a small share of it, whatever the data's own units are.
    """
    patterns, d = score.shape
    unit = 0.0
    shift_sd = np.zeros(d)  # of each coefficient's shift in a draw
    for i in range(patterns):
        unit += spread[i] ** 2
        for k in range(d):
            shift_sd[k] += (score[i, k] * spread[i]) ** 2
    unit = np.sqrt(unit)
    for k in range(d):
        shift_sd[k] = max(np.sqrt(shift_sd[k]), 1e-150)
        for i in range(patterns):
            unit += abs(effect[i, k]) * shift_sd[k]

    rough_spread = np.empty(patterns, np.float32)
    rough_score = np.empty((patterns, d), np.float32)
    rough_effect = np.empty((patterns, d), np.float32)
    for i in range(patterns):
        rough_spread[i] = spread[i] / unit
        for k in range(d):
            rough_score[i, k] = score[i, k] * (unit / shift_sd[k])
            rough_effect[i, k] = effect[i, k] * (shift_sd[k] / unit)
    return unit, rough_spread, rough_score, rough_effect


@kernel
def rough_null_suprema(
    observed: float,
    spread: Floats,
    score: Floats,
    effect: Floats,
    ranks: Ints,
    levels: Ints,
    grid: bool,
    seed: np.uint64,
    draws: int,
    enough: int,
) -> tuple[Floats, Ints]:
    """Make blocks of null suprema, until there are `draws`, or `enough` surely pass `observed`.

    Return them, and the numbers of the blocks that have a supremum too near `observed` to tell.
    """
    unit, rough_spread, rough_score, rough_effect = in_single_precision(spread, score, effect)
    most_blocks = (draws + DRAWS_PER_BLOCK - 1) // DRAWS_PER_BLOCK
    suprema = np.empty(most_blocks * DRAWS_PER_BLOCK)
    doubtful_blocks = np.empty(most_blocks, np.int64)
    values: Any = np.empty((spread.size, DRAWS_PER_BLOCK), np.float32)
    no_profile = np.empty((0, 0))

    block = 0
    doubtful = 0
    surely_past = 0
    while block < most_blocks and surely_past < enough:
        fill_rough_normal(values.reshape(values.size), seed, block)
        null_residuals(rough_spread, rough_score, rough_effect, values)
        block_is_sure = True
        for k, value in enumerate(compiled_supremum(values, ranks, levels, grid, no_profile)):
            suprema[block * DRAWS_PER_BLOCK + k] = value * unit
            # A value near 0 means a saturated model, and a huge one or NaN an overflow.
            is_sure = abs(value * unit - observed) > NEAR * unit and NEAR < value < 1e3
            block_is_sure &= is_sure
            surely_past += is_sure and value * unit > observed
        if not block_is_sure:
            doubtful_blocks[doubtful] = block
            doubtful += 1
        block += 1
    return suprema[: block * DRAWS_PER_BLOCK], doubtful_blocks[:doubtful]
