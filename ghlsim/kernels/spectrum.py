"""Eigenvalues of small symmetric matrices, with one vector's coordinates in their eigenvectors.

Turning that one vector, instead of forming the eigenvectors, takes a third of LAPACK's time.
"""

import numpy as np

from ghlsim.array_types import Floats
from ghlsim.kernels.arithmetic import dot
from ghlsim.kernels.jit import inner_kernel, kernel

_EPSILON = 2.0**-52
_MOST_SWEEPS = 100  # for one eigenvalue; two or three is usual


@inner_kernel
def _tridiagonalise(matrix: Floats, vector: Floats, diagonal: Floats, beside: Floats) -> None:
    """Householder reflections, applied to `vector` too. `beside[i]` joins rows i and i + 1."""
    size = vector.size
    normal, image = np.empty(size), np.empty(size)
    for i in range(size - 1, 0, -1):
        diagonal[i] = matrix[i, i]
        squared = 0.0
        for j in range(i):
            normal[j] = matrix[i, j]
            squared += normal[j] ** 2
        if not squared > _EPSILON**4:
            beside[i - 1] = 0.0
            continue
        beside[i - 1] = -np.copysign(np.sqrt(squared), normal[i - 1])
        scale = 1 / (squared - normal[i - 1] * beside[i - 1])
        normal[i - 1] -= beside[i - 1]
        along = overlap = 0.0
        for j in range(i):
            image[j] = dot(normal[:i], matrix[j]) * scale
            along += image[j] * normal[j]
            overlap += vector[j] * normal[j]
        for j in range(i):
            image[j] -= along * scale / 2 * normal[j]
            vector[j] -= overlap * scale * normal[j]
        for j in range(i):
            first, second = normal[j], image[j]
            for k in range(i):
                matrix[j, k] -= first * image[k] + second * normal[k]
    diagonal[0] = matrix[0, 0]


@inner_kernel
def _diagonalise(diagonal: Floats, beside: Floats, vector: Floats) -> None:
    """QR sweeps with Wilkinson's shift, applied to `vector` too. Entries are of order 1."""
    for last in range(vector.size - 1, 0, -1):
        for _ in range(_MOST_SWEEPS):
            first = last
            while first > 0 and abs(beside[first - 1]) > _EPSILON:
                first -= 1
            if first == last:
                break
            gap, corner = (diagonal[last - 1] - diagonal[last]) / 2, beside[last - 1] ** 2
            shift = diagonal[last] - corner / (gap + np.copysign(np.sqrt(gap**2 + corner), gap))
            x, bulge = diagonal[first] - shift, beside[first]
            for k in range(first, last):
                length = np.sqrt(x * x + bulge * bulge)
                cosine, sine = (x / length, bulge / length) if length > 0 else (1.0, 0.0)
                if k > first:
                    beside[k - 1] = length
                turn = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * beside[k]
                diagonal[k] += sine * turn
                diagonal[k + 1] -= sine * turn
                x = beside[k] = cosine * turn - beside[k]
                if k + 1 < last:
                    bulge = sine * beside[k + 1]
                    beside[k + 1] *= cosine
                upper, lower = vector[k], vector[k + 1]
                vector[k] = cosine * upper + sine * lower
                vector[k + 1] = cosine * lower - sine * upper
        else:
            diagonal[last] = np.nan


@kernel
def spectrum(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Each positive semi-definite matrix's eigenvalues, unsorted, and its vector's coordinates."""
    replicates, size = vectors.shape
    eigenvalues, coordinates = np.empty((replicates, size)), vectors.copy()
    matrix, beside = np.empty((size, size)), np.empty(size)
    for r in range(replicates):
        largest = 1e-300
        for j in range(size):
            largest = max(largest, abs(matrices[r, j, j]))
        for j in range(size):
            for k in range(size):
                matrix[j, k] = matrices[r, j, k] / largest
        _tridiagonalise(matrix, coordinates[r], eigenvalues[r], beside)
        _diagonalise(eigenvalues[r], beside, coordinates[r])
        for j in range(size):
            eigenvalues[r, j] *= largest
    return eigenvalues, coordinates
