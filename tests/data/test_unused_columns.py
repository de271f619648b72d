"""A column that is not used has no effect, and one that is used is read as what it is."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyarrow import parquet
from test_file_formats import WRITERS, coefficients

rng = np.random.default_rng(0)
N = 60
# With three decimals, x could be read as thousands.
DATA = pd.DataFrame(
    {
        "y": rng.poisson(4, N),
        "x": (rng.integers(100, 400, N) * 10 + 3) / 1000,
        "g": np.resize(["a", "b", "c"], N),
    }
)
RIGHT = coefficients("y ~ x + g", DATA)
TEXTS = [
    *("1,2", "2,5", "1.234,5", "3", "", "NA", "Average", "Total", "y", "x", "café", "7/1/2024"),
    *('say "no"', '"', "a;b;c;d;e", "a\tb\tc\td", "Ward A\nannex", "one\n2, 3, or, more\nlines"),
]
NUMBERS = [0, 1, 2, -999, 0.5, 1e17, 1e-30, np.nan]


@st.composite
def unused_columns(draw):
    choices = draw(st.sampled_from([TEXTS, TEXTS[:4], NUMBERS]))
    values = draw(st.lists(st.sampled_from(choices), min_size=2, max_size=4))
    column = np.resize(np.array(values[1:], object), N)
    column[-1] = values[0]  # where a total would be
    return draw(st.integers(0, 3)), column.tolist()


@pytest.mark.slow
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(unused_columns())
def test_in_any_format(checked, unused):
    place, column = unused
    data = DATA.copy()
    data.insert(place, "other", column)
    for suffix, write in WRITERS.items():
        write(data, f"data.{suffix}")
        found = checked(f"data.{suffix}", "y ~ x + g")
        assert (found["coefficients"], found["data"]["used"]) == (RIGHT, N), suffix


def test_only_used_columns_settle_the_decimal_mark(checked, refused):
    thousands = DATA.assign(x=DATA["x"].map("{:.3f}".format), z=np.resize(["1,5", "2,25"], N))
    thousands.to_csv("data.csv", sep=";")
    assert "--decimal" in refused("data.csv", "y ~ x")
    assert "decimal commas" in checked("data.csv", "y ~ x + z")["data"]["notes"][0]
    thousands.to_csv("data.csv")
    assert "--decimal" in refused("data.csv", "y ~ x + C(z)")


def test_arrow_columns_of_any_type(checked, refused):
    table = pa.Table.from_pandas(DATA)
    odd = {
        "lists": pa.array([[1, 2]] * N),
        "records": pa.array([{"a": 1}] * N),
        "raw": pa.array([b"\xff\xfe", b"caf\xe9"] * (N // 2)),
        "far": pa.array([2**31 - 1] * N, pa.date32()),
        "zoned": pa.array([0] * N, pa.timestamp("s", tz="Nowhere/Land")),
        "nothing": pa.nulls(N),
    }
    for name, column in odd.items():
        table = table.append_column(name, column)
    parquet.write_table(table, "a")
    in_polars = pl.DataFrame(DATA.to_dict("list")).with_columns(other=pl.col("g"))
    in_polars.cast({"g": pl.Categorical, "other": pl.Enum(["c", "b", "a"])}).write_ipc("b")
    for path in "ab":
        assert checked(path, "y ~ x + g")["coefficients"] == RIGHT
    assert "column 'lists' has values of the type list" in refused("a", "y ~ lists")


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_a_categorical_of_numbers_is_a_factor(checked, suffix):
    data = DATA.assign(k=pd.Categorical(np.resize([1, 2, 5], N)))
    WRITERS[suffix](data, "data")
    found = checked("data", "y ~ x + k", "--where", "k > 0")["coefficients"]
    assert found == coefficients("y ~ x + k", data)


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_text_in_another_encoding(checked, refused, suffix):
    WRITERS[suffix](DATA.assign(town=np.resize(["QQdQ", "Bern"], N)), "data")
    Path("data").write_bytes(Path("data").read_bytes().replace(b"QQdQ", "Łódź".encode("cp1250")))
    found = checked("data", "y ~ x + g")
    assert (found["coefficients"], found["data"]["notes"]) == (RIGHT, [])
    assert "--encoding" in checked("data", "y ~ town")["data"]["notes"][0]
    assert "town[T.Łódź]" in checked("data", "y ~ town", "--encoding", "cp1250")["coefficients"]
    assert "not valid utf-8" in refused("data", "y ~ town", "--encoding", "utf-8")
    assert "unknown encoding" in refused("data", "y ~ x", "--encoding", "klingon")


@pytest.mark.parametrize(
    "write, date_format",
    [
        (pyreadstat.write_xport, "DATE9."),
        (pyreadstat.write_sav, "DATE11"),
        (pyreadstat.write_dta, "%td"),
        (pyreadstat.write_dta, "%tm"),
    ],
)
def test_a_number_that_is_no_date(checked, write, date_format):
    data = DATA.assign(t=np.resize([9_999_999, 1e30, -1e15, 3], N))
    write(data, "data", variable_format={"t": date_format})
    assert checked("data", "y ~ x + g")["coefficients"] == RIGHT


def test_durations_beyond_a_day_stay_apart(checked):
    hours = np.resize([1, 2, 25, 26], N)
    pyreadstat.write_sav(DATA.assign(t=hours * 3600.0), "a", variable_format={"t": "TIME8"})
    levels = checked("a", "y ~ C(t)")["data"]["factors"]["C(t)"]["levels"]
    assert levels == ["01:00:00", "02:00:00", "25:00:00", "26:00:00"]
    DATA.assign(t=[datetime.timedelta(hours=int(x)) for x in hours]).to_parquet("b")
    assert "is a duration" in checked("b", "y ~ t")["data"]["notes"][0]


def test_statas_years_and_shared_labels(checked):
    data = DATA.assign(year=np.resize([2007.0, 2012, 2018], N), q=np.resize([1, 2, 8, 9], N))
    labels = {"q": {1: "yes", 2: "no", 8: "lost", 9: "lost"}}
    pyreadstat.write_dta(
        data, "data", variable_format={"year": "%ty"}, variable_value_labels=labels
    )
    assert checked("data", "y ~ year")["coefficients"] == coefficients("y ~ year", data)
    assert len(checked("data", "y ~ q")["coefficients"]) == 4
    assert checked("data", "y ~ x", "--where", "q != 'lost'")["data"]["used"] == N / 2


def test_spss_portable(checked):
    pyreadstat.write_por(DATA.rename(columns=str.upper), "data")
    right = coefficients("Y ~ X", DATA.rename(columns=str.upper))
    assert checked("data", "Y ~ X")["coefficients"] == right


def test_text_files_with_odd_shapes(checked, refused):
    named = DATA.set_axis([f"site{k}" for k in range(N)])
    named.to_csv("row_names", index_label=False)
    DATA.assign(essay=["word, " * 30_000, *["short"] * (N - 1)]).to_csv("long_cell")
    DATA.assign(**{"": ["a remark", *[""] * (N - 1)]}).to_csv("unnamed", index=False)
    for path in ("row_names", "long_cell", "unnamed"):
        assert checked(path, "y ~ x + g")["coefficients"] == RIGHT, path
    named.rename(columns={"y": 2020, "x": 2019}).to_csv("years")
    assert checked("years", "`2020` ~ `2019`")["data"]["used"] == N

    Path("split").write_text(DATA[["y", "x"]].to_csv(index=False).replace(".", ","))
    assert "the rows have 3 fields, but the header has 2" in refused("split", "y ~ x")


@pytest.mark.parametrize("place", [0, 1, 3])
def test_ditto_marks_do_not_swallow_rows(refused, place):
    data = DATA.copy()
    data.insert(place, "other", np.resize(["first", "DITTO", "DITTO"], N))
    Path("data").write_text(data.to_csv(index=False).replace("DITTO", '"'))
    assert "row 3 opens a quote" in refused("data", "y ~ x")


def test_control_characters_reach_the_terminal_as_text(cli, refused):
    DATA.replace("a", "\x1b[31ma").rename(columns={"x": "\x9bx"}).to_csv("data.csv")
    printed = cli("check", "data.csv", "y ~ .", "--family", "poisson", "--tests", "dispersion")
    printed += refused("data.csv", "y ~ z")
    assert "\\x1b[31ma" in printed and not {"\x1b", "\x9b"} & set(printed)
