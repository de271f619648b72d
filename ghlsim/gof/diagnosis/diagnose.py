"""One p-value for a fit, and what is probably wrong with it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ghlsim.errors import number_between
from ghlsim.glm.families import Dispersion
from ghlsim.glm.user.statsmodels_fits import as_model
from ghlsim.gof.definition import kernels_of
from ghlsim.gof.diagnosis.details import DiagnosisDetails, PartRow, diagnose_model
from ghlsim.gof.explain.assessing import Rng, issue_warnings, takes_a_fit
from ghlsim.gof.explain.words import (
    NO_MATHS,
    hanging_paragraph,
    html_row,
    labelled_html,
    labelled_text,
)
from ghlsim.gof.methods.combined import Combined
from ghlsim.gof.options import Parts, checked_bootstrap
from ghlsim.kernels.ahead import compiling_ahead

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_TITLE = "Diagnosis"
_HEADER = PartRow("Test", "p-value", "Finding")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Diagnosis:
    """What `diagnose` found.

    Attributes
    ----------
    pvalue, asymptotic_pvalue : float
        The combined test's, with any bootstrap and without.
    alpha : float
        The level.
    suspect : str or None
        The test that points to the likeliest fault, or "rows" if a few rows explain the rejection.
        It is None if the model is not rejected.
    table : pandas.DataFrame
        Each test's statistic, p-value and finding.
    rows : pandas.DataFrame
        The rows that are far out or that move the fit, by your own labels, whatever the verdict.
    calibration : pandas.DataFrame or None
        The intercept and slope of held-out predictions.
    bootstrap : int
        The draws behind the p-values, or 0.
    warnings : tuple of str
        Why the p-value needs care.
    """

    pvalue: float
    asymptotic_pvalue: float
    alpha: float
    suspect: str | None
    table: pd.DataFrame
    rows: pd.DataFrame
    calibration: pd.DataFrame | None
    bootstrap: int
    warnings: tuple[str, ...]
    _details: DiagnosisDetails

    def _opening(self) -> list[tuple[str, str]]:
        return [("Model", self._details.combined.model), ("Verdict", self._details.verdict)]

    def __repr__(self) -> str:
        label_width = 11 if self.calibration is None else 13
        lines = [_TITLE, *labelled_text(self._opening(), label_width), ""]
        for row in [_HEADER, *self._details.printed_rows()]:
            lines.append(hanging_paragraph(f"  {row.test:<11}{row.pvalue:>10}  ", row.finding))
        lines += ["", *labelled_text(self._details.notes(), label_width)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = html_row(_HEADER, tag="th")
        for row in self._details.printed_rows():
            rows += html_row(row, tag="td")
        opening = labelled_html(_TITLE, self._opening())
        notes = labelled_html("", self._details.notes())
        return f"{opening}<table {NO_MATHS}>{rows}</table>{notes}"

    def to_dict(self) -> dict[str, Any]:
        """Return everything as plain data, ready for `json.dumps`."""
        return self._details.as_plain_data(spell=str)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw GHL's groups, the residuals along the likeliest term, the spread and the rows."""
        from ghlsim.gof.diagnosis.figure import draw_diagnosis
        from ghlsim.support.fonts import (
            give_fonts,  # matplotlib is slow to import
            warn_of_boxes,
        )

        if figure is None:
            import matplotlib.pyplot as plt  # only here, as it starts a GUI backend

            figure = plt.figure()
        draw_diagnosis(self._details, figure)
        warn_of_boxes(give_fonts(figure))
        return figure


@takes_a_fit
def diagnose(
    fit: Any,
    *,
    alpha: float = 0.05,
    groups: int = 10,
    bootstrap: int | Literal["auto"] = "auto",
    rng: Rng = 0,
    dispersion: Dispersion = None,
    parts: Parts = "all",
    clusters: Any = None,
    robust: bool | None = None,
) -> Diagnosis:
    """Test a fit with one p-value and, if it is rejected, say what is probably wrong.

    The p-value combines GHL with those tests of the link, missing terms, each covariate's shape,
    the variance and the zeros that apply. Unusual rows are named too. The model is never changed.

    Parameters
    ----------
    fit, groups, rng, dispersion
        As in `ghl_test`.
    alpha : float
        The level at which the model is rejected.
    bootstrap : int or "auto"
        The number of draws, or 0. The default makes 999 where that takes a few seconds.
    parts : "all" or "basic"
        "basic" leaves out the shape and spread tests, and does not look at single rows.
    clusters, robust
        As in `ghl_test`. By default, a fit with robust or clustered standard errors is tested in
        the same way; `robust=False` prevents that.

    Returns
    -------
    Diagnosis
        Print it, or call its `plot`.

    References
    ----------
    Surjanovic, N., Lockhart, R. and Loughin, T. M. A generalized Hosmer-Lemeshow goodness-of-fit
    test for a family of generalized linear models. arXiv:2007.11049.

    Simes, R. J. (1986). An improved Bonferroni procedure for multiple tests of significance.
    Biometrika 73, 751–754.

    Examples
    --------
    >>> import ghlsim, statsmodels.api as sm, statsmodels.formula.api as smf
    >>> data = sm.datasets.anes96.load_pandas().data
    >>> found = ghlsim.diagnose(smf.poisson("TVnews ~ age + educ", data).fit(disp=0))
    >>> found.suspect, found.table.set_index("test").loc["zeros", "finding"]
    ('zeros', '161 zeros, where 35 are expected')
    """
    level = number_between("alpha", alpha, 0, 1)
    if not (isinstance(bootstrap, str) and bootstrap == "auto"):
        bootstrap = checked_bootstrap(bootstrap)
    with compiling_ahead(kernels_of([Combined(parts=parts)])):
        model = as_model(fit, dispersion, clusters=clusters, robust=robust)
        details = diagnose_model(
            model,
            alpha=level,
            groups=groups,
            grouping="variance",
            parts=parts,
            bootstrap=bootstrap,
            rng=rng,
        )
    issue_warnings(details.warnings)
    return Diagnosis(
        pvalue=details.combined.pvalue,
        asymptotic_pvalue=details.combined.asymptotic_pvalue,
        alpha=level,
        suspect=details.suspect,
        table=pd.DataFrame(details.records()).astype({"df": float}),
        rows=details.rows.table.copy(),
        calibration=details.calibration,
        bootstrap=details.combined.draws,
        warnings=details.warnings,
        _details=details,
    )
