"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from ghlsim.glm import arrays, families, links, predictions
from ghlsim.gof import diagnosis
from ghlsim.gof.tests import ghl
from ghlsim.report.agreement import agreement
from ghlsim.storage.run import open_run
from ghlsim.study.generate import covariates, responses
from ghlsim.study.spec import expressions, scenario, setting
from ghlsim.study.spec.config import default_options

ROOT = Path(__file__).resolve().parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "testing-a-model.md",
        "checking-a-file.md",
        "writing-a-study.md",
        "bootstrap.md",
        "diagnosing.md",
        "predictions.md",
    ],
)
def test_examples_run(page, cli, capsys):
    namespace, printed = {}, ""
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text(page), re.DOTALL):
        if named := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code)
        elif language == "text":  # the output of the block before
            assert code in printed
        elif language == "python":
            exec(code, namespace)
            printed += capsys.readouterr().out
        else:
            printed += "".join(
                cli(*shlex.split(line)) for line in re.findall(r"^ghlsim (.*)", code, re.MULTILINE)
            )
    assert "p-value" in printed


@pytest.mark.parametrize("module", [ghl, arrays, predictions, diagnosis])
def test_docstring_examples(module):
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_key():
    names = [*default_options(), *setting.KEYS, *scenario._FIT_KEYS, *expressions.FUNCTIONS]
    names += [*families.FAMILIES, *links.LINKS]
    for name, (by_row, fixed) in covariates.DISTRIBUTIONS.items():
        names += [name, *by_row, *fixed]
    for name, (_, _, parameters) in responses.DISTRIBUTIONS.items():
        names += [name, *parameters]
    assert [name for name in names if f"`{name}`" not in text("reference.md")] == []


def test_the_readme_has_the_committed_runs_headlines():
    headlines = " ".join(agreement(open_run(ROOT / "results" / "paper")).headlines)
    for pattern in (
        r"\|z\| is [\d.]+\d",
        r"(\d+) of the (\d+) (?:published )?p-values",
        r"(\d+) of (?:the|its) (\d+) findings",
    ):
        assert re.findall(pattern, text("README.md")) == re.findall(pattern, headlines) != []
