"""A diagnosis as one figure."""

from matplotlib.figure import Figure

from ghlsim.gof.directed import DirectedTest
from ghlsim.gof.methods import find_test
from ghlsim.gof.methods.ghl import Ghl
from ghlsim.gof.results import GofResult


def _panels(results: dict[str, GofResult], suspect: str | None) -> list[GofResult]:
    """GHL, and one test each of the mean and the spread. A binary fit has two of the mean."""
    kinds: dict[bool, list[GofResult]] = {True: [], False: []}
    for name, result in results.items():
        if issubclass(test := find_test(name), DirectedTest):
            kinds[test.is_about_mean].append(result)
    means = sorted(kinds[True], key=lambda r: (r.test != suspect, r.asymptotic_pvalue))
    spreads = sorted(kinds[False], key=lambda r: r.test != suspect)
    others = [r for r in means[1:] if abs(r.statistic - means[0].statistic) > 1e-6 * r.statistic]
    grouped = [results[Ghl.name]] if Ghl.name in results else []
    return [*grouped, *means[:1], *(spreads or others)[:1]]


def draw(
    results: dict[str, GofResult],
    suspect: str | None,
    title: str,
    figure: Figure | None,
    held_out: bool,
) -> Figure:
    panels = _panels(results, suspect)
    if figure is None:
        import matplotlib.pyplot as plt  # only here, as it starts a GUI backend

        figure = plt.figure()
    figure.set_size_inches(max(4.4 * len(panels), 6), 4.4)
    figure.set_layout_engine("constrained")
    for ax, result in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        # Predictions get the usual calibration plot: observed against predicted.
        departures = result.test == Ghl.name and not held_out
        result._draw(Ghl.plot_departures if departures else find_test(result.test).plot, ax)
        if result.test == suspect:
            ax.set_title(f"Suspect: {ax.get_title()}", fontweight="bold")
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
            ncols=3,
            fontsize="small",
            frameon=False,
        )
        ax.title.set_fontsize("medium")
    figure.suptitle(title)
    return figure
