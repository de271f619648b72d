"""Stute and Zhu's martingale transform of the residual process."""

import numpy as np

from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.kernels.arithmetic import fma, four_dots
from ghlsim.kernels.elementary import KERNEL_REACH, gaussian_kernel
from ghlsim.kernels.grouping import TIE
from ghlsim.kernels.jit import inner_kernel, kernel

SINGULAR = 1e-15  # reciprocal condition number
PADDING = 32  # windows are rounded up to whole vectors

# Rows of the table of totals over each distinct predictor value.
ETA, COUNT, RESIDUAL, SQUARED_RESIDUAL, VARIANCE, SLOPE = range(6)


@kernel
def merge_ties(
    eta: Floats,
    order: Ints,
    count: Floats,
    residual: Floats,
    squared_residual: Floats,
    variance: Floats,
    slope: Floats,
    weight: Floats,
    basis: Floats,
    kept: Bools,
) -> tuple[Floats, Floats, int]:
    """Totals at each distinct predictor, those of the kept columns and weight, and their number."""
    d, n = basis.shape
    rank = 0
    for k in range(d):
        rank += kept[k]
    totals, columns = np.zeros((6, n + PADDING)), np.zeros((rank + 1, n + PADDING))
    tolerance = TIE * max(abs(eta[order[0]]), abs(eta[order[-1]]))
    value, previous = -1, -np.inf
    for i in order:
        value += eta[i] - previous > tolerance
        totals[ETA, value] = previous = eta[i]
        totals[COUNT, value] += count[i]
        totals[RESIDUAL, value] += residual[i]
        totals[SQUARED_RESIDUAL, value] += squared_residual[i]
        totals[VARIANCE, value] += variance[i]
        totals[SLOPE, value] += slope[i]
        column = 0
        for k in range(d):
            if kept[k]:
                columns[column, value] += weight[i] * basis[k, i]
                column += 1
        columns[rank, value] += weight[i]
    totals[ETA, value + 1 :] = np.inf
    return totals, columns, value + 1


@kernel
def smooth(eta: Floats, columns: Floats, values: int, bandwidth: float) -> Floats:
    """Kernel-weighted sums of each row of `columns`. Each pair in reach is weighed once."""
    sums, weights = columns.copy(), np.empty((4, eta.size))
    end, scale = 0, 1 / bandwidth
    for i in range(0, values, 4):  # four centres at once reuse each load of a column
        while end < values and (eta[end] - eta[min(i + 3, values - 1)]) * scale < KERNEL_REACH:
            end += 1
        size, window = (end - i + PADDING - 1) // PADDING * PADDING, eta[i:]
        for m in range(4):
            centre = window[m]
            for j in range(size):
                weight = gaussian_kernel((window[j] - centre) * scale)
                weights[m, j] = weight if j > m else 0.0
        for k in range(columns.shape[0]):
            column, theirs = columns[k, i : i + size], sums[k, i:]
            a, b, c, d = column[0], column[1], column[2], column[3]
            for j in range(size):
                total = fma(weights[1, j], b, fma(weights[0, j], a, theirs[j]))
                theirs[j] = fma(weights[3, j], d, fma(weights[2, j], c, total))
            own = four_dots(column, weights[0], weights[1], weights[2], weights[3])
            for m in range(4):
                theirs[m] += own[m]
    return sums


@inner_kernel
def _trace_of_inverse(triangle: Floats, scratch: Floats) -> float:
    """The trace of (RᵀR)⁻¹, which is not finite for a singular R."""
    total = 0.0
    for column in range(triangle.shape[0]):
        for j in range(column, -1, -1):
            entry = 1.0 if j == column else 0.0
            for k in range(j + 1, column + 1):
                entry -= triangle[j, k] * scratch[k]
            scratch[j] = entry / triangle[j, j]
            total += scratch[j] ** 2
    return total


@kernel
def transform(totals: Floats, sums: Floats, values: int) -> Floats:
    """The transformed process at each distinct predictor; NaN from the first singular tail on.

    The tail matrix A is held as its square root, grown by Givens rotations from the top down.
    Summing A itself would leave no correct digit at the condition numbers that are allowed.
    """
    d = sums.shape[0] - 1
    rows = np.empty((values, d + 1))
    whole_trace = 0.0
    for i in range(values):
        deviation = np.sqrt(totals[VARIANCE, i])
        scale = totals[SLOPE, i] / (deviation * sums[d, i])
        for k in range(d):
            rows[i, k] = sums[k, i] * scale
            whole_trace += rows[i, k] ** 2
        rows[i, d] = totals[RESIDUAL, i] / deviation

    process = np.empty(values)
    triangle, scratch = np.zeros((d, d + 1)), np.empty(d)
    trace, inverse_trace = 0.0, np.inf
    for i in range(values - 1, -1, -1):
        for k in range(d):
            trace += rows[i, k] ** 2
        # The rotated response times the cosines is this row's residual in the tail's regression.
        shrinkage = np.sqrt(totals[VARIANCE, i])
        for j in range(d):
            length = np.sqrt(triangle[j, j] ** 2 + rows[i, j] ** 2)
            if length > 0:
                cosine, sine = triangle[j, j] / length, rows[i, j] / length
                shrinkage *= cosine
                for k in range(j, d + 1):
                    upper, lower = triangle[j, k], rows[i, k]
                    triangle[j, k] = cosine * upper + sine * lower
                    rows[i, k] = cosine * lower - sine * upper
        # The inverse only shrinks, so once it is small enough for the whole sample it stays so.
        if not inverse_trace * whole_trace * SINGULAR < 1:
            inverse_trace = _trace_of_inverse(triangle, scratch)
        process[i] = shrinkage * rows[i, d] if inverse_trace * trace * SINGULAR < 1 else np.nan
    for i in range(1, values):
        process[i] += process[i - 1]
    return process


@kernel
def integrate(
    totals: Floats, process: Floats, percentiles: Floats, normaliser: int
) -> tuple[Floats, Floats, Ints]:
    """Σ v T², the sum of row `normaliser`, and the values covered, up to falling percentiles."""
    observations = 0.0
    for i in range(process.size):
        observations += totals[COUNT, i]
    integrals, scales = np.empty(percentiles.size), np.empty(percentiles.size)
    covered = np.empty(percentiles.size, np.int64)
    i, seen, integral, scale = 0, 0.0, 0.0, 0.0
    for k in range(percentiles.size - 1, -1, -1):
        position = np.floor((observations - 1) * percentiles[k] + 1e-9)
        while i < process.size and seen < position + 0.5:
            seen += totals[COUNT, i]
            integral += totals[VARIANCE, i] * process[i] ** 2
            scale += totals[normaliser, i]
            i += 1
        integrals[k], scales[k], covered[k] = integral, scale, i
    return integrals, scales, covered
