"""Reruns from a folder alone, shards, and settings that run again."""

import functools
import json
import os
import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from models import assert_identical, run, setting
from packaging.requirements import Requirement
from scipy import stats
from scipy.special import expit

import ghlsim
from ghlsim.cli.main import main
from ghlsim.study.model.settings import Shard
from ghlsim.study.plugins.as_source import NoSourceError, module_of
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import as_yaml, find_setting, read_yaml

STUDY = setting(
    vary={"b": [0, 0.1]},
    mean="exp(1.6 + 0.2 * x + b * x**2)",
    null_scenario="b=0",
    tests=["ghl", "stute_zhu"],
    estimates={"slope": {"term": "x", "truth": 0.2}},
)
TABLES = ("replicates", "rates", "comparisons", "pvalues", "omitted", "estimates", "performance")


def save(path, text):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text if isinstance(text, str) else yaml.safe_dump(text, sort_keys=False))


@pytest.fixture
def rerun(capsys, tmp_path_factory, monkeypatch):
    """Send a folder elsewhere, destroy the project, and return the exit code and the output."""

    def elsewhere(folder, *flags):
        project = Path.cwd()
        there = tmp_path_factory.mktemp("referee")
        shutil.copytree(folder, there / "sent", ignore=shutil.ignore_patterns("chunks", "code"))
        monkeypatch.chdir(there)
        shutil.rmtree(project)
        code = main(["rerun", "sent", "--output-dir", "out", "--n-jobs", "1", *map(str, flags)])
        return code, "".join(capsys.readouterr())

    return elsewhere


@pytest.mark.slow
def test_a_project_of_files_is_rerun_from_its_folder(cli, rerun, monkeypatch):
    save("conf/helpers.py", "def half(x):\n    return x / 2\n")
    save(
        "conf/mine.py",
        "import os, pathlib, yaml\nfrom helpers import half\n\n"
        "def mine(replicate, shift):\n"
        "    os.environ.get('TOKEN')\n"
        "    a = float(pathlib.Path('pilot/a.txt').read_text())\n"
        "    b = float(pathlib.Path(__file__).with_name('b.txt').read_text())\n"
        "    return half(replicate.rng.random()) + a + b + shift\n",
    )
    save("pilot/a.txt", "0.01")
    save("conf/b.txt", "0.02")
    save("conf/extra.R", "# it is declared, and not seen")
    rows = pd.DataFrame({"x": np.linspace(-2, 2, 41), "site name": list("ab") * 20 + ["a"]})
    rows.to_csv("conf/rows.csv", sep=";", index=False)
    save("conf/rates.csv", "b,n,test,rate,replicates\n0,40,ghl,0.05,1000\n")
    study = {key: x for key, x in STUDY.items() if key not in ("covariates", "n")}
    study |= {"design": {"file": "rows.csv", "where": "x > -2"}, "published": "rates.csv"}
    study |= {"fit": {"terms": ["x", "site_name"], "family": "poisson"}}
    study["test_options"] = {"mine.py:mine": {"shift": 0.1, "depends_on": "extra.R"}}
    save("conf/setting/paper/one.yaml", study)
    monkeypatch.setenv("TOKEN", "hunter2")
    options = ["tests=[ghl,mine.py:mine]", "replicates=8", "seed=3", "n_jobs=1", "name=a"]
    cli("--config-dir", "conf", "+setting=paper/one", *options)

    files = [path for path in Path("results/a").rglob("*") if path.is_file()]
    assert not [path for path in files if b"hunter2" in path.read_bytes()]
    assert not [path for path in files if str(Path.cwd()).encode() in path.read_bytes()]
    assert Path("results/a/source/extra.R").exists()
    lines = Path("results/a/source/requirements.txt").read_text().splitlines()
    pinned = {x.name: str(x.specifier) for x in map(Requirement, lines[1:])}
    assert pinned["numpy"] == f"=={np.__version__}" and "PyYAML" in pinned
    monkeypatch.delenv("TOKEN")
    code, printed = rerun("results/a")
    assert code == 0 and "The results are identical. 48 results" in printed, printed
    assert "lacks the variable TOKEN" in printed and "Versions that differ: none" in printed
    assert "published rates agree" in Path("out/results/sent-rerun/report.html").read_text("utf-8")


WEIGHTS = np.array([0.5, 0.25])


@functools.cache
def doubled(x):
    return 2 * x


@pytest.mark.slow
def test_functions_from_python_are_kept_as_source(rerun):
    frame = pd.DataFrame({"a": [1.5, np.nan], "b": ["u", "v"]}, index=[3, 4])

    def chi(replicate, df=3):
        statistic = ((replicate.y - replicate.mu) ** 2)[:2] @ WEIGHTS + doubled(frame.a[3])
        return statistic, stats.chi2.sf(statistic, df)

    def make(n, rng):
        x = rng.normal(size=n)
        return {"x": x, "y": rng.poisson(5 * expit(x))}

    tests = {"a": functools.partial(chi, df=5), "b": chi}
    tests |= {f"c{k}": lambda replicate, k=k: replicate.rng.random() / k for k in (1, 2)}
    stored = run({"generator": make, "fit": STUDY["fit"], "n": 40}, tests=tests, replicates=6)
    assert stored.manifest["not_kept"] == []
    code, printed = rerun(stored.folder, "--replicates", 4)
    assert code == 0 and "The results are identical. 16 results" in printed, printed


def test_what_has_no_source_is_named(caplog):
    law = stats.norm(0, 2)
    with pytest.raises(NoSourceError, match="rv_continuous_frozen"):
        module_of(lambda replicate: law.cdf(1), "f")
    namespace = {}
    exec("def typed(replicate):\n    return 0.5", namespace)
    stored = run(setting(), tests=[namespace["typed"]], replicates=3)
    assert "lacks the source of typed, as Python has no text" in caplog.text
    assert main(["rerun", str(stored.folder), "--n-jobs", "1"]) == 0  # by its pickle


def test_private_files_are_not_copied(caplog):
    save(".env", "0.5")
    stored = run(setting(), tests={"a": lambda replicate: float(Path(".env").read_text())})
    assert not list(stored.folder.rglob(".env")) and "lacks .env" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("body", "verdict", "exit_code"),
    [
        ("u * (1 + 1e-12)", "equal to rounding", 0),
        ("1 - u", "within Monte Carlo error", 0),
        ("u / 5", "different", 2),
    ],
)
def test_a_rerun_tells_how_far_the_results_agree(rerun, body, verdict, exit_code):
    text = "def mine(replicate):\n    u = replicate.rng.random()\n    return {}\n"
    save("mine.py", text.format("u"))
    stored = run(setting(), tests="mine.py:mine", replicates=300)
    save(stored.folder / "source/mine.py", text.format(body))
    manifest = stored.manifest | {"versions": stored.manifest["versions"] | {"scipy": "1.0"}}
    save(stored.folder / "manifest.json", json.dumps(manifest))
    code, printed = rerun(stored.folder)
    assert code == exit_code and f"The results are {verdict}." in printed
    assert "differ: scipy 1.0 then" in printed


@pytest.mark.slow
def test_a_rerun_reuses_nothing_and_a_collection_needs_no_other_file(cli, computed):
    save("part.yaml", STUDY | {"tests": "ghl"})
    save("both.yaml", {"include": ["part", "power_link"], "figure": {"grey": True}})
    stored = run("both.yaml", tests="ghl", n=40, replicates=100, target_mcse=0.05)
    Path("part.yaml").unlink()
    first = sorted(computed)
    computed.clear()
    assert "are identical" in cli("rerun", stored.folder, "--n-jobs", 1)
    assert sorted(computed) == first


def test_the_folders_setting_runs_as_it_stands():
    stored = run(STUDY, replicates=7, seed=4, groups=5)
    again = ghlsim.run_study(
        stored.folder / "source/study.yaml", output_dir="b", n_jobs=1, report=False
    )
    assert again.folder.name == stored.folder.name
    assert_identical(again.rates, stored.rates)


@given(st.lists(st.text("ae019.-+_: #%$'nulTrY~") | st.integers(-9, 9) | st.floats(-1e30, 1e30)))
def test_a_setting_is_read_as_it_was_written(values):
    save("a.yaml", as_yaml({"values": values}))
    assert read_yaml(Path("a.yaml")) == {"values": values}


def test_the_report_gives_an_account_of_the_design():
    study = STUDY | {"tests": "ghl", "description": "<A> curve"}
    page = run(study, replicates=5, report=True).report.read_text("utf-8")
    for words in (
        "&lt;A&gt; curve. We estimated the size and power of 1 test of fit and the bias",
        "It varied b (0, 0.1).",
        "x = uniform(low = -3, high = 3)",
        "Each cell had 5 replicates, from the seed 0.",
        f"numpy {np.__version__}",
        "TEST 33, 589–608",
        "Morris, T. P.",
    ):
        assert words in page
    assert "Su, J. Q." not in page


@given(st.integers(1, 40), st.integers(1, 300))
def test_shards_share_out_every_replicate_evenly(total, count):
    cell = CELLS()[0]
    slices = [Shard(k, total).replicates_of(cell, count) for k in range(1, total + 1)]
    assert sorted(r for own in slices for r in own) == list(range(count))
    assert max(map(len, slices)) - min(map(len, slices)) <= 1


CELLS = functools.cache(lambda: resolve_study(find_setting(STUDY), {}).cells)


def assert_is_a_plain_run(gathered, **options):
    plain = run(STUDY, name="plain", **options)
    for table in TABLES:
        name = f"{table}.parquet"
        assert (gathered.folder / name).read_bytes() == (plain.folder / name).read_bytes()


def test_shards_from_separate_disks_give_a_plain_runs_bits(computed, caplog):
    for k in (1, 2, 3):
        assert run(STUDY, shard=f"{k}/3", output_dir=f"node{k}") is None
        shutil.copytree(f"node{k}/results", "results", dirs_exist_ok=True)
    assert len(computed) == len(set(computed)) == 2 * 3 * 30
    with pytest.raises(ghlsim.GhlsimError, match="is one shard"):
        ghlsim.load_run("results/study-shard-1-of-3")
    computed.clear()
    gathered = run(STUDY)
    assert not computed and "Gathered 3 of 3 shards." in caplog.text
    assert_is_a_plain_run(gathered)


def test_no_shard_enters_the_tables_silently(computed, caplog, monkeypatch):
    for k in (1, 2, 3):
        run(STUDY, shard=f"{k}/6", chunk_size=2)
    run(STUDY | {"mean": "exp(1 + b * x)"}, shard="4/6")
    with monkeypatch.context() as patch:
        patch.setattr(np, "__version__", "1.0.0")
        run(STUDY, shard="5/6")
    shutil.copytree("results/study-shard-1-of-6", "results/copy of 1")
    for k, spoil in [(2, Path.unlink), (3, lambda path: path.write_bytes(path.read_bytes()[:99]))]:
        spoil(next(Path(f"results/study-shard-{k}-of-6").glob("chunks/*/*.parquet")))

    computed.clear()
    run(STUDY, shard="2/6", chunk_size=2)  # as if it had been killed
    assert 0 < len(computed) <= 2 * 3
    caplog.clear()
    gathered = run(STUDY)
    for words in (
        "Gathered 2 of 6 shards. Missing, so computed here: 4, 5, 6.",
        "Cut short or damaged, so finished here: 3. Found twice, and used once: 1.",
        "of another setting or other options: study-shard-4-of-6",
        "on numpy 1.0: study-shard-5-of-6",
    ):
        assert words in caplog.text
    assert_is_a_plain_run(gathered)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["shard=0/3"], "as in 3/20"),
        (["shard=4/3"], "as in 3/20"),
        (["shard=3"], "as in 3/20"),
        (["shard=1/3", "target_mcse=0.01"], "give replicates=2500"),
        (["shard=1/3", "setting.solve={for:n,power:0.8,between:[50,90]}"], "without shard"),
        (["-m", "hydra/launcher=joblib"], "shard=K/N"),
        (["output_dir=${nothing}"], "nothing"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_way_to_do_it(cli_error, options, message):
    assert message in cli_error("+setting=power_link", *options)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_the_shown_configuration_runs_again(cli, monkeypatch):
    save("conf/mine.py", "def mine(replicate):\n    return replicate.rng.random()\n")
    save("conf/setting/a.yaml", setting(description="Costs ${a}", seed=5, tests=["mine.py:mine"]))
    monkeypatch.setenv("COUNT", "4")
    options = [
        "replicates=${oc.env:COUNT}",
        "groups=${seed}",
        "output_dir=out/${now:%Y}",
        "n_jobs=1",
    ]
    shown = cli("--config-dir", "conf", "+setting=a", *options, "--cfg", "job", "--resolve")
    save("elsewhere/deep/again.yaml", shown)
    cli("+setting=elsewhere/deep/again.yaml", "n_jobs=1")
    stored = ghlsim.load_run(f"out/{date.today().year}/results/a-groups=5")
    assert stored.rates[["replicates", "groups"]].to_numpy().tolist() == [[4, 5]]
    assert stored.manifest["description"] == "Costs ${a}"


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("ghlsim +setting=power_li", ["power_link"]),
        ("ghlsim +setting=paper repl", ["replicates="]),
        ("ghlsim re", ["report", "replay", "rerun", "replicates="]),
        ("ghlsim -cd conf +setting=mine/", ["mine/a"]),
        ("ghlsim tests=[ghl,su_", ["[ghl,su_wei"]),
    ],
)
def test_tab_completion_in_bash(line, expected):
    save("conf/setting/mine/a.yaml", setting())
    script = f"""
        ghlsim() {{ "$PYTHON" -m ghlsim "$@"; }}
        eval "$(ghlsim -sc install=bash)"
        COMP_LINE='{line}' COMP_POINT={len(line)} COMP_WORDS=(ghlsim)
        _ghlsim_complete; printf '%s\\n' "${{COMPREPLY[@]}}"
    """
    environment = os.environ | {"PYTHON": sys.executable}
    done = subprocess.run(["bash", "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == expected


def test_a_files_options_stay_as_written_and_are_never_ignored(cli, cli_error):
    save("part.yaml", setting(tests="ghl", options={"seed": 3, "output_dir": "a${b}"}))
    shown = yaml.safe_load(cli("+setting=part.yaml", "replicates=2", "--cfg", "job"))["options"]
    assert (shown["seed"], shown["replicates"], shown["output_dir"]) == (3, 2, "a${b}")
    save("all.yaml", {"include": ["part"]})
    assert "part sets 'options'" in cli_error("+setting=all.yaml")
