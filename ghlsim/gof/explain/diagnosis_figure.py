"""A diagnosis as one figure."""

from matplotlib.figure import Figure

from ghlsim.gof.assessment import Assessment
from ghlsim.gof.explain.diagnosis_details import DiagnosisDetails
from ghlsim.gof.explain.interpretation import is_test_of_mean, is_test_of_spread
from ghlsim.gof.grouped import GroupedTest


def _panels(parts: list[Assessment], suspect: str | None) -> list[Assessment]:
    """Choose GHL, and one test each of the mean and the spread, with the suspect among them."""
    grouped = [part for part in parts if isinstance(part.test, GroupedTest)]
    of_mean = [part for part in parts if is_test_of_mean(part.test)]
    of_mean.sort(key=lambda part: (part.test.name != suspect, part.asymptotic_pvalue))
    of_spread = [part for part in parts if is_test_of_spread(part.test)]
    of_spread.sort(key=lambda part: part.test.name != suspect)

    panels = grouped + of_mean[:1]
    if of_spread:
        return [*panels, of_spread[0]]
    # A binary fit has no test of the spread. It gets a second of the mean, unless that is the same.
    for part in of_mean[1:]:
        if abs(part.statistic - of_mean[0].statistic) > 1e-6 * part.statistic:
            return [*panels, part]
    return panels


def draw_diagnosis(details: DiagnosisDetails, figure: Figure) -> None:
    panels = _panels(details.parts, details.suspect)
    figure.set_size_inches(max(4.4 * len(panels), 6), 4.4)
    figure.set_layout_engine("constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, part in zip(axes, panels, strict=True):
        part.draw(ax, in_diagnosis=True)
        if part.test.name == details.suspect:
            ax.set_title(f"Suspect: {ax.get_title()}", fontweight="bold")
        ax.legend(
            loc="upper center",
            bbox_to_anchor=(0.5, -0.16),
            ncols=3,
            fontsize="small",
            frameon=False,
        )
        ax.title.set_fontsize("medium")
    figure.suptitle(details.headline)
