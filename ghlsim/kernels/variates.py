"""Random numbers for many replicates at once, from Steele, Lea and Flood's SplitMix64.

Any of its outputs can be computed directly from the seed, so these loops are vectorised.
"""

import numpy as np

from ghlsim.kernels.elementary import between_one_and_two, cosine, log, sine
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.support.arrays import Floats, Seeds

STEP = np.uint64(0x9E3779B97F4A7C15)
LARGEST_INVERTED_MEAN = 200.0  # inversion takes a step for each count

# What inversion tracks for each row: its count's chance, the level less the chances of the smaller
# counts, and the count.
_CHANCE = 0
_LEVEL_LEFT = 1
_COUNT = 2


@inner_kernel
def split_mix(state: np.uint64) -> np.uint64:
    """Scramble a state. A stream's kth output, counted from 1, has the state seed + k × STEP."""
    bits = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def fill_normal(out: Floats, seed: np.uint64, block: int) -> None:
    """Fill `out`, of even size, with block number `block` of a stream of Box-Muller normals."""
    half = np.uint64(out.size // 2)
    state = seed + np.uint64(block * out.size) * STEP
    for i in range(half):
        state += STEP
        uniform = 2 - between_one_and_two(split_mix(state))  # never 0
        radius = np.sqrt(-2 * log(uniform))
        bits = split_mix(state + half * STEP)
        # Half a circle keeps the series short; a spare bit picks the half.
        angle = (between_one_and_two(bits) - 1.5) * np.pi
        radius = -radius if bits & np.uint64(1) else radius
        out[i] = radius * cosine(angle)
        out[half + i] = radius * sine(angle)


@kernel
def normals(seeds: Seeds, count: int) -> Floats:
    """Return a row of standard normals for each seed. An odd `count` is rounded up."""
    out = np.empty((seeds.size, count + count % 2))
    for r in range(seeds.size):
        fill_normal(out[r], seeds[r], 0)
    return out


@kernel
def uniforms(seeds: Seeds, count: int) -> Floats:
    """Return a row of uniforms on [0, 1) for each seed."""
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
    counts = np.zeros((replicates, n))
    # One array for all three lets the compiler see that they do not overlap, and so vectorise.
    state = np.empty((3, n))
    for r in range(replicates):
        for i in range(n):
            state[_CHANCE, i] = zero_chances[r, i]
            state[_LEVEL_LEFT, i] = levels[r, i]
            state[_COUNT, i] = 0.0
        k = 0
        still_rising = 1
        while still_rising:
            k += 1
            inverse = 1 / k
            still_rising = 0
            for i in range(n):
                chance = state[_CHANCE, i]
                left = state[_LEVEL_LEFT, i] - chance
                # Rounding can leave the total short of a level; the chances then die out.
                rises = (left > 0) & (chance > 1e-100)
                state[_CHANCE, i] = chance * means[r, i] * inverse if rises else 0.0
                state[_LEVEL_LEFT, i] = left
                state[_COUNT, i] += 1.0 if rises else 0.0
                still_rising += rises
        for i in range(n):
            counts[r, i] = state[_COUNT, i]
    return counts
