"""`ghlsim check`, and the files that people bring to it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from models import may_warn

import ghlsim

rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "O.ring": rng.poisson(6, 60),
        "body mass": rng.normal(26, 2, 60).round(2),
        "site": rng.choice(["Zürich", "Genève", "Bern"], 60),
        "area": rng.integers(800, 5000, 60),
        "alive": rng.choice(["yes", "no"], 60),
    }
)
DATA.loc[5, "body mass"] = np.nan
CLEAN = DATA.to_csv(index=False, lineterminator="\n")
GERMAN = DATA.to_csv(index=False, sep=";", decimal=",", lineterminator="\n")
MODEL = ["O.ring ~ body mass + site", "--family", "poisson", "--exposure", "area"]
PLAIN = DATA.rename(columns={"O.ring": "y", "body mass": "x"}).dropna()


@pytest.fixture
def check(cli):
    def run(content, *arguments):
        if content is not None:
            Path("data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return json.loads(cli("check", "data", *arguments, "--tests", "ghl", "--json"))

    return run


def expected(formula="y ~ x + site", data=PLAIN, family=None, **columns):
    given = {key: data[name] for key, name in columns.items()}
    fit = smf.glm(formula, data, family=family or sm.families.Poisson(), **given).fit()
    return pytest.approx(ghlsim.ghl_test(fit).statistic, rel=1e-6)


def statistic(answer):
    return answer["tests"][0]["statistic"]


def with_cell(column, text, row=10):
    data = DATA.astype(object)
    data.loc[row - 2, column] = text
    return data.to_csv(index=False)


SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "decimal commas, tabs": GERMAN.replace(";", "\t"),
    "decimal commas, quoted": DATA.to_csv(index=False, decimal=","),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Survey of 2024, final\n\n" + CLEAN,
    "padded title": "Survey;;;;\n;;;;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n,,,,\n\n"),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "row names": DATA.to_csv(),
    "thousands": DATA.assign(area=DATA["area"].map("{:,}".format)).to_csv(index=False),
    **{f"missing as {m!r}": DATA.to_csv(index=False, na_rep=m) for m in (" ", "NA", ".")},
}


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED)
def test_text_files_as_people_save_them(check, form):
    answer = check(SAVED[form], *MODEL)
    assert statistic(answer) == expected(exposure="area")
    assert answer["data"]["dropped"] == {"with body mass missing": 1}
    assert "site[T.Zürich]" in answer["coefficients"]


def test_excel_and_parquet(check, cli_error):
    DATA.to_parquet("data")
    assert statistic(check(None, *MODEL)) == expected(exposure="area")
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame(["About this survey"]).to_excel(book, sheet_name="notes")
        DATA.to_excel(book, sheet_name="2023", startrow=3, startcol=1, index=False)
    assert statistic(check(Path("book.xlsx").read_bytes(), *MODEL)) == expected(exposure="area")
    with pd.ExcelWriter("book.xlsx", mode="a") as book:
        DATA[:40].to_excel(book, sheet_name="2024")
    assert "--sheet" in cli_error("check", "book.xlsx", *MODEL)
    assert check(Path("book.xlsx").read_bytes(), *MODEL, "--sheet", "2024")["data"]["rows"] == 40


@pytest.mark.parametrize(
    "content, words",
    [
        (with_cell("body mass", "heavy"), ["'body mass', row 10", "'heavy'", "--missing"]),
        (with_cell("body mass", "26,5"), ["row 10", "decimal mark"]),
        (with_cell("O.ring", -1), ["O.ring", "0 or more", "row 10"]),
        (with_cell("O.ring", 1.5), ["whole number", "row 10"]),
        (with_cell("area", 0), ["exposure area", "row 10"]),
        (DATA.assign(site=[f"{k}%" for k in range(60)]).to_csv(), ["not a plain number"]),
        (DATA.assign(site=[f"id{k}" for k in range(60)]).to_csv(), ["60 different", "C(site)"]),
        (CLEAN + "360,1560,Total,99999,\n", ["row 62", "--skip-footer 1"]),
        (CLEAN + "Source: a survey\n", ["row 62", "--skip-footer 1"]),
        (CLEAN.replace("Bern", '"Bern', 1), ["quote"]),
        (CLEAN.replace("alive", "site"), ["more than one column"]),
        (CLEAN.replace("area", "Areas"), ["Did you mean 'Areas'"]),
        (CLEAN.split("\n")[0], ["no data"]),
        ("", ["empty"]),
        ("\x89PNG\0\0\1", ["not a text file"]),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_bad_files_name_the_cause(cli_error, content, words):
    Path("data.csv").write_text(content, encoding="utf-8")
    message = cli_error("check", "data.csv", *MODEL)
    assert all(word in message for word in words), message


POLISH = CLEAN.replace("Zürich", "Łódź").replace("Genève", "Gdańsk")
MARKED = DATA.to_csv(index=False, na_rep="-999", lineterminator="\n")
FLAGGED = {
    "encoding": (POLISH.encode("cp1250"), ["--encoding", "cp1250"]),
    "delimiter": (CLEAN.replace(",", "^"), ["--delimiter", "^"]),
    "tab": (CLEAN.replace(",", "\t"), ["--delimiter", "tab"]),
    "space": (DATA.to_csv(index=False, sep=" ", na_rep="NA"), ["--delimiter", "space"]),
    "decimal": (GERMAN, ["--decimal", ","]),
    "missing number": (MARKED, ["--missing", "-999"]),
    "missing words": (MARKED.replace("-999", "?"), ["--missing", "?", "--missing", "lost"]),
    "header": (CLEAN.split("\n")[0] + "\n1,20,Bern,9,no\n" + CLEAN, ["--header-row", "3"]),
    "footer": (CLEAN + "360,1560,Bern,99999,\nSource: a survey\n", ["--skip-footer", "2"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("flag", FLAGGED)
def test_the_readers_flags(check, flag):
    content, flags = FLAGGED[flag]
    answer = check(content, *MODEL, *flags)
    assert (statistic(answer), answer["data"]["rows"]) == (expected(exposure="area"), 60)
    assert ("site[T.Łódź]" if flag == "encoding" else "site[T.Zürich]") in answer["coefficients"]


@pytest.mark.parametrize(
    "flags, words",
    [
        (["--encoding", "klingon"], "unknown encoding"),
        (["--encoding", "ascii"], "not valid ascii"),
        (["--delimiter", ";;"], "one character"),
        (["--header-row", "99"], "past the end"),
        (["--skip-footer", "99"], "no data"),
        (["--skip-footer", "-1"], "0 or more"),
        (["--var-power", "1.5"], "--var-power is for the tweedie family"),
    ],
)
def test_bad_flags(cli_error, flags, words):
    Path("data").write_bytes(CLEAN.encode())
    assert words in cli_error("check", "data", *MODEL, *flags)


def test_tweedie_matches_statsmodels(check):
    answer = check(PLAIN.to_csv(), "y ~ x + site", "--family", "tweedie", "--var-power", "1.3")
    assert statistic(answer) == expected(family=sm.families.Tweedie(var_power=1.3))
    assert (answer["var_power"], answer["alpha"]) == (1.3, None)


def test_an_ambiguous_decimal_mark_needs_the_flag(check, cli_error):
    content = "y;x\n" + "".join(
        f"{y};{x / 10:.3f}\n" for y, x in zip(PLAIN["y"], PLAIN["x"], strict=True)
    )
    Path("data").write_text(content)
    assert "--decimal" in cli_error("check", "data", "y ~ x", "--family", "poisson")
    model = ["y ~ x", "--family", "poisson", "--decimal"]
    point, comma = (check(content, *model, mark)["coefficients"]["x"] for mark in ".,")
    assert point == pytest.approx(1000 * comma)


@pytest.mark.parametrize(
    "formula, words",
    [
        ("O.ring ~ area^2", "I(x**2)"),
        ("O.ring ~ area**2", "I(x**2)"),
        ("O.ring ~ area + (1 | site)", "mixed"),
        ("O.ring", "needs a response"),
        ("O.ring + area ~ site", "one response"),
        ("O.ring ~ log(area - 2000)", "must be finite"),
        ("O.ring ~ area * offset(area)", "--offset"),
        ("site ~ area", "must be numbers"),
        ("O.ring ~ 1", "constant fitted mean"),
        ("O.ring ~ lg(area)", "Did you mean 'log'"),
        ("O.ring ~ I(__import__('os'))", "unknown function"),
        ("O.ring ~ I((area).values)", "attributes"),
    ],
)
def test_bad_formulas(cli_error, formula, words):
    Path("data").write_bytes(CLEAN.encode())
    assert words in cli_error("check", "data", formula, "--family", "poisson")


@pytest.mark.parametrize(
    "yes, no, flags",
    [
        ("Yes", "No", []),
        (True, False, []),
        (2, 1, ["--event", "2"]),
        ("dead", "alive", ["--event", "dead"]),
    ],
)
def test_binary_responses_say_which_level_is_the_event(check, yes, no, flags):
    content = DATA.assign(alive=DATA["alive"].map({"yes": yes, "no": no})).to_csv()
    answer = check(content, "alive ~ body mass", "--family", "binomial", *flags)
    assert answer["data"]["event"] == f"alive = {yes}"
    fit = smf.logit("event ~ x", PLAIN.assign(event=1 * (PLAIN["alive"] == "yes"))).fit(disp=0)
    assert list(answer["coefficients"].values()) == pytest.approx(list(fit.params))


@pytest.mark.slow
@may_warn("look like sampling weights")
def test_model_options_match_statsmodels(check):
    data = PLAIN.assign(w=np.arange(len(PLAIN)) % 3 + 1, total=20)
    content, poisson = data.to_csv(), ["y ~ x + site", "--family", "poisson"]
    assert statistic(check(content, *poisson, "--offset", "np.log(1.e0 * area)")) == expected(
        exposure="area"
    )
    for weights in ("freq_weights", "var_weights"):
        flag = "--" + weights.replace("_", "-")
        assert statistic(check(content, *poisson, flag, "w")) == expected(
            data=data, **{weights: "w"}
        )
    filtered = check(content, *poisson, "--where", "site != 'Bern' and area > 1000")
    assert statistic(filtered) == expected(data=data.query("site != 'Bern' and area > 1000"))
    probit = sm.families.Binomial(sm.families.links.Probit())
    answer = check(
        content, "y ~ x", "--family", "binomial", "--link", "probit", "--trials", "total"
    )
    assert statistic(answer) == expected("y + I(total - y) ~ x", data, probit)
    answer = check(content, "area ~ x", "--family", "negative_binomial")
    fit = smf.negativebinomial("area ~ x", data).fit(disp=0, maxiter=200)
    assert answer["alpha"] == pytest.approx(fit.params["alpha"], rel=1e-4)


def test_text_output_and_plot(cli):
    Path("data.csv").write_bytes(CLEAN.encode())
    printed = cli("check", "data.csv", *MODEL, "--plot", "misfit.png")
    assert "59 of 60 used; dropped 1 with body mass missing" in printed
    assert "Skipped: Classic HL" in cli("check", "data.csv", *MODEL, "--tests=ghl,hosmer_lemeshow")
    assert Path("misfit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "name, formula, flags, used",
    [
        ("HorseshoeCrabs.csv", "Sat ~ Width", ["poisson"], 173),
        ("Placekick.csv", "good ~ distance", ["binomial"], 1425),
        ("challenger.csv", "O.ring ~ Temp", ["binomial", "--trials", "Number"], 23),
        (
            "ships.csv",
            "Incidents ~ ShipType",
            ["poisson", "--exposure", "Months", "--where", "Months > 0"],
            19,
        ),
        ("DeHartSimplified.csv", "numall ~ state", ["poisson"], 619),
    ],
)
def test_real_files(check, real_data, name, formula, flags, used):
    assert check(real_data(name).read_bytes(), formula, "--family", *flags)["data"]["used"] == used


def test_the_level_decides_the_verdict(cli, cli_error):
    Path("data.csv").write_bytes(CLEAN.encode())
    model = ["check", "data.csv", "O.ring ~ body mass", "--family", "poisson", "--bootstrap", "0"]
    pvalue = json.loads(cli(*model, "--json"))["diagnosis"]["pvalue"]
    assert "the model is rejected at" in cli(*model, "--level", pvalue * 1.001)
    assert "no misfit was found at" in cli(*model, "--level", pvalue * 0.999)
    assert "between 0 and 1" in cli_error(*model, "--level", 5)
    assert "only p-values" in cli_error(*model, "--level", 0.01, "--tests", "ghl")
