"""The user's model with some changes made to it, and the fit of that.

A model in the search is a set of changes. They are always made in the order of `KINDS`, so that a
square or a product is of the covariate as it has been transformed.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from ghlsim.errors import listed
from ghlsim.glm.batch import Curve, Estimation, FitBatch, GlmData
from ghlsim.glm.families import named_family, standard_family_name
from ghlsim.glm.families.base import Family
from ghlsim.glm.fit import fit_batch
from ghlsim.glm.status import OK
from ghlsim.glm.user.model import FittedModel
from ghlsim.glm.user.source import ModelSource, Parts, in_formula
from ghlsim.glm.user.zero_models import objection_to_family
from ghlsim.glm.zero_models.count_model import CountModel, ModelPart, parts_of
from ghlsim.glm.zero_models.probabilities import ZERO, CountDistribution
from ghlsim.glm.zero_models.zero_fit import NoMaximumError, ZeroModelFit, fit_zero_model
from ghlsim.support.arrays import Bools, Floats

KINDS = (
    *("transform", "square", "spline", "product", "exposure"),
    *("family", "link", "zeros", "clusters", "rows"),
)
RECALIBRATED = "recalibrated"  # the link of predictions that get an intercept and a slope
TRANSFORMS = {
    "{log}({x})": np.log,
    "{log}({x} + 1)": np.log1p,
    "I(1 / {x})": np.reciprocal,
}
_MOST_STEPS = 60  # a model that needs more would hardly converge in the user's own program
_ON_SCALE_OF_LINK = {"identity": "{}", "log": "log({})", "logit": "logit({})", "sqrt": "sqrt({})"}
_ONE_VARIABLE = re.compile(r"[\w.]+|Q\([^()]*\)|`[^`]*`")
_FAMILIES_IN_WORDS = {
    "gaussian": "normal",
    "poisson": "Poisson",
    "inverse_gaussian": "inverse Gaussian",
    "negative_binomial": "negative binomial",
    "quasipoisson": "quasi-Poisson",
    "quasibinomial": "quasi-binomial",
}
_ZEROS_IN_WORDS = {
    "inflated": "allow for extra zeros",
    "hurdle": "fit the zeros apart, by a hurdle",
    "truncated": "allow for there being no zeros",
}


class Change(NamedTuple):
    kind: str
    subject: tuple[str, ...] = ()  # the covariates that it is about, as the user wrote them
    choice: Any = None  # such as a link's name, or a spline's degrees of freedom


Changes = frozenset[Change]


@dataclass(frozen=True)
class Regressor:
    """A variable with three values or more, and the terms that are made from it alone."""

    code: str
    values: Floats
    terms: tuple[Parts, ...]
    is_plain: bool = False  # whether it is a column as it stands, and its own only term


def natural_spline(x: Floats, df: int) -> Floats:
    """Return the columns of patsy's cr(x, df, constraints='center'), in a tenth of its time."""
    knots = np.quantile(np.unique(x), np.linspace(0, 1, df + 1))
    basis = CubicSpline(knots, np.eye(df + 1), bc_type="natural")(x).T
    directions, _ = np.linalg.qr(basis.mean(axis=1, keepdims=True), mode="complete")
    return directions[:, 1:].T @ basis


@dataclass(kw_only=True)
class Draft:
    """A model that may not have been fitted. Columns are (column, row)."""

    data: GlmData  # its design and curves are not used
    family: Family
    estimation: Estimation
    terms: dict[Parts, Floats]
    covariates: dict[str, Regressor]  # by the user's own code
    source: ModelSource
    labels: pd.Index
    zero_model: CountModel | None  # the user's own
    zero_terms: list[Parts] = field(default_factory=list)  # those added to its zero part
    words: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, model: FittedModel) -> "Draft":
        fit = model.fits
        source = model.source or ModelSource()
        terms, covariates = _terms_and_covariates(model, source)
        return cls(
            data=fit.data,
            family=fit.family,
            estimation=fit.estimation,
            terms=terms,
            covariates=covariates,
            source=source,
            labels=pd.RangeIndex(fit.mu.size) if model.row_labels is None else model.row_labels,
            zero_model=fit.model if isinstance(fit, ZeroModelFit) else None,
        )

    def of_rows(self, kept: Bools) -> "Draft":
        data = replace(self.data, design=self.data.design[:, :0]).of_rows(kept)
        if data.clusters is not None:
            codes = np.unique(data.clusters[0], return_inverse=True)[1]
            data = replace(data, clusters=codes[None], cluster_labels=None)
        unused = self.source.unused
        return replace(
            self,
            data=data,
            terms={parts: columns[:, kept] for parts, columns in self.terms.items()},
            covariates={k: replace(x, values=x.values[kept]) for k, x in self.covariates.items()},
            source=replace(self.source, unused=unused if unused.empty else unused[kept]),
            labels=self.labels[kept],
            zero_model=None if self.zero_model is None else self.zero_model.of_rows(kept),
        )

    def code(self, subject: str) -> str:
        """Return how a covariate is written now, which is with any transformation."""
        return self.covariates[subject].code if subject in self.covariates else subject

    def new_columns(self, change: Change) -> Floats:
        """Return those that a change of the terms brings in."""
        if change.kind == "product":
            first, second = (self.terms[(self.code(subject),)] for subject in change.subject)
            return (first[:, None] * second).reshape(-1, first.shape[1])
        x = self.covariates[change.subject[0]].values
        if change.kind == "transform":
            return TRANSFORMS[change.choice](x)[None]
        if change.kind == "square":
            return x[None] ** 2
        return natural_spline(x, df=change.choice)

    def changed(self, changes: Iterable[Change]) -> "Draft":
        draft = replace(
            self, terms=dict(self.terms), covariates=dict(self.covariates), zero_terms=[], words=[]
        )
        ordered = sorted(changes, key=lambda x: (KINDS.index(x.kind), str(x)))
        about_rows = []
        if ordered and ordered[-1].kind == "rows":  # they go first, as a spline's knots need
            positions = ordered.pop().choice
            about_rows.append(f"check {self._named(positions)}")
            draft = draft.of_rows(~np.isin(np.arange(len(self.labels)), positions))
        for change in ordered:
            draft._make(change)
        draft.words += about_rows
        return draft

    def _make(self, change: Change) -> None:
        if self.estimation.predictions and change.kind in ("link", "square", "spline"):
            self._recalibrate()
        match change.kind:
            case "transform":
                self._transform(change)
            case "square" | "spline":
                self._bend(change)
            case "product":
                parts = tuple(map(self.code, change.subject))
                self.terms[parts] = self.new_columns(change)
                self.words.append(f"add {' × '.join(parts)}")
            case "exposure":
                exposure = self._take_unused(change.choice).to_numpy(float)
                self.data = replace(self.data, offset=np.log(exposure)[None])
                self.words.append(f"take {change.choice} as the exposure")
            case "family" | "link" if change.choice != RECALIBRATED:
                self._set_family(*change.choice)
            case "zeros" if change.subject:
                self.zero_terms.append((self.code(change.subject[0]),))
                self.words.append(f"add {self.code(change.subject[0])} to the zero part")
            case "zeros":
                self.estimation = replace(self.estimation, zeros=change.choice)
                self.words.append(_ZEROS_IN_WORDS[change.choice])
            case "clusters":
                codes, labels = pd.factorize(self._take_unused(change.choice))
                self.data = replace(self.data, clusters=codes[None], cluster_labels=labels)
                self.words.append(f"allow for clusters by {change.choice}, whose rows are alike")

    def _take_unused(self, name: str) -> pd.Series:
        column = self.source.unused[name]
        self.source = replace(self.source, unused=self.source.unused.drop(columns=name))
        return column

    def _recalibrate(self) -> None:
        [predictor] = self.covariates.values()
        self.terms = {(): np.ones(self.data.y.shape), (predictor.code,): predictor.values[None]}
        self.data = replace(self.data, offset=None)
        self.estimation = replace(self.estimation, predictions=None)
        self.words.append("recalibrate the predictions, by an intercept and a slope")

    def _transform(self, change: Change) -> None:
        """Put the new covariate in the old one's place, in products too."""
        [old] = change.subject
        new = change.choice.format(log=self.source.log, x=old)
        x = self.covariates[old].values
        values = self.new_columns(change)[0]
        ratio = values / np.where(x == 0, 1, x)  # where x is 0, so is log(x + 1)
        terms = {}
        for parts, columns in self.terms.items():
            if old in parts:
                terms[tuple(new if part == old else part for part in parts)] = columns * ratio
            else:
                terms[parts] = columns
        self.terms = terms
        self.covariates[old] = Regressor(new, values, terms=((new,),))
        self.words.append(f"put {new} in place of {old}")

    def _bend(self, change: Change) -> None:
        covariate = self.covariates[change.subject[0]]
        code = covariate.code
        kept_terms = covariate.terms
        if change.kind == "square":
            term = (f"I({code} ** 2)",)
            self.words.append(f"add the square of {code}")
        else:
            term = (f"cr({code}, df={change.choice}, constraints='center')",)
            self.words.append(f"give {code} a spline of {change.choice} degrees of freedom")
            self.terms = {k: columns for k, columns in self.terms.items() if k not in kept_terms}
            kept_terms = ()
        self.terms[term] = self.new_columns(change)
        self.covariates[change.subject[0]] = Regressor(code, covariate.values, (*kept_terms, term))

    def _set_family(self, name: str | None, link: str | None) -> None:
        """None keeps the present one."""
        old = self.family
        phrases = []
        if name is None:
            self.family = named_family(old.name, link, **old.parameters)
        else:
            phrases.append(f"the {_FAMILIES_IN_WORDS.get(name, name)} family")
            name, dispersion = standard_family_name(name)
            alpha = "estimated" if name == "negative_binomial" else None
            self.family = named_family(name, link or old.link_name, alpha=alpha)
            self.estimation = Estimation(dispersion, alpha is not None, zeros=self.estimation.zeros)
            if name == old.name and alpha is not None:
                phrases = ["an estimated alpha"]
        if link is not None and (name is not None or link != old.link_name):
            phrases.append(f"the {link} link")
        self.words.append(f"use {' with '.join(phrases)}")

    def _named(self, positions: tuple[int, ...]) -> str:
        labels = [str(label) for label in self.labels[list(positions)]]
        if len(labels) == 1:
            return f"row {labels[0]} against its source"
        if len(labels) > 2 and positions[-1] - positions[0] < len(positions):
            return f"rows {labels[0]} to {labels[-1]} against their source"
        return f"rows {listed(labels)} against their source"

    @property
    def formula(self) -> str | None:
        if self.source.response is None or self.estimation.predictions:
            return None
        if self.source.formula is not None and self.terms.keys() == self.source.terms.keys():
            return self.source.formula
        terms = [":".join(parts) for parts in self.terms if parts]
        if () not in self.terms:
            terms.insert(0, "0")
        return f"{self.source.response} ~ {' + '.join([*terms, *self.source.offsets])}"

    def _column_names(self) -> dict[Parts, tuple[str, ...]]:
        names = {}
        for parts, columns in self.terms.items():
            name = ":".join(parts) or "Intercept"
            own = (name,) if len(columns) == 1 else (f"{name}[{k}]" for k in range(len(columns)))
            names[parts] = self.source.terms.get(parts) or tuple(own)
        return names

    def _with_design(self) -> GlmData:
        if not self.terms:  # predictions
            return replace(self.data, design=np.zeros(self.data.y.shape)[None])
        term_of_column = [parts for parts, columns in self.terms.items() for _ in columns]
        curves = []
        for covariate in self.covariates.values():
            own = tuple(k for k, parts in enumerate(term_of_column) if parts in covariate.terms)
            if len(own) > 1:
                curves.append(Curve(covariate.code, own, covariate.values))
        design = np.concatenate(list(self.terms.values()))
        return replace(self.data, design=design[None], curves=tuple(curves))

    def _zero_part(self, data: GlmData) -> ModelPart | None:
        """Keep the user's own. Otherwise a hurdle has the model's terms, and inflation none."""
        kind = self.estimation.zeros
        own = self.zero_model
        if own is not None and own.distribution.zeros == kind and not self.zero_part_follows:
            part = own.parts.get(ZERO)
        elif kind == "hurdle":
            return ModelPart(data, sum(self._column_names().values(), ()))
        else:
            part = ModelPart(ModelPart.constant(data.y).data, ("Intercept",))
        if part is None or kind == "truncated":
            return None
        added = [self.terms[parts] for parts in self.zero_terms]
        design = np.concatenate([part.data.design[0], *added])
        offset = data.offset if kind == "hurdle" else None
        names = [self._column_names()[parts] for parts in self.zero_terms]
        return ModelPart(
            replace(part.data, design=design[None], offset=offset), sum(names, part.columns)
        )

    @property
    def zero_part_follows(self) -> bool:
        """Whether the user's hurdle has the same terms in both parts, which then change alike."""
        own = self.zero_model
        if own is None or own.distribution.zeros != "hurdle":
            return False
        return len({part.columns for part in own.parts.values() if part.columns}) == 1

    def _fit_zero_model(self, data: GlmData) -> FitBatch | None:
        if objection_to_family(self.family, self.estimation):
            return None
        count_part = ModelPart(data, sum(self._column_names().values(), ()))
        parts = parts_of(self.family, count_part, self._zero_part(data))
        distribution = CountDistribution(self.estimation.zeros)
        if self.zero_model is not None and self.zero_model.distribution.zeros == distribution.zeros:
            distribution = self.zero_model.distribution
            parts = self.zero_model.parts | parts
        try:
            return fit_zero_model(CountModel(distribution, parts, data.y[0]))
        except (NoMaximumError, np.linalg.LinAlgError):
            return None

    @np.errstate(all="ignore")
    def fit(self, near: FitBatch | None = None, frequency: Floats | None = None) -> FitBatch | None:
        """Fit the model, from the means of one that is `near`. None means that it has no fit."""
        data = self._with_design()
        if self.estimation.zeros:
            return self._fit_zero_model(data)
        if frequency is not None:
            data = replace(data, frequency=frequency[None])
        start = None if near is None else self.family.link(near.mu)
        estimation = replace(self.estimation, constant_mean=len(data.design[0]) == 1)
        fit = fit_batch(data, self.family, estimation, start, _MOST_STEPS)
        if fit.status[0] != OK and start is not None:  # under another link, it may be a poor start
            fit = fit_batch(data, self.family, estimation, most_steps=_MOST_STEPS)
        return fit if fit.status[0] == OK else None

    def as_model(self, fit: FitBatch) -> FittedModel:
        names = self._column_names()
        curves = tuple(covariate.code for covariate in self.covariates.values())
        return FittedModel(
            fits=fit,
            columns=sum(names.values(), ()) or ("none",),
            row_labels=self.labels,
            has_own_labels=True,
            source=replace(self.source, formula=self.formula, terms=names, curves=curves),
        )


def _terms_and_covariates(
    model: FittedModel, source: ModelSource
) -> tuple[dict[Parts, Floats], dict[str, Regressor]]:
    data = model.fits.data
    if model.fits.estimation.predictions:
        form = _ON_SCALE_OF_LINK.get(model.fits.family.link_name)
        if form is None:
            return {}, {}
        code = form.format(source.predictions)
        return {}, {code: Regressor(code, model.fits.eta[0], terms=((code,),))}

    design = data.design[0]
    places: dict[Parts, list[int]] = {}
    term_of = {name: parts for parts, names in source.terms.items() for name in names}
    for k, name in enumerate(model.columns):
        own_term = () if np.ptp(design[k]) == 0 else (name,)
        places.setdefault(term_of.get(name, own_term), []).append(k)
    terms = {parts: design[own] for parts, own in places.items()}

    covariates = {}
    for curve in data.curves:
        own_terms = tuple(parts for parts, own in places.items() if own[0] in curve.columns)
        code = curve.name if curve.name in source.curves else in_formula(curve.name)
        if all(len(parts) == 1 for parts in own_terms):
            covariates[code] = Regressor(code, curve.values, own_terms)
    in_curves = {parts for covariate in covariates.values() for parts in covariate.terms}
    for parts, columns in terms.items():
        if len(parts) != 1 or len(columns) > 1 or parts in in_curves:
            continue
        x = columns[0]
        if ((x > x.min()) & (x < x.max())).any():
            is_plain = source.response is None or bool(_ONE_VARIABLE.fullmatch(parts[0]))
            covariates[parts[0]] = Regressor(parts[0], x, (parts,), is_plain)
    return terms, covariates
