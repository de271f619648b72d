"""The hand-written numerics against numpy and scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from ghlsim.kernels import elementary, martingale, variates
from ghlsim.kernels.grouping import spectrum


@pytest.mark.parametrize(
    "ours, theirs, points",
    [
        (elementary.log, np.log, np.geomspace(2.0**-52, 1, 999)),
        (elementary.sine, np.sin, np.linspace(-np.pi / 2, np.pi / 2, 999)),
        (elementary.cosine, np.cos, np.linspace(-np.pi / 2, np.pi / 2, 999)),
        (elementary.gaussian_kernel, lambda x: np.exp(-x * x / 2), np.linspace(0, 12, 999)),
    ],
)
def test_elementary_functions(ours, theirs, points):
    np.testing.assert_allclose([ours(x) for x in points], theirs(points), rtol=1e-13, atol=1e-14)


@given(st.integers(1, 80), st.sampled_from([1e-300, 0.003, 0.05, 1.0, 1e300]), st.integers(0, 99))
def test_smoothing_weighs_every_pair_once(values, bandwidth, seed):
    rng, padding = np.random.default_rng(seed), (0, martingale.PADDING)
    eta, columns = np.sort(rng.normal(size=values)), rng.normal(size=(3, values))
    padded = np.pad(eta, padding, constant_values=np.inf), np.pad(columns, ((0, 0), padding))
    sums = martingale.smooth(*padded, values, bandwidth)[:, :values]
    distances = np.minimum(np.abs(eta[:, None] - eta) / bandwidth, 100)
    np.testing.assert_allclose(sums, columns @ np.exp(-(distances**2) / 2), rtol=0, atol=1e-12)


def test_uniforms_are_splitmix64():
    state, expected = 1234567, []
    for _ in range(5):
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        expected.append(((z ^ z >> 31) >> 12) / 2**52)
    assert variates.uniforms(np.array([1234567], np.uint64), 5)[0].tolist() == expected


def test_normals_are_standard_and_independent():
    blocks = np.empty((3, 400_000))
    for row, (seed, block) in zip(blocks, [(1, 0), (1, 1), (2, 0)], strict=True):
        variates.fill_normal(row, np.uint64(seed), block)
    assert stats.kstest(blocks.ravel(), "norm").pvalue > 0.001
    assert (
        stats.binomtest(
            int((np.abs(blocks) > 3.5).sum()), blocks.size, 2 * stats.norm.sf(3.5)
        ).pvalue
        > 0.001
    )
    halves = blocks.reshape(6, -1)  # a block's halves share their radii
    for values in (halves, halves**2, np.array([blocks[0, 1:], blocks[0, :-1]])):
        correlations = np.corrcoef(values)[np.triu_indices(len(values), 1)]
        assert np.abs(correlations).max() < 4 / np.sqrt(values.shape[1])


def test_poisson_quantiles():
    rng = np.random.default_rng(0)
    levels, means = rng.random((20, 101)), np.exp(rng.uniform(-8, np.log(200), (20, 101)))
    ours = variates.poisson_quantiles(levels, means, np.exp(-means))
    np.testing.assert_array_equal(ours, stats.poisson.ppf(levels, means))


@given(
    st.integers(2, 60),
    st.integers(0, 60),
    st.integers(0, 3),
    st.floats(-100, 100),
    st.integers(0, 999),
)
def test_spectrum_matches_lapack(size, rank, padding, log_scale, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, rank)) * 10 ** rng.uniform(-3, 0, rank)
    matrix = np.pad(root @ root.T * 10**log_scale, (0, padding))
    vector = rng.normal(size=len(matrix))
    (values,), (coordinates,) = spectrum(matrix[None], vector[None])
    largest = max(values.max(), 1e-290)
    np.testing.assert_allclose(
        np.sort(values), np.linalg.eigvalsh(matrix), rtol=0, atol=1e-13 * largest
    )
    form = vector @ np.linalg.solve(matrix / largest + 1e-4 * np.eye(len(matrix)), vector)
    assert (coordinates**2 / (values / largest + 1e-4)).sum() == pytest.approx(form, rel=1e-9)
