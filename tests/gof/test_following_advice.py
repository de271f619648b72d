"""A diagnosis's advice, followed by machine until the model passes."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

import ghlsim
from ghlsim.cli.check import main

pytestmark = pytest.mark.filterwarnings("ignore::ghlsim.GofWarning")
LEVEL = 0.001  # so that a mended model is all but sure to pass
MISFITS = {
    "square": ("a + b", lambda d: d.a + 0.5 * d.b**2),
    "product": ("a + b", lambda d: d.a + 0.5 * d.a * d.b),
    "wave": ("a + b", lambda d: d.a + np.sin(3 * d.b)),
    "wave past a polynomial": ("a + b + I(b**2)", lambda d: d.a + np.sin(3 * d.b)),
    "bump past a spline": ("bs(b, df=4)", lambda d: 4 * np.exp(-8 * d.b**2)),
    "slopes by site": ("a + C(site)", lambda d: d.a * (d.site == "north")),
    "two faults": ("a + b", lambda d: 0.5 * d.a * d.b + np.sin(3 * d.b)),
}


def covariates(rng, n=500):
    return pd.DataFrame(
        {
            "a": rng.normal(size=n),
            "b": rng.uniform(-2, 2, n),
            "site": rng.choice(["north", "south", "west"], n),
        }
    )


def follow(terms, advice):
    """Change a formula's terms as the advice says."""
    added = re.search(r"in a formula, (.*)\) if it makes sense", advice)
    if added:
        return f"{terms} + {added[1]}"
    spline = re.search(r"bs\((\w+), df=\d+\)", advice)
    assert spline, advice
    own_term = re.compile(rf"{spline[1]}|I\({spline[1]}\*\*2\)|bs\({spline[1]}, df=\d+\)")
    kept = [term for term in terms.split(" + ") if not own_term.fullmatch(term)]
    return " + ".join([*kept, spline[0]])


@pytest.mark.parametrize("by_file", [False, True])
@pytest.mark.parametrize("name", MISFITS)
def test_advice_on_the_mean_ends_in_a_model_that_passes(name, by_file, tmp_path, capsys):
    rng = np.random.default_rng(0)
    terms, mean = MISFITS[name]
    data = covariates(rng)
    data["y"] = mean(data) + rng.normal(size=len(data))
    data.to_csv(tmp_path / "data.csv", index=False)

    def diagnosis(formula):
        if not by_file:
            return ghlsim.diagnose(smf.ols(formula, data).fit(), bootstrap=0, alpha=LEVEL).to_dict()
        flags = ["--family=gaussian", "--bootstrap=0", f"--level={LEVEL}", "--json"]
        main([str(tmp_path / "data.csv"), formula, *flags])
        return json.loads(capsys.readouterr().out)["diagnosis"]

    given = []
    while (found := diagnosis(f"y ~ {terms}"))["suspect"]:
        advice = found["advice"]["try"]
        assert advice not in given
        assert len(given) < 4
        given.append(advice)
        terms = follow(terms, advice)
    assert given


def test_the_recipe_for_a_variance_along_a_covariate_works():
    rng = np.random.default_rng(0)
    data = covariates(rng)
    data["y"] = data.a + rng.normal(size=len(data)) * np.exp(0.4 * data.b)
    fit = smf.ols("y ~ a + b", data).fit()
    found = ghlsim.diagnose(fit, bootstrap=0, alpha=LEVEL)
    assert found.suspect == "spread"
    assert "grows with b" in found.to_dict()["advice"]["try"]
    gamma = sm.families.Gamma(sm.families.links.Log())
    variances = smf.glm("r ~ b", data.assign(r=fit.resid**2), family=gamma).fit().fittedvalues
    refit = smf.glm("y ~ a + b", data, var_weights=1 / variances).fit()
    assert ghlsim.diagnose(refit, bootstrap=0, alpha=LEVEL).suspect is None


def poisson_diagnosis(data, counts):
    fit = smf.glm("y ~ a", data.assign(y=counts), family=sm.families.Poisson()).fit()
    found = ghlsim.diagnose(fit, bootstrap=0, alpha=LEVEL)
    return found.suspect, found.to_dict()["advice"]


def test_extra_zeros_are_told_from_overdispersion():
    rng = np.random.default_rng(0)
    data = covariates(rng, n=1000)
    mean = np.exp(1 + 0.3 * data.a)
    suspect, advice = poisson_diagnosis(data, rng.poisson(mean) * (rng.random(1000) > 0.3))
    assert suspect == "zeros"
    assert "negative binomial" not in advice["try"]
    suspect, advice = poisson_diagnosis(data, rng.poisson(mean * rng.gamma(2, 1 / 2, 1000)))
    assert suspect == "dispersion"
    assert "no longer tested" in advice["try"]
    assert "exposure" in advice["hint"]
    assert "Neighbouring" not in advice["hint"]


def test_truncation_is_advised_only_without_zeros():
    rng = np.random.default_rng(0)
    data = covariates(rng, n=1000)
    counts = rng.poisson(np.exp(0.3 + 0.2 * data.a))
    is_kept = (counts > 0) | (rng.random(1000) < 0.3)
    assert "truncated" not in poisson_diagnosis(data[is_kept], counts[is_kept])[1]["try"]
    assert "truncated" in poisson_diagnosis(data[counts > 0], counts[counts > 0])[1]["try"]


def test_hints_of_a_ceiling_and_of_dependent_rows():
    rng = np.random.default_rng(0)
    data = covariates(rng)
    assert "ceiling" in poisson_diagnosis(data, rng.binomial(5, 0.7, 500))[1]["hint"]
    shared_by_ten = np.repeat(rng.gamma(3, 1, 50), 10)
    assert "as clusters=" in poisson_diagnosis(data, rng.poisson(shared_by_ten))[1]["hint"]


def test_a_tiny_misfit_hardly_matters():
    rng = np.random.default_rng(0)
    data = covariates(rng, n=100_000)
    mean = np.exp(2 + 0.1 * data.a) * rng.gamma(200, 1 / 200, len(data))
    suspect, advice = poisson_diagnosis(data, rng.poisson(mean))
    assert suspect == "dispersion"
    assert "hardly matters" in advice["size"]


@pytest.mark.parametrize("seed", range(6))
def test_the_suspects_panel_shows_a_gentle_misfit(seed):
    rng = np.random.default_rng(seed)
    data = covariates(rng, n=2000)
    data["y"] = data.a + 0.1 * data.b**2 + rng.normal(size=2000)
    figure = ghlsim.diagnose(smf.ols("y ~ a + b", data).fit(), bootstrap=0).plot(Figure())
    [panel] = [ax for ax in figure.axes if ax.get_title().startswith("Suspect")]
    [trend] = [line for line in panel.lines if line.get_label() == "The misfit"]
    assert np.abs(trend.get_ydata()).max() > 1.96
