"""A filter compares values as what they are, and treats missing ones as R does."""

import operator
import re

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from test_file_formats import WRITERS, coefficients

from ghlsim.data.frame.rows import Reading, Rows
from ghlsim.data.read.arrow_tables import frame_sheet
from ghlsim.data.read.sheet import ReadOptions
from ghlsim.errors import GhlsimError

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"y": rng.poisson(4, 48), "x": rng.uniform(1, 3, 48).round(2)})
RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def filtered(where, options=None, **columns):
    """Return the positions that the filter keeps, and the notes."""
    reading = Reading()
    rows = Rows(frame_sheet(pd.DataFrame(columns)), options or ReadOptions(), reading)
    try:
        rows.filter(rows.expression(where))
    except GhlsimError as error:
        if "no rows are left" not in str(error):
            raise
    return rows.positions.tolist(), " ".join(reading.notes)


def positions(holds):
    return np.flatnonzero(holds).tolist()


LAYOUTS = {
    "%Y-%m-%d": None,
    "%Y/%m/%d %H:%M": None,
    "%d %b %Y": None,
    "%d%b%Y": None,
    "%B %d, %Y": None,
    "%m/%d/%Y": "mdy",
    "%d.%m.%Y": "dmy",
    "%d-%m-%y": "dmy",
    "%m/%d/%Y %I:%M %p": "mdy",
}
DAYS = st.dates(pd.Timestamp("1990-01-01").date(), pd.Timestamp("2030-12-31").date())


@settings(max_examples=200)
@given(st.lists(DAYS, min_size=2, max_size=6), st.sampled_from(list(LAYOUTS)), st.data())
def test_dates_compare_as_dates_or_the_order_is_asked_for(days, layout, data):
    sign = data.draw(st.sampled_from(list(RELATIONS)))
    limit = data.draw(st.sampled_from(days) | DAYS)
    where = f"day {sign} '{limit.strftime(data.draw(st.sampled_from([layout, '%Y-%m-%d'])))}'"
    texts = [day.strftime(layout) for day in days]
    right = positions([RELATIONS[sign](day, limit) for day in days])
    assert filtered(where, ReadOptions(date_order=LAYOUTS[layout]), day=texts)[0] == right
    try:
        assert filtered(where, day=texts)[0] == right
    except GhlsimError as error:
        assert f"date_order='{LAYOUTS[layout]}'" in str(error)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "feather", "dta", "sav", "8.xpt"])
def test_the_boundary_day_is_kept_in_every_format(checked, suffix):
    data = DATA.assign(day=pd.date_range("2024-01-01", periods=48, freq="MS"))
    WRITERS[suffix](data, f"data.{suffix}")
    for sign in ("<=", "!="):
        found = checked(f"data.{suffix}", "y ~ x", "--where", f"day {sign} '2025-06-01'")
        kept = data[RELATIONS[sign](data["day"], "2025-06-01")]
        assert found["coefficients"] == coefficients("y ~ x", kept)


def test_dates_in_a_term(checked, refused):
    days = pd.date_range("2024-01-01", periods=48, freq="MS")
    DATA.assign(day=days.strftime("%m/%d/%Y")).to_csv("data.csv")
    formula = "y ~ I(day >= '2025-07-01') + as.numeric(day)"
    assert "--date-order dmy or --date-order mdy" in refused("data.csv", formula)
    found = checked("data.csv", formula, "--date-order", "mdy")["coefficients"]
    plain = DATA.assign(late=days >= "2025-07-01", t=(days - pd.Timestamp("1970-01-01")).days)
    right = coefficients("y ~ late + t", plain).expected
    assert list(found.values()) == pytest.approx(list(right.values()))


@pytest.mark.parametrize("unit", ["td", "tc", "tw", "tm", "tq", "th"])
def test_statas_units_of_time(checked, unit):
    DATA.assign(day=pd.date_range("1950-01-01", periods=48, freq="200D")).to_stata(
        "data.dta", convert_dates={"day": unit}
    )
    theirs = pd.read_stata("data.dta")
    limit = f"{theirs['day'][30]:%Y-%m-%d}"
    found = checked("data.dta", "y ~ x", "--where", f"day <= '{limit}'")
    assert found["data"]["used"] == (theirs["day"] <= limit).sum()


def test_times_zones_and_two_columns():
    assert filtered("t > '10:00'", t=["9:30", "1:15 pm", "12:05 am", "26:00:00"])[0] == [1, 3]
    stamps = pd.to_datetime(["2024-03-01 00:30", "2024-03-01 01:30"]).tz_localize("Europe/Paris")
    assert filtered("t >= '2024-03-01'", t=stamps)[0] == [0, 1]
    assert filtered("t >= '2024-03-01 00:00Z'", t=stamps)[0] == [1]
    assert "later on that day in 2 rows" in filtered("t <= '2024-03-01'", t=stamps)[1]
    both = {"start": ["9/30/2024", "10/1/2024", None], "end": ["2024-10-01"] * 3}
    assert filtered("start < end", **both)[0] == [0]
    assert filtered("start == end", **both)[0] == [1]


@pytest.mark.parametrize(
    "where, column, words",
    [
        ("v > '2024-01-01'", ["2024-03-01", "unknown"], "missing='unknown'"),
        ("v > '2024-01-01'", ["2024-03-01", "2024-02-30"], "2024-02-30"),
        ("v > '2024-01-01'", ["13/1/2024", "1/13/2024"], "not a date like its others"),
        ("v > '3/4/2024'", ["2024-03-20", "2024-05-01"], "year first"),
        ("v > 'spring'", ["2024-03-01", "2024-05-01"], "is none"),
        ("v > 2024-10-11", ["2024-03-01", "2024-05-01"], "in quotes"),
        ("v > '10 mg'", ["5 mg", "20 mg"], "%in%"),
        ("v > '1 Okt 2024'", ["2 Mai 2024", "12 Dez 2024"], "%in%"),
        ("v > '2024-10-11'", [45292, 45600], "not dates or text"),
        ("v != NA", [1, None], "is.na"),
    ],
)
def test_what_cannot_be_compared_is_refused(where, column, words):
    with pytest.raises(GhlsimError, match=re.escape(words)):
        filtered(where, v=column)


def test_ordered_levels(checked):
    order = ["low", "mid", "high"]
    data = DATA.assign(edu=pd.Categorical(np.resize(order[::-1], 48), order, ordered=True))
    data.to_parquet("a", row_group_size=10)
    data.to_feather("b")
    data.to_stata("c")
    codes = data.assign(edu=data["edu"].cat.codes.astype(float))
    pyreadstat.write_sav(codes, "d", variable_value_labels={"edu": dict(enumerate(order))})
    in_polars = pl.DataFrame(data.astype({"edu": str}).to_dict("list"))
    in_polars.cast({"edu": pl.Enum(order)}).write_ipc("e")
    in_polars.cast({"edu": pl.Enum(order)}).write_parquet("f")
    for path in "abcdef":
        found = checked(path, "y ~ x", "--where", "'mid' <= edu")["coefficients"]
        assert found == coefficients("y ~ x", data[data["edu"] >= "mid"]), path


def test_plain_text_is_alphabetical_and_says_so():
    kept, notes = filtered("edu >= 'mid'", edu=["low", "mid", "high"])
    assert kept == [1] and "alphabetical order, which chooses 'mid'" in notes


def r_not(a):
    return None if a is None else not a


def r_and(a, b):
    if a is False or b is False:
        return False
    return None if a is None or b is None else True


# Each condition, with R's answer for one row. None is NA.
ATOMS = [
    ("m > 1", lambda m, g: None if m is None else m > 1),
    ("log(m) + 1 != 1", lambda m, g: None if m is None else m != 1),
    ("g != 'a'", lambda m, g: None if g is None else g != "a"),
    ("is.na(m)", lambda m, g: m is None),
    ("is.na(g)", lambda m, g: g is None),
    ("g %in% c('a')", lambda m, g: g == "a"),
    ("m %in% 2:3", lambda m, g: m in (2, 3)),
    ("m >= median(m, na.rm = T)", lambda m, g: None if m is None else m >= 2),
]


def negated(a):
    return f"!({a[0]})", lambda *row: r_not(a[1](*row))


def both(a, b):
    return f"({a[0]}) & ({b[0]})", lambda *row: r_and(a[1](*row), b[1](*row))


def either(a, b):
    return f"({a[0]}) | ({b[0]})", negated(both(negated(a), negated(b)))[1]


CONDITIONS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: (
        st.builds(negated, inner) | st.builds(both, inner, inner) | st.builds(either, inner, inner)
    ),
    max_leaves=5,
)
TABLE = [(m, g) for m in (1, 2, 3, None) for g in ("a", "b", None)]


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(CONDITIONS)
def test_missing_values_follow_three_valued_logic(condition):
    where, answer = condition
    answers = [answer(*row) for row in TABLE]
    frame = pd.DataFrame(TABLE, columns=["m", "g"])
    assert filtered(where, **frame)[0] == positions([x is True for x in answers])

    # As a term, it loses only the rows where it is NA.
    rows = Rows(frame_sheet(frame), ReadOptions(), Reading())
    rows.load([rows.expression(f"I({where})")])
    assert rows.positions.tolist() == positions([x is not None for x in answers])


def test_a_missing_value_can_be_modelled(checked):
    data = DATA.assign(x=DATA["x"].where(np.arange(48) % 4 > 0))
    data.to_csv("data.csv")
    found = checked("data.csv", "y ~ is.na(x) + ifelse(is.na(x), 0, x)")["coefficients"]
    right = coefficients("y ~ lost + x", data.fillna(0).assign(lost=data["x"].isna())).expected
    assert list(found.values()) == pytest.approx(list(right.values()))
