"""The power curves of a setting that solves for a power, with the points tried and the answers."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.report.figures.curves import REFERENCE_COLOUR
from ghlsim.report.figures.look import Tile, label_numbers
from ghlsim.report.figures.panels import axis_label, with_commas
from ghlsim.report.figures.styles import styles_of_tests
from ghlsim.report.tables.solution_tables import is_adjusted, own_rows
from ghlsim.report.tables.views import SettingView
from ghlsim.study.model.settings import PowerGoal


def _draw_panel(ax: Axes, view: SettingView, points: pd.DataFrame, answers: pd.DataFrame) -> None:
    described = view.entry["solve"]
    start, end = described["between"]
    goal = PowerGoal(described["for"], described["power"], start, end, step=None)
    styles = styles_of_tests(view)
    for answer in answers.itertuples():
        style = styles[answer.test]
        colour = style["color"]
        own = points[points["test"] == answer.test]
        low = (own["power"] - 1.96 * own["mcse"]).clip(lower=0)
        high = (own["power"] + 1.96 * own["mcse"]).clip(upper=1)
        ax.vlines(own["value"], low, high, color=colour, linewidth=0.5)
        ax.plot(own["value"], own["power"], clip_on=False, **style)
        if np.isnan(answer.value):
            continue
        ax.vlines(answer.value, 0, goal.power, color=colour, linewidth=0.9)
        ends = (np.fmax(answer.ci_low, goal.low), np.fmin(answer.ci_high, goal.high))
        ax.fill_betweenx([0, goal.power], *ends, color=colour, alpha=0.2, linewidth=0)
    ax.axhline(goal.power, color=REFERENCE_COLOUR, linewidth=0.8, label=f"Target, {goal.power:g}")
    if answers["value"].notna().any():
        style = {"color": "0.2", "marker": "|", "markersize": 9, "linestyle": "none"}
        ax.plot([], [], label="Answer, in its 95% interval", **style)
    ax.set_ylim(0, 1)
    label_numbers(ax, points["value"], goal.is_logarithmic)


def solution_tiles(view: SettingView) -> list[Tile]:
    """Give each scenario a panel, at each n and number of groups."""
    name = view.entry["solve"]["for"]
    keys = ["scenario", "groups"] if name == "n" else ["scenario", "groups", "n"]
    points = own_rows(view, view.run.solution_points).groupby(keys)
    tiles = []
    for place, answers in own_rows(view, view.run.solutions).groupby(keys, sort=False):
        scenario, groups, *n = place
        title = with_commas(
            "" if scenario == "default" else view.scenario_label(scenario),
            f"{view.named('n')} = {n[0]:.0f}" if n else "",
            f"G = {groups}" if view.has_several_groups else "",
        )
        own = points.get_group(place)
        tiles.append(
            Tile(
                draw=partial(_draw_panel, view=view, points=own, answers=answers),
                title=title,
                x_label=axis_label(view, name),
                y_label="Size-adjusted power" if is_adjusted(view) else "Power",
                scale=1,
                width=3.3,
            )
        )
    return tiles
