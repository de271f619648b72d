"""argsort in linear time, for values that are spread out as fitted values are."""

from typing import cast

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.kernels.jit import inner_kernel, kernel

_POSITION = 2**32 - 1  # a key's low half is its position, and its high half its bucket
_LOW_DIGIT = cast(int, np.int64(32))  # a literal would have numba compile `_pass` twice
_FEW = 150  # values, which numpy sorts as quickly
_NOT_WORTH_COMPILING = 2000  # values in all


@inner_kernel
def _pass(keys: Ints, shift: int, starts: Ints, out: Ints) -> None:
    """A stable counting sort by the digit at `shift`."""
    mask, total = starts.size - 1, 0
    starts.fill(0)
    for i in range(keys.size):
        starts[np.uint64(keys[i] >> shift & mask)] += 1
    for digit in range(starts.size):
        starts[digit], total = total, total + starts[digit]
    for i in range(keys.size):
        place = np.uint64(keys[i] >> shift & mask)
        out[np.uint64(starts[place])] = keys[i]
        starts[place] += 1


@kernel
def _bucket_sort(values: Floats, scale: Floats, bits: int, order: Ints) -> Bools:
    """Sort into buckets by `scale`, from 0 to 1, and then by insertion. Say where that gave up."""
    replicates, n = values.shape
    failed = np.zeros(replicates, np.bool_)
    spare, starts = np.empty(n, np.int64), np.empty(1 << bits, np.int64)
    for r in range(replicates):
        keys = order[r]
        for i in range(n):
            keys[i] = np.int64(scale[r, i] * ((1 << 2 * bits) - 1)) << 32 | i
        _pass(keys, _LOW_DIGIT, starts, spare)
        _pass(spare, 32 + bits, starts, keys)
        moves, bucket, first = 0, -1, 0
        for i in range(n):
            position, slot = keys[i] & _POSITION, i
            if keys[i] >> 32 != bucket:
                bucket, first = keys[i] >> 32, i
            while (
                slot > first and moves < 4 * n and values[r, keys[slot - 1]] > values[r, position]
            ):
                keys[slot] = keys[slot - 1]
                slot, moves = slot - 1, moves + 1
            keys[slot] = position
        failed[r] = moves == 4 * n
    return failed


def sort_order(values: Floats) -> Ints:
    """The positions that sort each replicate's values, which must be finite."""
    if values.shape[1] <= _FEW:
        return np.argsort(values, axis=-1)
    if values.size <= _NOT_WORTH_COMPILING:
        return np.argsort(values, axis=-1, kind="stable")  # as the buckets are
    lowest = values.min(axis=-1, keepdims=True)
    # A positive number's bits rise like its logarithm, which spreads skewed means more evenly.
    scale = np.where(lowest > 0, values.view(np.int64), values)
    scale -= scale.min(axis=-1, keepdims=True)
    scale /= np.maximum(scale.max(axis=-1, keepdims=True), 1e-300)
    bits = min((values.shape[1].bit_length() + 6) // 2, 15)  # some 50 buckets a value
    order = np.empty(values.shape, np.int64)
    failed = _bucket_sort(values, scale, bits, order)
    order[failed] = np.argsort(values[failed], axis=-1, kind="stable")
    return order
