"""Totals and other summaries are found by their arithmetic, and real rows are left alone."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ghlsim.data.frame.summary_rows import CERTAIN, POSSIBLE, summary_rows

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "site": np.repeat(["a", "b", "c", "d"], 10),
        "age": rng.integers(20, 70, 40),
        "dose": rng.uniform(0, 5, 40).round(2),
        "visits": rng.poisson(4, 40),
    }
)
MODEL = ["check", "data.csv", "visits ~ age + dose", "--family", "poisson", "--tests", "ghl"]


def summary(label, statistic="sum", data=DATA):
    return pd.DataFrame([{"site": label, **data.iloc[:, 1:].agg(statistic).round(2)}])


def with_subtotals(label):
    return [part for _, rows in DATA.groupby("site") for part in (rows, summary(label, data=rows))]


FILES = {
    "unlabelled": [DATA, summary("")],
    "in Finnish": [DATA, summary("Yhteensä")],
    "like a level": [DATA, summary("d")],
    "first": [summary("All"), DATA],
    "in the middle": [DATA[:17], summary("合計"), DATA[17:]],
    "with notes": [DATA, summary("Suma"), pd.DataFrame({"site": ["Source: a survey", "Draft"]})],
    "of the response alone": [
        DATA,
        summary("Σ").assign(age=DATA["age"].mean(), dose=DATA["dose"].mean()),
    ],
    "statistics": [DATA, *(summary("", name) for name in ("mean", "std", "min", "max"))],
    "subtotals": with_subtotals(""),
    "subtotals and total": [*with_subtotals("part"), summary("whole")],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_summaries_are_refused_and_the_remedy_gives_the_right_fit(cli, cli_error, name):
    DATA.to_csv("data.csv", index=False)
    right = json.loads(cli(*MODEL, "--json"))["coefficients"]
    pd.concat(FILES[name]).to_csv("data.csv", index=False)
    remedy = re.search(r"(--skip-\w+) ([\d,]*\d)", cli_error(*MODEL)).groups()
    assert json.loads(cli(*MODEL, "--json", *remedy))["coefficients"] == pytest.approx(right)


def test_a_real_row_can_be_kept(cli, cli_error):
    Path("data.csv").write_text(pd.concat(FILES["first"]).to_csv(index=False))
    assert "--keep-rows 2" in cli_error(*MODEL)
    assert json.loads(cli(*MODEL, "--json", "--keep-rows", "2"))["data"]["used"] == 41


@pytest.mark.slow
def test_small_tables_of_counts_are_not_mistaken_for_totals():
    rng, mistaken = np.random.default_rng(1), 0
    for _ in range(300):
        n, mean = rng.integers(5, 25), rng.choice([0.3, 1, 3, 20])
        counts = [rng.poisson(mean * rng.lognormal(0, 1, n)) for _ in range(rng.integers(1, 4))]
        design = [np.arange(n), np.arange(n) % 2, 2 ** (np.arange(n) % 8)][: rng.integers(0, 4)]
        evidence = summary_rows([x.astype(float) for x in counts + design])
        mistaken += max(evidence.values(), default=0) >= CERTAIN
    assert mistaken == 0


def test_the_centre_points_of_a_design_are_not_its_mean():
    a = np.array([-1, 1, -1, 1, -1.414, 1.414, 0, 0, 0, 0, 0])
    b = np.array([-1, -1, 1, 1, 0, 0, -1.414, 1.414, 0, 0, 0])
    y = np.array([2, 9, 4, 7, 1, 8, 3, 6, 4, 6, 5.0])
    assert max(summary_rows([a * 10.5, b * 10.5, y]).values(), default=0) < POSSIBLE


def test_a_lone_row_of_short_means_is_at_least_noted():
    columns = [np.r_[x, x.mean()] for x in (DATA["visits"], np.arange(40) % 4)]
    assert summary_rows(columns)[40] >= POSSIBLE


def round_incomes(rng):
    n = rng.integers(10, 60)
    steps = rng.choice([1, 1000, 5000, 10_000], rng.choice([1, n]))
    return [np.round(rng.lognormal(10.7, 0.6, n) / steps) * steps]


def dose_series(rng):
    series = [[0, 10, 20, 30, 40, 50], [1, 2, 3, 6, 12, 24, 48], [0, 25, 50, 75, 150, 300]]
    doses = np.repeat(series[rng.integers(3)], rng.integers(1, 3)).astype(float)
    return [doses, rng.binomial(20, np.linspace(0.1, 0.9, len(doses))).astype(float)]


@pytest.mark.slow
@pytest.mark.parametrize("make", [round_incomes, dose_series])
def test_round_numbers_are_never_refused_and_seldom_noted(make):
    rng = np.random.default_rng(2)
    evidence = np.array([max(summary_rows(make(rng)).values(), default=0) for _ in range(200)])
    assert evidence.max() < CERTAIN and (evidence >= POSSIBLE).mean() <= 0.05


def test_a_label_alone_gets_a_note(cli):
    DATA.assign(site=["Good"] * 39 + ["Average"]).to_csv("data.csv", index=False)
    found = json.loads(cli(*MODEL, "--json"))["data"]
    assert found["used"] == 40 and "Row 41 is fitted" in found["notes"][0]


def test_a_total_under_a_long_table_and_its_mean_is_found():
    table = np.random.default_rng(3).integers(0, 50, (2, 5000)).astype(float)
    columns = [np.r_[x, x.mean(), x.sum()] for x in table]
    evidence = summary_rows(columns)
    assert [row for row in evidence if evidence[row] >= CERTAIN] == [5000, 5001]
