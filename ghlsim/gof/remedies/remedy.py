"""The remedies that a search found, as a user gets them: tested, worded and ready to run."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from ghlsim.errors import InfeasibleTestError, listed
from ghlsim.glm.batch import FitBatch
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.user.source import in_formula
from ghlsim.gof.explain.results import Assessment
from ghlsim.gof.explain.words import Paragraph, format_pvalue, plain_label, round_number
from ghlsim.gof.remedies.drafts import KINDS, Changes, Draft
from ghlsim.gof.remedies.search import CLEARLY, MOST_COEFFICIENTS, search_remedies


@dataclass(frozen=True, kw_only=True)
class Remedy:
    """A change to a model that makes it fit better.

    Attributes
    ----------
    change : str
        What to do, in words.
    kinds : tuple of str
        Some of transform, square, spline, product, exposure, family, link, zeros, clusters, rows.
    formula, family, link : str
        Those of the changed model. The formula is None if yours had none.
    offset, zeros, clusters : str or None
        Any that it adds: the logarithm of a column, the model of the zeros, or a column.
    rows : tuple
        The labels of any rows that it sets aside, for you to check.
    gain : float
        The fall in AIC, less a price for each change. Under 4 is little, and over 10 is much.
    pvalue : float or None
        The combined test's, for the changed model. The search makes it too large.
    call : str
        The code, or the command, that fits it.
    """

    change: str
    kinds: tuple[str, ...]
    formula: str | None
    family: str
    link: str
    offset: str | None
    zeros: str | None
    clusters: str | None
    rows: tuple[Any, ...]
    gain: float
    pvalue: float | None
    call: str


class Tried(NamedTuple):
    """A remedy's model, in the rows that were searched."""

    changes: Changes
    draft: Draft
    fit: FitBatch
    rows: tuple[Any, ...]  # the labels of those that are set aside

    def choice(self, kind: str) -> Any:
        return next((x.choice for x in self.changes if x.kind == kind and not x.subject), None)

    @property
    def family_name(self) -> str:
        family = self.fit.family
        if family.name in ("binomial", "poisson") and self.fit.dispersion_estimated:
            return f"quasi{family.name}"
        return family.name


CallWriter = Callable[[Tried], str | None]  # None, where only `refit` can make the model


@dataclass(frozen=True, kw_only=True)
class Remedies:
    model: FittedModel  # the user's
    best: tuple[Remedy, ...] = ()
    tried: tuple[Tried, ...] = ()
    verdicts: tuple[str, ...] = ()  # what the tests say of each
    searched: Draft | None = None  # the user's model in the rows that were searched, if any were
    limits: str = ""

    def refit(self, rank: int) -> FittedModel:
        """Fit a remedy to all the rows."""
        draft = Draft.of(self.model).changed(self.tried[rank].changes)
        fit = draft.fit(near=None if self.tried[rank].rows else self.model.fits)
        if fit is None:
            raise InfeasibleTestError("this remedy has no fit to all the rows. Try another.")
        return draft.as_model(fit)

    def records(self) -> list[dict[str, Any]]:
        records = []
        for remedy in self.best:
            record = {field.name: getattr(remedy, field.name) for field in fields(remedy)}
            rows = [plain_label(label) for label in remedy.rows]
            records.append(record | {"kinds": list(remedy.kinds), "rows": rows})
        return records

    def paragraphs(self) -> list[Paragraph]:
        paragraphs = []
        for rank, (remedy, verdict) in enumerate(zip(self.best, self.verdicts, strict=True), 1):
            label = "Remedy" if len(self.best) == 1 else f"Remedy {rank}"
            text = f"{remedy.change} Gain {round_number(remedy.gain)}; {verdict}."
            paragraphs.append(Paragraph(label, text, code=remedy.call))
        caveat = " ".join(filter(None, [self.limits, *self._caveats()]))
        return [*paragraphs, Paragraph("Caveat", caveat)] if caveat else paragraphs

    def _caveats(self) -> list[str]:
        if not self.best:
            return []
        caveats = []
        lead = self.best[0].gain
        tied = [str(k) for k, x in enumerate(self.best, 1) if x.gain > lead - CLEARLY]
        if len(tied) > 1:
            caveats.append(f"The data cannot tell remedies {listed(tied)} apart.")
        if any(remedy.rows for remedy in self.best):
            caveats.append("Correct rows that are wrong, and never simply delete them.")
        caveats.append(
            "A model chosen this way has p-values that are too good, and your subject matters "
            "more than the gain."
        )
        return caveats


def _verdict(tested: Assessment | str, alpha: float, is_asymptotic: bool) -> str:
    if isinstance(tested, str):
        return "it cannot be tested"
    outcome = "is still rejected" if tested.pvalue <= alpha else "passes"
    kind = "asymptotic p-value" if is_asymptotic else "p-value"
    doubt = ", which needs care" if tested.warnings else ""
    return f"it {outcome} ({kind} {format_pvalue(tested.pvalue, digits=2)}{doubt})"


def _remedy(tried: Tried, gain: float, tested: Assessment | str, call: str) -> Remedy:
    draft = tried.draft
    words = "; ".join(draft.words)
    exposure = tried.choice("exposure")
    return Remedy(
        change=f"{words[0].upper()}{words[1:]}.",
        kinds=tuple(kind for kind in KINDS if any(x.kind == kind for x in tried.changes)),
        formula=draft.formula,
        family=tried.family_name,
        link=draft.family.link_name,
        offset=None if exposure is None else f"{draft.source.log}({in_formula(exposure)})",
        zeros=draft.estimation.zeros,
        clusters=tried.choice("clusters"),
        rows=tried.rows,
        gain=float(gain),
        pvalue=None if isinstance(tested, str) else tested.pvalue,
        call=call,
    )


def find_remedies(
    model: FittedModel,
    *,
    combined: Assessment,
    alpha: float,
    try_rows: bool,
    test: Callable[[FittedModel], Assessment | str],
    write_call: CallWriter,
) -> Remedies:
    """Search, and `test` each remedy as the user's model was tested."""
    is_rejected = combined.pvalue <= alpha
    findings = search_remedies(
        Draft.of(model), model.fits, is_rejected=is_rejected, try_rows=try_rows
    )
    if findings is None:
        reason = f"that needs at most {MOST_COEFFICIENTS} coefficients"
        if model.fits.coefficient_count <= MOST_COEFFICIENTS:
            reason = "the model has no fit to a sample of the rows"
        return Remedies(model=model, limits=f"No remedies were tried: {reason}.")

    searched = findings.draft
    found = []
    for changes, gain in findings.best:
        draft = searched.changed(changes)
        fit = draft.fit()
        if fit is None:  # the user's own program would hardly find one either
            continue
        positions = next((x.choice for x in changes if x.kind == "rows"), ())
        tried = Tried(changes, draft, fit, rows=tuple(searched.labels[list(positions)].tolist()))
        found.append((tried, gain, test(draft.as_model(fit))))

    # Of those that fit about equally, one that passes the tests comes first.
    for place, (_, gain, tested) in enumerate(found):
        if gain > found[0][1] - CLEARLY and not isinstance(tested, str) and tested.pvalue > alpha:
            found.insert(0, found.pop(place))
            break

    best = []
    verdicts = []
    for rank, (tried, gain, tested) in enumerate(found):
        best.append(_remedy(tried, gain, tested, call=write_call(tried) or f"found.refit({rank})"))
        has_draws = isinstance(tested, str) or tested.draws or tried.fit.data.clusters is not None
        verdicts.append(_verdict(tested, alpha, bool(combined.draws and not has_draws)))

    limits = ""
    if len(searched.labels) < model.fits.mu.size and (best or is_rejected):
        limits = f"Remedies were tried and tested on a sample of {len(searched.labels):,} rows."
    return Remedies(
        model=model,
        best=tuple(best),
        tried=tuple(tried for tried, _, _ in found),
        verdicts=tuple(verdicts),
        searched=searched,
        limits=limits,
    )
