"""A long design's basis, by Cholesky QR, is as accurate as Gram-Schmidt's."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from models import glm, simulate

import ghlsim
from ghlsim.glm import fit as fitter


def as_if_long(design, weight):
    with patch.object(fitter, "LONG", 0):
        return [part[0] for part in fitter.orthonormal_basis(design.T[None], weight[None])]


@given(st.integers(1, 6), st.integers(0, 7), st.sampled_from([1e-100, 1, 1e100]), st.integers(0, 9))
def test_it_is_orthonormal_spans_the_design_and_keeps_ties(d, digits, unit, seed):
    rng = np.random.default_rng(seed)
    patterns, rows = rng.normal(size=(50, d)) + 10.0**digits, rng.integers(50, size=4099)
    patterns[:, 0] = unit
    design, weight = patterns[rows], rng.uniform(0.1, 10, len(rows))
    columns, triangle, kept = as_if_long(design, weight)
    assert kept.all() and (triangle == np.triu(triangle)).all()
    np.testing.assert_allclose(columns * weight @ columns.T, np.eye(d), rtol=0, atol=1e-12)
    assert (abs(columns.T @ triangle - design) < 1e-13 * abs(design).max(axis=0)).all()
    assert len(np.unique(columns, axis=1).T) == len(np.unique(design, axis=0))


@pytest.mark.parametrize("factor", [0, 3])
def test_an_aliased_column_is_dropped(factor):
    _, X = simulate(covariates=2)
    design = np.column_stack([X[:, :2], factor * X[:, 1], X[:, 2]])
    assert as_if_long(design, np.ones(len(X)))[2].tolist() == [True, True, False, True]


@pytest.mark.slow
def test_a_long_fit_gets_the_same_test_either_way(monkeypatch):
    y, X = simulate(n=fitter.LONG + 1, covariates=2)
    fit = glm(y, np.round(X, 1) + np.array([0, 2000, 0]))
    long = ghlsim.ghl_test(fit)
    monkeypatch.setattr(fitter, "LONG", len(y))
    assert long.statistic == pytest.approx(ghlsim.ghl_test(fit).statistic, rel=1e-8)
