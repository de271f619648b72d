import io
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from models import setting

from ghlsim.cli.main import main
from ghlsim.study.spec.setting_files import CONF, read_yaml

SMALL = ["replicates=20", "n=[50]", "n_jobs=1"]


def test_a_run_prints_rates_and_leaves_only_its_two_folders(cli):
    printed = cli(
        "+setting=power_overdispersion", *SMALL, "seed=0", "groups=10", "output_dir=my (ü) out"
    )
    assert "J=0.0625" in printed and "Stute-Zhu" in printed
    assert [path.name for path in Path().iterdir()] == ["my (ü) out"]
    folders = sorted(path.as_posix() for path in Path().glob("*/*/*"))
    assert folders == [
        f"my (ü) out/{kind}/power_overdispersion-n=50" for kind in ("figures", "results")
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, words",
    [
        ([], "power_overdispersion"),
        (["+setting=null"], "null_distribution"),
        (["+setting=power_lnk"], "Did you mean 'power_link'"),
        (["+setting=alcohol"], "chrisbilder.com"),
        (["chek"], "Did you mean 'check'"),
        (["--config-dir", "nowhere", "+setting=a"], "no folder"),
        (["--multi"], "--multirun"),
        (["report", "nowhere"], "no manifest"),
        *[
            (["+setting=power_link", override], words)
            for override, words in {
                "replicate=5": "Did you mean 'replicates'",
                "+sead=5": "Did you mean 'seed'",
                "tests=[su_way]": "Did you mean 'su_wei'",
                "replicates=0": "from 1",
                "alpha=2": "between 0 and 1",
                "alpha=0.0001": "su_wei cannot reject",
                "n_jobs=0": "n_jobs",
                "groups=6,10": "add -m",
                "groups=200": "more than n",
                "n=[100": "cannot read",
                "name=../up": "plain folder name",
                "data=a.csv": "takes no data",
                "scheduler=tcp://127.0.0.1:1": "backend=dask",
            }.items()
        ],
    ],
)
def test_mistakes_are_caught_before_any_work(cli_error, arguments, words):
    assert words in cli_error(*arguments)
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_own_settings_and_the_command_line_winning(cli):
    Path("conf/setting").mkdir(parents=True)
    Path("conf/setting/mine.yaml").write_text(
        yaml.safe_dump(setting(description="Costs ${a", tests=["ghl"], groups=5))
    )
    assert "Costs ${a" in cli("list", "--config-dir", "conf")
    assert "Costs ${a" in cli(
        "--config-dir", "conf", "+setting=mine", *SMALL, "setting.response.zero_inflation=0.5"
    )
    rates = pd.read_parquet("results/mine-n=50-response.zero_inflation=0.5/rates.parquet")
    assert rates[["n", "groups", "test"]].to_numpy().tolist() == [[50, 5, "ghl"]]
    assert rates["rate"][0] > 0.4


@pytest.mark.slow
def test_each_job_of_a_sweep_has_a_folder_and_alpha_costs_nothing(cli):
    printed = cli(
        "-m",
        "+setting=power_link",
        *SMALL,
        "tests=[ghl]",
        "name=a",
        "groups=6,10",
        "alpha=0.05,0.1",
    )
    assert printed.count("Simulated 40 new") == printed.count("Simulated 0 new") == 2
    for groups, alpha in [(6, 0.1), (10, 0.05)]:
        rates = pd.read_parquet(f"results/a-groups={groups}-alpha={alpha}/rates.parquet")
        assert rates.loc[0, ["groups", "alpha"]].tolist() == [groups, alpha]


def test_a_worker_starts_before_the_heavy_libraries_are_imported():
    code = "import sys, ghlsim.study.run.workers; assert not {'pandas', 'numba'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_help_names_every_option_and_imports_nothing_heavy():
    code = "import sys, ghlsim.cli.main as m; m.main(['--help']); assert 'numpy' not in sys.modules"
    printed = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout
    assert all(f"{option}=" in printed for option in read_yaml(CONF / "config.yaml"))


@pytest.mark.parametrize(
    "sweep, words", [("seed=range(1,3,0)", "step"), ("output_dir=a,b", "cannot be swept")]
)
def test_sweeps_that_cannot_run(cli_error, sweep, words):
    assert words in cli_error("-m", "+setting=power_link", sweep)


def test_the_examples_in_the_help_have_no_brackets_for_zsh_to_expand(cli):
    examples = cli("--help").partition("examples:")[2]
    assert "[" in examples and "[" not in re.sub(r'"[^"]*"', "", examples)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp437"])
def test_a_console_without_our_letters_gets_plain_ones(encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr(sys, "stdout", console)
    study = ["+setting=power_link", "n=100", "tests=ghl", "replicates=5", "n_jobs=1"]
    assert main([*study, "+setting.description='β ≤ ș中'"]) == 0
    printed = console.buffer.getvalue().decode(encoding)
    assert "?" not in printed and "s\\u4e2d: rejection rates" in printed
    assert ("α" if encoding == "cp437" else "alpha") + " = 0.05" in printed


def test_a_printed_setting_keeps_its_letters_on_any_console(monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    monkeypatch.setattr(sys, "stdout", console)
    assert main(["+setting=power_link", "+setting.description='β é'", "--cfg", "job"]) == 0
    assert yaml.safe_load(console.buffer.getvalue())["description"] == "β é"
