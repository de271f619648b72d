"""Factors whose levels are words or bundles, sizes that are expressions, and `skip`."""

from pathlib import Path

import pandas as pd
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from models import assert_identical, run, setting

import ghlsim
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting

LAWS = {
    "poisson": {"response": {"dist": "poisson"}},
    "negbin": {"response": {"dist": "negative_binomial", "alpha": 0.2}},
}
GRID = setting(
    vary={"b": [0, 0.1], "d": [2, 4], "rule": ["variance", "size"], "law": LAWS},
    n=["25 * d", "50 * d"],
    groups=[5, "n / 12"],
    skip=["groups <= d + 1", "law == 'negbin' and b > 0"],
    tests=["ghl"],
    test_options={"ghl": {"grouping": "rule"}},
    covariates={"x": {"dist": "normal", "size": "d - 1"}},
    mean="exp(1 + 0.3 * x[0] + b * x[0]**2)",
)
FACTORS = ["b", "d", "rule", "law", "n_level", "groups_level"]


def cells_of(study):
    return resolve_study(find_setting(study), {}).cells


def test_the_cells_are_those_of_the_literal_loops():
    expected = {
        (b, d, rule, law, n, groups)
        for b in (0, 0.1)
        for d in (2, 4)
        for rule in ("variance", "size")
        for law in LAWS
        for n in (25 * d, 50 * d)
        for groups in (5, n // 12)
        if not (groups <= d + 1 or (law == "negbin" and b > 0))
    }
    rates = run(GRID, replicates=2).rates
    assert set(rates[["b", "d", "rule", "law", "n", "groups"]].itertuples(index=False)) == expected
    assert (rates["n"] == rates["d"] * rates["n_level"].str[:2].astype(int)).all()


def test_every_table_has_a_typed_column_for_each_factor():
    stored = run(GRID | {"tests": ["ghl", "naive_hl"]}, replicates=3)
    on_disk = pd.read_parquet(stored.folder / "replicates.parquet")
    for table in (stored.rates, stored.comparisons, stored.pvalues, stored.replicates, on_disk):
        assert [table[name].dtype.kind for name in FACTORS[:4]] == ["f", "i", "O", "O"]
        assert table[FACTORS].notna().all().all()
        for row in table.drop_duplicates("scenario").itertuples():
            assert row.scenario == f"b={row.b:g},d={row.d},rule={row.rule},law={row.law}"
    assert set(FACTORS) <= set(stored.omitted.columns)


def test_a_factor_never_replaces_a_column():
    study = setting(vary={"alpha": [0.1, 0.2], "rate": [1, 2], "df": [3, 4]}, tests="ghl")
    study["mean"] = "exp(alpha * x + rate + df / 10)"
    stored = run(study, replicates=3, report=True)
    assert set(stored.rates["alpha"]) == {0.05}
    assert set(stored.rates["own_alpha"]) == {0.1, 0.2}
    assert stored.rates["rate"].between(0, 1).all() and set(stored.rates["own_rate"]) == {1, 2}
    assert set(stored.replicates["own_df"]) == {3, 4} and set(stored.rates["df"]) == {3, 4}
    assert stored.plot(x="alpha", columns="rate").axes[0].get_xlabel() == "alpha"


def test_a_bundle_gives_what_its_keys_would():
    crossed = run(setting(vary={"law": LAWS}, tests="ghl"), replicates=400, name="a").rates
    by_law = crossed.set_index("law")
    assert by_law.loc["poisson", "mean_statistic"] == pytest.approx(9, abs=0.7)
    assert by_law.loc["negbin", "mean_statistic"] > 14


def test_a_word_can_stand_for_a_link_or_in_a_comparison():
    study = setting(vary={"link": ["log", "sqrt"], "kind": ["low", "high"]})
    study |= {"mean": "3 + 4 * (kind == 'high') + 0 * x"}
    study["fit"] = study["fit"] | {"link": "link"}

    def look(replicate):
        is_root = replicate.eta[0] ** 2 == pytest.approx(replicate.mu[0])
        return {"pvalue": 0.5, "truth": replicate.true_mean[0], "root": float(is_root)}

    rates = run(study, tests=look, replicates=1).rates
    assert list(rates["mean_truth"]) == list(rates["kind"].map({"low": 3, "high": 7}))
    assert list(rates["mean_root"]) == list(rates["link"] == "sqrt") == [0, 0, 1, 1]


def test_a_tests_option_is_a_factor_on_the_same_data():
    options = {"ghl": {"grouping": "rule"}}
    study = setting(vary={"rule": ["variance", "size"]}, tests="ghl", test_options=options)
    crossed = run(study, name="crossed").replicates
    for rule in ("variance", "size"):
        alone = run(setting(tests="ghl", test_options={"ghl": {"grouping": rule}}), name=rule)
        assert_identical(crossed[crossed["rule"] == rule][["pvalue"]], alone.replicates[["pvalue"]])


def test_adding_a_level_computes_only_what_is_new(computed):
    first = run(GRID, replicates=3)
    earlier = first.rates
    computed.clear()
    laws = LAWS | {"inflated": {"response": {"dist": "poisson", "zero_inflation": 0.1}}}
    second = run(GRID | {"vary": GRID["vary"] | {"law": laws}}, replicates=3)
    assert computed and all("law=inflated" in scenario for scenario, *_ in computed)
    assert second.folder == first.folder
    assert_identical(second.rates[second.rates["law"] != "inflated"], earlier)


def test_a_cell_of_two_levels_is_computed_once_and_is_in_both(computed):
    stored = run(setting(n=[100, 200], groups=[5, "n / 20"], tests="ghl"), report=True)
    assert len(computed) == len(set(computed)) == 3 * 30
    table = stored.rates.pivot(index="n", columns="groups_level", values="mean_statistic")
    assert table.loc[100, "5"] == table.loc[100, "n / 20"]
    assert table.loc[200, "5"] != table.loc[200, "n / 20"]


def test_a_crossed_cell_is_replayed(cli):
    stored = run(GRID, replicates=2)
    label = "b=0,d=4,rule=size,law=negbin"
    printed = cli("replay", stored.folder, "--scenario", label, "--n", 100, "--replicate", 1)
    assert "These results equal the stored ones." in printed


@settings(max_examples=25)
@given(st.lists(st.integers(2, 9), min_size=1, max_size=3, unique=True), st.integers(10, 40))
def test_sizes_are_their_expressions_rounded_down(levels, rows):
    study = setting(vary={"d": levels}, n=f"{rows} * d + 20", groups="2 + n / 25", tests="ghl")
    study["mean"] = "exp(x / d)"
    found = {(cell.scenario.n, *cell.groups) for cell in cells_of(study)}
    assert found == {(rows * d + 20, 2 + (rows * d + 20) // 25) for d in levels}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"skip": ["n > 0"]}, "skip: it leaves no cell"),
        ({"skip": ["d"]}, "skip: 'd' is not a condition"),
        ({"skip": ["law == 'negbim'"]}, "skip: .*negbim"),
        ({"skip": ["e > 1"]}, "skip: unknown .*'e'"),
        ({"skip": [], "groups": "n / 40"}, "groups: n / 40 is 1 in b=0,d=2"),
        ({"n": "25 * e"}, "n: unknown .*'e'"),
        ({"vary": GRID["vary"] | {"rule": ["sise"]}}, "test_options.ghl.*sise"),
        ({"vary": GRID["vary"] | {"law": {"a": {"respons": {}}}}}, "vary.law.a.*'response'"),
        ({"figure": {"x": "bb"}}, "figure.x: unknown factor 'bb'. Did you mean 'b'"),
        ({"figure": {"x": ["b", "d"]}}, "figure.x: the axis takes one factor"),
        ({"table": {"rows": "b", "columns": ["b"]}}, "table.columns: b is in 'rows' already"),
    ],
)
def test_a_mistake_names_its_key(changes, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        run(GRID | changes)
    assert not Path("results").exists()


@pytest.mark.parametrize("flags", [["--dry-run"], ["--cfg", "job"]])
def test_the_cells_and_the_time_are_shown_before_anything_is_stored(cli, flags):
    Path("grid.yaml").write_text(yaml.safe_dump(GRID, sort_keys=False))
    printed = cli("+setting=grid.yaml", *flags)
    assert [path.name for path in Path().iterdir()] == ["grid.yaml"]
    assert f"grid: {len(run(GRID, replicates=1).rates)} cells, with ghl" in printed
    assert "b=0.1,d=4,rule=size,law=poisson      n = 200  G = 16" in printed
    assert "Estimated time for 2,500 replicates a cell: about " in printed
    if "--cfg" in flags:
        assert yaml.safe_load(printed)["vary"] == GRID["vary"]


def test_a_users_pearson_keeps_its_name_and_its_results():
    Path("mine.py").write_text("def pearson(replicate):\n    return 0.25\n")
    stored = run(setting(tests=["mine.py:pearson", "deviance"]), report=True)
    own = stored.replicates[stored.replicates["test"] == "pearson"]
    assert len(own) == 30 and set(own["pvalue"]) == {0.25}
