"""Tests of the mean by signs, and the ways in which a user gives clusters."""

import itertools
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from measurements.clustered_designs import ClusteredDesign, RareFlags
from models import may_warn, run, setting
from oracles import group_labels
from scipy import stats

import ghlsim
from ghlsim.gof.calibration import signs

FORMULA = "y ~ x + z"


def litters(count=60, size=5, sd=0.5, square=0.0, seed=0):
    rng = np.random.default_rng(seed)
    litter = np.arange(count).repeat(size)
    data = pd.DataFrame({"litter": litter, "x": rng.uniform(-1.5, 1.5, len(litter))})
    data["z"] = rng.uniform(-1, 1, count)[litter]
    shared = rng.normal(0, sd, count)[litter]
    data["y"] = rng.poisson(np.exp(1 + 0.4 * data.x + 0.3 * data.z + square * data.x**2 + shared))
    return data


def poisson(data, model=None, **options):
    model = smf.glm(FORMULA, data, family=sm.families.Poisson(), **(model or {}))
    return model.fit(tol=1e-12, **options)


DATA = litters()
FIT = poisson(DATA)


def summary(fit, **options):
    tests = ["ghl", "link", "terms", "shape"]
    return ghlsim.gof_tests(fit, tests=tests, **options)[["statistic", "pvalue"]].to_numpy()


def cluster_sums(fit, added, clusters):
    """The sums of U r, for a Poisson fit, where U spans what the added columns bring."""
    root = np.sqrt(fit.mu)[:, None]
    design, added = root * fit.model.exog, root * added
    left = added - design @ np.linalg.lstsq(design, added, rcond=None)[0]
    basis, lengths, _ = np.linalg.svd(left, full_matrices=False)
    terms = basis[:, lengths > 1e-7 * np.abs(added).max()] * np.asarray(fit.resid_pearson)[:, None]
    return pd.DataFrame(terms).groupby(np.asarray(clusters)).sum().to_numpy()


def statistic(sums):
    return sums.shape[1] * (sums.sum(axis=0) ** 2).sum() / (sums**2).sum()


def test_the_statistics_are_the_literal_ones():
    ghl = ghlsim.ghl_test(FIT, clusters=DATA.litter)
    groups = group_labels(FIT.mu, sizes=ghl.table["size"])
    sums = cluster_sums(FIT, np.eye(10)[groups], DATA.litter)
    assert (ghl.statistic, ghl.df) == (pytest.approx(statistic(sums)), 9)

    square = np.log(FIT.mu)[:, None] ** 2
    link = ghlsim.link_test(FIT, clusters=DATA.litter)
    assert link.statistic == pytest.approx(statistic(cluster_sums(FIT, square, DATA.litter)))
    assert "whatever the variance and the dependence" in " ".join(str(link).split())
    by_row = ghlsim.link_test(FIT, robust=True)
    assert by_row.statistic == pytest.approx(statistic(cluster_sums(FIT, square, DATA.index)))


@may_warn("clusters")
def test_the_pvalue_is_that_of_all_sets_of_signs():
    data = litters(count=10, size=12)
    fit = poisson(data)
    products = [data.x**2, data.x * data.z, data.z**2]
    all_sums = [cluster_sums(fit, column.to_numpy()[:, None], data.litter) for column in products]
    largest = [
        max(statistic(np.array(chosen)[:, None] * sums) for sums in all_sums)
        for chosen in itertools.product([1, -1], repeat=10)
    ]
    exact = np.mean(np.array(largest) >= largest[0] - 1e-9)
    result = ghlsim.terms_test(fit, clusters=data.litter, bootstrap=99_999)
    assert result.statistic == pytest.approx(largest[0])
    assert result.pvalue == pytest.approx(exact, abs=4 * 0.5 / np.sqrt(99_999))


@given(
    seed=st.integers(0, 10**6),
    spell=st.sampled_from([str, float, lambda k: ("a", -k), pd.Timestamp]),
)
def test_neither_the_order_of_the_rows_nor_the_labels_matter(seed, spell):
    rng = np.random.default_rng(seed)
    data = DATA.iloc[rng.permutation(len(DATA))]
    labels = [spell(int(k)) for k in rng.permutation(60)[data.litter]]
    assert summary(poisson(data), clusters=labels) == pytest.approx(summary(FIT, clusters="litter"))


def test_working_in_small_blocks_changes_nothing(monkeypatch):
    whole = summary(FIT, clusters="litter")
    monkeypatch.setattr(signs, "_SUMS_AT_ONCE", 1)
    assert summary(FIT, clusters="litter") == pytest.approx(whole)


def test_clusters_line_up_with_the_rows_that_were_kept():
    data = DATA.set_axis([f"r{k}" for k in DATA.index])
    data.loc[["r3", "r77"], "x"] = np.nan
    kept = data.dropna()
    expected = summary(poisson(kept), clusters=kept.litter.to_numpy())
    fit = poisson(data)
    for clusters in ("litter", data.litter, data.litter[::-1], list(data.litter), kept.litter):
        assert summary(fit, clusters=clusters) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (DATA.litter.where(DATA.index != 7), "missing in 1 row: 7"),
        (DATA.litter.to_numpy()[1:], "299 labels, but the fit has 300 rows"),
        (DATA.litter % 5, "too few clusters: there are 5"),
        (DATA[["litter", "z"]], "one column"),
        ("liter", "Did you mean 'litter'"),
        (3, "a label for each row"),
    ],
)
def test_bad_clusters_get_their_own_message(clusters, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        ghlsim.diagnose(FIT, clusters=clusters)


@pytest.mark.parametrize("name", ["naive_hl", "su_wei", "stute_zhu", "dispersion", "zeros"])
def test_the_other_tests_say_why_they_cannot(name):
    with pytest.raises(ghlsim.InfeasibleTestError, match=r"cannot allow for clusters.*, as "):
        getattr(ghlsim, f"{name}_test")(FIT, clusters=DATA.litter)


def test_a_diagnosis_follows_the_fits_standard_errors():
    by_litter = ghlsim.diagnose(FIT, clusters=DATA.litter)
    assert "not part of the verdict" in " ".join(str(by_litter).split())
    assert list(by_litter.table["test"]) == ["ghl", "link", "terms", "shape"]
    declared = poisson(DATA, cov_type="cluster", cov_kwds={"groups": DATA.litter})
    exchangeable = sm.cov_struct.Exchangeable()
    gee = smf.gee(FORMULA, "litter", DATA, family=sm.families.Poisson(), cov_struct=exchangeable)
    for fit in (declared, gee.fit()):
        assert ghlsim.diagnose(fit).pvalue == by_litter.pvalue

    by_row = poisson(DATA, cov_type="HC1")
    assert ghlsim.diagnose(by_row).pvalue == ghlsim.diagnose(FIT, robust=True).pvalue
    with pytest.warns(ghlsim.GofWarning, match="robust=True"):
        old = ghlsim.diagnose(by_row, robust=False, bootstrap=0)
    assert old.pvalue == pytest.approx(ghlsim.diagnose(FIT, bootstrap=0).pvalue)
    with pytest.warns(ghlsim.GofWarning, match="clusters="):
        ghlsim.ghl_test(declared)


def test_a_mixed_model_is_refused_with_the_way_that_works():
    with pytest.raises(ghlsim.InfeasibleTestError, match=r"by OLS, and give .* clusters="):
        ghlsim.diagnose(smf.mixedlm(FORMULA, DATA, groups="litter").fit())


def test_a_missing_curve_is_found_along_its_covariate():
    data = litters(square=0.4)
    found = ghlsim.diagnose(poisson(data), clusters="litter")
    advice = found.to_dict()["advice"]["try"]
    assert advice == "Add the square of x."
    assert found.plot().axes


def survey(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=1500), "w": np.ceil(rng.lognormal(3, 0.6, 1500))})
    data["y"] = rng.binomial(1, stats.logistic.cdf(0.5 * data.x))
    return data


def logistic(data, weights):
    return smf.glm("y ~ x", data, family=sm.families.Binomial(), freq_weights=weights).fit()


def test_sampling_weights_get_a_warning_whose_advice_works():
    data = survey(0)
    with pytest.warns(ghlsim.GofWarning, match="look like sampling weights.*robust=True"):
        assert ghlsim.ghl_test(logistic(data, data.w)).pvalue < 1e-6
    whole = ghlsim.ghl_test(logistic(data, data.w), robust=True)
    scaled = ghlsim.ghl_test(logistic(data, data.w / 7.3), robust=True)
    assert (whole.statistic, whole.pvalue) == pytest.approx((scaled.statistic, scaled.pvalue))


def test_a_frequency_table_gets_that_warning_only_with_robust():
    table = survey(0).round({"x": 1}).groupby(["x", "y"]).size().reset_index(name="w")
    fit = logistic(table, table.w)
    assert not ghlsim.ghl_test(fit).warnings
    with pytest.warns(ghlsim.GofWarning, match="look like frequencies"):
        ghlsim.ghl_test(fit, robust=True)


@pytest.mark.parametrize(
    ("doubtful", "cause"),
    [
        (ClusteredDesign("normal", 12, 20, 1, of_the_cluster=1), "clusters are few"),
        (ClusteredDesign("normal", 60, 1, covariates=5), "rows are few"),
        (ClusteredDesign("logistic", 600, 1, intercept=-3.5), "skewed"),
    ],
)
def test_a_doubtful_design_gets_a_warning_and_a_larger_one_does_not(doubtful, cause):
    rng = np.random.default_rng(0)
    with pytest.warns(ghlsim.GofWarning, match=cause):
        ghlsim.diagnose(doubtful.draw(rng))
    larger = replace(doubtful, clusters=30 * doubtful.clusters)
    assert not ghlsim.diagnose(larger.draw(rng)).warnings


def test_dependence_is_the_literal_statistic():
    variance = FIT.mu * FIT.pearson_chi2 / FIT.df_resid
    a, r = FIT.mu / np.sqrt(variance), (DATA.y.to_numpy() - FIT.mu) / np.sqrt(variance)
    litter = DATA.litter.to_numpy()
    pairs = np.outer(a, a) * (np.equal.outer(litter, litter) - np.eye(len(a)))
    basis = np.linalg.qr(a[:, None] * FIT.model.exog)[0]
    mean = np.trace(pairs @ (np.eye(len(a)) - basis @ basis.T))
    z = (r @ pairs @ r - mean) / np.sqrt(2 * (pairs**2).sum())
    totals = np.bincount(litter, a**2)
    df = (totals**2).sum() ** 3 / (totals**3).sum() ** 2
    result = ghlsim.dependence_test(FIT, clusters=litter)
    assert result.statistic == pytest.approx(z)
    assert result.pvalue == pytest.approx(stats.chi2.sf(df + z * np.sqrt(2 * df), df))
    assert result.plot().get_xlabel()
    with pytest.raises(ghlsim.InfeasibleTestError, match="needs clusters="):
        ghlsim.dependence_test(FIT)


def test_check_gives_what_python_does(cli, cli_error):
    data = DATA.assign(litter=[f"{k}.{'10' if k % 2 else '1'}" for k in DATA.litter])
    data.to_csv("litters.csv", index=False)
    model = ["check", "litters.csv", "y ~ .", "--family", "poisson"]
    answer = json.loads(cli(*model, "--clusters", "litter", "--json"))
    assert answer["diagnosis"]["pvalue"] == ghlsim.diagnose(FIT, clusters="litter").pvalue
    assert "one column" in cli_error(*model, "--clusters", "litter + 1")

    data.assign(litter=data.litter.where(data.index > 0)).to_csv("litters.csv", index=False)
    advice = "--where '!is.na(litter)'"
    assert advice in cli_error(*model, "--clusters", "litter")
    assert "299 of 300" in cli(*model, "--clusters", "litter", "--where", "!is.na(litter)")


def test_check_takes_sampling_weights(cli, cli_error):
    data = survey(1)
    data["w"] = data.w / 7.3
    data.to_csv("survey.csv", index=False)
    model = ["check", "survey.csv", "y ~ x", "--family", "binomial", "--freq-weights", "w"]
    assert "add --robust" in cli_error(*model)
    answer = json.loads(cli(*model, "--robust", "--json"))
    expected = ghlsim.diagnose(logistic(data, data.w), robust=True)
    assert answer["diagnosis"]["pvalue"] == expected.pvalue


def clustered_setting(sd=0.5, **options):
    return setting(
        n=200,
        covariates={
            "litter": {"dist": "normal", "sd": sd, "each": 5},
            "x": {"dist": "uniform", "low": -3, "high": 3, "each": 5},
        },
        mean="exp(1 + 0.2 * x + litter)",
        tests=["ghl", "signs"],
        test_options={"signs": {"test": "ghl", "clusters": "litter", "bootstrap": 199} | options},
    )


@pytest.mark.slow
def test_signs_mend_the_size_in_a_study():
    rates = run(clustered_setting(), replicates=600).rates.set_index("test")["rate"]
    assert rates["ghl"] > 0.5 and 0.025 < rates["signs"] < 0.08


def test_a_study_has_the_statistic_of_a_single_fit():
    def by_hand(replicate):
        return ghlsim.link_test(replicate.fit, clusters=np.arange(200) // 5)

    study = clustered_setting(sd=0, test="link")  # equal draws are still separate clusters
    rows = run(study, tests=["signs", by_hand], replicates=5, chunk_size=2).replicates
    by_test = rows.pivot(index="replicate", columns="test", values="statistic")
    assert by_test["signs"].to_numpy() == pytest.approx(by_test["by_hand"].to_numpy())


def test_a_design_can_give_the_clusters():
    study = {
        "design": {"file": DATA.assign(litter="L" + DATA.litter.astype(str))},
        "covariates": {"u": {"dist": "normal", "each": 5}},
        "mean": "x + u",
        "response": {"dist": "normal"},
        "fit": {"terms": ["x"], "family": "gaussian"},
        "tests": ["dependence"],
        "test_options": {"dependence": {"clusters": "litter"}},
    }
    assert run(study, replicates=5).rates["rate"].item() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": "liter"}, "Did you mean 'litter'"),
        ({"test": "su_wei"}, "cannot allow for clusters"),
        ({"bootstrap": 5}, "cannot reject"),
    ],
)
def test_a_study_refuses_bad_clusters_before_it_starts(options, message, simulated):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        run(clustered_setting(**options))
    assert not simulated


def rare_counts(seed=0):
    rng = np.random.default_rng(seed)
    data = litters(count=80)
    data["y"] = rng.poisson(np.exp(-2 + 0.4 * data.x + rng.normal(0, 1, 80)[data.litter]))
    return data


@may_warn("skewed")
@pytest.mark.parametrize("by", ["litter", "row"])
def test_a_skewed_response_has_the_literal_floor(by):
    has_bound = []
    for seed in range(6):
        data = rare_counts(seed).assign(row=range(400))
        fit = poisson(data)
        r = np.asarray(fit.resid_pearson)
        assert stats.skew(r) > 1
        result = ghlsim.ghl_test(fit, clusters=data[by], groups=4)
        added = np.eye(4)[group_labels(fit.mu, sizes=result.table["size"])]
        sums = cluster_sums(fit, added, data[by])
        of_ones = SimpleNamespace(mu=fit.mu, model=fit.model, resid_pearson=np.ones(400))
        phi = (r**2).sum() / (400 - 3)
        rho = 0
        if by == "litter":
            products = (r.reshape(80, 5).sum(axis=1) ** 2).sum() - (r**2).sum()
            rho = np.clip(products / (phi * 80 * 5 * 4), 0, 1)
        floor = phi * ((1 - rho) * 3 + rho * (cluster_sums(of_ones, added, data[by]) ** 2).sum())
        has_bound.append(floor > (sums**2).sum())
        expected = 3 * (sums.sum(axis=0) ** 2).sum() / max((sums**2).sum(), floor)
        assert result.statistic == pytest.approx(expected)
    assert any(has_bound)


@pytest.mark.slow
@pytest.mark.parametrize("design", [RareFlags(is_logistic=False), RareFlags(True, size=20)])
@may_warn("skewed")
def test_rare_events_no_longer_make_terms_reject(design):
    rng = np.random.default_rng(0)
    pvalues = [ghlsim.terms_test(design.draw(rng), bootstrap=99).pvalue for _ in range(300)]
    assert np.mean(np.array(pvalues) <= 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 300)


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (ClusteredDesign("linear probability", 400, 1, intercept=-3.5), "a few large values"),
        (ClusteredDesign("gamma", 5000, 1, shape=1, weight_sd=1.2), "weights are very unequal"),
    ],
)
def test_skewness_is_warned_of_in_any_family(design, cause):
    with pytest.warns(ghlsim.GofWarning, match=cause):
        ghlsim.diagnose(design.draw(np.random.default_rng(0)))


@may_warn(".")
@pytest.mark.parametrize("grouping", ["variance", "size"])
@pytest.mark.parametrize("trim", [0.01, 0.2, 0.5, 0.7, 0.9])
def test_trim_keeps_the_same_contrasts_with_signs(grouping, trim):
    plain = ghlsim.ghl_test(FIT, grouping=grouping, trim=trim)
    robust = ghlsim.ghl_test(FIT, grouping=grouping, trim=trim, robust=True)
    groups = np.eye(10)[group_labels(FIT.mu, sizes=plain.table["size"])]
    root = np.sqrt(FIT.mu)[:, None]
    design = root * FIT.model.exog
    left = root * groups - design @ np.linalg.lstsq(design, root * groups, rcond=None)[0]
    contrasts = np.linalg.eigh(left.T @ left)[1][:, -plain.df :]
    assert robust.df == plain.df
    sums = cluster_sums(FIT, groups @ contrasts, DATA.index)
    assert robust.statistic == pytest.approx(statistic(sums))


@may_warn(".")
@pytest.mark.parametrize("by_litter", [True, False])
def test_calibration_intervals_are_statsmodels_sandwiches(by_litter):
    model = ghlsim.from_predictions(DATA.y, FIT.mu * 1.1, family="poisson", held_out=True)
    options = {"clusters": DATA.litter} if by_litter else {"robust": True}
    ours = ghlsim.diagnose(model, **options).calibration[["low", "high"]].to_numpy()
    errors = {"cov_type": "HC0"}
    if by_litter:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.litter}}
    eta, family = np.log(FIT.mu * 1.1), sm.families.Poisson()
    free = sm.GLM(DATA.y, sm.add_constant(eta), family=family).fit(**errors)
    held = sm.GLM(DATA.y, np.ones(len(eta)), offset=eta, family=family).fit(**errors)
    np.testing.assert_allclose(ours, np.vstack([free.conf_int(), held.conf_int()]), rtol=1e-5)


@pytest.mark.parametrize("kind", ["dict", "polars"])
def test_a_column_of_any_frame_can_name_the_clusters(kind):
    data = DATA.assign(x=DATA.x.mask(DATA.index == 7))
    frame = {name: column.to_numpy() for name, column in data.items()}
    if kind == "polars":
        frame = pytest.importorskip("polars").DataFrame(frame)
    fit = poisson(frame)
    np.testing.assert_allclose(
        summary(fit, clusters="litter"), summary(poisson(data), clusters="litter")
    )
    with pytest.raises(ghlsim.GhlsimError, match="Did you mean 'litter'"):
        ghlsim.ghl_test(fit, clusters="liter")


@pytest.mark.filterwarnings("ignore:GEE.fit_regularized")
def test_a_penalised_gee_is_refused():
    model = smf.gee(FORMULA, "litter", DATA, family=sm.families.Poisson())
    with pytest.raises(ghlsim.InfeasibleTestError, match="penalised"):
        ghlsim.ghl_test(model.fit_regularized(0.1, maxiter=25))
    assert ghlsim.ghl_test(model.fit(cov_type="bias_reduced")).df == 9


def test_the_data_count_as_one_set_of_signs():
    plainly_wrong = poisson(litters(count=200, sd=0.1, square=0.8))
    result = ghlsim.link_test(plainly_wrong, robust=True, bootstrap=19)
    assert result.pvalue == 1 / 20


def test_another_cluster_column_is_another_result():
    pairs = {"dist": "normal", "each": 2}
    study = clustered_setting()
    study["covariates"] = study["covariates"] | {"pair": pairs}
    options = {name: {"test": "link", "clusters": name} for name in ("litter", "pair")}
    table = run(study | {"tests": list(options), "test_options": options}, replicates=3).replicates
    assert table["statistic"].nunique() == 6


@may_warn("skewed")
def test_skewness_to_the_left_has_the_same_floor():
    data = rare_counts()
    fits = [smf.ols(FORMULA, data.assign(y=sign * data.y)).fit() for sign in (1, -1)]
    right, left = [summary(fit, robust=True)[1:, 0] for fit in fits]
    np.testing.assert_allclose(left, right)


def test_another_number_of_signs_is_another_result():
    options = {f"s{k}": {"test": "link", "robust": True, "bootstrap": k} for k in (19, 100)}
    table = run(setting(tests=list(options), test_options=options), replicates=5).replicates
    for name, draws in [("s19", 19), ("s100", 100)]:
        counts = table["pvalue"][table["test"] == name] * (draws + 1)
        np.testing.assert_allclose(counts, counts.round())


def test_a_replicate_with_too_few_clusters_is_omitted():
    def make(n, rng):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.poisson(5, n), "g": np.arange(n) % rng.choice([5, 6])}

    study = {"n": 60, "generator": make, "fit": setting()["fit"], "tests": ["link"]}
    result = run(study | {"test_options": {"link": {"clusters": "g"}}})
    assert set(result.replicates["status"]) == {"ok", "too few clusters"}
