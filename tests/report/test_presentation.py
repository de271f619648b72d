"""Figures and tables that a journal takes."""

import itertools
import shutil
import subprocess
import warnings
from pathlib import Path

import matplotlib
import matplotlib.style
import numpy as np
import pytest
import yaml
from matplotlib import pyplot
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.font_manager import fontManager
from models import run, setting
from PIL import Image

import ghlsim
from ghlsim.report.figures.pictures import pictures
from ghlsim.report.figures.styles import _MARKERS, STYLES
from ghlsim.report.tables.formats import Entry, Table
from ghlsim.report.tables.latex import latex_document
from ghlsim.support import text as mathematics

GRID = setting(
    description="A missing square, in counts whose description is long enough to need two lines",
    vary={"b": [0, 0.02, 0.05, 0.1, 0.2, 0.4]},
    mean="exp(1 + b * x**2)",
    null_scenario="b=0",
    labels={"b": {"math": r"\beta_2"}, "ghl": "Ĉ at $5 or $6", "su_wei": [{"math": "S^*"}, "<b>"]},
)
NAMED = setting(scenarios={f"a scenario named {name}": {} for name in "ABCDE"}, n=[30, 40])
COLUMN = {"width": "3.3in", "height": "2.5in"}


def visible_texts(figure):
    texts = list(figure.texts)
    for legend in figure.legends:
        texts += legend.get_texts()
    for ax in filter(lambda ax: ax.axison, figure.axes):
        low, high = ax.get_ylim()
        in_view = [x for x in ax.get_yticklabels() if low <= x.get_position()[1] <= high * 1.0001]
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label, *ax.get_xticklabels(), *in_view]
    return [text for text in texts if text.get_text() and text.get_visible()]


@pytest.mark.slow
@pytest.mark.parametrize(
    "study, look",
    [
        (GRID, {}),
        (GRID, COLUMN),
        (GRID | {"n": [30, 40, 50]}, {"width": "84mm", "title": False}),
        (NAMED, COLUMN),
        (setting(n=[20, 30, 50, 80, 100, 150, 200, 300, 400]), COLUMN),
    ],
)
def test_text_is_legible_and_nothing_overlaps(study, look):
    for picture in pictures(run(study | {"figure": look})):
        with matplotlib.style.context(["default", picture.look.style]):
            figure = picture.draw()
            FigureCanvasAgg(figure).draw()
        if "width" in look:
            assert figure.get_figwidth() == pytest.approx(3.3, abs=0.01)
        texts = visible_texts(figure)
        assert min(text.get_fontsize() for text in texts) >= 7
        boxes = {text: text.get_window_extent() for text in texts}
        for text, box in boxes.items():
            assert figure.bbox.padded(1).contains(*box.min), (picture.name, text)
            assert figure.bbox.padded(1).contains(*box.max), (picture.name, text)
        for first, second in itertools.combinations(texts, 2):
            assert not boxes[first].overlaps(boxes[second]), (picture.name, first, second)


@pytest.mark.slow
def test_a_change_of_look_redraws_and_simulates_nothing(cli, computed):
    Path("s.yaml").write_text(yaml.safe_dump(GRID | {"replicates": 30}))
    cli("+setting=s.yaml", "n_jobs=1")
    computed.clear()
    look = ["setting.figure={width:3.3in,height:2.5in,grey:true}", "setting.table.mcse=true"]
    assert "β_2=0.4" in cli("+setting=s.yaml", "n_jobs=1", *look)
    assert computed == [] and [x.name for x in Path("results").iterdir()] == ["s"]
    for path in Path("figures/s").glob("*.png"):
        pixels = np.array(Image.open(path).convert("RGB")).astype(int)
        assert pixels.shape[:2] == (750, 990) and np.ptp(pixels, axis=2).max() == 0

    latex = Path("results/s/tables/s_rates.tex").read_text("utf-8")
    for part in (r"\toprule", r"\label{tab:s_rates}", r"$\beta_2$=0.4", r"Ĉ at \$5", " (0.0"):
        assert part in latex
    assert latex.index("replicates in each cell") > latex.index(r"\bottomrule")
    page = Path("results/s/report.html").read_text("utf-8")
    assert "<msub>" in page and "&lt;b&gt;" in page and "<b>" not in page and "http" not in page


def test_a_panel_in_the_users_own_figure():
    result = run(GRID, n=[30, 40], tests=["ghl", "su_wei"])
    figure, (left, right) = pyplot.subplots(1, 2)
    assert result.plot(ax=left, panel="n = 40") is left
    result.plot(ax=right, figure="study_adjusted", panel=0)
    figure.canvas.draw()
    rates = result.rates.query("n == 40 and test == 'ghl'")["rate"].tolist()
    assert rates in [list(line.get_ydata()) for line in left.lines]
    assert (left.get_xlabel(), right.get_ylabel()) == (r"$\beta_2$", "Size-adjusted power")
    assert [x.get_parse_math() for x in left.get_legend().get_texts()[:2]] == [False, True]
    assert len(result.plot().axes) == 2
    with pytest.raises(ghlsim.GhlsimError, match=r"1 \('n = 40'\)"):
        result.plot(ax=left, panel=2)
    pyplot.close("all")


def test_no_tests_marker_is_like_the_marks_for_omitted_and_published_rates():
    styles = [STYLES[name] for name in STYLES if name != "naive_hl"]  # as in the paper
    assert not [x for x in styles if x.marker in "xX" or (x.marker in "o8hH" and x.hollow)]
    assert not set(_MARKERS) & set("xXo8hH")


@pytest.mark.parametrize(
    "source",
    [r"\input{a}", "x$ y", "a%", "^^5cinput", "{x", r"\frac{1}", "x_1_2", "a&b", "a#", "a\\", ""],
)
def test_only_mathematics_is_taken_as_such(source):
    with pytest.raises(ghlsim.GhlsimError, match=r"labels\.b\.math: .* is not plain mathematics"):
        run(GRID | {"labels": {"b": {"math": source}}})
    forged = Table("a", f"\ufdd0{source}\ufdd1", ["b"], [[Entry("c")]])
    assert "$" not in latex_document([forged]).replace(r"\$", "")


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"labels": {"bb": "B"}}, "Did you mean 'b'"),
        ({"labels": {"ghl": "Su-Wei"}}, "two tests have the label"),
        ({"figure": {"width": "3.3 feet"}}, "such as 3.3in"),
        ({"figure": {"height": 500}}, "from 2 to 20 inches"),
        ({"figure": {"gray": True}}, "Did you mean 'grey'"),
        ({"table": {"mcse": "perhaps"}}, "true or false"),
    ],
)
def test_bad_values(changes, words):
    with pytest.raises(ghlsim.GhlsimError, match=words):
        run(GRID | changes)
    assert not Path("results").exists()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_every_letter_and_command_compiles():
    letters = [chr(code) for code in [*range(0xC0, 0x250), *range(0x1E00, 0x1F00)]]
    sources = [f"\\{command}{{a}}{{b}}" for command in sorted(mathematics._COMMANDS)]
    texts = letters + [mathematics.marked_as_math(source) for source in sources]
    table = Table("all", "Letters", ["Text"], [[Entry(text)] for text in texts])
    Path("all.tex").write_text(latex_document([table]), encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "all.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.slow
def test_a_label_gets_a_font_that_has_it_or_a_warning_that_names_one(caplog, monkeypatch):
    shipped = [x for x in fontManager.ttflist if x.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(fontManager, "ttflist", shipped)
    script_a = "\U0001d49c"  # only STIX has it
    result = run(setting(tests=["ghl"], test_options={"ghl": {"label": script_a}}), report=True)
    assert not caplog.text
    with warnings.catch_warnings(action="error"):
        result.plot().savefig("drawn.png")
    run(setting(tests=["ghl"], test_options={"ghl": {"label": "检验"}}), report=True)
    assert caplog.text.count("No installed font has 检 验") == 1 and "Noto Sans CJK" in caplog.text
