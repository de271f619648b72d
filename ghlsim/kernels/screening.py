"""Counting the null draws that reach Su-Wei's statistic, for the many fits of a study.

Draws are made in single precision, at twice the speed. A block in which one comes near the
observed value is made again in double, so the count is the one that double precision gives.
"""

from typing import Any

import numpy as np

from ghlsim.array_types import Floats, Ints
from ghlsim.kernels import elementary
from ghlsim.kernels.arithmetic import fma
from ghlsim.kernels.elementary import between_one_and_two, polynomial
from ghlsim.kernels.jit import kernel
from ghlsim.kernels.multiplier import LANES, null_residuals
from ghlsim.kernels.supremum import compiled_supremum
from ghlsim.kernels.variates import STEP, fill_normal, split_mix

NEAR = 1e-4  # in the units of `in_single_precision`, where the error is under 1e-5

_ARTANH = tuple(map(np.float32, elementary.ARTANH[-3:]))
_SINE = tuple(map(np.float32, elementary.SINE[-6:]))
_COSINE = tuple(map(np.float32, elementary.COSINE[-6:]))
_ROOT_HALF = np.float32(0.5**0.5).view(np.uint32)
_SHIFT = np.float32(1).view(np.uint32) - _ROOT_HALF


@kernel
def fill_rough_normal(out: Any, seed: np.uint64, block: int) -> None:
    """`fill_normal` in single precision. The 64-bit work has its own loops, for wider vectors."""
    first, second = out[: out.size // 2], out[out.size // 2 :]
    state = seed + np.uint64(block * out.size) * STEP
    for i in range(first.size):
        state += STEP
        first[i] = 2 - between_one_and_two(split_mix(state))
    for i in range(first.size):
        state += STEP
        whole = split_mix(state)
        second[i] = np.uint32(whole >> np.uint64(33) << np.uint64(1) | whole & np.uint64(1)).view(
            np.float32
        )
    one = np.float32(1)
    for i in range(first.size):
        shifted = np.uint32(np.float32(first[i]).view(np.uint32) + _SHIFT)
        exponent = np.float32(np.int32(shifted >> np.uint32(23))) - np.float32(127)
        mantissa = np.uint32((shifted & np.uint32(2**23 - 1)) + _ROOT_HALF).view(np.float32)
        ratio = (mantissa - one) / (mantissa + one)
        series = np.float32(-4) * ratio * polynomial(_ARTANH, ratio * ratio)
        radius = np.sqrt(fma(exponent, np.float32(-2 * np.log(2)), series))
        bits = np.float32(second[i]).view(np.uint32)
        angle = np.float32(np.int32(bits ^ np.uint32(2**31))) * np.float32(np.pi / 2**32)
        radius = -radius if bits & np.uint32(1) else radius
        first[i] = radius * polynomial(_COSINE, angle * angle)
        second[i] = radius * angle * polynomial(_SINE, angle * angle)


@kernel
def in_single_precision(
    spread: Floats, score: Floats, effect: Floats
) -> tuple[float, Any, Any, Any]:
    """A unit, and the three in it. It bounds the standard deviation of any sum, term by term."""
    patterns, d = score.shape
    unit, lengths = 0.0, np.zeros(d)
    for i in range(patterns):
        unit += spread[i] ** 2
        for k in range(d):
            lengths[k] += (score[i, k] * spread[i]) ** 2
    unit = np.sqrt(unit)
    for k in range(d):
        lengths[k] = max(np.sqrt(lengths[k]), 1e-150)
        for i in range(patterns):
            unit += abs(effect[i, k]) * lengths[k]
    spreads, both = np.empty(patterns, np.float32), np.empty((2, patterns, d), np.float32)
    for i in range(patterns):
        spreads[i] = spread[i] / unit
        for k in range(d):
            both[0, i, k] = score[i, k] * (unit / lengths[k])
            both[1, i, k] = effect[i, k] * (lengths[k] / unit)
    return unit, spreads, both[0], both[1]


@kernel
def count_exceedances(
    observed: float,
    spread: Floats,
    score: Floats,
    effect: Floats,
    ranks: Ints,
    levels: Ints,
    grid: bool,
    seed: np.uint64,
    draws: int,
    stop_at: int,
) -> tuple[Floats, int]:
    """The null suprema, roughly, and how many reach `observed`. Stops at `stop_at` of those."""
    unit, rough_spread, rough_score, rough_effect = in_single_precision(spread, score, effect)
    rough: Any = np.empty((spread.size, LANES), np.float32)
    no_profile = np.empty((0, 0))
    null, margin = np.empty(draws + LANES), NEAR * unit
    made = exceedances = 0
    while made < draws and exceedances < stop_at:
        block, settled = made // LANES, True
        fill_rough_normal(rough.reshape(rough.size), seed, block)
        null_residuals(rough_spread, rough_score, rough_effect, rough)
        for lane, value in enumerate(compiled_supremum(rough, ranks, levels, grid, no_profile)):
            null[made + lane] = value * unit
            # Written so that an overflow is unsettled too. Values near 0 mean a saturated model.
            settled &= abs(value * unit - observed) > margin and NEAR < value < 1e3
        if not settled:
            exact = np.empty(rough.shape)
            fill_normal(exact.reshape(exact.size), seed, block)
            null_residuals(spread, score, effect, exact)
            for lane, value in enumerate(compiled_supremum(exact, ranks, levels, grid, no_profile)):
                null[made + lane] = value
        while made < min(draws, (block + 1) * LANES) and exceedances < stop_at:
            exceedances += null[made] >= observed
            made += 1
    return null[:made], exceedances
