"""argsort in linear time, for values that are spread out as fitted values are."""

from typing import cast

import numpy as np

from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.support.arrays import Bools, Floats, Ints

# A key's high 32 bits are its bucket, which is sorted as two digits. The low 32 are its position.
_POSITION_BITS = 2**32 - 1
_LOW_DIGIT = cast(int, np.int64(32))  # a literal would have numba compile its callee twice
_FEW_IN_A_ROW = 150  # values, which numpy sorts as quickly
_NOT_WORTH_COMPILING = 2000  # values in all


@inner_kernel
def _sort_by_digit(keys: Ints, shift: int, starts: Ints, out: Ints) -> None:
    """Make a stable counting sort by the digit at `shift`.

    The indices are made unsigned, which spares numba's check for negative ones.
    """
    mask = starts.size - 1
    starts.fill(0)
    for i in range(keys.size):
        starts[np.uint64((keys[i] >> shift) & mask)] += 1
    total = 0
    for digit in range(starts.size):
        count = starts[digit]
        starts[digit] = total
        total += count
    for i in range(keys.size):
        place = np.uint64((keys[i] >> shift) & mask)
        out[np.uint64(starts[place])] = keys[i]
        starts[place] += 1


@kernel
def _bucket_sort(values: Floats, scale: Floats, digit_bits: int, order: Ints) -> Bools:
    """Sort into buckets by `scale`, from 0 to 1, and within them by insertion.

    Insertion is slow in a crowded bucket, so it gives up in time. Return where it did.
    """
    replicates, n = values.shape
    gave_up = np.zeros(replicates, np.bool_)
    spare = np.empty(n, np.int64)
    starts = np.empty(1 << digit_bits, np.int64)
    last_bucket = (1 << (2 * digit_bits)) - 1
    most_moves = 4 * n
    for r in range(replicates):
        keys = order[r]
        for i in range(n):
            keys[i] = (np.int64(scale[r, i] * last_bucket) << 32) | i
        _sort_by_digit(keys, _LOW_DIGIT, starts, spare)
        _sort_by_digit(spare, 32 + digit_bits, starts, keys)

        # Each key in turn is replaced by its position, and moved down to its place in its bucket.
        moves = 0
        bucket = -1
        first = 0
        for i in range(n):
            position = keys[i] & _POSITION_BITS
            if keys[i] >> 32 != bucket:
                bucket = keys[i] >> 32
                first = i
            place = i
            while (
                place > first
                and moves < most_moves
                and values[r, keys[place - 1]] > values[r, position]
            ):
                keys[place] = keys[place - 1]
                place -= 1
                moves += 1
            keys[place] = position
        gave_up[r] = moves == most_moves
    return gave_up


def sort_order(values: Floats) -> Ints:
    """Return the positions that sort each replicate's values, which must be finite."""
    n = values.shape[1]
    if n <= _FEW_IN_A_ROW:
        return np.argsort(values, axis=-1)
    if values.size <= _NOT_WORTH_COMPILING:
        return np.argsort(values, axis=-1, kind="stable")  # as the buckets are

    # A positive number's bits rise like its logarithm, which spreads skewed means more evenly.
    all_positive = values.min(axis=-1, keepdims=True) > 0
    scale = np.where(all_positive, values.view(np.int64), values)
    scale -= scale.min(axis=-1, keepdims=True)
    scale /= np.maximum(scale.max(axis=-1, keepdims=True), 1e-300)
    digit_bits = min((n.bit_length() + 6) // 2, 15)  # some 50 buckets a value
    order = np.empty(values.shape, np.int64)
    gave_up = _bucket_sort(values, scale, digit_bits, order)
    order[gave_up] = np.argsort(values[gave_up], axis=-1, kind="stable")
    return order
