"""A setting and a formula give an expression the same meaning, in Python's spelling or R's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from models import assert_identical, run, setting
from scipy import stats

import ghlsim
from ghlsim.data.formula.vocabulary import OF_ALL_ROWS, OF_EACH_ROW

MEANINGS = {
    "-x^2 + 2^z^2": lambda x, z: -(x**2) + 2 ** (z**2),
    "x**3 + (9 * z) %% 2": lambda x, z: x**3 + (9 * z) % 2,
    "ifelse(x > 0.5 & !(z > 0.5), x, z)": lambda x, z: np.where((x > 0.5) & (z <= 0.5), x, z),
    "where(x > 0.5 or z != z, x, z)": lambda x, z: np.where(x > 0.5, x, z),
    "ifelse(x < 0.3 | z < 0.3, TRUE, FALSE)": lambda x, z: 1.0 * ((x < 0.3) | (z < 0.3)),
    "min(x, z) + max(x, z, 0.7)": lambda x, z: np.min([x, z], 0) + np.max([x, z], 0).clip(0.7),
    "pmin(x, z) * pmax(x, 0.5)": lambda x, z: np.minimum(x, z) * np.maximum(x, 0.5),
    "minimum(x, z) / maximum(x, z)": lambda x, z: np.minimum(x, z) / np.maximum(x, z),
    "(x - min(x)) / max(z)": lambda x, z: (x - x.min()) / z.max(),
    "(x - mean(x)) / sd(z) + var(x)": lambda x, z: (x - x.mean()) / z.std(ddof=1) + x.var(ddof=1),
    "(x - median(z)) / std(x)": lambda x, z: (x - np.median(z)) / x.std(),
    "x * quantile(z, 0.9)": lambda x, z: x * np.quantile(z, 0.9),
    "log(x, 3) + round(z, 1) + ceiling(3 * z)": lambda x, z: (
        np.log(x) / np.log(3) + z.round(1) + np.ceil(3 * z)
    ),
    "expit(x) + logit(z) + pi": lambda x, z: 1 / (1 + np.exp(-x)) + np.log(z / (1 - z)) + np.pi,
    "normal_cdf(x) * normal_quantile(z)": lambda x, z: stats.norm.cdf(x) * stats.norm.ppf(z),
}
FROM_NUMPY = "exp expm1 log1p log2 log10 sqrt abs sign floor ceil sin cos tan arctan tanh"
for name in FROM_NUMPY.split():
    MEANINGS[f"z + {name}(3 * x)"] = lambda x, z, name=name: z + getattr(np, name)(3 * x)
UNIFORM = {"dist": "uniform", "low": 0.05, "high": 0.95}


def test_each_function_is_tried():
    assert all(f"{name}(" in " ".join(MEANINGS) for name in OF_EACH_ROW | OF_ALL_ROWS)


@pytest.mark.parametrize("text", MEANINGS)
def test_in_a_formula(text, checked):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(0.05, 0.95, (2, 40))
    y = rng.poisson(4, 40)
    pd.DataFrame({"y": y, "x": x, "z": z}).to_csv("a.csv", index=False)
    fit = sm.GLM(y, sm.add_constant(MEANINGS[text](x, z)), family=sm.families.Poisson()).fit()
    found = checked("a.csv", f"y ~ I({text})")["coefficients"]
    assert list(found.values()) == pytest.approx(fit.params, rel=1e-5)


@pytest.mark.parametrize("text", MEANINGS)
def test_in_a_setting(text):
    def error(replicate):
        data = replicate.data
        expected = MEANINGS[text](data["x"].to_numpy(), data["z"].to_numpy())
        return {"pvalue": 1, "error": np.abs(replicate.X[:, 1] - expected).max()}

    fit = {"terms": [f"I({text})"], "family": "poisson"}
    study = setting(covariates={"x": UNIFORM, "z": UNIFORM}, fit=fit, tests=[error])
    assert (run(study, replicates=3).replicates["error"] < 1e-12).all()


def test_a_summary_is_of_one_replicate_whatever_the_chunks():
    study = setting(mean="exp(1 + (x - mean(x)) / sd(x))", tests=["ghl"])
    assert_identical(run(study).replicates, run(study, chunk_size=1, name="singly").replicates)


@pytest.mark.parametrize(
    "text, words",
    [("exp(x, 2)", "exp takes 1 arg"), ("pmin(x)", "2 or more"), ("quantile(x, 2)", "from 0 to 1")],
)
def test_wrong_arguments(text, words, refused):
    with pytest.raises(ghlsim.GhlsimError, match=words):
        run(setting(mean=f"5 + {text}"))
    pd.DataFrame({"y": [1, 2, 4], "x": [1, 2, 3]}).to_csv("a.csv", index=False)
    assert text.partition("(")[0] in refused("a.csv", f"y ~ I(x + {text})")
