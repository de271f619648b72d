"""The distributions of a setting's null p-values, against the uniform."""

import math

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ghlsim.report.figures.figure_layout import MOST_ROWS, add_legend_and_title, blank_page
from ghlsim.report.tables.views import SettingView

MOST_CURVES = 20
_DASHES = ("-", "--", ":", "-.")


def _draw_uniform_band(ax: Axes, replicates: float) -> None:
    levels = np.linspace(0, 1, 101)
    margin = 1.96 * np.sqrt(levels * (1 - levels) / max(replicates, 1))
    ax.fill_between(
        levels,
        levels - margin,
        levels + margin,
        color="0.8",
        linewidth=0,
        label="Uniform, 95% band",
    )


def _draw_curves(ax: Axes, curves: pd.DataFrame, scenarios: list[str]) -> None:
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.88, len(scenarios)))
    for k, scenario in enumerate(scenarios):
        curve = curves[curves["scenario"] == scenario]
        if curve.empty:
            continue
        ax.plot(
            [0, *curve["level"]],
            [0, *curve["share"]],
            color=colours[k],
            linestyle=_DASHES[k % len(_DASHES)],
            linewidth=0.9,
            label=f" {scenario[:40]}",
        )


def draw_null_pvalues(view: SettingView, groups: int) -> Figure:
    """Draw a panel for each test at each sample size, with a curve for each correct model."""
    curves = view.part(view.run.pvalues)
    curves = curves[curves["groups"] == groups]
    tests = view.entry["tests"]
    scenarios = view.null_labels[:MOST_CURVES]
    rates = view.rates[view.rates["scenario"].isin(scenarios)]
    sizes = [n for n in view.sizes if len(view.at(rates, n))][:MOST_ROWS]

    rows_a_size = math.ceil(len(tests) / 5)
    columns = math.ceil(len(tests) / rows_a_size)
    panel_width = 2.5 if columns > 2 else 3.3
    figure, grid = blank_page(len(sizes) * rows_a_size, columns, panel_width, share_axes=True)
    for axes, n in zip(grid.reshape(len(sizes), -1), sizes, strict=True):
        for ax in axes[len(tests) :]:
            ax.remove()
        own_rates = view.at(rates, n)
        own_curves = view.at(curves, n)
        for ax, test in zip(axes, tests, strict=False):
            _draw_uniform_band(ax, own_rates.loc[own_rates["test"] == test, "replicates"].median())
            _draw_curves(ax, own_curves[own_curves["test"] == test], scenarios)
            title = view.label(test) if n is None else f"{view.label(test)}, n = {n}"
            ax.set(xlim=(0, 1), ylim=(0, 1), title=title)
            ax.set(xlabel="Level", ylabel="Share of p-values at or under it")
            ax.label_outer()
    add_legend_and_title(figure, view.title)
    return figure
