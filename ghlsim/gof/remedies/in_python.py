"""A fit in Python: where it came from, and the statsmodels call that fits a remedy in its place."""

import inspect
import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM

from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import FitBatch, variables_in
from ghlsim.glm.families import FAMILIES, named_family
from ghlsim.glm.families.base import LINKS
from ghlsim.glm.user.model import FittedModel, lined_up
from ghlsim.glm.user.source import MOST_UNUSED, ModelSource
from ghlsim.glm.zero_models.probabilities import ZERO, ZERO_ALPHA, CountDistribution
from ghlsim.glm.zero_models.zero_fit import ZeroModelFit
from ghlsim.gof.remedies.remedy import Tried
from ghlsim.support.arrays import Floats

# The class of each model of the zeros: with Poisson counts, and with negative binomial ones.
_ZERO_MODELS = {
    "inflated": ("ZeroInflatedPoisson", "ZeroInflatedNegativeBinomialP"),
    "hurdle": ("HurdleCountModel", "HurdleCountModel"),
    "truncated": ("TruncatedLFPoisson", "TruncatedLFNegativeBinomialP"),
}


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _in_rows_of(model: FittedModel, data: Any) -> pd.DataFrame:
    """Take the rows that were fitted, and the columns that have a name of their own."""
    if not isinstance(data, pd.DataFrame | Mapping) and not hasattr(data, "to_pandas"):
        raise GhlsimError(f"data must be a data frame, not {type(data).__name__}.")
    frame = data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)
    places = lined_up(pd.Series(np.arange(len(frame)), index=frame.index), model, name="data")
    is_named = [isinstance(name, str) for name in frame.columns]
    frame = frame.loc[:, is_named & ~frame.columns.duplicated(keep=False)]
    if np.array_equal(places, np.arange(len(frame))):
        return frame
    return frame.iloc[places]


def _numbers_in(frame: pd.DataFrame) -> dict[str, Floats]:
    numeric = frame.select_dtypes(["number", "bool"], exclude=["complex", "timedelta"])
    return {str(name): x.to_numpy(float, na_value=np.nan) for name, x in numeric.items()}


def _are_equal(one: Floats, other: Floats) -> bool:
    # The first rows settle it for most columns.
    return all(np.allclose(one[:n], other[:n], rtol=1e-9, atol=1e-12) for n in (20, None))


def _formula_and_terms(fit: Any) -> ModelSource:
    data = getattr(getattr(fit, "model", None), "data", None)
    formula = getattr(data, "formula", None)
    design = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if not isinstance(formula, str) or design is None or "~" not in formula:
        return ModelSource()
    terms = {}
    for term, place in design.term_slices.items():  # patsy's, or formulaic's
        codes = [getattr(factor, "code", None) or factor.expr for factor in term.factors]
        terms[tuple(code for code in codes if code != "1")] = tuple(design.column_names[place])
    formula = " ".join(formula.split())
    return ModelSource(formula=formula, response=formula.partition("~")[0].strip(), terms=terms)


def _own_frame(fit: Any) -> pd.DataFrame | None:
    frame = getattr(getattr(getattr(fit, "model", None), "data", None), "frame", None)
    return frame if isinstance(frame, pd.DataFrame) else None


def _own_rows(fit: Any, model: FittedModel) -> pd.DataFrame | None:
    frame = _own_frame(fit)
    try:
        return None if frame is None else _in_rows_of(model, frame)
    except GhlsimError:  # it was cut down after the fit
        return None


def with_source(model: FittedModel, fit: Any, data: Any, is_searched: bool) -> FittedModel:
    """Give the model its formula and its unused columns, which are the fit's own by default."""
    source = model.source or _formula_and_terms(fit)
    if model.has_own_labels and model.source is None:
        source = replace(source, row_names="the frame's labels")
    frame = None
    if is_searched:
        frame = _own_rows(fit, model) if data is None else _in_rows_of(model, data)
    if frame is None:
        return replace(model, source=source)

    used = set()
    for code in [source.response or "", *(part for parts in source.terms for part in parts)]:
        used |= variables_in(code, set(frame.columns))
    frame = frame.drop(columns=list(used)).iloc[:, :MOST_UNUSED]
    rows = model.fits.data
    in_model = [rows.y[0], (rows.y * rows.trials_or_one)[0], *rows.design[0]]
    in_model += [x[0] for x in (rows.trials, rows.frequency, rows.precision) if x is not None]
    if rows.offset is not None:
        in_model += [rows.offset[0], np.exp(np.minimum(rows.offset[0], 700))]
    copies = [
        name
        for name, values in _numbers_in(frame).items()
        if any(_are_equal(values, column) for column in in_model)
    ]
    return replace(model, source=replace(source, unused=frame.drop(columns=copies)))


def _users_name_for(value: Any) -> str | None:
    """Find the variable that holds a value, in the code that called ghlsim."""
    caller = inspect.currentframe()
    while caller is not None and caller.f_globals.get("__name__", "").startswith("ghlsim."):
        caller = caller.f_back
    variables = {} if caller is None else {**caller.f_globals, **caller.f_locals}
    return next((k for k, x in variables.items() if x is value and not k.startswith("_")), None)


def _statsmodels_reaches(fit: FitBatch) -> bool:
    """It never shortens a step, and so can miss the maximum under an unusual link."""
    data = fit.data
    family = named_family(fit.family.name, fit.family.link_name, **fit.family.parameters).functions
    offset = None if data.offset is None else data.offset[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            model = GLM(data.y[0], data.design[0].T, family, offset, var_weights=data.weight[0])
            theirs = model.fit().mu
    except ValueError:
        return False
    return bool(np.allclose(theirs, fit.mu[0], rtol=1e-3, atol=1e-6 * np.abs(fit.mu).max()))


class _NoCallError(Exception):
    """No call on the frame gives this model, as when no column holds its weights."""


@dataclass
class StatsmodelsCalls:
    fit: Any
    model: FittedModel

    @cached_property
    def _rows(self) -> pd.DataFrame | None:
        return _own_rows(self.fit, self.model)

    def _frame(self, tried: Tried) -> str:
        """Write the frame of just the rows that are fitted."""
        whole = _own_frame(self.fit)
        assert whole is not None and self._rows is not None
        code = _users_name_for(whole) or f"{_users_name_for(self.fit) or 'fit'}.model.data.frame"
        if len(whole) > len(self._rows):
            lacking = [
                x for x in self._rows if whole[x].isna().any() and self._rows[x].notna().all()
            ]
            if len(whole.dropna(subset=lacking)) != len(self._rows):
                raise _NoCallError
            code += f".dropna(subset=[{', '.join(map(_quoted, lacking))}])"
        if tried.rows:
            labels = list(tried.rows)
            if not whole.index.is_unique or not all(isinstance(x, int | str) for x in labels):
                raise _NoCallError
            written = repr(labels)
            if len(labels) > 2 and isinstance(labels[0], int):
                run = range(labels[0], labels[0] + len(labels))
                written = repr(run) if labels == list(run) else written
            code += f".drop(index={written})"
        return code

    def _column_with(self, values: Floats) -> str | None:
        assert self._rows is not None
        numbers = _numbers_in(self._rows)
        return next((name for name, x in numbers.items() if _are_equal(x, values)), None)

    def _columns(self, tried: Tried) -> dict[str, str]:
        """Name the column for each of the model's arguments that has a value in each row."""
        data = self.model.fits.data
        columns: dict[str, str | None] = {}
        if tried.choice("exposure") is not None:
            columns["exposure"] = tried.choice("exposure")
        elif data.offset is not None:
            exposure = self._column_with(np.exp(np.minimum(data.offset[0], 700)))
            if exposure is not None and self.model.fits.family.has_log_link:
                columns["exposure"] = exposure
            else:
                columns["offset"] = self._column_with(data.offset[0])
        if data.frequency is not None:
            columns["freq_weights"] = self._column_with(data.frequency[0])
        if data.precision is not None:
            columns["var_weights"] = self._column_with(data.precision[0])
        elif data.trials is not None and not isinstance(self.fit.model.endog_names, list):
            columns["var_weights"] = self._column_with(data.trials[0])
        return {argument: self._checked(name) for argument, name in columns.items()}

    def _checked(self, name: str | None) -> str:
        if name is None or self._rows is None or name not in self._rows:
            raise _NoCallError
        return name

    def _fit_options(self, tried: Tried, frame: str) -> list[str]:
        fit = tried.fit
        own = self.model.fits.data.clusters
        if own is not None and own.max() + 1 == own.size:
            return ['cov_type="HC0"']
        if fit.data.clusters is not None:
            name = tried.choice("clusters")
            if own is not None and self._rows is not None:
                same = (k for k, x in self._rows.items() if (x.factorize()[0] == own[0]).all())
                name = next(same, None)
            groups = f"{frame}[{_quoted(self._checked(name))}]"
            return ['cov_type="cluster"', f'cov_kwds={{"groups": {groups}}}']
        if fit.estimation.dispersion is None:
            return []
        if fit.dispersion_estimated and fit.data.trials is None:
            return ['scale="X2"'] if fit.family.is_discrete else []
        return [f"scale={fit.dispersion[0]:#.7g}"]  # statsmodels' own estimate ignores the trials

    def _family(self, tried: Tried) -> str:
        family = tried.fit.family
        arguments = [f"{name}={value:.4g}" for name, value in family.parameters.items()]
        if family.link_name != family.default_link:
            arguments.insert(0, f"sm.families.links.{LINKS[family.link_name].__name__}()")
        return f"family=sm.families.{family.statsmodels_class.__name__}({', '.join(arguments)})"

    def _call(self, tried: Tried, formula: str) -> str:
        fit = tried.fit
        frame = self._frame(tried)
        columns = self._columns(tried)
        options = self._fit_options(tried, frame)
        zeros = fit.estimation.zeros
        has_weights = columns.keys() & {"freq_weights", "var_weights"}
        is_plain = fit.family.link_name == fit.family.default_link and not has_weights
        arguments = [f"{key}={frame}[{_quoted(name)}]" for key, name in columns.items()]
        if zeros:
            # A formula gives an inflation no terms, and only that kind takes an exposure rightly.
            assert isinstance(fit, ZeroModelFit)
            if zeros == "inflated" and len(fit.model.parts[ZERO].columns) > 1:
                raise _NoCallError
            if (zeros != "inflated" and columns) or not fit.kept.all():
                raise _NoCallError
            if fit.model.distribution != CountDistribution(zeros) or ZERO_ALPHA in fit.model.parts:
                raise _NoCallError
            function = f"sm.{_ZERO_MODELS[zeros][fit.estimation.parameter]}.from_formula"
            if zeros == "hurdle" and fit.estimation.parameter:
                arguments.append('dist="negbin"')
            options.append("maxiter=500")
        elif fit.family.is_normal and is_plain and not columns and fit.dispersion_estimated:
            function = "smf.ols"
        else:
            if not _statsmodels_reaches(fit):
                raise _NoCallError
            function = "smf.glm"  # with any alpha given, as statsmodels often fails to find it
            arguments.insert(0, self._family(tried))
        listing = ", ".join([_quoted(formula), frame, *arguments])
        return f"{function}({listing}).fit({', '.join(options)})"

    def __call__(self, tried: Tried) -> str | None:
        family = tried.fit.family
        is_stock = family.name in FAMILIES and family.link_name in LINKS
        if tried.draft.formula is None or self._rows is None or not is_stock:
            return None
        try:
            return self._call(tried, tried.draft.formula)
        except (_NoCallError, TypeError):  # the latter from a column of lists
            return None
