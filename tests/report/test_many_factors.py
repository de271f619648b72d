"""Reading a study with many factors: layouts, averages, the overview and importance."""

import re
import shutil
import subprocess
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import yaml
from models import run, setting

import ghlsim
from ghlsim.report.figures.pictures import pictures
from ghlsim.report.tables.formats import Entry, Table, number
from ghlsim.report.tables.latex import to_latex

LAWS = {"poisson": {}, "negbin": {"response": {"dist": "negative_binomial", "alpha": 0.05}}}
STUDY = setting(
    vary={"b": [0, 0.03, 0.06], "slope": [0.1, 0.3], "law": LAWS},
    n=[60, 120],
    groups=[4, 8],
    tests=["ghl", "naive_hl"],
    mean="exp(1.6 + slope * x + b * x**2)",
    null_scenario="b=0",
)
FACTORS = ["b", "slope", "law", "n", "groups"]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    layout = {"table": {"rows": ["law", "b", "test"], "columns": ["groups"]}}
    return run(STUDY | layout, replicates=100, output_dir=tmp_path_factory.mktemp("a"), report=True)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines_of(ax):
    lines = [x for x in ax.get_lines() if x.get_label().startswith(" ")]
    return {line.get_label().strip(): line for line in lines}


def table_file(stored, name):
    (path,) = (stored.folder / "tables").glob(f"*_{name}")
    return path


def test_a_figure_has_the_means_that_pandas_finds(stored):
    figure = stored.plot(x="groups", columns="b", rows="law")
    means = stored.rates.groupby(["law", "b", "test", "groups"])["rate"].mean()
    places = [(law, b) for law in LAWS for b in (0, 0.03, 0.06)]
    for ax, (law, b) in zip(figure.axes, places, strict=True):
        assert " ".join(ax.get_title().split()) == f"law = {law}, b = {b:g}"
        line = lines_of(ax)["Naive HL"]
        assert list(line.get_xdata()) == [4, 8]
        assert list(line.get_ydata()) == pytest.approx(list(means[law, b, "naive_hl"]))
    assert "averaged over slope and n" in figure.get_suptitle()


def test_tests_and_correct_models_are_never_averaged_in(stored):
    figure = stored.plot(x="law", lines="n")
    assert [ax.get_title() for ax in figure.axes] == ["GHL", "Naive HL"]
    wrong = stored.rates.query("b > 0 and test == 'ghl' and n == 120")
    expected = wrong.groupby("law", sort=False)["rate"].mean()
    assert list(lines_of(figure.axes[0])["n = 120"].get_ydata()) == pytest.approx(list(expected))
    assert "Correct models are left out" in " ".join(figure.get_suptitle().split())


def test_a_single_panel_says_what_it_averages(stored):
    ax = stored.plot(plt.subplots()[1], figure="adjusted", x="b")
    assert "averaged over slope, law, n and G" in " ".join(ax.get_title().split())
    expected = stored.rates.query("b > 0 and test == 'ghl'").groupby("b")["adjusted_rate"].mean()
    assert list(lines_of(ax)["GHL"].get_ydata()) == pytest.approx(list(expected))
    with pytest.raises(ghlsim.GhlsimError, match="x: unknown factor 'slop'"):
        stored.plot(x="slop")


def test_a_table_has_the_means_and_another_has_every_cell(stored):
    table = pd.read_csv(table_file(stored, "rates.csv")).set_index(["law", "b", "Test"])
    means = stored.rates.query("test == 'ghl' and groups == 8").groupby(["law", "b"])["rate"].mean()
    assert table["G = 8"].xs("GHL", level="Test").to_dict() == pytest.approx(means.to_dict())
    assert "Rates are averaged over slope and n." in table_file(stored, "rates.md").read_text()
    by_cell = pd.read_csv(table_file(stored, "rates_by_cell.csv"))
    assert sorted(by_cell[["G = 4", "G = 8"]].to_numpy().flat) == sorted(stored.rates["rate"])


def test_an_average_hides_no_gap_and_no_missing_rate():
    study = STUDY | {"skip": "groups == 8 and n == 60", "figure": {"x": "groups"}}
    caption = pictures(run(study, replicates=5))[2].caption
    assert "Not every average is over the same levels." in caption
    study = STUDY | {"skip": "(law == 'negbin') != (b == 0.03)", "null_scenario": "b=0,law=poisson"}
    study["figure"] = {"x": "b", "rows": ["slope", "n"], "columns": "groups"}
    caption = pictures(run(study, replicates=5, name="confounded"))[2].caption
    assert "averaged over law. Not every average" in caption
    study = setting(vary={"m": [2, 20], "k": ["a", "b"]}, patterns="m", tests="ghl")
    study["table"] = {"rows": "k"}
    stored = run(study, name="failing", report=True)
    assert stored.rates["rate"].isna().sum() == 2
    assert pd.read_csv(table_file(stored, "rates.csv"))["GHL"].isna().all()


def literal_shares(rates):
    """Take each term after the others of its order, with statsmodels."""
    names = [name for name in FACTORS if rates[name].nunique() > 1]
    singles = {name: f"C({name})" for name in names}
    pairs = {f"{a} × {b}": f"C({a}):C({b})" for k, a in enumerate(names) for b in names[k + 1 :]}

    def fit(terms):
        return smf.ols("rate ~ " + " + ".join(terms.values()), rates).fit()

    sums = {}
    for own, model in [(singles, singles), (pairs, singles | pairs)]:
        for name in own:
            sums[name] = fit({x: model[x] for x in model if x != name}).ssr - fit(model).ssr
    full = fit(singles | pairs)
    noise = ((1 - full.get_influence().hat_matrix_diag) * rates["mcse"] ** 2).sum()
    sums["Monte Carlo error"] = min(noise, full.ssr)
    sums["rest"] = full.ssr - sums["Monte Carlo error"]
    return {name: value / full.centered_tss for name, value in sums.items()}


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(
    "skip", [[], ["groups == 8 and n == 60 and slope > 0.2", "b > 0.05 and law == 'negbin'"]]
)
def test_importance_is_an_analysis_of_variance(skip):
    stored = run(STUDY | {"skip": skip}, replicates=60)
    assert list(stored.importance) == ["setting", "test", "factor", "share", "null_hypothesis"]
    for (test, is_null), own in stored.importance.groupby(["test", "null_hypothesis"]):
        rates = stored.rates[(stored.rates["test"] == test) & ((stored.rates["b"] == 0) == is_null)]
        shares = own.set_index("factor")["share"]
        assert shares.to_dict() == pytest.approx(literal_shares(rates), abs=1e-9)
        assert skip or shares.sum() == pytest.approx(1)


def test_the_overview_has_every_cell_with_the_most_important_factor_outermost(stored):
    shares = stored.importance.query("not null_hypothesis and factor in @FACTORS")
    order = list(shares.groupby("factor")["share"].mean().sort_values(ascending=False).index)
    rates = stored.rates.query("b > 0 and test == 'ghl'")
    rates = rates.assign(law=rates["law"] == "negbin").sort_values(order)
    wrong, correct = stored.plot(figure="overview").axes
    assert list(lines_of(wrong)["GHL"].get_ydata()[:-1]) == list(rates["rate"])
    assert len(lines_of(correct)["GHL"].get_ydata()) == 16 + 1
    assert "law: poisson, negbin" in [text.get_text() for text in wrong.texts]


def test_the_report_opens_with_the_overview_and_what_matters(stored):
    page = stored.report.read_text()
    parts = [
        "Every cell, in dictionary order",
        "how much each factor matters",
        "rejection rates at",
    ]
    places = [page.index(part) for part in parts]
    assert places == sorted(places)
    assert len(list(stored.figure_folder.glob("*.png"))) == 6


def test_the_terminal_gets_one_screen(cli):
    Path("big.yaml").write_text(yaml.safe_dump(STUDY, sort_keys=False))
    lines = cli("+setting=big.yaml", "replicates=20", "n_jobs=1").splitlines()
    assert len(lines) <= 24 and "48 cells" in lines[0]
    rates = ghlsim.load_run("results/big").rates.query("test == 'ghl' and b > 0")
    assert f"{rates['rate'].mean():.3f}" in lines[3].split()


def test_a_large_grid_of_numbers_keeps_its_figures_for_plot():
    study = setting(vary={"b": [0, 0.1], "c": [1, 2, 3], "e": [1, 2]}, n=[40, 50], tests="ghl")
    stored = run(study | {"mean": "exp(c / e + b * x)"}, replicates=3)
    names = [picture.name for picture in pictures(stored)]
    assert names[0].endswith("_overview") and len(names) == 2
    assert stored.plot().axes[0].get_title() == "c = 1, e = 1, n = 40"
    assert len(stored.plot(figure=f"{names[1]}_2").axes) == 4


def test_a_test_that_mostly_warns_is_marked():
    study = setting(mean="exp(-1 + 0.2 * x)", tests=["deviance", "ghl"], n=400)
    stored = run(study, report=True)
    assert list(stored.rates["warned"].round()) == [1, 0]
    deviance, ghl = re.findall(r"\| 400 .*", table_file(stored, "rates.md").read_text())
    assert "‡" in deviance and "‡" not in ghl
    assert any("Warned" in text.get_text() for text in stored.plot().legends[0].texts)


def test_a_tidy_published_table_is_matched_by_its_factors(stored):
    columns = ["b", "slope", "law", "n", "groups", "test", "rate", "replicates"]
    stored.rates[columns].sample(frac=1, random_state=0).to_csv("tidy.csv", index=False)
    again = run(
        STUDY | {"published": "tidy.csv", "vary": STUDY["vary"]}, replicates=100, report=True
    )
    compared = pd.read_csv(again.folder / "tables" / "agreement_rates.csv")
    assert len(compared) == 96 and compared["Published"].equals(compared["Ours"])


def test_two_studies_share_no_latex_label():
    labels = []
    for name in ("first", "second"):
        folder = run(setting(tests="ghl"), name=name, report=True).folder / "tables"
        texts = [path.read_text() for path in folder.glob("*.tex") if path.name != "all.tex"]
        labels += re.findall(r"\\label\{(.*?)\}", "".join(texts))
    assert len(labels) == len(set(labels)) >= 4


def awkward_table(stubs, columns, rows, text):
    header = [f"{text} {k}" for k in range(stubs + columns)]
    body = [
        [Entry(text)] * stubs + [number(r + k / 1000) for k in range(columns)] for r in range(rows)
    ]
    return Table("t", "A title", header, body, ["A note. " * 30], stubs=stubs)


AWKWARD = [
    (stubs, columns, rows, text)
    for stubs, columns, rows in [(1, 3, 33), (2, 30, 5), (6, 8, 45), (12, 2, 20)]
    for text in ["b", "Hosmer-Lemeshow", "family=logistic,misfit=overdispersion", "W" * 20, "μ 語"]
]


@pytest.mark.parametrize("shape", AWKWARD)
def test_a_divided_table_has_each_number_once(shape):
    table = awkward_table(*shape)
    numbers = re.findall(r"\d+\.\d{3}\b", to_latex(table))
    assert sorted(numbers) == sorted(x.text for row in table.rows for x in row[table.stubs :])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_no_table_overflows_its_page(stored, points):
    paths = [path for path in (stored.folder / "tables").glob("*.tex") if path.name != "all.tex"]
    tables = [path.read_text() for path in paths] + [to_latex(awkward_table(*x)) for x in AWKWARD]
    start = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs,longtable}}"
    body = "\\clearpage\n".join(tables)
    Path("a.tex").write_text(f"{start}\\begin{{document}}\n{body}\\end{{document}}")
    subprocess.run(
        ["pdflatex", "-draftmode", "-halt-on-error", "a"], check=True, capture_output=True
    )
    log = Path("a.log").read_text(errors="replace")
    assert not re.findall(r"Overfull.*|Float too large.*", log)


def test_settings_with_words_stand_side_by_side():
    Path("words.yaml").write_text(yaml.safe_dump(STUDY | {"n": 100}, sort_keys=False))
    both = {"include": ["words", "power_link"], "panels": {"both": ["words", "power_link"]}}
    Path("both.yaml").write_text(yaml.safe_dump(both))
    stored = run("both.yaml", replicates=3, n=100, tests="ghl")
    assert stored.replicates.groupby("setting")["law"].count()["power_link"] == 0
    title = " ".join(stored.plot(figure="both_n100").axes[0].get_title().split())
    assert "averaged over slope, law and G" in title
