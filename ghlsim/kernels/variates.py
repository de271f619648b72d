"""Random numbers for many replicates at once, from Steele, Lea and Flood's SplitMix64.

Any of its outputs can be computed directly from the seed, so these loops are vectorised.
"""

import numpy as np

from ghlsim.array_types import Floats, Seeds
from ghlsim.kernels.elementary import between_one_and_two, cosine, log, sine
from ghlsim.kernels.jit import inner_kernel, kernel

STEP = np.uint64(0x9E3779B97F4A7C15)
LARGEST_INVERTED_MEAN = 200.0  # inversion takes a step for each count


@inner_kernel
def split_mix(state: np.uint64) -> np.uint64:
    """The stream's output number k, counted from 1, comes from the state seed + k × STEP."""
    bits = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@kernel
def fill_normal(out: Floats, seed: np.uint64, block: int) -> None:
    """Fill `out`, of even size, with block number `block` of a stream of Box-Muller normals."""
    half = np.uint64(out.size // 2)
    state = seed + np.uint64(block * out.size) * STEP
    for i in range(half):
        state += STEP
        radius = np.sqrt(-2 * log(2 - between_one_and_two(split_mix(state))))
        bits = split_mix(state + half * STEP)
        # Half a circle keeps the series short; a spare bit picks the half.
        angle = (between_one_and_two(bits) - 1.5) * np.pi
        radius = -radius if bits & np.uint64(1) else radius
        out[i] = radius * cosine(angle)
        out[half + i] = radius * sine(angle)


@kernel
def normals(seeds: Seeds, count: int) -> Floats:
    """A row of standard normals for each seed; one more than `count` if that is odd."""
    out = np.empty((seeds.size, count + count % 2))
    for r in range(seeds.size):
        fill_normal(out[r], seeds[r], 0)
    return out


@kernel
def uniforms(seeds: Seeds, count: int) -> Floats:
    """A row of uniforms on [0, 1) for each seed."""
    out = np.empty((seeds.size, count))
    for r in range(seeds.size):
        state = seeds[r]
        for i in range(count):
            state += STEP
            out[r, i] = between_one_and_two(split_mix(state)) - 1
    return out


@kernel
def poisson_quantiles(levels: Floats, means: Floats, zero_chances: Floats) -> Floats:
    """Invert the Poisson distribution function, for all of a replicate's rows in step."""
    replicates, n = levels.shape
    counts, state = np.zeros((replicates, n)), np.empty((3, n))
    for r in range(replicates):
        for i in range(n):
            state[0, i], state[1, i], state[2, i] = zero_chances[r, i], levels[r, i], 0.0
        rising, k = 1, 0
        while rising:
            rising, k = 0, k + 1
            inverse = 1 / k
            for i in range(n):
                chance = state[0, i]
                left = state[1, i] - chance
                # Rounding can leave the total short of a level; the chances then die out.
                more = (left > 0) & (chance > 1e-100)
                state[0, i] = chance * means[r, i] * inverse if more else 0.0
                state[1, i] = left
                state[2, i] += 1.0 if more else 0.0
                rising += more
        for i in range(n):
            counts[r, i] = state[2, i]
    return counts
