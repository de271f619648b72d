"""Pictures of one fit's misfit."""

import numpy as np
from matplotlib.axes import Axes

from ghlsim.gof.options import GROUPED_TESTS, LABELS
from ghlsim.gof.results import GofResult, format_pvalue

_OBSERVED, _NULL = "#0072B2", "#BBBBBB"
_NORMAL_POINT = 1.96
_BROWNIAN_POINT = 2.2414  # the largest |B| on [0, 1] passes it with probability 0.05


def _plot_groups(result: GofResult, ax: Axes) -> None:
    table = result.table
    expected = table["expected"] / table["weight"]
    margin = _NORMAL_POINT * np.sqrt(table["variance"]) / table["weight"]
    band = (expected, expected - margin, expected + margin)
    ax.fill_between(*band, color=_NULL, alpha=0.5, linewidth=0, label="95% band for one group")
    ax.plot(expected, expected, color="0.3", linewidth=1, label="Expected")
    ax.plot(expected, table["observed"] / table["weight"], "o", color=_OBSERVED, label="Observed")
    ax.set(xlabel="Expected mean in the group", ylabel="Observed mean in the group")


def _plot_bounds(ax: Axes, bound: float, label: str, both_sides: bool = True) -> None:
    ax.axhline(bound, color="0.2", linestyle="--", linewidth=1, label=label)
    if both_sides:
        ax.axhline(-bound, color="0.2", linestyle="--", linewidth=1)


def _plot_su_wei(result: GofResult, ax: Axes) -> None:
    table, hints = result.table, result._plot_hints
    signed = hints["covariates"] == 1
    null = table.filter(like="null_")
    lines = ax.step(table["value"], null, where="post", color=_NULL, linewidth=0.6)
    lines[0].set_label(f"{null.shape[1]} null draws")
    ax.step(table["value"], table["process"], where="post", color=_OBSERVED, label="Observed")
    _plot_bounds(ax, float(hints["critical"]), "5% critical value", signed)
    ax.set_xlabel(str(hints["covariate"]), parse_math=False)
    ax.set_ylabel(
        "Cumulative residual / √n"
        if signed
        else "|Cumulative residual| / √n,\nlargest over the other covariates"
    )


def _plot_stute_zhu(result: GofResult, ax: Axes) -> None:
    table = result.table
    ax.axhline(0, color=_NULL, linewidth=1)
    ax.step(table["eta"], table["process"], where="post", color=_OBSERVED, label="Observed")
    _plot_bounds(ax, _BROWNIAN_POINT, "95% bounds of a Brownian motion")
    ax.set(xlabel="Linear predictor", ylabel="Transformed residual process")


def plot_result(result: GofResult, ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # only here, as it starts a GUI backend

        ax = plt.subplots(layout="constrained")[1]
    if result.test in GROUPED_TESTS:
        _plot_groups(result, ax)
    elif result.test == "su_wei":
        _plot_su_wei(result, ax)
    else:
        _plot_stute_zhu(result, ax)
    ax.set_title(f"{LABELS[result.test]}, p-value {format_pvalue(result.pvalue)}")
    ax.legend(fontsize="small")
    return ax
