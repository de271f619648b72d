"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import dataclasses
import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import models
import pytest
import yaml
from models import run

import ghlsim
from ghlsim.glm import families
from ghlsim.glm.families import base
from ghlsim.gof.methods import TESTS
from ghlsim.report.agreement import agreement
from ghlsim.storage.manifest import open_run
from ghlsim.study.model import expressions
from ghlsim.study.model.distributions import COVARIATE_KINDS, RESPONSE_KINDS
from ghlsim.study.spec import setting, table_files
from ghlsim.study.spec.config import default_options
from ghlsim.study.spec.scenario_keys import FIT_KEYS

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "studies" / "results"
PAGES = {path.name: path for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


def text(page):
    return PAGES[page].read_text(encoding="utf-8")


def examples(page):
    """Each block's language and code, less those that are marked as not run."""
    blocks = re.findall(r"(<!-- not run -->\n)?```(\w+)\n(.*?)```", text(page), re.DOTALL)
    return [(language, code) for mark, language, code in blocks if not mark]


# test_extension_points.py runs architecture.md's.
@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [x for x in sorted(PAGES) if examples(x) and x != "architecture.md"]
)
def test_examples_run_and_print_what_is_shown(page, cli, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    namespace, printed = {}, ""
    for language, code in examples(page):
        if named := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(code)
        elif language == "text":  # the output of the block before
            for part in code.split("...\n"):
                assert part in re.sub(r" +\n", "\n", printed)
        elif language == "python":
            exec(code, namespace)
            printed = capsys.readouterr().out
        elif language == "yaml":  # a whole example file, or keys to add to a setting
            if code not in [path.read_text() for path in Path("examples").glob("*.yaml")]:
                assert len(run(models.setting(**yaml.safe_load(code)), tests="ghl").rates)
        elif language == "csv":
            Path("rates.csv").write_text(code)
        else:
            commands = [shlex.split(line) for line in code.splitlines()]
            assert {command[0] for command in commands} <= {"ghlsim", "scripts/run"}
            in_process = ["n_jobs=1"] * ("+setting" in code)  # workers take seconds to start
            printed = "".join(cli(*command[1:], *in_process) for command in commands)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ghlsim.__all__ if name.islower()])
def test_a_docstring_is_whole_and_its_example_runs(name):
    function = getattr(ghlsim, name)
    sections = re.split(r"^(\w+)\n-+$", inspect.getdoc(function), flags=re.MULTILINE)
    sections = dict(zip(sections[1::2], sections[2::2], strict=True))
    assert {"Parameters", "Returns", "Examples"} <= set(sections)
    described = re.findall(
        r"\w+", " ".join(re.findall(r"^\S[^:\n]*", sections["Parameters"], re.MULTILINE))
    )
    assert sorted(described) == sorted(inspect.signature(function).parameters)
    example = doctest.DocTestParser().get_doctest(sections["Examples"], {}, name, None, None)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed


def test_what_public_functions_return_is_public():
    for name in filter(str.islower, ghlsim.__all__):
        returned = inspect.signature(getattr(ghlsim, name)).return_annotation
        returned = ghlsim.Run if returned == ghlsim.Run | None else returned  # a shard has none
        assert returned.__name__ in [*ghlsim.__all__, "DataFrame"]


def test_the_citation_has_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == ghlsim.__version__


@pytest.mark.parametrize("page", sorted(PAGES))
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text(page)):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_reference_has_every_key():
    names = [*default_options(), *setting.KEYS, *table_files.READING_KEYS, *FIT_KEYS]
    names += [*expressions.FUNCTIONS, *families.FAMILIES, *base.LINKS]
    for name, kind in COVARIATE_KINDS.items():
        names += [name, *kind.parameters, *kind.other_keys]
    for name, kind in RESPONSE_KINDS.items():
        names += [name, *kind.parameters]
    assert [name for name in names if f"`{name}`" not in text("reference.md")] == []


@pytest.mark.slow
def test_the_readme_has_the_committed_runs_headlines():
    readme, precise = " ".join(text("README.md").split()), open_run(RESULTS / "paper_precise")
    headlines = " ".join(agreement(precise).headlines)
    for pattern in (
        r"\|z\| is [\d.]+\d",
        r"\d+ are robust.*? contradicted",
        r"\d+ published rates \w+",
    ):
        assert re.search(pattern, headlines)[0] in readme
    # As the manual's command gives it, which has no data file.
    without_data = dataclasses.replace(open_run(RESULTS / "paper"), application=None)
    assert all(line in text("reproducing.md") for line in agreement(without_data).headlines)


def test_one_table_has_every_test_and_every_reference_is_cited():
    assert [name for name in TESTS if f"`{name}_test`" not in text("tests.md")] == []
    body, _, references = text("methods.md").partition("## References")
    manual = " ".join((body + "".join(text(x) for x in PAGES if x != "methods.md")).split())
    for author, year in re.findall(r"^- (\w+),.*?\((\d{4})\)", references, re.MULTILINE):
        assert re.search(rf"{author}[^.;|]{{0,30}}(al\. )?\(?{year}", manual), author


def test_the_pages_that_the_program_names_exist():
    for path in [*ROOT.glob("ghlsim/**/*.py"), *ROOT.glob("conf/**/*.yaml")]:
        assert set(re.findall(r"docs/([\w-]+\.md)", path.read_text(encoding="utf-8"))) <= set(PAGES)
