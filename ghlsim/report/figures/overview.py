"""All of a setting's cells in one picture: the nested-loop plot of Rücker and Schwarzer (2014)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ghlsim.errors import abridged, plural
from ghlsim.report.figures.curves import (
    OMITTED_LABEL,
    WARNED_LABEL,
    draw_references,
    mark,
    rate_scale,
)
from ghlsim.report.figures.look import Page, Tile, inches_across, inches_of, look_of, shortened
from ghlsim.report.figures.panels import Panel
from ghlsim.report.figures.styles import styles_of_tests
from ghlsim.report.tables.factors import StudyFactor, codes_of, varying
from ghlsim.report.tables.importance import MODELS, by_importance
from ghlsim.report.tables.measures import MeasureView
from ghlsim.report.tables.views import MANY_OMITTED, SettingView

CAPTION = (
    "Every cell, in dictionary order of the factors, with the one that matters most outermost. "
    "The steps under the axis show each factor's level, from its first at the bottom."
)
_RATES_INCHES = 2.3
_STRIP_INCHES = 0.3
_TEXT_SIZE = 7.5


def _steps(ax: Axes, values: np.ndarray, **style: Any) -> None:
    ax.plot(
        np.arange(len(values) + 1), np.append(values, values[-1]), drawstyle="steps-post", **style
    )


def _draw_strip(
    ax: Axes, factor: StudyFactor, codes: pd.Series, bottom: float, height: float
) -> None:
    present = np.unique(codes)
    steps = np.searchsorted(present, codes) / max(len(present) - 1, 1)
    _steps(ax, bottom + height * (0.04 + 0.38 * steps), color="0.3", linewidth=0.7)
    levels = abridged((factor.texts[code] for code in present), most=12)
    text = shortened(f"{factor.label}: {levels}", inches_across(ax), _TEXT_SIZE)
    ax.text(0.003 * len(codes), bottom + 0.56 * height, text, fontsize=_TEXT_SIZE, va="baseline")


def _draw_blocks(ax: Axes, factor: StudyFactor, codes: pd.Series, height: float) -> None:
    """Shade every other level of the outermost factor, and name those that have the room."""
    present, starts, lengths = np.unique(codes, return_index=True, return_counts=True)
    for k, (code, start, length) in enumerate(zip(present, starts, lengths, strict=True)):
        if k % 2:
            ax.axvspan(start, start + length, color="0.95", linewidth=0, zorder=-1)
        text = factor.heading(code)
        if inches_of(text, _TEXT_SIZE) < inches_across(ax) * length / len(codes):
            ax.text(start + length / 2, height, text, fontsize=_TEXT_SIZE, ha="center", va="bottom")


def _draw_rates(ax: Axes, panel: Panel, cells: int, top: float) -> None:
    view = panel.view
    for test, rows in panel.rates.groupby("test", sort=False):
        style = panel.styles[test]
        colour = style["color"]
        rates = rows.set_index("x")["rate"].reindex(range(cells)).to_numpy()
        # Dashes blur narrow steps, but fits may have the very same values.
        is_dashed = look_of(view).grey or isinstance(view, MeasureView)
        dashes = style["linestyle"] if is_dashed else "-"
        shown = np.minimum(rates, top)
        _steps(ax, shown, color=colour, linestyle=dashes, linewidth=0.9, label=style["label"])
        rows = rows.dropna(subset="rate")
        marks = [
            (rows["rate"] > top, "^", "Above the scale"),
            (view.often_warned(rows), "s", WARNED_LABEL),
            (rows["omitted_share"] > MANY_OMITTED, "o", OMITTED_LABEL),
        ]
        for is_marked, marker, label in marks:
            own = rows[is_marked]
            look = {"markersize": 3, "markerfacecolor": "none", "markeredgewidth": 0.5}
            y = own["rate"].clip(upper=top)
            mark(ax, own["x"] + 0.5, y, label, marker=marker, color=colour, **look)

    draw_references(ax, panel)
    if panel.shows_size:
        alpha = view.alpha
        replicates = max(panel.rates["replicates"].median(), 1)
        margin = 1.96 * np.sqrt(alpha * (1 - alpha) / replicates)
        label = "95% Monte Carlo band of α"
        ax.axhspan(
            max(alpha - margin, 0),
            alpha + margin,
            color="0.85",
            linewidth=0,
            zorder=-0.5,
            label=label,
        )


def _draw(ax: Axes, panel: Panel, factors: list[StudyFactor]) -> None:
    cells = panel.rates.drop_duplicates("x").sort_values("x")
    bottom, top = rate_scale([panel])
    strip = (top - bottom) * _STRIP_INCHES / _RATES_INCHES
    ticks = ax.yaxis.get_major_locator().tick_values(bottom, top)
    ax.set_yticks([tick for tick in ticks if bottom <= round(tick, 12) <= top])
    limits = (bottom - strip * (len(factors) + 0.15), top + 0.7 * strip)
    ax.set(xlim=(0, len(cells)), ylim=limits, xticks=[])
    ax.spines["bottom"].set_position(("data", bottom))
    ax.spines["left"].set_bounds(bottom, top)
    _draw_rates(ax, panel, len(cells), top)
    for k, factor in enumerate(factors):
        _draw_strip(ax, factor, cells[factor.code], bottom - strip * (k + 1.1), height=strip)
    _draw_blocks(ax, factors[0], cells[factors[0].code], height=top + 0.15 * strip)


def overview_page(view: SettingView, rates: pd.DataFrame, y_label: str = "") -> Page:
    """Give the wrong models of these coded rates a panel, and the correct ones another."""
    tiles = []
    for is_null, own in rates.assign(published=np.nan).groupby("is_null"):
        ranked = by_importance(view, is_null)
        factors = varying(ranked, own) or ranked[:1]
        own = own.assign(x=own.groupby(codes_of(ranked)).ngroup())
        panel = Panel(view, "", "", (), own, styles_of_tests(view), is_null)
        cells = own["x"].nunique()
        tiles.append(
            Tile(
                draw=partial(_draw, panel=panel, factors=factors),
                title=f"{MODELS[is_null]}, {plural(cells, 'cell')}",
                x_label="",
                y_label=y_label or panel.y_label,
                scale=is_null,
                width=float(np.clip(cells / 25, 7, 13)),
                height=_RATES_INCHES + _STRIP_INCHES * len(factors) + 0.4,
            )
        )
    return Page(tiles, columns=1)
