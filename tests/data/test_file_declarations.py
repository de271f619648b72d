"""What a file says of its own cells: that they are dates, are ordered, or have no value."""

import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.io.sas import sas_constants
from pandas.io.stata import StataReader

from ghlsim.data.read import labelled_tables

DAY = pd.Timestamp("2020-03-01")
DATA = pd.DataFrame({"x": np.linspace(0, 1, 30), "y": np.arange(30) % 5 + 1})


def first_text(read, path):
    return read(Path(path).read_bytes(), Path(path), None).columns[0].texts[0].as_py()


def test_every_sas_format_that_pandas_knows_for_a_date():
    days = (DAY - pd.Timestamp("1960-01-01")).days
    numbers = dict.fromkeys([*sas_constants.sas_date_formats, "EURDFDE", "NLDATEYM"], days)
    numbers |= dict.fromkeys(set(sas_constants.sas_datetime_formats) - {"TOD"}, days * 86400)
    for name, number in numbers.items():
        table = pd.DataFrame({"day": [float(number)]})
        pyreadstat.write_xport(table, "a.xpt", variable_format={"day": f"{name}10."})
        assert first_text(labelled_tables.read_sas_transport, "a.xpt") == "2020-03-01", name


@pytest.mark.parametrize("name", ["MOYR8", "QYR8", "WKYR10", "WKDAY3", "MONTH3"])
def test_spss_formats(name):
    seconds = (DAY.date() - pd.Timestamp("1582-10-14").date()).days * 86400.0
    pyreadstat.write_sav(pd.DataFrame({"day": [seconds]}), "a.sav", variable_format={"day": name})
    expected = "2020-03-01" if "YR" in name else None
    assert first_text(labelled_tables.read_spss, "a.sav") == expected


@pytest.mark.parametrize(
    "moment, leaps", [("1972-06-30 23:59:59", 0), ("1972-07-01", 1), ("2020-03-01 23:59:50", 27)]
)
def test_statas_clock_with_leap_seconds(moment, leaps):
    seconds = (pd.Timestamp(moment) - pd.Timestamp("1960-01-01")).total_seconds() + leaps
    table = pd.DataFrame({"day": [1000 * seconds]})
    pyreadstat.write_dta(table, "a.dta", variable_format={"day": "%tC"})
    assert first_text(labelled_tables.read_stata, "a.dta") == moment


def test_a_stata_file_is_read_without_pandas_private_attributes(checked, refused, monkeypatch):
    site = pd.Categorical(["Zürich", "Bern", "Genève"] * 10)
    DATA.assign(site=site).to_stata("a.dta", write_index=False, version=118)
    before = checked("a.dta", "y ~ x + site")["coefficients"]
    has = hasattr
    monkeypatch.setattr(
        labelled_tables,
        "hasattr",
        lambda x, name: x is not StataReader and has(x, name),
        raising=False,
    )
    assert checked("a.dta", "y ~ x + site")["coefficients"] == pytest.approx(before)
    assert "Save it as CSV" in refused("a.dta", "y ~ x", "--encoding", "latin1")


def test_an_ordered_categorical_of_numbers_in_parquet(checked):
    data = DATA.assign(k=pd.Categorical([10, 2, 5] * 10, ordered=True))
    data.to_parquet("a.parquet")
    data.to_feather("a.feather")
    fits = [checked(f"a.{x}", "y ~ x + k", "--where", "k > 2") for x in ("parquet", "feather")]
    assert fits[0]["coefficients"] == fits[1]["coefficients"] and len(fits[0]["coefficients"]) == 3


def workbook(cell, place="A5", replacing=None):
    DATA.assign(g=["a", "b"] * 15).to_excel("a.xlsx", index=False)
    book = openpyxl.load_workbook("a.xlsx")
    book.active[place] = cell
    saved = io.BytesIO()
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile("a.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name).replace(b"<v></v>", b"<v/>").replace(b"<v />", b"<v/>")
            for part, other in (replacing or {}).items():
                content = content.replace(part, other)
            new.writestr(name, content)
    return "a.xlsx"


@pytest.mark.parametrize("place, column", [("A5", "x"), ("C5", "g")])
def test_an_error_in_a_workbook_is_named_and_its_advice_works(place, column, checked, refused):
    message = refused(workbook("#DIV/0!", place), "y ~ x + g")
    assert f"column '{column}', row 5: it has the error #DIV/0!" in message
    dropped = checked("a.xlsx", "y ~ x + g", "--missing", "#DIV/0!")["coefficients"]
    assert dropped == checked(workbook("#N/A", place), "y ~ x + g")["coefficients"]
    assert checked(workbook("#DIV/0!", place), "y ~ g" if column == "x" else "y ~ x")


def test_so_is_a_formula_that_was_never_computed(checked, refused):
    for replacing in ({}, {b"<v/>": b"<v>0</v>"}):
        message = refused(workbook("=1-1", replacing=replacing), "y ~ x")
        assert "column 'x', row 5: its formula was never computed" in message
    as_excel_saves = {b"<v/>": b"<v>0</v>", b' fullCalcOnLoad="1"': b""}
    computed = checked(workbook("=1-1", replacing=as_excel_saves), "y ~ x")["coefficients"]
    assert computed == checked(workbook(0), "y ~ x")["coefficients"]
    as_text = {b'<c r="A5"': b'<c r="A5" t="str"'}
    empty = checked(workbook('=""', replacing=as_text), "y ~ x")["coefficients"]
    assert empty == checked(workbook(None), "y ~ x")["coefficients"]
