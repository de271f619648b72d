"""The parametric bootstrap, in Python, in `check` and in studies."""

import json
import os
import signal
import subprocess
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from models import PAIRS, assert_identical, glm, may_warn, run, setting, simulate
from scipy import stats

import ghlsim
from ghlsim.glm.resample.resamplers import Resampler
from ghlsim.glm.sampling.streams import Streams
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.calibration import bootstrap
from ghlsim.gof.calibration.choice import request_for
from ghlsim.gof.methods import USUAL, find_test
from ghlsim.gof.request import DrawCount, Draws
from ghlsim.study.spec.setting_files import find_setting


def refits(fit, count, seed=0):
    """The draws that `rng=seed` gives."""
    identity = int(np.random.default_rng(seed).integers(2**64, size=1, dtype=np.uint64)[0])
    return Resampler.of(as_model(fit).fits).refit(Streams((identity,), range(count)))


@pytest.mark.parametrize(
    "family, link", [("poisson", "log"), ("binomial", "probit"), ("gamma", "log")]
)
def test_pvalues_equal_a_literal_bootstrap_of_the_same_draws(family, link):
    def measures(fit):
        grouped, pieces = oracles.grouped(fit, 5, "variance"), oracles.pieces(fit)
        supremum = oracles.su_wei(fit, np.zeros((70, 1)))[0] / np.linalg.norm(pieces.e)
        return stats.chi2.sf(grouped.ghl, grouped.df), -supremum

    fit = glm(*simulate(family, link, 70, 1), family, link)
    draws = refits(fit, 39).data
    null = [measures(glm(y, X.T, family, link)) for y, X in zip(draws.y, draws.design, strict=True)]
    expected = (1 + (np.array(null) <= measures(fit)).sum(axis=0)) / 40
    table = ghlsim.gof_tests(fit, tests=["ghl", "su_wei"], groups=5, bootstrap=39, rng=0)
    assert table["pvalue"].tolist() == expected.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("family, link", PAIRS)
@may_warn("look like sampling weights")
def test_every_test_takes_it_and_shares_the_draws(family, link, monkeypatch):
    y, X = simulate(family, link, 200)
    weights = {"freq_weights": np.arange(200) % 3 + 1, "offset": np.linspace(0, 0.004, 200)}
    fit = glm(y, X, family, link, **weights)
    table = ghlsim.gof_tests(fit, bootstrap=19, rng=3).set_index("test").dropna(subset="pvalue")
    assert len(table) >= 4 and (table["bootstrap"] == 19).all()
    monkeypatch.setattr(bootstrap, "BATCH_BYTES", 1)
    order = np.argsort(y)
    shuffled = glm(y[order], X[order], family, link, **{k: x[order] for k, x in weights.items()})
    for name, row in table.iterrows():
        test = getattr(ghlsim, f"{name}_test")
        result, plain = test(shuffled, bootstrap=19, rng=3), test(fit, rng=3)
        assert result.pvalue == row["pvalue"]
        assert result.asymptotic_pvalue == pytest.approx(plain.pvalue) == plain.asymptotic_pvalue
        assert (result.bootstrap, plain.bootstrap) == (19, 0) and "19 draws" in str(result)


@given(
    st.lists(st.sampled_from([0.1, 0.5, 0.9, np.nan]), min_size=1, max_size=60), st.integers(1, 9)
)
def test_stopping_early_does_not_depend_on_the_batch(values, size):
    tally = DrawCount(planned=len(values), stop_at=5)
    for start in range(0, len(values), size):
        if not tally.finished:
            batch = np.array(values[start : start + size])
            tally.add(is_extreme=batch <= 0.5, has_failed=np.isnan(batch))
    usable = [value <= 0.5 for value in values if not np.isnan(value)]
    if sum(usable) >= 5:
        assert tally.pvalue == 5 / (np.flatnonzero(usable)[4] + 1)
    elif usable:
        assert tally.pvalue == (1 + sum(usable)) / (1 + len(usable))


def _litters(X, **options):
    successes = np.random.default_rng(0).binomial(4, 0.4 + 0.2 * X[:, 1])
    return glm(np.c_[successes, 4 - successes], X, "binomial", "logit", **options)


WEIGHTED = {
    "binary": lambda X, **f: glm(simulate("binomial", "logit", 30)[0], X, "binomial", "logit", **f),
    "beta-binomial": lambda X, **f: _litters(X, scale=1.8, **f),
    "poisson": lambda X, **f: glm(simulate(n=30)[0], X, **f),
    "quasi": lambda X, **f: glm(simulate("negative_binomial", n=30)[0], X, scale="X2", **f),
    "normal": lambda X, **f: glm(simulate(n=30)[0], X, "gaussian", "identity", **f),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", WEIGHTED)
def test_compact_draws_have_the_law_of_the_rows_that_they_stand_for(kind, monkeypatch):
    monkeypatch.setattr("ghlsim.glm.resample.resamplers.MOST_SEPARATE_NORMALS", 0)
    fit = WEIGHTED[kind](simulate(n=30)[1], freq_weights=np.tile([1, 3, 110], 10))
    compact = refits(fit, 700)
    monkeypatch.setattr("ghlsim.glm.resample.resamplers.COUNT_DISTRIBUTIONS", {})
    monkeypatch.setattr("ghlsim.glm.resample.resamplers.MOST_SEPARATE_NORMALS", 10**6)
    expanded = refits(fit, 700, seed=1)
    assert compact.mu.shape[1] < expanded.mu.shape[1] == 1140

    def summaries(fits):
        tests = [find_test(name)() for name in ("ghl", "su_wei")]
        found = [test.bootstrap_statistic(request_for(fits, 5, None)) for test in tests]
        return [*found, fits.coefficients[:, 1], fits.squared_residual.sum(-1), fits.dispersion]

    for first, second in zip(summaries(compact), summaries(expanded), strict=True):
        assert stats.ks_2samp(first, second, method="asymp").pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("kind", WEIGHTED)
@may_warn("look like sampling weights")
def test_billions_of_observations_take_little_memory(kind):
    fit = WEIGHTED[kind](simulate(n=30)[1], freq_weights=np.full(30, 10**8))
    ghlsim.ghl_test(fit, groups=5, bootstrap=1)  # compiling allocates too
    tracemalloc.start()
    result = ghlsim.ghl_test(fit, groups=5, bootstrap=19, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.bootstrap, result.pvalue) == (19, 1 / 20) and peak < 50e6


def test_too_many_continuous_observations_are_refused():
    fit = glm(*simulate("gamma", n=30), "gamma", freq_weights=np.full(30, 10**8))
    with pytest.raises(ghlsim.InfeasibleTestError, match="3,000,000,000 observations"):
        ghlsim.ghl_test(fit, groups=4, bootstrap=19)


@pytest.mark.parametrize("draws", [-1, 2.5, True, "999", None, 10**9, float("nan")])
def test_bad_counts_are_refused_before_the_fit_is_read(draws):
    for test in (ghlsim.gof_tests, *(getattr(ghlsim, f"{name}_test") for name in USUAL)):
        with pytest.raises(ghlsim.GhlsimError, match="bootstrap must be a whole number from 0"):
            test(None, bootstrap=draws)


def test_draws_that_cannot_be_fitted_are_counted():
    x = np.linspace(-2, 2, 14)
    fit = glm(np.r_[[0.0] * 6, 1, 0, [1] * 6], sm.add_constant(x), "binomial", "logit")
    with pytest.warns(ghlsim.GofWarning, match="of the 199 bootstrap draws could not"):
        result = ghlsim.ghl_test(fit, groups=3, bootstrap=199, rng=0)
    assert 0 < result.bootstrap <= (refits(fit, 199).status == "ok").sum() < 179


def test_the_warning_starts_when_over_a_tenth_of_the_draws_fail():
    assessment = ghlsim.link_test(glm(*simulate()))._assessment

    def warns(usable):
        draws = Draws(made=100, usable=usable, distribution="normal", source="")
        return bool(replace(assessment, bootstrap=draws).warnings)

    assert warns(89) and not warns(90)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_stops_it():
    y, X = simulate(n=20_000)
    pd.DataFrame({"y": y, "x": X[:, 1]}).to_csv("data.csv")
    screen, terminal = os.openpty()
    command = ["check", "data.csv", "y ~ x", "--family", "poisson", "--tests", "ghl"]
    process = subprocess.Popen(
        [sys.executable, "-m", "ghlsim", *command, "--bootstrap", "100000"],
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(terminal)
    shown = b""
    try:
        while b"bootstrap draws" not in shown:
            shown += os.read(screen, 9999)
        process.send_signal(signal.SIGINT)
        while b"Interrupted" not in shown:
            shown += os.read(screen, 9999)
        assert process.wait(60) == 130 and b"Traceback" not in shown
    finally:
        process.kill()
        os.close(screen)


def test_check_bootstraps_what_it_can_afford(cli, cli_error, monkeypatch):
    y, X = simulate(n=200)
    pd.DataFrame({"y": y, "a": X[:, 1], "b": X[:, 2]}).to_csv("data.csv")
    command = ["check", "data.csv", "y ~ a + b", "--family", "poisson", "--tests", "ghl,su_wei"]

    def pvalues(*flags):
        rows = json.loads(cli(*command, *flags, "--json"))["tests"]
        return [row["pvalue"] for row in rows], [row["bootstrap_pvalue"] for row in rows]

    table = ghlsim.gof_tests(glm(y, X), tests=["ghl", "su_wei"], bootstrap=999, rng=0)
    asymptotic = pytest.approx(table["asymptotic_pvalue"].tolist())
    assert pvalues() == (asymptotic, table["pvalue"].tolist())
    assert pvalues("--bootstrap", 0) == (asymptotic, [None, None])
    assert "Bootstrap p" in cli(*command) and "Bootstrap" not in cli(*command, "--bootstrap", 0)
    monkeypatch.setattr(bootstrap, "AFFORDABLE_NANOSECONDS", 3.3e7)
    assert pvalues()[1] == [table["pvalue"][0], None]
    assert "for Su-Wei. Ask for it with --bootstrap 999" in cli(*command)
    assert pvalues("--bootstrap", 999)[1] == table["pvalue"].tolist()
    assert "from 0 to 100,000" in cli_error(*command, "--bootstrap", -1)


@pytest.mark.slow
def test_a_study_bootstraps_each_replicate(cli):
    options = {"ghl": {"bootstrap": 99}, "su_wei": {"bootstrap": 99, "n_resamples": 99}}
    study = setting(tests=["ghl", "su_wei", "naive_hl"], test_options=options)
    result = run(study, replicates=12, report=True)
    table = result.replicates
    assert_identical(run(study, replicates=12, chunk_size=5, name="chunks").replicates, table)
    assert_identical(
        run(study, replicates=12, tests="ghl").replicates, table.query("test == 'ghl'")
    )
    plain = run(study | {"test_options": {"su_wei": {"n_resamples": 99}}}, replicates=12)
    both = table["test"] != "naive_hl"
    assert table["asymptotic_pvalue"][both].tolist() == plain.replicates["pvalue"][both].tolist()
    assert "asymptotic_rate" not in plain.rates
    assert result.rates["asymptotic_rate"][:2].tolist() == plain.rates["rate"][:2].tolist()
    possible = np.r_[np.arange(1, 21) / 100, 20 / np.arange(20, 100)]
    assert table["pvalue"][both].isin(possible).all()
    assert "with and without the bootstrap" in result.report.read_text(encoding="utf-8")
    assert "equal the stored" in cli("replay", result.folder, "--replicate", 4)


@pytest.mark.slow
def test_the_bootstrap_holds_its_level_where_the_asymptotic_test_does_not():
    definition = find_setting("size_stress").definition
    table = definition | {"scenarios": {"table": definition["scenarios"]["4 × 4 table"]}}
    (row,) = run(table, tests="su_wei", replicates=600).rates.itertuples()
    assert stats.binomtest(row.rejections, row.replicates, 0.05).pvalue > 0.001
    assert row.asymptotic_rate > 0.12 and row.warned > 0.8


@pytest.mark.slow
def test_scenarios_with_their_own_n_and_tests(cli):
    scenarios = {"a": {"n": 30, "tests": ["su_wei"]}, "b": {}}
    result = run(setting(scenarios=scenarios, tests=["ghl"], null_hypothesis=True), report=True)
    assert result.rates[["scenario", "n", "test"]].to_numpy().tolist() == [
        ["a", 30, "su_wei"],
        ["b", 40, "ghl"],
    ]
    assert "equal the stored" in cli("replay", result.folder, "--scenario", "a", "--replicate", 1)
    overridden = run(setting(scenarios=scenarios), n=50, tests="ghl").rates
    assert overridden[["n", "test"]].to_numpy().tolist() == [[50, "ghl"]] * 2


def test_a_draw_that_equals_the_data_but_for_rounding_is_as_extreme():
    def constant(replicate):
        return {"statistic": 1 + 1e-13 * replicate.rng.normal()}

    study = setting(tests=[constant], test_options={"constant": {"bootstrap": 19}})
    assert set(run(study, replicates=5).replicates["pvalue"]) == {1}


def test_a_combined_test_has_the_draws_of_its_part_with_fewest(monkeypatch):
    def fails_in_half(test, request):
        pvalues = request.outcome(test).pvalue.copy()
        pvalues[1::2] = np.nan
        return pvalues

    monkeypatch.setattr(find_test("link"), "bootstrap_statistic", fails_in_half)
    with pytest.warns(ghlsim.GofWarning, match="50 of the 100"):
        assert ghlsim.combined_test(glm(*simulate()), bootstrap=100, rng=0).bootstrap == 50
