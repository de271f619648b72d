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
    """Reduce a matrix to its `diagonal` and the entries `beside` it, by Householder reflections.

    `beside[i]` joins rows i and i + 1. The reflections are applied to `vector` too.
    """
    size = vector.size
    normal = np.empty(size)  # of the plane of reflection
    image = np.empty(size)
    for i in range(size - 1, 0, -1):
        diagonal[i] = matrix[i, i]
        squared_length = 0.0
        for j in range(i):
            normal[j] = matrix[i, j]
            squared_length += normal[j] ** 2
        if not squared_length > _EPSILON**4:
            beside[i - 1] = 0.0
            continue

        # The reflection takes row i to a single entry, whose sign is chosen to avoid cancellation.
        beside[i - 1] = -np.copysign(np.sqrt(squared_length), normal[i - 1])
        scale = 1 / (squared_length - normal[i - 1] * beside[i - 1])
        normal[i - 1] -= beside[i - 1]

        image_along_normal = 0.0
        vector_along_normal = 0.0
        for j in range(i):
            image[j] = dot(normal[:i], matrix[j]) * scale
            image_along_normal += image[j] * normal[j]
            vector_along_normal += vector[j] * normal[j]
        for j in range(i):
            image[j] -= image_along_normal * scale / 2 * normal[j]
            vector[j] -= vector_along_normal * scale * normal[j]
        for j in range(i):
            normal_j = normal[j]
            image_j = image[j]
            for k in range(i):
                matrix[j, k] -= normal_j * image[k] + image_j * normal[k]
    diagonal[0] = matrix[0, 0]


@inner_kernel
def _diagonalise(diagonal: Floats, beside: Floats, vector: Floats) -> None:
    """Turn a tridiagonal matrix's `diagonal` into its eigenvalues, by implicit QR sweeps.

    Its entries must be of order 1. The rotations are applied to `vector` too.
    """
    for last in range(vector.size - 1, 0, -1):
        for _ in range(_MOST_SWEEPS):
            first = last
            while first > 0 and abs(beside[first - 1]) > _EPSILON:
                first -= 1
            if first == last:  # this eigenvalue has come apart from the rest
                break

            # Wilkinson's shift is the nearer eigenvalue of the last 2 × 2 block.
            gap = (diagonal[last - 1] - diagonal[last]) / 2
            corner = beside[last - 1] ** 2
            shift = diagonal[last] - corner / (gap + np.copysign(np.sqrt(gap**2 + corner), gap))

            # Each rotation clears the bulge that the one before left outside the three diagonals.
            pivot = diagonal[first] - shift
            bulge = beside[first]
            for k in range(first, last):
                length = np.sqrt(pivot * pivot + bulge * bulge)
                cosine = pivot / length if length > 0 else 1.0
                sine = bulge / length if length > 0 else 0.0
                if k > first:
                    beside[k - 1] = length
                turn = sine * (diagonal[k + 1] - diagonal[k]) + 2 * cosine * beside[k]
                diagonal[k] += sine * turn
                diagonal[k + 1] -= sine * turn
                pivot = cosine * turn - beside[k]
                beside[k] = pivot
                if k + 1 < last:
                    bulge = sine * beside[k + 1]
                    beside[k + 1] *= cosine
                upper = vector[k]
                lower = vector[k + 1]
                vector[k] = cosine * upper + sine * lower
                vector[k + 1] = cosine * lower - sine * upper
        else:  # the sweeps ran out
            diagonal[last] = np.nan


@kernel
def spectrum(matrices: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """Return each covariance matrix's eigenvalues, unsorted, and its vector's coordinates.

    With `values, axes = eigh(matrix)`, they are `values` and `vector @ axes`, up to order and sign.
    """
    replicates, size = vectors.shape
    eigenvalues = np.empty((replicates, size))
    coordinates = vectors.copy()
    scaled = np.empty((size, size))
    beside = np.empty(size)
    for r in range(replicates):
        largest = 1e-300
        for j in range(size):
            largest = max(largest, abs(matrices[r, j, j]))
        for j in range(size):
            for k in range(size):
                scaled[j, k] = matrices[r, j, k] / largest
        _tridiagonalise(scaled, coordinates[r], eigenvalues[r], beside)
        _diagonalise(eigenvalues[r], beside, coordinates[r])
        for j in range(size):
            eigenvalues[r, j] *= largest
    return eigenvalues, coordinates
