"""The distributions of a setting's null p-values, against the uniform."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.report.figures.look import MOST_ROWS, Page, Tile, label_numbers, look_of
from ghlsim.report.figures.panels import with_commas
from ghlsim.report.tables.views import SettingView

_MOST_CURVES = 20
_MOST_CURVES_IF_SMALL = 6  # or their legend would fill the figure
_DASHES = ("-", "--", ":", "-.")


def _draw_uniform_band(ax: Axes, replicates: float, **style: Any) -> None:
    levels = np.linspace(0, 1, 101)
    margin = 1.96 * np.sqrt(levels * (1 - levels) / max(replicates, 1))
    ax.fill_between(
        levels,
        levels - margin,
        levels + margin,
        linewidth=0,
        label="Uniform, 95% band",
        **style,
    )


def drawn_scenarios(view: SettingView) -> list[str]:
    look = look_of(view)
    is_small = look.is_narrow or (look.height is not None and look.height < 4)
    return view.null_labels[: _MOST_CURVES_IF_SMALL if is_small else _MOST_CURVES]


def _draw_panel(ax: Axes, view: SettingView, curves: pd.DataFrame, replicates: float) -> None:
    _draw_uniform_band(ax, replicates, color="0.8")
    scenarios = drawn_scenarios(view)
    shades = np.linspace(0, 1, len(scenarios))
    if look_of(view).grey:
        colours = matplotlib.colormaps["gray"](0.55 * shades)
    else:
        colours = matplotlib.colormaps["viridis"](0.88 * shades)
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
            label=f" {view.scenario_label(scenario)}",
        )
    ax.set(xlim=(0, 1), ylim=(0, 1))
    label_numbers(ax, np.linspace(0, 1, 3))


def _draw_every_cell(ax: Axes, curves: pd.DataFrame, replicates: float, band_colour: str) -> None:
    _draw_uniform_band(
        ax, replicates, color=band_colour, alpha=0.7, zorder=3
    )  # over the many curves
    shares = curves.pivot(index="level", columns=["scenario", "n", "groups"], values="share")
    shares = shares.reindex([0, *shares.index], fill_value=0)
    opacity = max(0.25, 1 / max(shares.shape[1], 1) ** 0.5)
    ax.plot(shares.index, shares.to_numpy(), color="0.1", linewidth=0.4, alpha=opacity)
    ax.plot([], [], color="0.1", linewidth=0.4, label=" One cell")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    label_numbers(ax, np.linspace(0, 1, 3))


def _page(view: SettingView, panels: list[tuple[str, Callable[[Axes], None]]]) -> Page:
    tests = len(view.entry["tests"])
    columns = math.ceil(tests / math.ceil(tests / 5))
    tiles = [
        Tile(
            draw=draw,
            title=title,
            x_label="Level",
            y_label="Share of p-values at or under it",
            scale=1,
            width=2.5 if columns > 2 else 3.3,
        )
        for title, draw in panels
    ]
    return Page(tiles, columns)


def null_pvalue_page(view: SettingView, groups: int) -> Page:
    """Give each test a panel at each sample size, with a curve for each correct model."""
    curves = view.part(view.run.pvalues)
    curves = curves[curves["groups"] == groups]
    rates = view.rates[view.rates["scenario"].isin(drawn_scenarios(view))]
    sizes = [n for n in view.sizes if len(view.at(rates, n))][:MOST_ROWS]
    panels: list[tuple[str, Callable[[Axes], None]]] = []
    for n, test in itertools.product(sizes, view.entry["tests"]):
        replicates = view.at(rates[rates["test"] == test], n)["replicates"].median()
        own_curves = view.at(curves[curves["test"] == test], n)
        title = with_commas(view.label(test), "" if n is None else f"n = {n}")
        panels.append(
            (title, partial(_draw_panel, view=view, curves=own_curves, replicates=replicates))
        )
    return _page(view, panels)


def pooled_pvalue_page(view: SettingView) -> Page:
    """Give each test one panel, with an unnamed curve for each cell whose model is correct."""
    curves = view.part(view.run.pvalues)
    curves = curves[curves["scenario"].isin(view.null_labels)]
    colour = "0.8" if look_of(view).grey else "#56B4E9"
    replicates = view.rates.loc[
        view.rates["scenario"].isin(view.null_labels), "replicates"
    ].median()
    panels: list[tuple[str, Callable[[Axes], None]]] = []
    for test in view.entry["tests"]:
        own = curves[curves["test"] == test]
        panels.append(
            (
                view.label(test),
                partial(_draw_every_cell, curves=own, replicates=replicates, band_colour=colour),
            )
        )
    return _page(view, panels)
