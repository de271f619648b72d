"""Outcomes with predictions, from Python and from a file."""

import json
import shlex

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from models import glm, may_warn
from scipy import stats
from scipy.special import expit, logit

import ghlsim
from ghlsim import GhlsimError, from_predictions
from ghlsim.gof.methods import TESTS

rng = np.random.default_rng(0)
P = expit(rng.normal(size=600))
Y = rng.binomial(1, P)
SHARP = expit(1.6 * logit(P) + 0.3)


def held_out(y=Y, mean=P, family="binomial", **options):
    return from_predictions(y, mean, family=family, held_out=True, **options)


def statistic(model):
    return ghlsim.ghl_test(model).statistic


@may_warn("rows are binary", "the deviance to average", "deviance of binary rows")
def test_held_out_statistics_are_literal():
    table = ghlsim.gof_tests(held_out(), tests=TESTS, grouping="size").set_index("test")
    assert table["pvalue"][["su_wei", "terms", "dispersion", "variance", "zeros"]].isna().all()
    assert table["pvalue"][["stukel", "osius_rojek", "combined"]].notna().all()
    e, v, eta = Y - P, P * (1 - P), logit(P)
    sums = pd.DataFrame({"e": e, "v": v, "p": P}).groupby(pd.qcut(P, 10)).sum()
    powers, order = np.vander(eta, 3), np.argsort(P)[:594]
    expected = {
        "ghl": ((sums.e**2 / sums.v).sum(), 10),
        "naive_hl": ((sums.e**2 / sums.v).sum(), 10),
        "hosmer_lemeshow": ((sums.e**2 / (sums.p * (1 - sums.p / 60))).sum(), 10),
        "link": (e @ powers @ np.linalg.solve(powers.T * v @ powers, e @ powers), 3),
        "sum_of_squares": (
            e @ (1 - 2 * P) / np.sqrt(v @ (1 - 2 * P) ** 2),
            np.nan,
        ),  # Spiegelhalter's
        "stute_zhu": (v[order] @ e[order].cumsum() ** 2 / v[order].sum() ** 2, np.nan),
    }
    for name, numbers in expected.items():
        assert tuple(table.loc[name, ["statistic", "df"]]) == pytest.approx(numbers, nan_ok=True), (
            name
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
def test_correct_predictions_are_rejected_at_the_level(family):
    draw = {
        "binomial": lambda: rng.binomial(1, P),
        "poisson": lambda: rng.poisson(9 * P),
        "gamma": lambda: rng.gamma(6, 1.5 * P),
    }
    rng, mean = np.random.default_rng(1), P if family == "binomial" else 9 * P
    tests = ["ghl", "link", "stute_zhu", "combined"]
    pvalues = np.array(
        [
            ghlsim.gof_tests(held_out(draw[family](), mean, family), tests=tests)["pvalue"]
            for _ in range(300)
        ]
    )
    for rejections in (pvalues <= 0.05).sum(axis=0):
        assert stats.binomtest(rejections, 300, 0.05).pvalue > 0.001


def test_the_bootstrap_draws_from_the_predictions_without_refitting():
    result = ghlsim.ghl_test(held_out(), bootstrap=1999, rng=0)
    assert result.bootstrap == 1999 and result.pvalue == pytest.approx(
        result.asymptotic_pvalue, abs=0.04
    )
    assert ghlsim.ghl_test(held_out(mean=SHARP), bootstrap=99, rng=0).pvalue == 0.01


def test_the_calibration_line_matches_statsmodels_and_its_advice_works():
    found = ghlsim.diagnose(held_out(mean=SHARP))
    line = sm.Logit(Y, sm.add_constant(logit(SHARP))).fit(disp=0)
    level = sm.Logit(Y, np.ones(600), offset=logit(SHARP)).fit(disp=0)
    expected = np.vstack([np.c_[fit.params, fit.conf_int()] for fit in (line, level)])
    np.testing.assert_allclose(found.calibration, expected, rtol=1e-6)
    assert found.suspect == "link" and "Recalibrate" in str(found)
    assert (
        f"by {100 * np.abs(line.predict() - SHARP).mean():.2g} percentage points"
        in found.to_dict()["advice"]["calibration"]
    )
    assert found.plot().axes[0].get_ylabel() == "Observed mean in the group"
    plt.close("all")
    assert (
        ghlsim.diagnose(held_out(np.random.default_rng(2).binomial(1, P), line.predict())).suspect
        is None
    )


@pytest.mark.parametrize("dispersion, scale", [(None, "X2"), (0.3, 0.3)])
def test_the_calibration_intervals_allow_for_the_dispersion(dispersion, scale):
    mean = 9 * P
    y = np.random.default_rng(0).gamma(6, mean / 6)
    found = ghlsim.diagnose(held_out(y, mean, "gamma", dispersion=dispersion), bootstrap=0)
    line = glm(y, sm.add_constant(np.log(mean)), "gamma", scale=scale)
    level = glm(y, np.ones(600), "gamma", scale=scale, offset=np.log(mean))
    expected = np.vstack([np.c_[fit.params, fit.conf_int()] for fit in (line, level)])
    np.testing.assert_allclose(found.calibration, expected, rtol=1e-6)


def test_true_means_with_extra_zeros_are_rejected_unless_the_dispersion_is_estimated():
    rng = np.random.default_rng(0)
    y = rng.poisson(9 * P) * (rng.uniform(size=600) > 0.3)
    assert ghlsim.diagnose(held_out(y, 0.7 * 9 * P, "poisson"), bootstrap=0).pvalue < 1e-9
    model = held_out(y, 0.7 * 9 * P, "poisson", dispersion="estimated")
    assert ghlsim.ghl_test(model).pvalue > 0.01


def test_a_large_sample_shows_how_small_a_misfit_is():
    p = np.tile(P, 1000)
    found = ghlsim.diagnose(
        held_out(np.random.default_rng(0).binomial(1, p), expit(logit(p) + 0.025))
    )
    assert found.pvalue < 1e-6 and "by 0.5" in found.to_dict()["advice"]["calibration"]


@may_warn("rows are binary", "the deviance to average", "deviance of binary rows")
def test_predictions_for_the_fitted_rows():
    fit = glm(Y, sm.add_constant(logit(P)), "binomial", "logit")
    model = from_predictions(Y, fit.mu, family="binomial", held_out=False)
    ours, theirs = (
        ghlsim.gof_tests(x, tests=TESTS).set_index("test")["pvalue"].dropna() for x in (model, fit)
    )
    assert ours.to_dict() == pytest.approx(theirs[["naive_hl", "hosmer_lemeshow"]].to_dict())
    for call in (ghlsim.ghl_test, ghlsim.diagnose):
        with pytest.raises(ghlsim.InfeasibleTestError, match=r"needs the design.*from_arrays"):
            call(model)
    with pytest.raises(ghlsim.InfeasibleTestError, match="must refit"):
        ghlsim.hosmer_lemeshow_test(model, bootstrap=99)


@pytest.mark.parametrize(
    "y, mean",
    [
        (Y.tolist(), P.tolist()),
        (Y == 1, np.c_[1 - P, P]),
        (pd.Series(Y, dtype="boolean"), pd.DataFrame({"p": P})),
        (pd.Series(Y, dtype="Int64"), pd.Series(P, dtype="Float64")),
        (pl.Series(Y == 1), pl.Series(P)),
        (pl.DataFrame({"y": Y}), pl.DataFrame({"no": 1 - P, "yes": P})),
    ],
)
def test_every_kind_of_column(y, mean):
    assert statistic(held_out(y, mean)) == statistic(held_out())


def test_trials_and_weights_are_the_expanded_rows():
    p, counts = np.linspace(0.1, 0.9, 40), np.arange(40) % 7 + 9
    successes = np.random.default_rng(0).binomial(counts, p)
    expanded = statistic(
        held_out(
            np.concatenate([np.arange(m) < k for m, k in zip(counts, successes, strict=True)]),
            p.repeat(counts),
        )
    )
    assert statistic(held_out(successes, p, trials=counts)) == pytest.approx(expanded)
    assert statistic(held_out(successes / counts, p, var_weights=counts)) == pytest.approx(expanded)
    weights = np.r_[successes, counts - successes]
    assert statistic(
        held_out(np.repeat([1, 0], 40), np.tile(p, 2), freq_weights=weights)
    ) == pytest.approx(expanded)
    assert statistic(held_out(successes, p, trials=counts, dispersion=2)) == pytest.approx(
        expanded / 2
    )


SERIES, SHUFFLED = pd.Series(Y), pd.Series(P).sample(frac=1, random_state=0)
WORDS = np.where(Y, "died", "lived")


@pytest.mark.parametrize(
    "y, mean, words, remedied",
    [
        (Y[1:], P, "y has 599 values, but mean has 600", None),
        (
            SERIES,
            SHUFFLED,
            r"indexes of y and mean disagree.*mean.loc\[y.index\]",
            (SERIES, SHUFFLED.loc[SERIES.index]),
        ),
        (pd.Series([pd.NA, *Y[1:]], dtype="Int64"), P, "y has missing.*positions 0", None),
        (Y, pl.Series([*P[:-1], None]), "mean has missing.*positions 599", None),
        (Y, 100 * P, "Divide percentages by 100", (Y, 100 * P / 100)),
        (Y, logit(P), "log-odds through expit", (Y, expit(logit(P)))),
        (Y, P > 0.5, "class labels", None),
        (P, Y, "swapped", (Y, P)),
        (WORDS, P, "y == '(died|lived)'", (WORDS == "died", P)),
        (Y + 1, P, "from 0 to", None),
        (Y, np.c_[P, P, P] / 3, "one against the rest", None),
        (Y, np.full(600, 0.4), "all alike", None),
    ],
)
def test_each_mistake_has_its_own_message(y, mean, words, remedied):
    with pytest.raises(GhlsimError, match=words):
        held_out(y, mean)
    if remedied:
        assert statistic(held_out(*remedied)) == pytest.approx(statistic(held_out()))


def test_held_out_must_be_said():
    with pytest.raises(TypeError, match="held_out"):
        from_predictions(Y, P, family="binomial")
    with pytest.raises(GhlsimError, match="held_out must be True"):
        from_predictions(Y, P, family="binomial", held_out="no")


def test_probabilities_of_exactly_0_or_1():
    with pytest.warns(ghlsim.GofWarning, match="2 rows with a prediction of exactly"):
        assert statistic(held_out(np.r_[Y, 0, 1], np.r_[P, 0, 1])) == statistic(held_out())
    with pytest.raises(
        GhlsimError, match=r"row 600, so these predictions are certainly wrong.*clip"
    ):
        held_out(np.r_[Y, 1], np.r_[P, 0])
    assert ghlsim.ghl_test(held_out(np.r_[Y, 1], np.clip(np.r_[P, 0], 0.001, 0.999))).df == 10


def test_habits_are_answered_with_what_to_type():
    for call in (
        lambda: ghlsim.hosmer_lemeshow_test(Y, P, g=10),
        lambda: ghlsim.diagnose(Y, P),
        lambda: ghlsim.ghl_test(Y),
    ):
        with pytest.raises(
            GhlsimError, match=r'from_predictions\(y, p, family="binomial", held_out=False'
        ):
            call()
    X = sm.add_constant(logit(P))
    fit = glm(Y[:300], X[:300], "binomial", "logit")
    with pytest.raises(
        GhlsimError, match=r"rows are new, use ghlsim.from_predictions.*held_out=True"
    ):
        ghlsim.from_arrays(Y[300:], X[300:], fit.params, family="binomial")


@pytest.mark.slow
def test_check(cli, cli_error):
    pd.DataFrame({"died": np.where(Y, "yes", "no"), "risk 1": SHARP, "pc": 100 * P}).to_csv(
        "scores.csv"
    )
    command = [
        "check",
        "scores.csv",
        "--observed",
        "died",
        "--predicted",
        "risk 1",
        "--family",
        "binomial",
    ]
    answer = json.loads(cli(*command, "--held-out", "--json"))
    in_python = ghlsim.diagnose(held_out(mean=SHARP), remedies=False).to_dict()
    assert answer["diagnosis"]["tests"] == json.loads(json.dumps(in_python["tests"]))
    recalibrated = json.loads(cli(*shlex.split(answer["remedies"][0]["call"])[1:], "--json"))
    line = [in_python["calibration"][name]["estimate"] for name in ("intercept", "slope")]
    assert list(recalibrated["coefficients"].values()) == pytest.approx(line)
    assert [row["df"] for row in answer["tests"][:3]] == [10] * 3
    assert "Calibration: On the logit scale" in cli(*command, "--held-out", "--plot", "a.png")
    rows = json.loads(cli(*command, "--no-held-out", "--json"))["tests"]
    assert [row["df"] for row in rows] == [None, 8, 8, None, None]
    assert "--held-out" in cli_error(*command) and "not both" in cli_error(*command, "died ~ pc")
    assert "both --observed and --predicted" in cli_error(*command[:4], *command[6:])
    assert "in rows 2, 3" in cli_error(*command, "--held-out", "--predicted", "pc")
