"""One table gives one fit, in whichever format it is kept."""

import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ghlsim.data.read import delimited, sources
from ghlsim.data.read.sheet import ReadOptions


def table(seed=0, n=70, levels=("East", "North", "South")):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "y": rng.poisson(5, n),
            "dose": rng.integers(1, 40, n) / 10,
            "site": rng.permutation(np.resize(levels, n)),
            "smoker": rng.random(n) < 0.5,
        }
    )


def packed(compress):
    return lambda data, path: Path(path).write_bytes(compress(data.to_csv().encode()))


def zipped(data, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", data.to_csv())


def in_single_precision(data):
    return data.astype(dict.fromkeys(data.select_dtypes(float), "float32"))


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "german.csv": lambda data, path: data.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "gz": packed(gzip.compress),
    "bz2": packed(bz2.compress),
    "xz": packed(lzma.compress),
    "zip": zipped,
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "float32.parquet": lambda data, path: in_single_precision(data).to_parquet(path),
    "feather": pd.DataFrame.to_feather,
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "sav": pyreadstat.write_sav,
    "xpt": lambda data, path: pyreadstat.write_xport(data, path, file_format_version=5),
    "8.xpt": pyreadstat.write_xport,
}


@pytest.fixture
def fitted(cli):
    def run(path, formula, *flags):
        model = [path, formula, "--family", "poisson", "--tests", "ghl", "--bootstrap", "0"]
        return json.loads(cli("check", *model, "--json", *flags))

    return run


def coefficients(formula, data):
    fit = smf.glm(formula, data, family=sm.families.Poisson()).fit(tol=1e-12)
    return pytest.approx(fit.params.to_dict(), rel=1e-5, abs=1e-7)


LEVELS = st.sampled_from([("East", "North, far", "South"), ("a", "A", "b b"), ("x1", "x10", "x2")])


@pytest.mark.slow
@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6), n=st.sampled_from([45, 90]), levels=LEVELS)
def test_one_table_gives_one_fit_in_every_format(fitted, seed, n, levels):
    data = table(seed, n, levels)
    data.loc[3, "dose"], data.loc[[7, 9], "dose"], data.loc[11, "dose"] = np.nan, -999, 3.7
    kept = data[(data["dose"] > 0) & (data["dose"] <= 3.7) & (~data["smoker"] | (data["y"] > 3))]
    flags = ["--missing", "-999", "--where", "dose <= 3.7 and (smoker != True or y > 3)"]
    for suffix, write in WRITERS.items():
        write(data, f"data.{suffix}")
        found = fitted(f"data.{suffix}", "y ~ dose + site", *flags)
        assert found["coefficients"] == coefficients("y ~ dose + site", kept), suffix


def test_standard_input(fitted, monkeypatch):
    content = gzip.compress(table().to_csv().encode())
    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))
    assert fitted("-", "y ~ dose")["coefficients"] == coefficients("y ~ dose", table())


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta", "sav"])
@pytest.mark.parametrize(
    "codes",
    [("0250", "250", "250.0"), ("1.1", "1.10", "1.2"), tuple(f"{10**17 + k}" for k in range(3))],
)
def test_distinct_codes_stay_distinct(fitted, suffix, codes):
    WRITERS[suffix](table(levels=codes), f"data.{suffix}")
    assert len(fitted(f"data.{suffix}", "y ~ dose + C(site)")["coefficients"]) == 4


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_and_missing_codes(fitted, suffix):
    data, labels = table(levels=(1.0, 2.0, 3.0)), {1: "low", 2: "mid", 3: "high"}
    coded = data.astype({"dose": object})
    coded.loc[:4, "dose"] = "a" if suffix == "dta" else 99.0
    given = {"variable_value_labels": {"site": labels}}
    if suffix == "dta":
        pyreadstat.write_dta(coded, "data", missing_user_values={"dose": ["a"]}, **given)
    else:
        coded = coded.astype({"dose": float})
        pyreadstat.write_sav(coded, "data", missing_ranges={"dose": [99]}, **given)
    named = data.assign(site=pd.Categorical(data["site"].map(labels), list(labels.values())))[5:]
    found = fitted("data", "y ~ dose + site")["coefficients"]
    assert found == coefficients("y ~ dose + site", named)


def test_a_missing_extra_is_named(cli_error, monkeypatch):
    pyreadstat.write_sav(table(), "data.sav")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "[readstat]" in cli_error("check", "data.sav", "y ~ dose", "--family", "poisson")


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_file_that_is_cut_short_is_an_error(cli_error, suffix):
    path = Path(f"data.{suffix}")
    WRITERS[suffix](table(), str(path))
    content = path.read_bytes()
    path.write_bytes(
        content[: content.index(b"\n", 900) + 3 if suffix == "csv" else len(content) * 2 // 3 | 1]
    )
    assert str(path) in cli_error("check", path, "y ~ dose", "--family", "poisson")


@pytest.mark.parametrize("suffix", ["csv", "gz", "bz2", "xz", "zip"])
def test_the_size_limit_is_on_the_unpacked_file(cli_error, monkeypatch, suffix):
    WRITERS[suffix](table(n=500), "data")
    monkeypatch.setattr(sources, "MAX_BYTES", 5000)
    assert "once unpacked" in cli_error("check", "data", "y ~ dose", "--family", "poisson")


def test_formats_that_are_not_read_say_what_to_export(cli_error):
    Path("a.rds").write_bytes(gzip.compress(b"X\n\0\0\0\3" + bytes(40)))
    with zipfile.ZipFile("a.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("content.xml", "")
    for name, words in [("a.rds", "write.csv"), ("a.ods", ".xlsx or CSV")]:
        assert words in cli_error("check", name, "y ~ x", "--family", "poisson")


CELLS = st.sampled_from(
    ["1.5", "", " 2 ", "NA", '"a,b"', '"x\ny"', 'say "a"', '"', "é", "1,2", "\n"]
)


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 59), CELLS), max_size=3), st.sampled_from(["\n", "\r\n"]))
def test_the_quick_reader_agrees_with_the_general_one_or_declines(changes, ending):
    cells = dict(changes)
    lines = ["A title", "", "y,x,z", *(f"{k},{cells.get(k, k / 7)},a" for k in range(60)), ""]
    arguments = (ending.join(lines).encode(), "y ~ x", ReadOptions(), [])
    quick = delimited.read_plain(*arguments)
    assert changes or quick
    if quick:
        general = delimited.read_any(*arguments)
        assert (quick.names, list(quick.rows)) == (general.names, list(general.rows))
        for ours, theirs in zip(quick.columns, general.columns, strict=True):
            assert [x.strip() for x in ours.texts.to_pylist()] == [
                x.strip() for x in theirs.texts.to_pylist()
            ]


def test_a_tiny_number_keeps_its_value(fitted):
    data = table()
    data.assign(dose=(data["dose"] * 1e-21).map("{:.26f}".format)).to_csv("data.csv")
    slope = fitted("data.csv", "y ~ log(dose)")["coefficients"]["log(dose)"]
    assert slope == pytest.approx(fitted_slope(data))


def fitted_slope(data):
    return smf.glm("y ~ np.log(dose)", data, family=sm.families.Poisson()).fit().params.iloc[1]
