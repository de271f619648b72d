"""Stute and Zhu's martingale transform of the residual process."""

import numpy as np

from ghlsim.kernels.arithmetic import fma, four_dots
from ghlsim.kernels.elementary import KERNEL_REACH, gaussian_kernel
from ghlsim.kernels.grouping import TIE
from ghlsim.kernels.jit import inner_kernel, kernel
from ghlsim.support.arrays import Bools, Floats, Ints

LEAST_RECIPROCAL_CONDITION = 1e-15  # under this, a matrix counts as singular
PADDING = 32  # the smoother's windows are rounded up to this, so the tables have as many spare

# Rows of the table of totals over each distinct predictor value.
ETA = 0
COUNT = 1
RESIDUAL = 2
SQUARED_RESIDUAL = 3
VARIANCE = 4
SLOPE = 5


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
    """Merge the rows that have the same linear predictor. `order` sorts it.

    Return the table of totals, the table to smooth, and the number of distinct values. The second
    table has the weighted total of each kept column of the basis, and last that of the weights.
    """
    d, n = basis.shape
    rank = 0
    for k in range(d):
        rank += kept[k]
    totals = np.zeros((6, n + PADDING))
    columns = np.zeros((rank + 1, n + PADDING))
    tolerance = TIE * max(abs(eta[order[0]]), abs(eta[order[-1]]))
    value = -1
    previous = -np.inf
    for i in order:
        if eta[i] - previous > tolerance:
            value += 1
        previous = eta[i]
        totals[ETA, value] = eta[i]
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
    totals[ETA, value + 1 :] = np.inf  # the spare entries are out of the smoother's reach
    return totals, columns, value + 1


@kernel
def smooth(eta: Floats, columns: Floats, values: int, bandwidth: float) -> Floats:
    """Sum each row of `columns` around each value of `eta`, with Gaussian kernel weights.

    The weight of a pair is the same both ways, so it is computed once, from its lower end. Four
    centres are taken at once, which reuses each load of a column.
    """
    sums = columns.copy()  # each value has a weight of 1 in its own sum
    weights = np.empty((4, eta.size))
    scale = 1 / bandwidth
    end = 0
    for i in range(0, values, 4):
        # The window runs from the first centre to the last value within reach of the fourth.
        last_centre = eta[min(i + 3, values - 1)]
        while end < values and (eta[end] - last_centre) * scale < KERNEL_REACH:
            end += 1
        size = (end - i + PADDING - 1) // PADDING * PADDING
        window = eta[i:]
        for m in range(4):
            centre = window[m]
            for j in range(size):
                weight = gaussian_kernel((window[j] - centre) * scale)
                weights[m, j] = weight if j > m else 0.0

        for k in range(columns.shape[0]):
            column = columns[k, i : i + size]
            window_sums = sums[k, i:]
            # Add the centres to the sums of the values above them.
            first = column[0]
            second = column[1]
            third = column[2]
            fourth = column[3]
            for j in range(size):
                total = fma(weights[0, j], first, window_sums[j])
                total = fma(weights[1, j], second, total)
                total = fma(weights[2, j], third, total)
                window_sums[j] = fma(weights[3, j], fourth, total)
            # Add those values to the centres' sums.
            from_above = four_dots(column, weights[0], weights[1], weights[2], weights[3])
            for m in range(4):
                window_sums[m] += from_above[m]
    return sums


@inner_kernel
def _trace_of_inverse(triangle: Floats, scratch: Floats) -> float:
    """Return the trace of (RᵀR)⁻¹, which is not finite for a singular R."""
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
    """Return the transformed process T at each distinct predictor. `sums` comes from `smooth`.

    Each residual is replaced by what is left of it after regressing those at or above it on the
    smoothed covariates. The process is NaN from the first value at which that is singular.

    That regression's matrix M is held as its square root, grown by Givens rotations from the top
    down. Summing M itself would leave no correct digit at the condition numbers that are allowed.
    """
    # Standardise the regression: d smoothed covariates, and then the residual.
    d = sums.shape[0] - 1
    rows = np.empty((values, d + 1))
    whole_trace = 0.0
    for i in range(values):
        sd = np.sqrt(totals[VARIANCE, i])
        scale = totals[SLOPE, i] / (sd * sums[d, i])
        for k in range(d):
            rows[i, k] = sums[k, i] * scale
            whole_trace += rows[i, k] ** 2
        rows[i, d] = totals[RESIDUAL, i] / sd

    process = np.empty(values)
    triangle = np.zeros((d, d + 1))
    scratch = np.empty(d)
    trace = 0.0
    inverse_trace = np.inf
    for i in range(values - 1, -1, -1):
        for k in range(d):
            trace += rows[i, k] ** 2
        # The rotated response times the cosines is this row's residual in the tail's regression.
        shrinkage = np.sqrt(totals[VARIANCE, i])
        for j in range(d):
            length = np.sqrt(triangle[j, j] ** 2 + rows[i, j] ** 2)
            if length > 0:
                cosine = triangle[j, j] / length
                sine = rows[i, j] / length
                shrinkage *= cosine
                for k in range(j, d + 1):
                    upper = triangle[j, k]
                    lower = rows[i, k]
                    triangle[j, k] = cosine * upper + sine * lower
                    rows[i, k] = cosine * lower - sine * upper
        # tr(M) tr(M⁻¹) stands for the condition number. The inverse only shrinks as rows are added,
        # so once it is small enough for the whole sample, it need not be computed again.
        if not inverse_trace * whole_trace * LEAST_RECIPROCAL_CONDITION < 1:
            inverse_trace = _trace_of_inverse(triangle, scratch)
        if inverse_trace * trace * LEAST_RECIPROCAL_CONDITION < 1:
            process[i] = shrinkage * rows[i, d]
        else:
            process[i] = np.nan

    for i in range(1, values):
        process[i] += process[i - 1]
    return process


@kernel
def integrate(
    totals: Floats, process: Floats, percentiles: Floats, normaliser_row: int
) -> tuple[Floats, Floats, Ints]:
    """Sum v T² and a row of the totals up to each percentile, and count the values covered.

    The percentiles must be given from the highest down.
    """
    observations = 0.0
    for i in range(process.size):
        observations += totals[COUNT, i]
    integrals = np.empty(percentiles.size)
    normalisers = np.empty(percentiles.size)
    covered = np.empty(percentiles.size, np.int64)
    i = 0
    seen = 0.0
    integral = 0.0
    normaliser = 0.0
    for k in range(percentiles.size - 1, -1, -1):
        position = np.floor((observations - 1) * percentiles[k] + 1e-9)
        while i < process.size and seen < position + 0.5:
            seen += totals[COUNT, i]
            integral += totals[VARIANCE, i] * process[i] ** 2
            normaliser += totals[normaliser_row, i]
            i += 1
        integrals[k] = integral
        normalisers[k] = normaliser
        covered[k] = i
    return integrals, normalisers, covered
