"""`diagnose`, and following its advice."""

import dataclasses
import json
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import run, setting
from oracles import group_labels

import ghlsim
from ghlsim.gof.calibration import bootstrap

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": rng.uniform(-2, 2, 400), "g": rng.choice(["a", "b"], 400), "z": rng.normal(size=400)}
)
x, b, z = DATA["x"], DATA["g"] == "b", DATA["z"]
mean = np.exp(1.5 + 0.4 * x + 0.2 * z)
wave = sm.OLS(np.cos(5 * x), np.vander(x, 3)).fit().resid  # with nothing of a parabola in it
DATA = DATA.assign(
    plain=rng.poisson(mean),
    spread=rng.poisson(mean * rng.gamma(3, 1 / 3, 400)),
    curved=rng.poisson(mean * np.exp(0.15 * z**2)),
    crossed=rng.poisson(mean * np.exp(0.25 * x * b)),
    inflated=rng.poisson(mean + 3) * (rng.random(400) > 0.03),
    fanned=rng.gamma(8, mean / 8),
    waved=rng.binomial(1, 1 / (1 + np.exp(-0.4 * x - 1.5 * wave))),
)


def poisson(formula):
    return smf.poisson(formula, DATA[[formula.split()[0], "x", "z", "g"]]).fit(disp=0)


def findings(found):
    return found.table.set_index("test")["finding"]


def test_a_correct_model_has_no_suspect_and_is_not_called_right():
    fit = poisson("plain ~ x + z")
    found = ghlsim.diagnose(fit)
    assert found.suspect is None and "does not show that the model is right" in " ".join(
        str(found).split()
    )
    assert found.pvalue == ghlsim.combined_test(fit, bootstrap=999, rng=0, parts="all").pvalue
    assert list(found.table) == [
        "test",
        "statistic",
        "df",
        "pvalue",
        "asymptotic_pvalue",
        "finding",
    ]
    assert str(pickle.loads(pickle.dumps(found))) == str(ghlsim.diagnose(fit))
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.pvalue = 1


@pytest.mark.parametrize(
    "formula, term", [("curved ~ x + z", "I(z ** 2)"), ("crossed ~ x + z + g", "g:x")]
)
def test_adding_the_advised_term_ends_the_finding(formula, term):
    before = poisson(formula)
    found = ghlsim.diagnose(before)
    assert found.suspect == "terms" and term in found.remedies[0].formula
    after = poisson(f"{formula} + {term}")
    assert ghlsim.diagnose(after).suspect is None
    moved = 100 * np.abs(after.predict() - before.predict()).mean() / before.predict().mean()
    said = float(findings(found)["terms"].split(" by ")[1].split("%")[0])
    assert said == pytest.approx(moved, rel=0.2)


def test_both_remedies_for_overdispersion_work():
    fit = smf.glm("spread ~ x + z", DATA, family=sm.families.Poisson()).fit()
    found = ghlsim.diagnose(fit)
    advice = found.to_dict()["advice"]
    assert found.suspect == "dispersion" and "negative binomial" in advice["try"]
    assert f"{fit.pearson_chi2 / fit.df_resid:.1f} times" in findings(found)["dispersion"]
    assert (
        f"{(DATA['spread'] == 0).sum()} zeros, where {np.exp(-fit.mu).sum():.0f} "
        in findings(found)["zeros"]
    )
    assert ghlsim.diagnose(smf.negativebinomial("spread ~ x + z", DATA).fit(disp=0)).suspect is None
    assert "dispersion" not in findings(ghlsim.diagnose(fit, dispersion="estimated"))


def test_a_variance_that_grows_with_the_mean():
    log = sm.families.links.Log()
    found = ghlsim.diagnose(smf.glm("fanned ~ x + z", DATA, family=sm.families.Gaussian(log)).fit())
    assert found.suspect == "variance" and found.remedies[0].family == "gamma"
    assert (
        ghlsim.diagnose(
            smf.glm("fanned ~ x + z", DATA, family=sm.families.Gamma(log)).fit()
        ).suspect
        is None
    )


def test_extra_zeros():
    found = ghlsim.diagnose(poisson("inflated ~ x + z"))
    assert found.suspect == "zeros" and found.remedies[0].zeros == "inflated"
    counts = found.plot().axes[2]
    assert counts.patches[0].get_height() == (DATA["inflated"] == 0).sum()
    expected = poisson("inflated ~ x + z").predict(which="prob", y_values=np.arange(16)).sum(axis=0)
    np.testing.assert_allclose(counts.lines[0].get_ydata(), expected, rtol=1e-6)
    plt.close("all")


def test_a_misfit_that_no_directed_test_explains():
    waved = smf.logit("waved ~ x", DATA).fit(disp=0)
    advice = ghlsim.diagnose(waved, parts="basic").to_dict()["advice"]
    assert "no directed test explains" in advice["suspect"]
    assert ghlsim.diagnose(waved).suspect == "shape"


def test_a_mean_that_is_wrong_at_any_dispersion_comes_before_the_dispersion():
    fit = poisson("curved ~ z")
    assert ghlsim.diagnose(fit, parts="basic").suspect == "dispersion"
    assert ghlsim.diagnose(fit).suspect == "terms"


def test_a_large_model_is_not_bootstrapped_unless_asked(monkeypatch):
    monkeypatch.setattr(bootstrap, "AFFORDABLE_NANOSECONDS", 6e7)  # enough for GHL alone
    found = ghlsim.diagnose(poisson("plain ~ x + z"))
    assert found.bootstrap == 0 and found.table["pvalue"].equals(found.table["asymptotic_pvalue"])
    assert "bootstrap=999" in str(found)
    assert ghlsim.diagnose(poisson("plain ~ x + z"), bootstrap=199).bootstrap == 199


def test_too_few_draws_to_reject():
    with pytest.warns(
        ghlsim.GofWarning, match="no one test can reject at 0.001. Use bootstrap=11999"
    ):
        ghlsim.diagnose(poisson("curved ~ x + z"), alpha=0.001)


@pytest.mark.parametrize(
    "option", [{"alpha": 5}, {"bootstrap": "yes"}, {"groups": 1}, {"rng": "a"}]
)
def test_bad_options(option):
    with pytest.raises(ghlsim.GhlsimError, match=next(iter(option))):
        ghlsim.diagnose(poisson("plain ~ x"), **option)


def test_the_band_allows_for_estimation():
    fit = poisson("plain ~ x")
    table = ghlsim.ghl_test(fit).table
    band = ghlsim.diagnose(fit, bootstrap=0).plot().axes[0].collections[0].get_paths()[0].vertices
    groups = group_labels(fit.predict(), sizes=table["size"])
    slopes = np.array(
        [(fit.predict() * fit.model.exog.T)[:, groups == g].sum(axis=1) for g in range(10)]
    )
    variance = table["expected"] - np.diag(slopes @ fit.cov_params().to_numpy() @ slopes.T)
    np.testing.assert_allclose(
        -band[1:11, 1], 196 * np.sqrt(variance) / table["expected"], rtol=1e-6
    )
    plt.close("all")


def test_users_names_stay_text():
    name = "<b>$a^$ & `c`"
    fit = sm.Poisson(
        DATA["curved"], sm.add_constant(DATA[["x", "z"]].rename(columns={"z": name}))
    ).fit(disp=0)
    found = ghlsim.diagnose(fit)
    assert (
        name in findings(found)["terms"]
        and name in json.loads(json.dumps(found.to_dict(), allow_nan=False))["advice"]["try"]
    )
    assert "<b>" not in found._repr_html_() and "&lt;b&gt;$a^$ &amp;" in found._repr_html_()
    figure = found.plot()
    figure.canvas.draw()
    assert figure.axes[1].get_xlabel() == name
    plt.close("all")


@pytest.mark.slow
def test_check_leads_with_it_unless_tests_are_named(cli):
    DATA.to_csv("data.csv")
    command = ["check", "data.csv", "spread ~ x + z", "--family", "poisson"]
    printed = cli(*command, "--plot", "a.png")
    assert (
        printed.index("overdispersed") < printed.index("Su-Wei")
        and "--family negative_binomial" in printed
    )
    assert Path("a.png").stat().st_size
    answer = json.loads(cli(*command, "--json"))["diagnosis"]
    found = ghlsim.diagnose(poisson("spread ~ x + z"))
    assert (answer["pvalue"], answer["suspect"]) == (found.pvalue, "dispersion")
    assert [row["finding"] for row in answer["tests"]] == found.table["finding"].tolist()
    assert json.loads(cli(*command, "--tests", "zeros", "--json"))["diagnosis"] is None
    assert "overdispersed" in cli("check", "data.csv", "spread ~ g", "--family", "poisson")


def test_a_users_test_keeps_a_name_that_is_now_built_in(cli):
    Path("mine.py").write_text("def link(replicate):\n    return 0.25\n")
    result = run(setting(), tests=["mine.py:link", "terms"], report=True)
    assert set(result.replicates.query("test == 'link'")["pvalue"]) == {0.25}
    assert "| link |" in (result.folder / "tables" / "study_rates.md").read_text(encoding="utf-8")
    assert "equal the stored" in cli("replay", result.folder, "--replicate", 1)


@pytest.mark.parametrize(
    "name, scenario, of_the_mean",
    [("power_quadratic", "J=8", True), ("power_overdispersion", "J=0.125", False)],
)
def test_the_suspect_is_of_the_right_kind(name, scenario, of_the_mean):
    tests = ["combined", "link", "terms", "dispersion", "zeros"]
    table = run(name, n=100, tests=tests, replicates=400).replicates.query("scenario == @scenario")
    pvalues = table.pivot(index="replicate", columns="test", values="pvalue").query(
        "combined <= 0.05"
    )
    right = pvalues[tests[1:]].idxmin(axis=1).isin(["link", "terms"]) == of_the_mean
    assert len(right) > 200 and right.mean() > 0.9
