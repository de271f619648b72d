"""A published table of rates, and the paper's findings by block."""

from pathlib import Path

import pandas as pd
import pytest
from models import assert_identical, run, setting
from scipy.stats import fisher_exact, norm
from statsmodels.stats.proportion import proportions_ztest

import ghlsim
from ghlsim.report.agreement import agreement
from ghlsim.report.figures.pictures import pictures
from ghlsim.report.paper.record import record
from ghlsim.report.paper.verdicts import judge_findings, sorted_by_rule
from ghlsim.report.tables.published_rates import two_sample_z

HEADER = "scenario,n,test,rate,replicates\n"


def compared(rows, header=HEADER, **options):
    Path("rates.csv").write_text(header + rows)
    study = setting(scenarios={"null": {}, "1.10": {}}, tests=["ghl"], published="rates.csv")
    return run(study, replicates=300, **options)


def test_z_allows_for_both_errors():
    theirs = proportions_ztest([70, 125], [1000, 2500])[0]
    assert two_sample_z(0.07, 1000, 0.05, 2500) == pytest.approx(theirs)


def test_z_is_exact_for_rare_events():
    at_least, more = (fisher_exact([[k, 100 - k], [3 - k, 9997 + k]], "greater")[1] for k in (1, 2))
    assert two_sample_z(0.01, 100, 2e-4, 10_000) == pytest.approx(norm.isf((at_least + more) / 2))
    assert two_sample_z(1, 100, 1, 500) == 0


@pytest.mark.slow
def test_rates_are_compared_and_drawn(simulated, cli):
    result = compared("null,40,ghl,0.05,1000\n1.10,40,ghl,0.06,2000\n", report=True)
    table = pd.read_csv(result.folder / "tables" / "agreement_rates.csv")
    theirs = [
        proportions_ztest([k, n * p], [300, n])[0]
        for k, n, p in zip(result.rates["rejections"], [1000, 2000], [0.05, 0.06], strict=True)
    ]
    assert table["z"].tolist() == pytest.approx(theirs, abs=0.005)
    assert "The 2 published rates agree" in result.report.read_text("utf-8")
    (ax,) = pictures(result)[0].draw().axes
    assert [y for x in ax.lines if x.get_marker() == "x" for y in x.get_ydata()] == [0.05, 0.06]

    other = compared("null,40,ghl,0.3,1000\n")
    assert other.folder == result.folder and len(simulated) == 2
    Path("rates.csv").unlink()
    cli("report", other.folder)
    assert "do not agree" in other.report.read_text("utf-8")


def test_a_verdict_does_not_outlive_its_table(cli):
    tables = compared("null,40,ghl,0.05,1000\nnull,77,ghl,0.05,1000\n").folder / "tables"
    cli("report", tables.parent)
    assert (tables / "agreement_unmatched.md").exists()
    (tables / "agreement_notes.txt").touch()
    compared("null,40,ghl,0.05,1000\n")
    cli("report", tables.parent)
    kept = {path.name.removeprefix("agreement_") for path in tables.glob("agreement_*")}
    assert kept == {"rates.md", "rates.csv", "rates.tex", "notes.txt"}


def test_rows_that_match_no_cell_are_reported():
    rows = "nul,40,ghl,0.05,99\nnull,50,ghl,0.05,99\nnull,40,hl,0.05,99\nnull,40,ghl,,99\n"
    (table,) = agreement(compared(rows)).tables
    reasons = [row[-1].text for row in table.rows]
    expected = ["'null'", "n = 50", "no test 'hl'", "no rate"]
    assert all(part in reason for part, reason in zip(expected, reasons, strict=True))


@pytest.mark.parametrize(
    "option, reason", [({"alpha": 0.1}, "α = 0.05"), ({"groups": 5}, "G = 10")]
)
def test_another_level_or_grouping_is_not_compared(option, reason):
    (headline,) = agreement(compared("null,40,ghl,0.05,1000\n", **option)).headlines
    assert reason in headline


@pytest.mark.parametrize(
    "header, rows, message",
    [
        ("scenario,n,test,rate\n", "null,40,ghl,0.05\n", "replicates"),
        (HEADER, "null,40,ghl,5.2,1000\n", "row 2: rate must be from 0 to 1"),
        (HEADER, "null,40,ghl,0.05,0\n", "replicates must be a whole number"),
        (HEADER, "null,40,ghl,high,10\n", "plain number"),
        (HEADER, "null,40,ghl,0.05,99\n" * 2, "same cell"),
        (HEADER, "", "rates.csv"),
    ],
)
def test_bad_tables(header, rows, message):
    with pytest.raises(ghlsim.GhlsimError, match=message):
        compared(rows, header)
    assert not Path("results").exists()


@pytest.mark.slow
def test_the_logistic_benchmark_matches_every_row_of_its_source(cli, real_data):
    table = real_data("../reference/logistic_benchmark.csv")
    command = ["+setting=logistic_benchmark", f"setting.published={table}"]
    printed = cli(*command, "replicates=200", "n_jobs=1")
    assert "The 54 published rates agree" in printed and "No cell" not in printed


@pytest.mark.parametrize(
    "held, blocks, refuted, verdict",
    [
        (16, 20, False, "robust"),
        (15, 20, False, "depends on the seed"),
        (1, 20, False, "depends on the seed"),
        (0, 20, False, "contradicted"),
        (18, 20, True, "contradicted"),
        (0, 2, False, "in no block"),
    ],
)
def test_the_rule(held, blocks, refuted, verdict):
    assert sorted_by_rule(held, blocks, refuted) == verdict


def test_each_block_is_judged_as_a_run_of_the_papers_size(monkeypatch):
    monkeypatch.setitem(record(), "replicates", 40)
    options = {"n": 100, "tests": ["ghl", "naive_hl", "stute_zhu"]}
    small = run("power_interaction", replicates=39, **options)
    assert {x.verdict for x in judge_findings(small)} == {"not judged", "not run"}
    once = run("power_interaction", replicates=40, **options)
    assert once.blocks is None
    thrice = run("power_interaction", replicates=130, **options)
    rates, pairs = thrice.blocks
    assert_identical(rates.query("block == 1").drop(columns="block"), once.rates)
    assert_identical(pairs.query("block == 1").drop(columns="block"), once.comparisons)

    rows = thrice.replicates.query("test == 'ghl' and scenario == 'J=20'")
    literal = (rows["pvalue"] <= 0.05).groupby(rows["replicate"] // 40).sum().tolist()
    stored = rates.query("test == 'ghl' and scenario == 'J=20'")["rejections"].tolist()
    assert stored == [sum(literal), *literal[:3]]
    detects = next(judge_findings(thrice))
    assert (detects.held, detects.blocks, detects.verdict) == (3, 3, "in every block")
    assert f"{sum(literal) / 130:.3f}" in detects.numbers
