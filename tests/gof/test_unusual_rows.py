"""The rows that a diagnosis names."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from scipy import stats

import ghlsim
from ghlsim.cli.check import main

pytestmark = pytest.mark.filterwarnings("ignore::ghlsim.GofWarning")
LOG = sm.families.links.Log()


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 150)
    frame = pd.DataFrame({"x": x}, index=[f"${k}_site" for k in range(150)])
    frame["y"] = 2 * x + rng.normal(size=150)
    frame["count"] = rng.poisson(np.exp(1 + x / 2))
    frame["cost"] = rng.gamma(20, np.exp(x) / 20)
    frame["wins"] = rng.binomial(30, 0.2 + x / 10)
    return frame


def diagnosed(fit):
    return ghlsim.diagnose(fit, bootstrap=0)


def test_a_sound_fit_has_none(data):
    assert diagnosed(smf.ols("y ~ x", data).fit()).rows.empty


def test_least_squares_agrees_with_statsmodels(data):
    data.iloc[7, 1] += 100
    data.iloc[2, 1] = np.nan
    fit = smf.ols("y ~ x", data).fit()
    found = diagnosed(fit)
    label = data.index[7]
    assert list(found.rows.index) == [label]
    assert found.rows.observed[label] == data.y[label]
    assert found.rows.expected[label] == pytest.approx(fit.fittedvalues[label])
    assert found.rows.pvalue[label] == pytest.approx(
        fit.outlier_test().unadj_p[label], rel=1e-6, abs=0
    )
    distance = fit.get_influence().summary_frame().cooks_d[label]
    assert found.rows.cooks_distance[label] == pytest.approx(distance)
    assert f"Row {label} has" in repr(found)
    assert ghlsim.diagnose(fit, bootstrap=0, parts="basic").rows.empty


LAWS = {
    "poisson": ("count", 25, sm.families.Poisson(), lambda m, scale: stats.poisson(m)),
    "negative binomial": (
        "count",
        40,
        sm.families.NegativeBinomial(alpha=0.05),
        lambda m, scale: stats.nbinom(20, 20 / (20 + m)),
    ),
    "gamma": ("cost", 12, sm.families.Gamma(LOG), lambda m, s: stats.gamma(1 / s, scale=m * s)),
    "inverse Gaussian": (
        "cost",
        0.05,
        sm.families.InverseGaussian(LOG),
        lambda m, scale: stats.invgauss(m * scale, scale=1 / scale),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_row_is_judged_by_its_own_tail(data, name):
    response, typo, family, law_of = LAWS[name]
    label = data.index[1]
    data.loc[label, response] = typo
    fit = smf.glm(f"{response} ~ x", data, family=family).fit(tol=1e-12)
    law = law_of(fit.fittedvalues[label], fit.scale)
    tail = min(law.cdf(typo), law.sf(typo - (response == "count")))
    weight = family.weights(fit.fittedvalues.to_numpy())
    root = fit.model.exog * np.sqrt(weight)[:, None]
    leverage = (root @ np.linalg.pinv(root))[1, 1]
    pvalue = 2 * stats.norm.sf(stats.norm.isf(tail) / np.sqrt(1 - leverage))
    assert diagnosed(fit).rows.pvalue[label] == pytest.approx(pvalue, rel=1e-3, abs=0)


def test_binomial_rows_are_shown_as_successes(data):
    data.iloc[4, 4] = 29
    fit = smf.glm("wins + I(30 - wins) ~ x", data, family=sm.families.Binomial()).fit()
    found = diagnosed(fit)
    assert list(found.rows.observed) == [pytest.approx(29)]
    assert found.suspect == "rows"


def test_a_typo_is_the_suspect_and_is_never_to_be_deleted(data):
    data.iloc[9, 0] = 20
    found = diagnosed(smf.ols("y ~ x", data).fit())
    assert found.suspect == "rows"
    advice = found.to_dict()["advice"]["try"]
    assert advice.startswith("Check")
    assert not any(word in advice for word in ("delete", "drop", "remove"))

    figure = pickle.loads(pickle.dumps(found)).plot(Figure())
    assert figure.axes[-1].get_title() == "Suspect: Single rows"
    assert [text.get_text() for text in figure.axes[-1].texts] == [data.index[9]]


def test_rows_that_a_wrong_variance_lists_are_not_the_suspect():
    found = diagnosed(smf.ols("foodexp ~ income", sm.datasets.engel.load_pandas().data).fit())
    assert list(found.rows.index) == [137, 104, 58]
    assert found.suspect == "variance"


def test_labels_survive_weights_of_zero_and_arrays(data):
    data.iloc[20, 1] += 50
    weights = np.where(np.arange(150) < 5, 0, 1)
    fit = smf.glm("y ~ x", data, freq_weights=weights).fit()
    assert list(diagnosed(fit).rows.index) == [data.index[20]]
    plain = sm.OLS(data.y.to_numpy(), sm.add_constant(data.x.to_numpy())).fit()
    assert list(diagnosed(plain).rows.index) == [20]
    held_out = ghlsim.from_predictions(
        data.y, 2 * data.x, family="gaussian", held_out=True, dispersion=1
    )
    assert list(diagnosed(held_out).rows.index) == [data.index[20]]


def test_the_only_row_of_a_level_is_not_listed(data):
    data["alone"] = np.arange(150) == 3
    data.iloc[3, 1] = 500
    assert diagnosed(smf.ols("y ~ x + alone", data).fit()).rows.empty


def test_check_gives_the_rows_numbers_in_the_file(data, tmp_path, capsys):
    data.iloc[20, 1] += 50
    data.iloc[2, 1] = np.nan
    data.to_csv(tmp_path / "data.csv", index=False)
    main([str(tmp_path / "data.csv"), "y ~ x", "--family", "gaussian", "--bootstrap=0", "--json"])
    [row] = json.loads(capsys.readouterr().out)["diagnosis"]["rows"]
    assert row["row"] == 22  # the header is row 1
    assert row["observed"] == pytest.approx(data.y.iloc[20])
