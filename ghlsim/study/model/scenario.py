"""One way to generate data and fit a model to it, at one sample size."""

import hashlib
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ghlsim.errors import GhlsimError
from ghlsim.glm.batch import Estimation
from ghlsim.glm.families.base import Family
from ghlsim.glm.sampling.streams import Streams
from ghlsim.study.model.expressions import Expression, ModelTerm, TextValue, Values
from ghlsim.study.model.nodes import Node
from ghlsim.study.plugins.user_code import UserFunction
from ghlsim.support.arrays import Floats
from ghlsim.support.files import replacing

DERIVED = "derived"  # the "distribution" of a covariate that is an expression of earlier ones
Level = float | str  # of one of a study's factors


@dataclass(frozen=True, eq=False)
class DesignTable:
    columns: dict[str, Floats]  # a factor has the codes of its levels
    text: dict[str, list[str]]  # the levels of the columns that are text, by code
    coded: list[str]  # labelled numbers: factors in a model, and numbers in arithmetic

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @cached_property
    def digest(self) -> str:
        """A digest of the values alone, whatever file or format they came from."""
        total = hashlib.sha256(json.dumps([list(self.columns), self.text, self.coded]).encode())
        for values in self.columns.values():
            total.update(values.astype("<f8").tobytes())
        return total.hexdigest()[:16]

    def draw(self, streams: Streams, rows: int, resample: bool) -> dict[str, Floats]:
        """Return each column as (replicate, 1, row), with the rows fixed or resampled."""
        if not resample:
            return {name: np.tile(x, (len(streams), 1, 1)) for name, x in self.columns.items()}
        picked = (streams.uniforms("design rows", rows) * len(self)).astype(np.intp)
        return {name: x.take(picked[:, None], mode="clip") for name, x in self.columns.items()}

    def save(self, run_folder: Path) -> None:
        levels = {"levels": json.dumps({"text": self.text, "coded": self.coded})}
        with replacing(_path(run_folder, self.digest)) as temporary:
            pq.write_table(pa.table(self.columns, metadata=levels), temporary)

    @classmethod
    def load(cls, run_folder: Path, digest: str) -> "DesignTable":
        path = _path(run_folder, digest)
        try:
            stored = pq.read_table(path, partitioning=None)  # or a folder "n=50" adds a column
            columns = {name: stored[name].to_numpy() for name in stored.column_names}
            table = cls(columns, **json.loads(stored.schema.metadata[b"levels"]))
        except (OSError, ValueError, KeyError, TypeError):
            table = None
        if table is None or table.digest != digest:
            raise GhlsimError(f"{path} is missing or damaged. Run the study again to restore it.")
        return table


def _path(run_folder: Path, digest: str) -> Path:
    return run_folder / "designs" / f"{digest}.parquet"


@dataclass(frozen=True)
class Covariate:
    name: str
    distribution: str  # a key of COVARIATE_KINDS, or DERIVED
    node: Node
    parameters: dict[str, Expression]
    size: int  # its number of components
    cholesky_factor: Floats | None = None  # of the components' correlation or covariance
    df: float = 0.0  # of a t covariate
    probabilities: tuple[float, ...] = ()  # of a categorical one's levels
    each: int = 1  # how many rows in a row share a draw
    in_turn: bool = False  # whether a categorical one's levels come in turn, and are not drawn
    serial: float = 0.0  # the AR(1) correlation of successive draws, on the normal scale
    level_names: tuple[str, ...] = ()  # of a categorical one, if it has any
    is_factor: bool = False  # whether a derived one is declared with C()
    factor_values: tuple[float, ...] = ()  # those that it then takes
    # For a Gaussian copula: the name and size of each covariate whose normals the factor mixes.
    sources: tuple[tuple[str, int], ...] = ()

    @property
    def codes(self) -> Sequence[float]:
        """The values that it takes, if they are few and known."""
        if self.distribution == "bernoulli":
            return range(2)
        return self.factor_values or range(len(self.probabilities))


@dataclass(frozen=True)
class Response:
    distribution: str  # a key of RESPONSE_KINDS
    mean: Expression
    parameters: dict[str, Expression]


@dataclass(frozen=True)
class Design:
    """Covariates from a user's data."""

    table: DesignTable
    resample: bool
    names: tuple[str, ...] = ()  # of all the file's columns, used or not
    written: str = ""  # the value of the setting's key, in JSON


@dataclass(frozen=True)
class FitSpec:
    node: Node
    terms: tuple[ModelTerm, ...]
    intercept: bool
    offset: Expression | None
    family: Family
    estimation: Estimation
    predictions: Expression | None = None  # of the mean; they take the place of a fit
    zero_terms: tuple[ModelTerm, ...] | None = None  # besides an intercept, if it has a zero part


@dataclass(frozen=True, kw_only=True)
class Scenario:
    label: str  # of its data, and so without any factor that is only a test's option
    n: int
    values: Values  # the parameters, and n
    names: Collection[str]  # all that its expressions may use
    fit: FitSpec
    definition: dict[str, Any]  # all that it was made from, which identifies stored work
    design: Design | None = None
    covariates: tuple[Covariate, ...] = ()
    patterns: int | None = None  # how many distinct rows there are, if they are repeated
    response: Response | None = None
    generator: UserFunction | None = None  # in place of the four above
    validation_rows: int = 0  # new rows, on which the fit's predictions are tested
    fixed_covariates: bool = False  # whether every replicate has the same

    @property
    def all_rows(self) -> int:
        return self.n + self.validation_rows

    @property
    def tests_predictions(self) -> bool:
        return self.validation_rows > 0 or self.fit.predictions is not None

    @property
    def tested_estimation(self) -> Estimation:
        """What is estimated from the rows that are tested."""
        if not self.tests_predictions:
            return self.fit.estimation
        return Estimation(self.fit.estimation.dispersion, predictions="held out")

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters as a user's function expects them, with an int for a whole number."""
        parameters: dict[str, Any] = {}
        for name, value in self.values.items():
            numbers = np.ravel(value)
            if isinstance(value, TextValue):
                parameters[name] = value.level
            elif isinstance(value, dict):
                parameters[name] = value
            elif numbers.size > 1:
                parameters[name] = numbers
            elif name != "n":
                number = float(numbers[0])
                parameters[name] = int(number) if number.is_integer() else number
        return parameters

    @property
    def level_counts(self) -> dict[str, int]:
        """The number of levels of each categorical covariate."""
        counts = {x.name: len(x.codes) for x in self.covariates if x.probabilities or x.is_factor}
        if self.design is not None:
            table = self.design.table
            for name in table.coded:
                counts[name] = len(np.unique(table.columns[name]))
        return counts

    @property
    def text_levels(self) -> dict[str, Sequence[str]]:
        """The levels, by code, of each covariate that is text."""
        named = {x.name: x.level_names for x in self.covariates if x.level_names}
        if self.design is None:
            return dict(named)
        return {**self.design.table.text, **named}

    @property
    def covariate_columns(self) -> int:
        drawn = sum(covariate.size for covariate in self.covariates)
        if self.design is None:
            return drawn
        return drawn + len(self.design.table.columns)


@dataclass(frozen=True)
class ScenarioInfo:
    label: str
    variant: str  # its name under `scenarios`, if any
    varied: dict[str, Level]
    description: str
    null_hypothesis: bool = False
    null_scenario: str | None = None  # the label of the one whose critical values adjust its rates
    # Where `n` or `groups` has an expression: those of each cell, with the names of their levels.
    sizes: tuple[dict[str, int | str], ...] = ()
