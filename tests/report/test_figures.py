"""What a study's figures show."""

import dataclasses
from pathlib import Path

import pytest
from models import run, setting

from ghlsim.report.figures.pictures import pictures


def drawn(result, name="study"):
    return next(picture for picture in pictures(result) if picture.name == name).draw()


def curves(ax):
    return {line.get_label().strip(): line for line in ax.lines if line.get_label()[0] == " "}


@pytest.mark.parametrize(
    "changes, axes",
    [
        ({}, ["Scenario"]),
        ({"vary": {"a": [1, 2, 3], "b": [1, 2]}, "n": [30, 40]}, ["a"] * 4),
        ({"groups": [4, 8], "scenarios": {"p": {}, "q": {}}}, ["Number of groups"] * 2),
        ({"n": [30, 40, 50]}, ["Sample size, n"]),
        (
            {"scenarios": {"p": {"vary": {"a": [1, 2]}}, "q": {"vary": {"b": [1, 2, 3]}}, "r": {}}},
            ["a", "b", "Scenario"],
        ),
    ],
)
def test_figures_fit_what_varies(changes, axes):
    result = run(setting(**changes), tests="ghl")
    figure = drawn(result)
    assert [ax.get_xlabel() for ax in figure.axes] == axes
    shown = [y for ax in figure.axes for y in curves(ax)["GHL"].get_ydata()]
    assert sorted(shown) == sorted(result.rates["rate"])


def test_three_sizes_add_a_figure_against_n():
    result = run(setting(vary={"J": [0, 1]}, null_scenario="J=0", n=[30, 40, 50]), tests="ghl")
    for name, column in [("study_by_n", "rate"), ("study_adjusted_by_n", "adjusted_rate")]:
        line = curves(drawn(result, name).axes[-1])["GHL"]
        expected = result.rates.query("scenario == 'J=1'")[["n", column]]
        assert line.get_xydata().tolist() == expected.to_numpy().tolist()


def test_every_test_looks_different():
    Path("own.py").write_text("def half(replicate):\n    return 0.5\n")
    variants = {f"own{k}": {"test": "own.py:half"} for k in range(9)} | {"again": {"test": "ghl"}}
    study = setting(tests=["ghl", "naive_hl", *variants], test_options=variants)
    lines = curves(drawn(run(study, replicates=5)).axes[0]).values()
    assert len({x.get_color() for x in lines}) == len({x.get_marker() for x in lines}) == 12


def test_a_wild_size_is_off_the_scale_and_omissions_are_marked():
    result = run(setting(null_hypothesis=True))
    rates = result.rates.assign(rate=[0.04, 0.05, 0.9, 0.06], omitted=[1, 2, 0, 0])
    rates = rates.assign(ci_low=rates["rate"] - 0.01, ci_high=rates["rate"] + 0.01)
    (ax,) = drawn(dataclasses.replace(result, rates=rates)).axes
    assert ax.get_ylim()[1] < 0.1 and [text.get_text() for text in ax.texts] == ["↑0.9"]
    assert [y for x in ax.lines if x.get_markersize() == 10 for y in x.get_ydata()] == [0.05]
