"""What every test in the table must do. A new one is checked here without being named."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import glm, may_warn, simulate

import ghlsim
from ghlsim.gof.explain.assessing import result_of
from ghlsim.gof.methods import TESTS, find_test

pytestmark = may_warn("Use bootstrap", "deviance of binary rows")
MODELS = [("binomial", "logit"), ("poisson", "log"), ("gamma", "log")]
INDEPENDENT_ROWS = [name for name in TESTS if name != "dependence"]  # see test_clusters.py


def results(name, rows=slice(None), bootstrap=0):
    """Test each of the models to which the test applies."""
    found = []
    for pair in MODELS:
        y, X = simulate(*pair, n=150)
        try:
            fit = glm(y[rows], X[rows], *pair)  # a new test may have no public function
            found.append(
                result_of(find_test(name)(), fit, dispersion=None, bootstrap=bootstrap, rng=0)
            )
        except ghlsim.InfeasibleTestError:
            continue
    assert found, f"add a model to which {name} applies"
    return found


@pytest.mark.parametrize("name", INDEPENDENT_ROWS)
def test_the_order_of_the_rows_does_not_matter(name):
    shuffled = results(name, rows=np.random.default_rng(0).permutation(150), bootstrap=19)
    for first, second in zip(results(name, bootstrap=19), shuffled, strict=True):
        assert first.statistic == pytest.approx(second.statistic)
        assert first.asymptotic_pvalue == pytest.approx(second.asymptotic_pvalue)
        assert (first.pvalue, first.bootstrap) == (second.pvalue, 19)


@pytest.mark.parametrize("name", INDEPENDENT_ROWS)
def test_a_result_prints_and_plots_after_pickling(name):
    for result in results(name):
        copy = pickle.loads(pickle.dumps(result))
        assert 0 <= copy.pvalue <= 1 and len(copy.table)
        assert str(copy) == str(result) and "nan" not in str(copy)
        assert copy.plot().get_xlabel()
        plt.close("all")
